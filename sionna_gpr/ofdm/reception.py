"""Between what a slot's pilots deliver, and each transmitter's observations of its channel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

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

    def _by_lane(self, x: tf.Tensor) -> tf.Tensor:
        """``[B, num_rx_ant, observations of all members]`` as ``[lanes, num_rx_ant, n]``."""
        antennas, n = x.shape[1], x.shape[2] // self._count
        x = tf.transpose(tf.reshape(x, [-1, antennas, self._count, n]), [0, 2, 1, 3])
        return tf.reshape(x, [-1, antennas, n])

    def tiles(self, h: tf.Tensor) -> tf.Tensor:
        """Of a channel on `symbols`."""
        antennas, size = h.shape[1], h.shape[2:].num_elements()
        h = tf.transpose(tf.reshape(h, [-1, self._count, antennas, size]), [0, 2, 1, 3])
        h = tf.reshape(h, [-1, antennas, self._count * size])
        return in_precision(tf.gather(h, self._in_channel, axis=2), tf.float64)

    def of_lanes(self, mask: tf.Tensor, tiles: tf.Tensor) -> tf.Tensor:
        """`tiles`, but zero outside the lanes of `mask`."""
        n = tiles.shape[2] // self._count
        mask = tf.repeat(tf.reshape(mask, [-1, 1, self._count, 1]), n, axis=2)
        return tiles * tf.cast(mask, tiles.dtype)

    def total(self, tiles: tf.Tensor) -> tf.Tensor:
        """The sum on each resource element, as a residual."""
        flat = tf.reshape(tiles, [-1, tiles.shape[1], self._places.size])
        flat = tf.pad(flat, [[0, 0], [0, 0], [0, 1]])
        return tf.add_n([tf.gather(flat, entries, axis=2) for entries in self._senders])

    def weights(self, codes: tf.Tensor, delays: tf.Tensor) -> tf.Tensor:
        """Despreading weights ``[B, observations, tile]``, given the mean ``delays [B, streams]``.

        A delay, here in cycles per subcarrier, turns a cover code across its tile.
        """
        if not self._across.any():
            return self.seen.weights(codes)[None]
        delays = tf.gather(delays, np.maximum(self.seen.partners, 0), axis=1)
        own, most = delays[..., :1], _MOST_APART / self._spacing
        delays = tf.clip_by_value(delays, own - most, own + most)
        return self.seen.weights(codes * phasor(-delays[..., None] * self._across[:, None]))

    def advanced(self, weights: tf.Tensor, offset: tf.Tensor) -> tf.Tensor:
        """`weights` that also take each stream's ``offset [lanes, streams]`` out."""
        offset = tf.reshape(offset, [-1, self._count * offset.shape[1]])
        offset = tf.gather(offset, self._stream, axis=1)
        return weights * phasor(offset * (self._centre / self._spacing))[..., None]

    def observe(self, residual: tf.Tensor, weights: tf.Tensor, own: tf.Tensor) -> tf.Tensor:
        """Despread `residual`, plus the tiles that each stream's `own` pilots deliver."""
        return self.despread(tf.gather(residual, self._places, axis=2) + own, weights)

    def despread(self, tiles: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Observations ``[lanes, num_rx_ant, n]``."""
        return self._by_lane(tf.reduce_sum(tiles * weights[:, None], axis=3))

    def crowding(
        self, own: tf.Tensor, sent: tf.Tensor, total: tf.Tensor, noise: tf.Tensor
    ) -> tf.Tensor:
        """The variance ``[lanes, num_rx_ant]`` added by others that only scrambling parts from it.

        Tiles have their `own` variance, and `sent` times the pilots' power; all transmitters' sum
        to `total`. The others' estimates have taken a share of the observations' degrees of
        freedom, which is their part of `total` over the ``noise [lanes, num_rx_ant]``.
        """
        others = (tf.gather(total, self._places, axis=2) - sent)[..., 0]
        others, own = (tf.reduce_mean(self._by_lane(x), axis=2) for x in (others, own[..., 0]))
        taken = tf.minimum(others / noise, _MOST_TAKEN)
        return own * taken / (1 - taken)


def _entries_at(places: np.ndarray, size: int) -> np.ndarray:
    """``[most, size]``: the entries of `places` that equal each index, padded with their number."""
    order = np.argsort(places, kind="stable")
    order = order[places[order] >= 0]
    rank = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    table = np.full((rank.max() + 1, size), len(places))
    table[rank, places[order]] = order
    return table
