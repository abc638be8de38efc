"""Between what a slot's pilots deliver, and each transmitter's observations of its channel."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import in_precision, phasor
from .comb import Comb
from .despreading import Observations
from .grid import PilotGrid

# Cover codes of streams a period apart coincide. They are nulled as if at most this far apart,
# where that triples the noise.
_MOST_APART = 0.6
_MOST_TAKEN = 0.8  # keeps the variance finite where streams have as many unknowns as observations


class Reception:
    """For alike transmitters with `members`' observations, on `combs`; `shape` is a channel's.

    A residual is ``[B, num_rx_ant, elements]``. *Tiles* are a value on each resource element of
    each observation, ``[B, num_rx_ant, observations of all members, tile]``. Both are in double
    precision. `codes` are those of `Observations`.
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
        self._count, self._spacing, self.scrambled = (
            len(members),
            combs[0].spacing,
            seen.scrambled.any(),
        )
        _, num_symbols, num_streams, width = shape
        member = np.repeat(range(len(members)), len(combs[0].stream))
        self._stream = member * num_streams + np.tile(combs[0].stream, len(members))
        self._centre = np.concatenate([comb.subcarrier for comb in combs])
        symbol, subcarrier = np.divmod(seen.elements, width)
        self._across = grid.subcarriers[subcarrier] - self._centre[:, None]
        # The symbols of a channel that the tiles lie on, and each tile's place among those.
        self.symbols, symbol = np.unique(symbol % num_symbols, return_inverse=True)
        symbol = member[:, None] * len(self.symbols) + symbol.reshape(subcarrier.shape)
        stream = self._stream[:, None] % num_streams
        self._in_channel = (symbol * num_streams + stream) * width + subcarrier

        self._places = np.searchsorted(elements, seen.elements)
        self._senders = _entries_at(np.where(seen.used, self._places, -1).ravel(), len(elements))
        # Members that only scrambling parts are cancelled in turn, or they would not converge.
        own = self._places.reshape(len(members), -1)
        clash = np.array([[np.isin(a, b).any() for b in own] for a in own]) & self.scrambled
        self.turn = np.zeros(len(members), np.int32)
        for k in range(len(members)):
            self.turn[k] = np.setdiff1d(range(k + 1), self.turn[:k][clash[k, :k]])[0]

    def _by_lane(self, x: Tensor) -> Tensor:
        """``[B, num_rx_ant, observations of all members]`` as ``[lanes, num_rx_ant, n]``."""
        antennas, n = x.shape[1], x.shape[2] // self._count
        x = xp.permute_dims(xp.reshape(x, [-1, antennas, self._count, n]), [0, 2, 1, 3])
        return xp.reshape(x, [-1, antennas, n])

    def tiles(self, h: Tensor) -> Tensor:
        """Of a channel on `symbols`."""
        antennas, size = h.shape[1], math.prod(h.shape[2:])
        h = xp.permute_dims(xp.reshape(h, [-1, self._count, antennas, size]), [0, 2, 1, 3])
        h = xp.reshape(h, [-1, antennas, self._count * size])
        return in_precision(xp.take(h, self._in_channel, axis=2), xp.float64)

    def of_lanes(self, mask: Tensor, tiles: Tensor) -> Tensor:
        """`tiles`, but zero outside the lanes of `mask`."""
        n = tiles.shape[2] // self._count
        mask = xp.repeat(xp.reshape(mask, [-1, 1, self._count, 1]), n, axis=2)
        return tiles * xp.astype(mask, tiles.dtype)

    def total(self, tiles: Tensor) -> Tensor:
        """The sum on each resource element, as a residual."""
        flat = xp.reshape(tiles, [-1, tiles.shape[1], self._places.size])
        flat = xp.pad(flat, [[0, 0], [0, 0], [0, 1]])
        return sum([xp.take(flat, entries, axis=2) for entries in self._senders])

    def weights(self, codes: Tensor, delays: Tensor) -> Tensor:
        """Despreading weights ``[B, observations, tile]``, given the mean ``delays [B, streams]``.

        A delay, here in cycles per subcarrier, turns a cover code across its tile.
        """
        if not self._across.any():
            return self.seen.weights(codes)[None]
        delays = xp.take(delays, np.maximum(self.seen.partners, 0), axis=1)
        own, most = delays[..., :1], _MOST_APART / self._spacing
        delays = xp.clip(delays, own - most, own + most)
        turns = -delays[..., None] * xp.asarray(self._across[:, None])
        return self.seen.weights(codes * phasor(turns))

    def advanced(self, weights: Tensor, offset: Tensor) -> Tensor:
        """`weights` that also take each stream's ``offset [lanes, streams]`` out."""
        offset = xp.reshape(offset, [-1, self._count * offset.shape[1]])
        offset = xp.take(offset, self._stream, axis=1)
        return weights * phasor(offset * xp.asarray(self._centre / self._spacing))[..., None]

    def observe(self, residual: Tensor, weights: Tensor, own: Tensor) -> Tensor:
        """Despread `residual`, plus the tiles that each stream's `own` pilots deliver."""
        return self.despread(xp.take(residual, self._places, axis=2) + own, weights)

    def despread(self, tiles: Tensor, weights: Tensor) -> Tensor:
        """Observations ``[lanes, num_rx_ant, n]``."""
        return self._by_lane(xp.sum(tiles * weights[:, None], axis=3))

    def crowding(self, own: Tensor, sent: Tensor, total: Tensor, noise: Tensor) -> Tensor:
        """The variance ``[lanes, num_rx_ant]`` added by others that only scrambling parts from it.

        Tiles have their `own` variance, and `sent` times the pilots' power; all transmitters' sum
        to `total`. The others' estimates have taken a share of the observations' degrees of
        freedom, which is their part of `total` over the ``noise [lanes, num_rx_ant]``.
        """
        others = (xp.take(total, self._places, axis=2) - sent)[..., 0]
        others, own = (xp.mean(self._by_lane(x), axis=2) for x in (others, own[..., 0]))
        taken = xp.minimum(others / noise, _MOST_TAKEN)
        return own * taken / (1 - taken)


def _entries_at(places: np.ndarray, size: int) -> np.ndarray:
    """``[most, size]``: the entries of `places` that equal each index, padded with their number."""
    order = np.argsort(places, kind="stable")
    order = order[places[order] >= 0]
    rank = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    table = np.full((rank.max() + 1, size), len(places))
    table[rank, places[order]] = order
    return table
