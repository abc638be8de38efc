"""Estimate all transmitters of an OFDM slot, in rounds."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ..arrays import Geometry
from ..gp.kernels.points import Points
from ..numerics.batching import map_chunks
from ..numerics.linalg import as_complex, scaled
from ..numerics.scaling import Scale
from ..pilots.placement import PlacementWarning, warn_if_poor
from .despreading import despread
from .grid import PilotGrid
from .regression import Pilots, SlotFit, SlotRegression, SlotSettings

_CHUNK_ENTRIES = 1_000_000
_MAX_ROUNDS = 3
# Sionna's LMMSE equaliser returns NaN for a stream whose estimate is exactly zero. A stream of
# which nothing is known gets this share of its standard deviation instead.
_TOKEN = 1e-3


@dataclass(frozen=True, eq=False)
class _Transmitter:
    observations: np.ndarray  # its share of all observations
    streams: np.ndarray  # those that they inform, counted over all transmitters
    regression: SlotRegression


class SlotEstimator:
    """Takes ``y [B, num_rx_ant, num_ofdm_symbols, fft_size]`` and ``no [B, num_rx_ant]``.

    A separable kernel gives every direction the same delays, so it can miss a faint echo from
    another direction than a line of sight. While what an estimate leaves of the pilots is not
    just noise, another kernel is fitted to that remainder.
    """

    def __init__(
        self, grid: PilotGrid, rx: Geometry, tx: Geometry | None, settings: SlotSettings
    ) -> None:
        self._grid, self._num_rx_ant = grid, rx.num_ant
        self._pilots = grid.pilots.reshape(-1, *grid.pilots.shape[2:])  # all streams on one axis
        self._seen = despread(self._pilots)
        num_streams = grid.pilots.shape[1]
        self._transmitters = [
            part
            for index in np.unique(self._seen.stream // num_streams)
            for part in self._parts(self._seen.stream // num_streams == index, rx, tx, settings)
        ]
        self._modelled = np.concatenate([tx.streams for tx in self._transmitters])
        unknown = np.setdiff1d(range(len(self._pilots)), self._modelled)
        if len(unknown):
            warnings.warn(
                f"The (transmitter, stream) pairs {[divmod(int(s), num_streams) for s in unknown]} "
                "send no pilots and cannot be predicted; their `err_var` is the channel's power. "
                "To predict them, sound some antennas of that transmitter and pass `tx_array`.",
                PlacementWarning,
                stacklevel=3,
            )

    def _parts(
        self, chosen: np.ndarray, rx: Geometry, tx: Geometry | None, settings: SlotSettings
    ) -> list[_Transmitter]:
        """The regression of the `chosen` observations; one a stream, if they share no sub-band."""
        whole, stream = (
            self._transmitter(np.flatnonzero(chosen), rx, tx, settings),
            self._seen.stream,
        )
        if whole.regression.learns_all_streams:
            return [whole]
        own = (np.flatnonzero(stream == s) for s in np.unique(stream[chosen]))
        return [self._transmitter(observations, rx, None, settings) for observations in own]

    def _transmitter(
        self, own: np.ndarray, rx: Geometry, tx: Geometry | None, settings: SlotSettings
    ) -> _Transmitter:
        grid, seen = self._grid, self._seen
        _, num_streams, num_symbols, _ = grid.pilots.shape
        index = seen.stream[own[0]] // num_streams
        sounded, stream = np.unique(seen.stream[own] % num_streams, return_inverse=True)
        if tx is None:
            modelled, points = sounded, Points({"stream": 1.0 * sounded}, np.arange(len(sounded)))
        else:
            warn_if_poor(tx, sounded[None])
            modelled, points, stream = np.arange(num_streams), tx.points("tx"), sounded[stream]
        symbol, subcarrier = np.meshgrid(range(num_symbols), grid.subcarriers, indexing="ij")
        pilots = Pilots(
            stream, seen.centre(symbol)[own], seen.centre(subcarrier)[own], seen.noise_gain[own]
        )
        if (widest := pilots.gaps().max()) > max(8 * np.median(pilots.gaps()), 24):
            warnings.warn(
                f"The pilots of transmitter {index} leave a gap of {widest:.0f} subcarriers, "
                "in which the estimate is poor and `err_var` too low. Spread them more evenly.",
                PlacementWarning,
                stacklevel=2,
            )
        regression = SlotRegression(
            rx.points("rx"), points, pilots, num_symbols, 1.0 * grid.subcarriers, settings
        )
        return _Transmitter(own, index * num_streams + modelled, regression)

    def estimate(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Mean and variance, ``[B, num_rx_ant, num_tx, num_streams, symbols, subcarriers]``."""
        entries = self._num_rx_ant * self._pilots.size
        entries += sum(tx.regression.entries for tx in self._transmitters)
        chunk = max(_CHUNK_ENTRIES // entries, 1)
        return map_chunks(self._estimate_chunk, [y, no], (y.dtype, no.dtype), chunk)

    def _estimate_chunk(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        y = tf.gather(y, self._grid.subcarriers, axis=-1)

        def another_round(h_hat: tf.Tensor, err_var: tf.Tensor, wanted: tf.Tensor) -> tuple:
            mean, variance = self._round(self._without(y, h_hat), no, wanted)
            h_hat, err_var = h_hat + mean, err_var + variance
            left = self._by_transmitter(self._despread(self._without(y, h_hat)))
            signs = [tx.regression.holds_signal(z, no) for tx, z in left]
            return h_hat, err_var, wanted & tf.stack(signs, axis=1)

        zeros = tf.zeros_like(y)[:, :, None] * tf.zeros([len(self._modelled), 1, 1], y.dtype)
        everyone = tf.ones([tf.shape(y)[0], len(self._transmitters)], tf.bool)
        start = zeros, tf.math.real(zeros), everyone
        h_hat, err_var, _ = tf.while_loop(
            lambda *state: tf.reduce_any(state[2]),
            another_round,
            start,
            shape_invariants=tuple(tf.TensorShape([None, *x.shape[1:]]) for x in start),
            maximum_iterations=_MAX_ROUNDS,
        )
        if len(self._modelled) < len(self._pilots):
            power = tf.cast(Scale.of(self._despread(y), None).power, no.dtype)
            power = power[:, None, None, None, None] * tf.ones_like(err_var[:, :, :1])
            source = np.full(len(self._pilots), len(self._modelled))
            source[self._modelled] = range(len(self._modelled))
            h_hat, err_var = (
                tf.gather(tf.concat(parts, axis=2), source, axis=2)
                for parts in ([h_hat, as_complex(_TOKEN * tf.sqrt(power))], [err_var, power])
            )
        shape = [-1, self._num_rx_ant, *self._grid.pilots.shape]
        return tf.reshape(h_hat, shape), tf.reshape(err_var, shape)

    def _round(self, y: tf.Tensor, no: tf.Tensor, wanted: tf.Tensor) -> list[tf.Tensor]:
        """One kernel's estimate of the modelled streams, and zero where it is not `wanted`."""
        seen, z = self._seen, self._despread(y)
        fits = [tx.regression.learn(own, no) for tx, own in self._by_transmitter(z)]
        h_hat, err_var = self._predict(fits, z, no, wanted)
        if seen.elements.shape[1] > 1:
            # Cover codes separate streams only where the channel is flat across a tile. Remove
            # what this estimate says has leaked in from other streams, and estimate again.
            size = self._pilots[0].size
            codes = self._pilots.ravel()[seen.elements + size * seen.stream[:, None]]
            places = seen.elements + size * np.searchsorted(self._modelled, seen.stream)[:, None]
            z = self._despread(self._without(y, h_hat)) + _combine(
                h_hat, places, seen.weights * codes
            )
            h_hat, err_var = self._predict(fits, z, no, wanted)
        return [h_hat, err_var]

    def _predict(
        self, fits: list[SlotFit], z: tf.Tensor, no: tf.Tensor, wanted: tf.Tensor
    ) -> list[tf.Tensor]:
        results = []
        for k, (tx, own) in enumerate(self._by_transmitter(z)):
            mask = tf.cast(wanted[:, k, None, None, None, None], no.dtype)
            results.append([scaled(x, mask) for x in tx.regression.predict(fits[k], own, no)])
        return [tf.concat(parts, axis=2) for parts in zip(*results, strict=True)]

    def _despread(self, y: tf.Tensor) -> tf.Tensor:
        return _combine(y, self._seen.elements, self._seen.weights)

    def _by_transmitter(self, z: tf.Tensor) -> list[tuple[_Transmitter, tf.Tensor]]:
        return [(tx, tf.gather(z, tx.observations, axis=2)) for tx in self._transmitters]

    def _without(self, y: tf.Tensor, h_hat: tf.Tensor) -> tf.Tensor:
        """`y` less the pilots that the modelled streams would deliver through `h_hat`."""
        return y - tf.reduce_sum(h_hat * tf.constant(self._pilots[self._modelled], y.dtype), axis=2)


def _combine(x: tf.Tensor, places: np.ndarray, weights: np.ndarray) -> tf.Tensor:
    """Weighted sums ``[B, num_rx_ant, n]`` of entries of each antenna's flattened grid."""
    x = tf.reshape(x, [-1, x.shape[1], x.shape[2:].num_elements()])
    return tf.reduce_sum(tf.gather(x, places, axis=2) * tf.constant(weights, x.dtype), axis=-1)
