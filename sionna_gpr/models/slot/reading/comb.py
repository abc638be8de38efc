"""Where one transmitter's channel is observed in a slot."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .despreading import Observations
from .grid import RESOURCE_BLOCK, PilotGrid


@dataclass(frozen=True, eq=False)
class Comb:
    """The centre of each observation, and its noise relative to that of one resource element.

    Each field is ``[n]``. Subcarriers are counted over the whole FFT. An observation's noise is
    ``noise_gain / weight``: the kernel is solved for the first part, and sweeps apply the second.
    """

    stream: np.ndarray
    symbol: np.ndarray
    subcarrier: np.ndarray
    noise_gain: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, observations: Observations, stream: np.ndarray, grid: PilotGrid) -> Comb:
        """The comb of some observations, whose streams are renumbered as `stream`."""
        symbols = range(grid.pilots.shape[2])
        symbol, subcarrier = np.meshgrid(symbols, grid.subcarriers, indexing="ij")
        centres = observations.centre(symbol), observations.centre(subcarrier)
        return cls(stream, *centres, observations.noise_gain, np.ones(len(stream)))

    def evened(self) -> Comb:
        """One `noise_gain` for all, if it changes at most neighbours, as with known QAM symbols.

        Otherwise no two symbols or windows would be alike. Sweeps converge for weights up to 2.
        """
        gain = self.noise_gain
        changes = [~np.isclose(gain[row[1:]], gain[row[:-1]], 1e-3, 0) for row in self.rows()]
        if np.concatenate(changes).sum() <= len(gain) / 4:
            return self
        even = min(1 / np.mean(1 / gain), 2 * gain.min())
        return replace(self, noise_gain=np.full(len(gain), even), weight=even / gain)

    def __getitem__(self, index: np.ndarray) -> Comb:
        return Comb(*(getattr(self, field.name)[index] for field in fields(self)))

    def by_symbol(self) -> np.ndarray:
        """The observations' indices as ``[symbols, n]``, each row in order of subcarrier.

        If the symbols differ in their pilots, a single row holds all observations.
        """
        order = np.lexsort((self.stream, self.symbol, self.subcarrier))
        rows = [order[self.symbol[order] == t] for t in np.unique(self.symbol)]
        alike = all(
            len(row) == len(rows[0]) and np.allclose(x[row], x[rows[0]], atol=0)
            for row in rows
            for x in (self.stream, self.subcarrier, self.noise_gain)
        )
        return np.array(rows if alike else [order])

    def by_symbol_and_stream(self) -> np.ndarray:
        """The indices of `by_symbol` as ``[symbols, streams, n]``.

        If the streams differ in their pilots, the second axis has length 1 and holds them all.
        """
        rows, count = self.by_symbol(), len(set(self.stream))
        each = [rows[:, self.stream[rows[0]] == s] for s in np.unique(self.stream)]
        alike = not np.ptp(self.symbol[rows[0]]) and all(
            index.size * count == rows.size and np.allclose(x[index], x[each[0]], atol=0)
            for index in each
            for x in (self.subcarrier, self.noise_gain)
        )
        return np.stack(each if alike else [rows], axis=1)

    def _of_each_stream(self, coordinate: np.ndarray) -> list[np.ndarray]:
        return [np.unique(coordinate[self.stream == s]) for s in np.unique(self.stream)]

    def gaps(self) -> np.ndarray:
        """The distances between each stream's neighbouring subcarriers, or one resource block."""
        gaps = np.concatenate([np.diff(x) for x in self._of_each_stream(self.subcarrier)])
        return gaps if len(gaps) else np.array([RESOURCE_BLOCK], float)

    @cached_property
    def spacing(self) -> float:
        """The median gap. Pilots fix a delay only up to its inverse, the comb's *period*."""
        return float(np.median(self.gaps()))

    @cached_property
    def ends(self) -> np.ndarray:
        """Its lowest and its highest subcarrier."""
        return np.array([self.subcarrier.min(), self.subcarrier.max()])

    def shows_doppler(self) -> bool:
        """Whether any stream sounds nearby subcarriers at different times. A hop does not."""
        order = np.lexsort((self.subcarrier, self.stream))
        coordinates = np.array([self.stream, self.symbol, self.subcarrier])
        stream, symbol, subcarrier = np.diff(coordinates[:, order])
        return bool(np.any((stream == 0) & (symbol != 0) & (subcarrier <= 2 * self.spacing)))

    def nearest_symbol(self, stream: int, subcarriers: np.ndarray) -> np.ndarray:
        """The symbol of the `stream`'s pilot that is nearest to each of the `subcarriers`.

        For a silent stream, the pilots of all streams count.
        """
        pilots = self[self.stream == stream] if stream in self.stream else self
        places, first = np.unique(pilots.subcarrier, return_index=True)
        return pilots.symbol[first[nearest_index(places, subcarriers)]]

    def is_shuffled(self) -> bool:
        """Whether the streams take their places in the comb out of order.

        In order, a delay's alias looks like another direction of departure. Shuffled, it does not.
        """
        steps = np.diff([x[0] for x in self._of_each_stream(self.subcarrier)])
        return bool(np.any(steps > 0) and np.any(steps < 0))

    def rows(self) -> list[np.ndarray]:
        """The observations of each stream in each symbol, in order of subcarrier."""
        order = np.lexsort((self.subcarrier, self.symbol, self.stream))
        changes = (np.diff(self.stream[order]) != 0) | (np.diff(self.symbol[order]) != 0)
        return np.split(order, np.flatnonzero(changes) + 1)


def nearest_index(places: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Which of the increasing `places` is nearest to each of `at`; in a tie, the lower one."""
    return np.searchsorted((places[1:] + places[:-1]) / 2, at)
