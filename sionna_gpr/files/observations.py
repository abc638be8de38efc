"""Pilot observations from a file, with their antennas and their noise."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from .._errors import StudyError
from .array_files import ArrayFile
from .matrices import Matrices, NoMatricesError, read_matrices, survey
from .notation import TypedArray, antenna_list


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `estimate`. `active` and `no` fall back on the file's own variables."""

    rx: TypedArray
    tx: TypedArray
    active: str | None
    no: float | None
    learn_noise: bool
    published: bool
    pool_blocks: int | None
    variable: str | None
    axes: str | None


@dataclass(frozen=True)
class Observations:
    matrices: Matrices
    active: np.ndarray  # from 1: [num_active], or a row for each block
    no: np.ndarray | None  # [blocks]

    @classmethod
    def read(cls, path: Path, request: Request) -> Observations:
        with ArrayFile.open(path) as file:
            stated = _antennas(file, request)
            active = np.arange(1, request.tx.num_ant + 1) if stated is None else stated
            size = request.rx.num_ant, active.shape[-1]
            try:
                found = read_matrices(file, size, request.variable, request.axes)
            except NoMatricesError as error:
                if stated is not None:
                    raise
                raise StudyError(
                    f"{error} If only some sent pilots, say which antennas: give --active, or "
                    "save a variable 'active'."
                ) from None
            if active.ndim == 2 and len(active) != len(found.blocks):
                raise StudyError(
                    f"The table 'active' has {len(active)} rows, and needs one for each of the "
                    f"{len(found.blocks)} blocks."
                )
            finite = survey(found.blocks, found.what, "Their estimates are NaN.")
            return cls(found, active, _noise(file, request, found, finite))


def _side_data(file: ArrayFile, name: str, variable: str | None) -> np.ndarray | None:
    """The variable `name` that lies beside `variable`, or at the top, or else anywhere."""
    arrays = {key: x for key, x in file.arrays().items() if key.lower().rpartition(".")[2] == name}
    parent = (variable or "").strip(" /").replace("/", ".").lower().rpartition(".")[0]
    for wanted in (f"{parent}.{name}", name):
        if near := {key: x for key, x in arrays.items() if key.lower() == wanted}:
            arrays = near
            break
    if len(arrays) > 1:
        raise StudyError(f"{file.path} has both {' and '.join(arrays)}. Give --{name} instead.")
    return file.read(*arrays.popitem()).squeeze() if arrays else None


def _antennas(file: ArrayFile, request: Request) -> np.ndarray | None:
    count = request.tx.num_ant
    if request.active is not None:
        active = antenna_list(request.active, count)
    elif (saved := _side_data(file, "active", request.variable)) is not None:
        active = saved if request.pool_blocks and saved.ndim == 2 else saved.ravel()
    else:
        return None
    for row in np.atleast_2d(active):
        if not np.isin(row, np.arange(1, count + 1)).all() or not 0 < len(set(row)) == len(row):
            raise StudyError(
                f"The active antennas must be distinct, and count from 1 to {count} as in MATLAB, "
                f"but are {str(row.tolist())[:200]}. If they count from 0, add 1 to each. A table "
                "with a row for each block needs --pool."
            )
    return active.real.astype(int)


def _noise(
    file: ArrayFile, request: Request, found: Matrices, finite: np.ndarray
) -> np.ndarray | None:
    if request.learn_noise:
        if request.no is not None:
            raise StudyError("--no and --learn-noise exclude each other. Give one.")
        return None
    no = _side_data(file, "no", request.variable) if request.no is None else np.array(request.no)
    if no is None:
        raise StudyError(
            "Give the noise variance as --no or as a variable 'no', or use --learn-noise."
        )
    shape = [n for n in found.reading.block_shape if n != 1]
    if len(shape) == 1 and no.size == len(finite):
        no = no.ravel()
    fitting = [
        [n if k in axes else 1 for k, n in enumerate(shape)]
        for axes in combinations(range(len(shape)), no.ndim)
        if tuple(shape[k] for k in axes) == no.shape
    ]
    if len(fitting) != 1:
        raise StudyError(
            f"The noise variance must be one number, or one for each of the {len(finite)} blocks, "
            f"in their shape {shape} or along axes of it that their lengths identify. Its shape "
            f"is {list(no.shape)}."
        )
    no = np.where(finite, np.broadcast_to(no.reshape(fitting[0]), shape).ravel(), 0)
    if no.dtype.kind == "c" or not np.all(np.isfinite(no) & (no >= 0)):
        raise StudyError("The noise variance must be real, finite, not negative, and not in dB.")
    return no.astype(float)
