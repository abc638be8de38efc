"""Read named arrays from NumPy and MATLAB files. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from .._errors import StudyError

MAX_ENTRIES = 2**27
_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}


@dataclass(frozen=True)
class Stored:
    """An array in a file, not yet read."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


class ArrayFile:
    """The numeric arrays of a file, which is recognised by its content, not by its name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise StudyError(f"There is no file {str(path)!r}. Check the path.")
        with path.open("rb") as file:
            head = file.read(520)
        if head.startswith(b"\x93NUMPY"):
            lister = _npy
        elif head.startswith(b"PK"):
            lister = _npz
        elif head[512:].startswith(b"\x89HDF"):
            lister = _mat_73
        elif head[126:128] in (b"IM", b"MI"):
            lister = _mat_5
        else:
            raise StudyError(
                f"{path} is not a .npy, .npz or MATLAB .mat file (version 5 to 7.3). "
                "Write it with numpy.save, or with save(..., '-v7') in MATLAB or Octave."
            )
        with self._reading():
            self.arrays = lister(path)

    def read(self, name: str) -> np.ndarray:
        stored = self.arrays[name]
        if math.prod(stored.shape) > MAX_ENTRIES:
            raise StudyError(
                f"'{name}' in {self.path} has {math.prod(stored.shape):,} entries, and the limit "
                f"is {MAX_ENTRIES:,}. Split it into several files."
            )
        with self._reading():
            return stored.read()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except StudyError:
            raise
        except Exception as error:  # each library has its own ways to fail on a damaged file
            raise StudyError(
                f"{self.path} cannot be read; it seems cut short or damaged ({error}). "
                "Save or copy it again."
            ) from error


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    reader = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = reader(file)
    return shape, dtype


def _npy(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    if dtype.kind not in "iufc":
        raise StudyError(
            f"{path} holds {dtype} values, not numbers, and pickled objects are never loaded. "
            "Save a plain complex array: numpy.save(path, numpy.asarray(h, complex))."
        )
    return {"array": Stored(shape, lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path) -> dict[str, Stored]:
    def read(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, dtype = _header(file)
            if dtype.kind in "iufc":
                arrays[member[:-4]] = Stored(shape, partial(read, member[:-4]))
    return arrays


def _mat_5(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> np.ndarray:
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    listed = whosmat(path, appendmat=False)
    return {
        name: Stored(shape, partial(read, name))
        for name, shape, kind in listed
        if kind in _MATLAB_NUMBERS
    }


def _mat_73(path: Path) -> dict[str, Stored]:
    import h5py

    def read(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            raw = file[name][()]
        # HDF5 is row-major, so MATLAB's axes are stored in reverse.
        return (raw["real"] + 1j * raw["imag"] if raw.dtype.names else raw).T

    def numeric(item: object) -> bool:
        if not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
            return False
        return np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode() in _MATLAB_NUMBERS

    with h5py.File(path, "r") as file:
        return {
            name: Stored(x.shape[::-1], partial(read, name))
            for name, x in file.items()
            if numeric(x)
        }
