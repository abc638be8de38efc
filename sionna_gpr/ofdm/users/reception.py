"""All indexing between a slot's pilots, a channel, and a transmitter's observations of it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import in_precision, phasor
from ..reading.comb import Comb
from ..reading.despreading import Observations
from ..reading.grid import RESOURCE_BLOCK, PilotGrid

# Cover codes of streams a period apart coincide. They are nulled as if at most this far apart,
# where that triples the noise.
_MOST_APART = 0.6
_NODES = 6  # subcarriers that interpolate a tile's centre; good to -80 dB at a tenth of a symbol


class Reception:
    """For alike transmitters with `members`' observations, on `combs`; `shape` is a channel's.

    What arrives on the pilots' resource `elements` is ``[B, num_rx_ant, elements]``. Observations
    are ``[lanes, num_rx_ant, n]``. Both are in double precision. A channel is given on `symbols`.
    """

    def __init__(
        self,
        members: Sequence[Observations],
        combs: Sequence[Comb],
        grid: PilotGrid,
        elements: np.ndarray,
        shape: tuple[int, ...],
    ) -> None:
        self.seen = seen = Observations.joined(members)
        self._count, self._spacing = len(members), combs[0].spacing
        _, num_symbols, num_streams, width = shape
        member = np.repeat(range(len(members)), len(combs[0].stream))[:, None]
        stream = np.tile(combs[0].stream, len(members))[:, None]
        centre = np.concatenate([comb.subcarrier for comb in combs])[:, None]
        symbol, subcarrier = np.divmod(seen.elements, width)
        self._from_centre = grid.subcarriers[subcarrier] - centre
        self.symbols, symbol = np.unique(symbol % num_symbols, return_inverse=True)
        symbol = member * len(self.symbols) + symbol.reshape(subcarrier.shape)
        row = (symbol * num_streams + stream) * width  # where each begins in a flattened channel
        self._tiles = row + subcarrier

        nodes, weights = _interpolation(grid.subcarriers, centre)
        ends = row[:, [0, -1]] if np.ptp(row, axis=1).any() else row[:, :1]
        self._nodes = (ends[..., None] + nodes[:, None]).reshape(len(row), -1)
        self._node_weights = np.tile(weights, ends.shape[1]) / ends.shape[1] + 0j

        self._places = np.searchsorted(elements, seen.elements)
        self._senders = _entries_at(np.where(seen.used, self._places, -1).ravel(), len(elements))
        self.turn = _turns(self._places.reshape(len(members), -1), bool(seen.scrambled.any()))

    def _by_lane(self, x: Tensor) -> Tensor:
        """``[B, num_rx_ant, observations of all members]`` as observations."""
        antennas, n = x.shape[1], x.shape[2] // self._count
        x = xp.permute_dims(xp.reshape(x, [-1, antennas, self._count, n]), [0, 2, 1, 3])
        return xp.reshape(x, [-1, antennas, n])

    def _entries(self, h: Tensor, index: np.ndarray) -> Tensor:
        antennas, size = h.shape[1], math.prod(h.shape[2:])
        h = xp.permute_dims(xp.reshape(h, [-1, self._count, antennas, size]), [0, 2, 1, 3])
        h = xp.reshape(h, [-1, antennas, self._count * size])
        return in_precision(xp.take(h, index, axis=2), xp.float64)

    def at_centres(self, h: Tensor) -> Tensor:
        """What the observations of `h` would be without noise, leak or a tile's averaging."""
        nodes = self._entries(h, self._nodes)
        return self._by_lane(xp.sum(nodes * xp.asarray(self._node_weights), axis=3))

    def despread_alone(self, h: Tensor, codes: Tensor, weights: Tensor) -> Tensor:
        """What they would be without noise or leak."""
        tiles = self._entries(h, self._tiles) * (codes[:, 0] * weights)[:, None]
        return self._by_lane(xp.sum(tiles, axis=3))

    def delivered(self, h: Tensor, codes: Tensor) -> Tensor:
        """What the members' pilots deliver through `h`. `codes` are those of `Observations`."""
        tiles = self._entries(h, self._tiles) * codes[:, 0]
        flat = xp.pad(
            xp.reshape(tiles, [-1, h.shape[1], self._tiles.size]), [[0, 0]] * 2 + [[0, 1]]
        )
        return sum([xp.take(flat, entries, axis=2) for entries in self._senders])

    def weights(self, codes: Tensor, delays: Tensor) -> Tensor:
        """Despreading weights ``[B, observations, tile]``, given the mean ``delays [B, streams]``.

        A delay, here in cycles per subcarrier, rotates a cover code across its tile.
        """
        if not self._from_centre.any():
            return self.seen.weights(codes)[None]
        delays = xp.take(delays, np.maximum(self.seen.partners, 0), axis=1)
        own, most = delays[..., :1], _MOST_APART / self._spacing
        delays = xp.clip(delays, own - most, own + most)
        cycles = -delays[..., None] * xp.asarray(self._from_centre[:, None])
        return self.seen.weights(codes * phasor(cycles))

    def despread(self, arrived: Tensor, weights: Tensor) -> Tensor:
        tiles = xp.take(arrived, self._places, axis=2)
        return self._by_lane(xp.sum(tiles * weights[:, None], axis=3))


def _interpolation(subcarriers: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lagrange's nodes and weights for ``at [n, 1]``. A precoder may change between blocks."""
    nearest = np.abs(subcarriers - at).argmin(axis=1)[:, None]
    if np.array_equal(subcarriers[nearest], at):
        return nearest, np.ones(at.shape)
    count, block = min(_NODES, len(subcarriers)), nearest - nearest % RESOURCE_BLOCK
    first = np.clip(nearest + 1 - count // 2, block, block + RESOURCE_BLOCK - count)
    nodes = np.minimum(first, len(subcarriers) - count) + np.arange(count)
    powers = (subcarriers[nodes] - at)[:, None] ** np.arange(count)[:, None]
    return nodes, np.linalg.inv(powers)[..., 0]


def _turns(places: np.ndarray, scrambled: bool) -> np.ndarray:
    """When in a sweep each member is updated.

    Members that send on the same `places` and differ only by scrambling get different turns. If
    they were updated at once, each would explain the same residual, and they would not converge.
    """
    turn = np.zeros(len(places), np.int32)
    for k, own in enumerate(places if scrambled else []):
        taken = [turn[j] for j in range(k) if np.isin(own, places[j]).any()]
        turn[k] = np.setdiff1d(range(k + 1), taken)[0]
    return turn


def _entries_at(places: np.ndarray, size: int) -> np.ndarray:
    """``[most, size]``: the entries of `places` that equal each index, padded with their number."""
    order = np.argsort(places, kind="stable")
    order = order[places[order] >= 0]
    rank = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    table = np.full((rank.max() + 1, size), len(places))
    table[rank, places[order]] = order
    return table
