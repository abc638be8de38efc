"""Where one transmitter's channel is observed in a slot."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .despreading import Observations
from .grid import PilotGrid


@dataclass(frozen=True, eq=False)
class Comb:
    """The centre of each observation, and its noise relative to that of one resource element.

    Each field is ``[n]``. Subcarriers are counted over the whole FFT.
    """

    stream: np.ndarray
    symbol: np.ndarray
    subcarrier: np.ndarray
    noise_gain: np.ndarray

    @classmethod
    def of(cls, seen: Observations, stream: np.ndarray, grid: PilotGrid) -> Comb:
        """The comb of some observations, whose streams are renumbered as `stream`."""
        mesh = np.meshgrid(range(grid.pilots.shape[2]), grid.subcarriers, indexing="ij")
        return cls(stream, seen.centre(mesh[0]), seen.centre(mesh[1]), seen.noise_gain)

    def by_symbol(self) -> np.ndarray:
        """Indices ``[symbols, n]`` in order of subcarrier; one row unless all symbols are alike."""
        order = np.lexsort((self.stream, self.symbol, self.subcarrier))
        rows = [order[self.symbol[order] == t] for t in np.unique(self.symbol)]
        alike = all(
            len(row) == len(rows[0]) and np.allclose(x[row], x[rows[0]])
            for row in rows
            for x in (self.stream, self.subcarrier, self.noise_gain)
        )
        return np.array(rows if alike else [order])

    def by_symbol_and_stream(self) -> np.ndarray:
        """`by_symbol` as ``[symbols, streams, n]``; one stream's row unless all are alike."""
        rows, count = self.by_symbol(), len(set(self.stream))
        each = [rows[:, self.stream[rows[0]] == s] for s in np.unique(self.stream)]
        alike = not np.ptp(self.symbol[rows[0]]) and all(
            own.size * count == rows.size and np.allclose(x[own], x[each[0]])
            for own in each
            for x in (self.subcarrier, self.noise_gain)
        )
        return np.stack(each if alike else [rows], axis=1)

    def _of_each_stream(self, coordinate: np.ndarray) -> list[np.ndarray]:
        return [np.unique(coordinate[self.stream == s]) for s in np.unique(self.stream)]

    def gaps(self) -> np.ndarray:
        """The distances between neighbouring subcarriers of each stream."""
        gaps = np.concatenate([np.diff(x) for x in self._of_each_stream(self.subcarrier)])
        return gaps if len(gaps) else np.array([12.0])

    @cached_property
    def spacing(self) -> float:
        """The usual gap. Pilots fix a delay only up to its inverse, the comb's *period*."""
        return float(np.median(self.gaps()))

    def times(self) -> np.ndarray:
        """The pilot symbols of the stream that has the most."""
        return max(self._of_each_stream(self.symbol), key=len)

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

    def pairs(self, gap: float) -> np.ndarray:
        """``[2, m]``: observations of one stream `gap` subcarriers apart, and closest in time."""
        at: dict[tuple, list[int]] = {}
        for k, place in enumerate(zip(self.stream, np.round(self.subcarrier, 3), strict=True)):
            at.setdefault(place, []).append(k)
        pairs = [
            (k, min(later, key=lambda other: abs(self.symbol[other] - self.symbol[k])))
            for (stream, subcarrier), here in at.items()
            if (later := at.get((stream, np.round(subcarrier + gap, 3))))
            for k in here
        ]
        return np.array(pairs, int).reshape(-1, 2).T

    def pairs_in_time(self) -> np.ndarray:
        """``[2, m]``: successive observations of one stream on one subcarrier."""
        order = np.lexsort((self.symbol, np.round(self.subcarrier, 3), self.stream))
        same = (np.diff(self.stream[order]) == 0) & (np.abs(np.diff(self.subcarrier[order])) < 1e-3)
        return np.array([order[:-1][same], order[1:][same]])

    def distance(self, stream: int, subcarriers: np.ndarray) -> np.ndarray:
        """From the nearest pilot of `stream` up to each subcarrier; of any, if it is silent."""
        own = self.subcarrier[self.stream == stream]
        own = np.unique(own if len(own) else self.subcarrier)
        return subcarriers - own[np.searchsorted((own[1:] + own[:-1]) / 2, subcarriers)]
