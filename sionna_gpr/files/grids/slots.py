"""Cut a file's grids into slots, and gather the slots that have the same pilots."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..._errors import StudyError
from ..roles import SLOT, SUBCARRIER, SYMBOL
from .pilot_entries import Reference
from .received import GridAxes

_SLOT_LENGTH = 14  # symbols, in 5G and in LTE's subframe
MAX_SLOT_LENGTH = 280  # a frame at 30 kHz; a longer grid is taken for several slots


class Slots:
    """The slots of a file, and the pilots of each.

    A file holds one *grid* for each index of its slot axes, and each grid is cut along its symbols
    into one or more *pieces*. A slot is one piece of one grid. Slots are counted along the slot
    axes, the last fastest, and then along the pieces.

    `length` is the symbols of a slot. By default a grid is cut every 14 symbols if that divides
    them, unless it is a packet with a preamble.
    """

    def __init__(self, axes: GridAxes, reference: Reference, length: int | None) -> None:
        total = axes.count(SYMBOL)
        self.length = length or _default_length(reference, total)
        if total % self.length or self.length > MAX_SLOT_LENGTH:
            raise StudyError(
                f"The grid has {total} symbols. Give --symbols-per-slot a number that divides "
                f"them, of at most {MAX_SLOT_LENGTH}, as 14 for 5G."
            )
        if length is None and reference.symbol.max() < _SLOT_LENGTH < total / 2:
            warnings.warn(
                f"The pilots lie only in the first {_SLOT_LENGTH} of the grid's {total} symbols. "
                "The rest is extrapolated. If every slot repeats them, give --symbols-per-slot.",
                stacklevel=1,
            )
        self._grid_shape, self._num_pieces = axes.lengths(SLOT), total // self.length
        self.shape = self._grid_shape + ((self._num_pieces,) if self._num_pieces > 1 else ())
        self.count = axes.count(SLOT) * self._num_pieces
        self._pilot_shape = reference.num_ports, self.length, axes.count(SUBCARRIER)

        # Each row of the table holds the saved pilots of one slot. If fewer were saved than there
        # are slots, they repeat from piece to piece, or from grid to grid.
        rows_per_grid = reference.num_symbols // self.length
        grid, piece = np.divmod(np.arange(self.count), self._num_pieces)
        self._row_of_slot = grid * reference.per_grid * rows_per_grid + piece % rows_per_grid
        self._table = self._pilot_table(reference, rows_per_grid)

    def _pilot_table(self, reference: Reference, rows_per_grid: int) -> csr_array:
        """The pilots as a sparse array ``[rows, ports * symbols * subcarriers]``."""
        piece, symbol = np.divmod(reference.symbol, self.length)
        row = reference.grid * rows_per_grid + piece
        column = np.ravel_multi_index(
            (reference.port, symbol, reference.subcarrier), self._pilot_shape
        )
        shape = self._row_of_slot.max() + 1, np.prod(self._pilot_shape)
        # An index may be listed twice, and a sparse array would add the two up.
        _, once = np.unique(row * shape[1] + column, return_index=True)
        return csr_array((reference.value[once], (row[once], column[once])), shape=shape)

    def where(self, slot: int) -> tuple:
        """The index of a slot in an array in Sionna's order of axes."""
        grid, piece = divmod(slot, self._num_pieces)
        symbols = slice(piece * self.length, (piece + 1) * self.length)
        return *np.unravel_index(grid, self._grid_shape), ..., symbols, slice(None)

    def _pilots(self, row: int) -> np.ndarray:
        return self._table[[row]].toarray().reshape(self._pilot_shape) + 0j

    def by_pilots(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each distinct ``pilots [ports, symbols, subcarriers]``, with the slots that send them.

        Pilots in the same places follow each other, so that one layer serves them in a row.
        """
        alike: dict[tuple[bytes, bytes], list[int]] = {}  # rows, by their places and their values
        for row in range(self._table.shape[0]):
            pilots = self._pilots(row)
            alike.setdefault((_digest(pilots != 0), _digest(pilots)), []).append(row)
        for _, rows in sorted(alike.items(), key=lambda item: (item[0][0], item[1][0])):
            yield self._pilots(rows[0]), np.flatnonzero(np.isin(self._row_of_slot, rows))


def _digest(x: np.ndarray) -> bytes:
    return hashlib.blake2b(x.tobytes()).digest()


def _default_length(reference: Reference, total: int) -> int:
    """14, unless the grid is a packet: one whose later symbols lean on its preamble."""
    if total % _SLOT_LENGTH:
        return total
    first, *later = np.bincount(reference.symbol // _SLOT_LENGTH)  # the pilots of each piece
    has_tracking_pilots = len(np.unique(reference.symbol)) > total / 2
    is_packet = not later or (has_tracking_pilots and first > max(later))
    return total if is_packet else _SLOT_LENGTH
