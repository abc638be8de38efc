"""Channel or pilot matrices from a user's file, in a known order of axes."""

from __future__ import annotations

import os
import re
from itertools import permutations
from pathlib import Path

import numpy as np

from .._errors import StudyError, nearest
from .array_files import ArrayFile

AXES = ("block", "rx", "tx")
SIDE_DATA = ("no", "active")  # variables that go with pilot observations


def load_matrices(
    path: str | os.PathLike[str],
    num_rx_ant: int,
    num_tx_ant: int,
    *,
    variable: str | None = None,
    axes: str | None = None,
) -> np.ndarray:
    """Complex matrices ``[blocks, num_rx_ant, num_tx_ant]`` from a .npy, .npz or .mat file.

    Blocks may be the first or the last axis, or absent, with rx before tx. Any other order, or
    one that the sizes leave open, needs `axes`, such as "tx,rx,block". If the file holds several
    arrays of matrices, name one as `variable`.
    """
    return read_matrices(ArrayFile(Path(path)), (num_rx_ant, num_tx_ant), variable, axes)[0]


def read_matrices(
    file: ArrayFile, size: tuple[int, int], variable: str | None, axes: str | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """As `load_matrices`, and the order of the axes in the file."""
    name = _variable(file, variable, size)
    what, shape = f"'{name}' in {file.path}", file.arrays[name].shape
    order = _stated_order(axes, shape, size, what) if axes else _evident_order(shape, size, what)
    data = file.read(name)
    if data.dtype.kind != "c":
        raise StudyError(
            f"{what} is real ({data.dtype}), but must be complex. If the imaginary part is "
            "stored apart, join the two; if it really is zero, save complex(x)."
        )
    full = (*order, *(axis for axis in AXES if axis not in order))
    data = data.reshape(_padded(shape, 3)).transpose([full.index(axis) for axis in AXES])
    if len(data) == 0:
        raise StudyError(f"{what} holds no blocks.")
    require_blocks(np.isfinite(data).all(axis=(1, 2)), f"{what} has NaN or infinite entries")
    return data, order


def require_blocks(good: np.ndarray, complaint: str) -> None:
    if not good.all():
        raise StudyError(
            f"{complaint} in {np.sum(~good)} of its {len(good)} blocks, first in block "
            f"{good.argmin() + 1} (counting from 1). Remove or mend those blocks."
        )


def _variable(file: ArrayFile, variable: str | None, size: tuple[int, int]) -> str:
    arrays = file.arrays
    if not arrays:
        raise StudyError(
            f"{file.path} holds no numeric array. Cells, structs and pickled objects are not "
            "read: save the matrices as one plain array."
        )
    if variable is not None:
        spellings = (
            [variable]
            if variable in arrays
            else [n for n in arrays if n.lower() == variable.lower()]
        )
        if len(spellings) != 1:
            raise StudyError(
                f"{file.path} has no numeric variable '{variable}'. {nearest(variable, arrays)}"
            )
        return spellings[0]
    fitting = [n for n in arrays if _orders(arrays[n].shape, size) and n.lower() not in SIDE_DATA]
    if len(fitting or arrays) == 1:
        return next(iter(fitting or arrays))
    listing = ", ".join(f"{n} {list(arrays[n].shape)}" for n in fitting or arrays)
    count = "several arrays" if fitting else "no array"
    raise StudyError(
        f"{file.path} has {count} of {size[0]} x {size[1]} matrices: {listing}. "
        "Name one as `variable`."
    )


def _padded(shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
    """MATLAB drops trailing axes of length one."""
    return (*shape, *[1] * (rank - len(shape)))


def _fits(order: tuple[str, ...], shape: tuple[int, ...], size: tuple[int, int]) -> bool:
    if len(shape) > len(order):
        return False
    lengths = dict(zip(order, _padded(shape, len(order)), strict=True))
    return (lengths["rx"], lengths["tx"]) == size


def _orders(shape: tuple[int, ...], size: tuple[int, int]) -> list[tuple[str, ...]]:
    orders = [*permutations(AXES[1:]), *permutations(AXES)]
    return [order for order in orders if _fits(order, shape, size)]


def _stated_order(
    axes: str, shape: tuple[int, ...], size: tuple[int, int], what: str
) -> tuple[str, ...]:
    order = tuple(re.findall(r"\w+", axes.lower()))
    if sorted(order) not in (list(AXES), list(AXES[1:])):
        raise StudyError(
            f"`axes` must name block, rx and tx once each, as in 'rx,tx,block', but is '{axes}'."
        )
    if not _fits(order, shape, size):
        raise StudyError(
            f"{what} has shape {list(shape)}, which as '{axes}' does not give {size[0]} rx by "
            f"{size[1]} tx. Check `axes` and the arrays."
        )
    return order


def _evident_order(shape: tuple[int, ...], size: tuple[int, int], what: str) -> tuple[str, ...]:
    possible = _orders(shape, size)
    usual = [order for order in possible if order in (AXES[1:], AXES, (*AXES[1:], "block"))]
    if len(usual) == 1 or AXES[1:] in usual or (usual and np.prod(shape) == np.prod(size)):
        return usual[0]
    if not possible:
        raise StudyError(
            f"{what} has shape {list(shape)}, which does not hold matrices of {size[0]} rx by "
            f"{size[1]} tx on two or three axes. Check the sizes of the arrays."
        )
    options = " or ".join(f"'{','.join(order)}'" for order in usual or possible)
    raise StudyError(
        f"{what} has shape {list(shape)}, so the order of its axes must be stated. "
        f"Set `axes` to {options}."
    )
