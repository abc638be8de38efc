"""Channel or pilot matrices from a user's file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import StudyError
from .antenna_axes import AntennaAxes
from .array_files import ArrayFile, shapes, warn_of_left_out
from .choose_reading import inferred_reading, stated_reading
from .readings import Reading, Size, readings
from .tree import Stored

SIDE_DATA = ("no", "active")  # variables that go with pilot observations
# A block with less than this fraction of the mean power gets a warning. It is nominal: under LS,
# such a block adds as much to a mean NMSE as 100 others.
_NEARLY_EMPTY = 0.01


class NoMatricesError(StudyError):
    """The file holds no matrices of the size asked for."""


class Matrices(NamedTuple):
    blocks: np.ndarray  # [blocks, rx, tx], complex
    name: str
    reading: Reading
    what: str  # how messages call them
    ndim: int  # of the complex array in the file
    unfold: Callable[[np.ndarray], np.ndarray]  # lays matrices of any size out as in the file


def load_matrices(
    path: str | os.PathLike[str],
    num_rx_ant: int,
    num_tx_ant: int,
    *,
    variable: str | None = None,
    axes: str | None = None,
) -> np.ndarray:
    """Complex matrices ``[blocks, num_rx_ant, num_tx_ant]`` from a NumPy, MATLAB or HDF5 file.

    The antennas' axes are found by their lengths, with rx before tx, and all other axes fold into
    blocks. Blocks with NaN or infinity are left out, with a warning.

    Parameters
    ----------
    path : str or path
        A ``.npy``, ``.npz``, HDF5 or ``.mat`` file. It is recognised by its content.
    num_rx_ant, num_tx_ant : int
        The size of one matrix.
    variable : str, optional
        Which array to read if several fit, such as ``"H"``, ``"run{2}.H"``, or ``"csi{3x3x30}"``
        for the members of a cell that have this shape.
    axes : str, optional
        The order of the axes, such as ``"tx,rx,block"``. It is needed if tx comes before rx, or
        if the lengths leave the order open. If it names every axis, it may repeat or number rx and
        tx, for antennas that lie on several axes.

    Returns
    -------
    [blocks, num_rx_ant, num_tx_ant], complex
        A NumPy array.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.study import load_matrices
    >>> np.save("channels.npy", np.ones((3, 4, 10), complex))  # as MATLAB would order them
    >>> load_matrices("channels.npy", 3, 4).shape
    (10, 3, 4)
    """
    axes = ",".join(axes) if isinstance(axes, list | tuple) else axes
    with ArrayFile.open(Path(path)) as file:
        found = read_matrices(file, (num_rx_ant, num_tx_ant), variable, axes)
    finite = finite_blocks(found.blocks, found.what, "They are left out.")
    return found.blocks if finite.all() else found.blocks[finite]


def read_matrices(file: ArrayFile, size: Size, variable: str | None, axes: str | None) -> Matrices:
    """Choose the array that holds matrices of this `size`, find its axes, and read it."""
    merger = AntennaAxes.of(axes)
    name, original = _choose(file, variable, size, merger)
    stored = original
    if merger:
        stored, axes = merger.merged(original), ",".join(merger.names)
    what = f"'{name}' in {file.path}"
    reading = (
        stated_reading(axes, stored, size, what) if axes else inferred_reading(stored, size, what)
    )
    if 0 in stored.shape:
        raise StudyError(f"{what} holds no blocks.")
    warn_of_left_out(what, original)

    def unfold(matrices: np.ndarray) -> np.ndarray:
        data = reading.unfold(matrices)
        return merger.split(data, original) if merger else data

    return Matrices(
        blocks=reading.fold(file.read(name, stored)),
        name=name,
        reading=reading,
        what=what,
        ndim=len(stored.shape) - (not stored.is_complex),
        unfold=unfold,
    )


def finite_blocks(blocks: np.ndarray, what: str, fate: str) -> np.ndarray:
    """Which blocks are finite. It warns of the others, and of any that are zero or nearly so.

    `fate` is a sentence that tells the user what happens to the blocks that are not finite.
    """

    def some(flags: np.ndarray) -> str:
        return (
            f"in {flags.sum()} of its {len(flags)} blocks, first in block {flags.argmax() + 1} "
            "(counting from 1)"
        )

    peak = np.abs(blocks.reshape(len(blocks), -1)).max(axis=1)
    finite = np.isfinite(peak)
    if not finite.any():
        raise StudyError(
            f"{what} has NaN or infinite entries in every block. If an antenna is missing "
            "throughout, cut it from the data and from the array."
        )
    if not finite.all():
        warnings.warn(f"{what} has NaN or infinite entries {some(~finite)}. {fate}", stacklevel=3)
    if (zero := peak == 0).any():
        remark = "They have no NMSE."
        warnings.warn(f"{what} has only zeros {some(zero)}. {remark}", stacklevel=3)
    if (used := finite & ~zero).any():
        magnitude = np.abs(blocks.reshape(len(blocks), -1)) / peak[used].max()
        power = np.einsum("ij,ij->i", magnitude, magnitude)
        if (faint := used & (power < _NEARLY_EMPTY * power[used].mean())).any():
            warnings.warn(
                f"{what} is nearly empty, over {-10 * np.log10(_NEARLY_EMPTY):.0f} dB below its "
                f"mean power, {some(faint)}. Such blocks swamp a mean NMSE. Set them to NaN if "
                "they are unused subcarriers; if it is path loss, scale each block.",
                stacklevel=3,
            )
    return finite


def _choose(
    file: ArrayFile, variable: str | None, size: Size, merger: AntennaAxes | None
) -> tuple[str, Stored]:
    """The name and the array of the one variable that holds matrices of this `size`."""
    arrays = {
        name: x
        for name, x in file.arrays(variable).items()
        if x.is_complex or name == variable or name.rpartition(".")[2].lower() not in SIDE_DATA
    }
    fitting = {name: x for name, x in arrays.items() if _holds_matrices(x, size, merger)}
    if len(fitting) == 1:
        name, stored = fitting.popitem()
        others = {n: x for n, x in arrays.items() if x.is_complex and len(x.shape) > 1}
        if others and not stored.is_complex:
            warnings.warn(
                f"The real array '{name}' in {file.path} is read, with its last axis for the two "
                f"parts, since no complex one fits: {shapes(others)}.",
                stacklevel=2,
            )
        return name, stored
    if not fitting:
        raise _no_matrices(file, arrays, size)
    # A complex top-level array of up to 3 axes wins. Version 0.1 reads no others, and its files
    # must give the same matrices.
    plain = [n for n, x in fitting.items() if _is_top_level(file, n, x) and len(x.shape) <= 3]
    several = (
        f"{file.path} has several arrays of {size[0]} x {size[1]} matrices: {shapes(fitting)}."
    )
    if len(plain) != 1:
        raise StudyError(f"{several} Name one as `variable`.")
    warnings.warn(f"{several} '{plain[0]}' is read; `variable` names another.", stacklevel=2)
    return plain[0], fitting[plain[0]]


def _is_top_level(file: ArrayFile, name: str, stored: Stored) -> bool:
    return stored.is_complex and isinstance(file.root, dict) and file.root.get(name) is stored


def _holds_matrices(stored: Stored, size: Size, merger: AntennaAxes | None) -> bool:
    if merger:
        return merger.fits(stored, size) and any(readings(merger.merged(stored), size))
    if stored.selection:  # how many members happen to share a shape is no number of antennas
        stored = replace(stored, shape=stored.shape[stored.cell_axes :])
    return any(readings(stored, size))


def _no_matrices(file: ArrayFile, arrays: dict[str, Stored], size: Size) -> StudyError:
    if not arrays:
        return StudyError(
            f"{file.path} holds no numeric array.{file.skipped()} Save the matrices as a plain "
            "complex array, as with numpy.save(path, numpy.asarray(h, complex))."
        )
    real = {n: x for n, x in arrays.items() if any(readings(Stored(x.shape, True, x.read), size))}
    if real and not any(x.is_complex for x in arrays.values()):
        return StudyError(
            f"The matrices in {file.path} must be complex, but are real: {shapes(real)}. Name "
            "the real and the imaginary part as `variable`, as in 'A+B', or stack them on a last "
            "axis of 2. Save anything else, such as magnitude and phase, as one complex array."
        )
    ranked = dict(sorted(arrays.items(), key=lambda item: not item[1].is_complex))
    return NoMatricesError(
        f"{file.path} does not hold matrices of {size[0]} rx by {size[1]} tx. It has "
        f"{shapes(ranked)}.{file.skipped()} Check the sizes of the arrays. If the antennas lie on "
        "several axes, name every axis in `axes`, as in 'block,rx,tx,tx'; the lengths of each "
        "side's must multiply to its antennas. If one axis holds both antennas and subcarriers, "
        "reshape it into two and save it again: no file tells which of them runs faster."
    )
