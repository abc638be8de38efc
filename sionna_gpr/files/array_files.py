"""Open a NumPy, MATLAB or HDF5 file, and find its arrays by name.

Two real arrays that are named as real and imaginary parts are a *pair*. It counts as one complex
array, whose path joins theirs with a plus sign, as in ``H_re+H_im``.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TypeVar

import numpy as np

from .._errors import StudyError, nearest
from .readers.numpy_files import read_npy, read_npz
from .tree import MAX_ENTRIES, PART_NAMES, Node, Skipped, Stored, descend, flattened, joined

_LISTED = 12  # names in a message
_Found = TypeVar("_Found")


@dataclass(frozen=True)
class ArrayFile:
    path: Path
    root: Node
    ignored: frozenset[str] = frozenset()

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator[ArrayFile]:
        """The file is recognised by its content, not by its name."""
        if not path.is_file():
            raise StudyError(f"There is no file {str(path)!r}. Check the path.")
        with path.open("rb") as file:
            head = file.read(520)
        with ExitStack() as stack:
            with _reading(path):
                root = _tree(path, head, stack)
            yield cls(path, root)

    def without(self, names: Iterable[str]) -> ArrayFile:
        """Searches then pass over variables of these `names`, though a path still finds them."""
        return replace(self, ignored=frozenset(name.rpartition(".")[2].lower() for name in names))

    @cached_property
    def _leaves(self) -> dict[str, Stored | Skipped]:
        return self._searched(flattened(self.root))

    def _searched(self, leaves: dict[str, Stored | Skipped]) -> dict[str, Stored | Skipped]:
        return {n: x for n, x in leaves.items() if n.rpartition(".")[2].lower() not in self.ignored}

    def arrays(self, variable: str | None = None) -> dict[str, Stored]:
        """All numeric arrays, or those in `variable`. A real and an imaginary part make one."""
        every = _with_parts_joined(self._leaves)
        if variable is None:
            return every
        if (node := descend(self.root, variable)) is not None:
            if isinstance(node, Skipped):
                raise StudyError(
                    f"'{variable}' in {self.path} is not read ({node.reason}). Save the matrices "
                    "as a plain numeric array."
                )
            if not isinstance(node, Stored) or node.is_complex:
                return _with_parts_joined(self._searched(flattened(node, variable)))
        # A real array may be one part of a pair, and a name that is no path may be a pair's stem.
        wanted = variable.strip(" /").replace("/", ".").lower()
        owner = wanted.rpartition(".")[0]  # which may be a member of a cell, with a pair of parts
        if "{" in owner and (member := descend(self.root, owner)) is not None:
            every = _with_parts_joined(flattened(member, owner))
        named = {n: x for n, x in every.items() if wanted in _aliases(n.lower())}
        if named:
            return named
        if isinstance(node, Stored):
            return {variable: node}
        # The user may pair any two arrays, as A+B.
        parts = [descend(self.root, part) for part in variable.split("+")]
        if len(parts) == 2 and (pair := _pair(*parts)):
            return {variable: pair}
        if len(parts) == 2 and None not in parts:
            raise StudyError(
                f"The parts '{variable}' in {self.path} must be real, and of one shape."
            )
        advice = nearest(variable, list(every)[:100])
        raise StudyError(f"{self.path} has no numeric variable '{variable}'. {advice}")

    def skipped(self) -> str:
        """A sentence on what was not read, if anything."""
        names = [f"{n} ({x.reason})" for n, x in self._leaves.items() if isinstance(x, Skipped)]
        return f" Not read: {listing(names)}." if names else ""

    def read(self, name: str, stored: Stored) -> np.ndarray:
        if math.prod(stored.shape) > MAX_ENTRIES:
            raise StudyError(
                f"'{name}' in {self.path} has {math.prod(stored.shape):,} entries, and the limit "
                f"is {MAX_ENTRIES:,}. Split it into several files."
            )
        with _reading(self.path):
            return stored.read()


def innermost(structs: list[str], found_in: Callable[[str], _Found]) -> _Found:
    """What is `found_in` the innermost of the nested `structs`, or else in the next one out.

    The last place to look is the top of the file, whose path is "".
    """
    for depth in range(len(structs), 0, -1):
        if found := found_in(".".join(structs[:depth])):
            return found
    return found_in("")


def enclosing_structs(path: str) -> list[str]:
    """``["run", "log"]`` for ``run.log.H``, ``/run/log/H`` or ``run.log.re+run.log.im``."""
    return path.partition("+")[0].replace("/", ".").strip(".").split(".")[:-1]


def warn_of_left_out(what: str, stored: Stored) -> None:
    """Say which members of its cell `stored` holds, if it does not hold all."""
    if stored.selection is None or len(stored.selection.chosen) == stored.selection.total:
        return
    chosen, total = stored.selection.chosen, stored.selection.total
    others = sorted(set(range(total)) - set(chosen))
    warnings.warn(
        f"{what} holds {len(chosen)} of its cell's {total} members, those of shape "
        f"{list(stored.shape[stored.cell_axes :])}: {_ranges(chosen)}. Left out, since they are "
        f"empty or of other shapes: {_ranges(others)} (counting from 1).",
        stacklevel=3,
    )


def _ranges(indices: Iterable[int]) -> str:
    """Increasing indices from 0, as MATLAB's ``1:3, 7``."""
    # Consecutive indices all exceed their position in the list by the same amount.
    groups = groupby(enumerate(indices), key=lambda item: item[1] - item[0])
    runs = [[index + 1 for _, index in group] for _, group in groups]
    return listing(f"{run[0]}:{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def shapes(arrays: dict[str, Stored]) -> str:
    return listing(f"{n} {list(x.shape)}" + " real" * (not x.is_complex) for n, x in arrays.items())


def listing(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _tree(path: Path, head: bytes, stack: ExitStack) -> Node:
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if head.startswith(b"PK"):
        return read_npz(path)
    import h5py

    from .readers.hdf5 import read_hdf5
    from .readers.mat_5 import read_mat_5
    from .readers.octave import MARK, read_octave

    if h5py.is_hdf5(path):
        file = stack.enter_context(h5py.File(path, "r"))
        marks = {name for x in file.values() if x is not None for name in x.attrs}
        if MARK in marks:
            return read_octave(file)
        return read_hdf5(file, matlab=head.startswith(b"MATLAB") or "MATLAB_class" in marks)
    if head[126:128] in (b"IM", b"MI"):
        return read_mat_5(path)
    raise StudyError(
        f"{path} is not a .npy, .npz, HDF5 or MATLAB .mat file (version 5 to 7.3). "
        "Write it with numpy.save, or with save(..., '-v7') in MATLAB or Octave."
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except StudyError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise StudyError(
            f"{path} cannot be read; it seems cut short or damaged ({error}). "
            "Save or copy it again."
        ) from error


def _pair(real: Node | None, imag: Node | None) -> Stored | None:
    if not (isinstance(real, Stored) and isinstance(imag, Stored)):
        return None
    if real.is_complex or imag.is_complex or real.shape != imag.shape:
        return None
    return replace(real, is_complex=True, read=lambda: joined(real.read(), imag.read()))


def _imaginary_names(name: str) -> Iterator[tuple[str, str]]:
    """If `name` is that of a real part: what its partner may be called, and their common stem."""
    for real, imag in PART_NAMES:
        for match in re.finditer(rf"{real}(?![a-z])|(?<![a-z]){real}", name):
            before, after = name[: match.start()], name[match.end() :]
            yield before + imag + after, (before.rstrip("_.") + after).strip("_.")


def _with_parts_joined(leaves: dict[str, Stored | Skipped]) -> dict[str, Stored]:
    """A pair such as ``H_r`` and ``H_i`` becomes ``H_r+H_i``."""
    arrays = {name: x for name, x in leaves.items() if isinstance(x, Stored)}
    spelled = {name.lower(): name for name in arrays}
    for real in [name for name, x in arrays.items() if not x.is_complex]:
        for partner, _ in _imaginary_names(real.lower()):
            imag = spelled.get(partner, "")
            if pair := _pair(arrays.get(real), arrays.get(imag)):
                del arrays[real], arrays[imag]
                arrays[f"{real}+{imag}"] = pair
    return arrays


def _aliases(name: str) -> set[str]:
    """A pair also answers to either part, and to their stem."""
    real, _, imag = name.partition("+")
    stems = (stem for partner, stem in _imaginary_names(real) if partner == imag)
    return {name, real, imag, *stems}
