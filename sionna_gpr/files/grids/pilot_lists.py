"""Read pilots that are saved as indices and symbols, as MATLAB's `refInd` and `refSym` are."""

from __future__ import annotations

import math

import numpy as np

from ..._errors import StudyError
from ..roles import SLOT, SUBCARRIER, SYMBOL
from ..tree import without_ones
from .lookup import REF_GRID, NamedArray
from .pilot_entries import MAX_PORTS, Reference
from .received import GridAxes

# Ports have about equally many pilots. If one has under this fraction of the most that any has, its
# indices are taken for a mistake. Nominal: tracking pilots at most about double a port's DMRS.
_SPARSEST_PORT = 0.2


def from_list(
    indices: NamedArray, symbols: NamedArray, axes: GridAxes, slot_length: int | None
) -> Reference:
    """Read pilots from linear indices into subcarriers x symbols x ports, which count from 1."""
    index, value = _by_grid(indices, axes), _by_grid(symbols, axes)
    are_matrices = min(index.shape[1:] + value.shape[1:]) > 1
    if index[0].size != value[0].size or (are_matrices and index.shape[1:] != value.shape[1:]):
        raise StudyError(
            f"{indices} has shape {list(indices.stored.shape)} and '{symbols.name}' has "
            f"{list(symbols.stored.shape)}. There must be one linear index for each pilot symbol; "
            "subscripts are not read. Slots with their own pilots go on a third axis."
        )
    num_columns = index.shape[2] if index.shape[1] > 1 else 1  # a row vector is one list
    index, value = np.broadcast_arrays(
        *(x.swapaxes(1, 2).reshape(len(x), -1) for x in (index, value))
    )
    # An empty or a short member of a cell is padded with NaN.
    grid, entry = np.nonzero(~np.isnan(index) | (not indices.stored.cell_axes))
    per_grid, column = len(index) > 1, entry * num_columns // max(index.shape[1], 1)
    index, value = index[grid, entry], value[grid, entry]

    shape = axes.count(SUBCARRIER), axes.count(SYMBOL)
    if slot_length and np.all(index.real <= shape[0] * slot_length * num_columns):
        shape = shape[0], slot_length  # they are one slot's, which the longer grid repeats
    index, num_ports = _checked_indices(index, indices, shape, column)
    order = np.lexsort((index, grid))
    same_place = (np.diff(index[order]) == 0) & (np.diff(grid[order]) == 0)
    if np.any(same_place & (np.diff(value[order]) != 0)):
        raise StudyError(
            f"{indices} gives two different pilots the same index. Each port needs its own: add "
            f"{math.prod(shape)} to the indices of the second port, and so on."
        )
    port, symbol, subcarrier = np.unravel_index(index, (num_ports, *shape[::-1]))
    return Reference(
        grid=grid,
        port=port,
        symbol=symbol,
        subcarrier=subcarrier,
        value=value,
        num_ports=num_ports,
        num_symbols=shape[1],
        per_grid=per_grid,
    )


def _checked_indices(
    index: np.ndarray, indices: NamedArray, shape: tuple[int, int], column: np.ndarray
) -> tuple[np.ndarray, int]:
    """`index` as integers from 0, and the number of ports that it reaches.

    It was read from each `column` of `indices`. If there are several, each is one port's.
    """
    if not index.size or np.any(index != np.round(index.real)) or not np.isfinite(index).all():
        raise StudyError(f"{indices} must hold whole numbers: the pilots' linear indices, from 1.")
    lowest, highest, size = index.real.min(), index.real.max(), math.prod(shape)
    if lowest < 1:
        raise StudyError(
            f"{indices} holds {lowest:.0f}, but must count from 1, as in MATLAB. If it counts "
            "from 0, add 1 to each index."
        )
    # The cap keeps a huge index from overflowing, and still exceeds the last port.
    index = np.minimum(index.real.astype(float), size * MAX_PORTS + 1).astype(np.int64) - 1
    counts = np.bincount(np.ravel(index // size))  # the pilots of each port
    if len(counts) > MAX_PORTS or counts.min() < _SPARSEST_PORT * counts.max():
        raise StudyError(
            f"{indices} is out of range: it reaches {highest:.0f}, and a grid of {shape[0]} "
            f"subcarriers x {shape[1]} symbols has {size} elements for each port, so some ports "
            "would have few pilots or none. Make the indices for this grid's size, or save the "
            f"pilots as '{REF_GRID}'."
        )
    if column.any() and np.any(index // size != column):
        raise StudyError(
            f"{indices} has {column.max() + 1} columns, but they are out of range for one port "
            f"each of a grid of {shape[0]} subcarriers x {shape[1]} symbols. Make the indices for "
            "this grid's size, with a column for each port. If they are one slot's, and every slot "
            "repeats them, give --symbols-per-slot."
        )
    return index, len(counts)


def _by_grid(variable: NamedArray, axes: GridAxes) -> np.ndarray:
    """The data as ``[grids or 1, rows, columns]``. A cell's axes, or any past two, count grids."""
    data: np.ndarray = variable.read()
    cells = variable.stored.cell_axes
    data = data.reshape(data.shape + (1,) * (cells + 2 - data.ndim))
    data = np.moveaxis(data, [cells, cells + 1], [-2, -1])
    slots = without_ones(data.shape[:-2])
    if slots not in ([], without_ones(axes.lengths(SLOT))):
        raise StudyError(
            f"{variable} has shape {list(variable.stored.shape)}, and must be pilots x ports, "
            f"with a third axis only for the grid's {axes.count(SLOT)} slots."
        )
    return data.reshape(math.prod(slots), *data.shape[-2:])
