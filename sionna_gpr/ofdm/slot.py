"""Estimate all transmitters of an OFDM slot, in rounds."""

from __future__ import annotations

import warnings

import numpy as np
import tensorflow as tf

from ..arrays import Geometry
from ..numerics.batching import loop, map_chunks
from ..numerics.linalg import abs2, as_complex, in_precision
from ..pilots.placement import PlacementWarning
from .despreading import despread
from .grid import PilotGrid
from .rounds import Progress, Round
from .slot_kernel import SlotSettings
from .transmitter import Slot, transmitters

_CHUNK_ENTRIES = 1_000_000  # of the channel and the kernel's matrices; it bounds memory
# The most rounds, and the sweeps of cancellation in each. They bound the time: most links need one
# round. Scrambling cancels slowly; on 8 streams in 2 resource blocks, 10 sweeps gain 11 dB over 3.
_ALONE, _BY_CODE, _BY_SCRAMBLING = (3, 1), (3, 3), (6, 10)
# Sionna's LMMSE equaliser returns NaN for a stream whose estimate is exactly zero. A stream of
# which nothing is known gets this share of its standard deviation instead.
_TOKEN = 1e-3


class SlotEstimator:
    """Takes ``y [B, num_rx_ant, elements]``, ``no [B, num_rx_ant]`` and the grid's pilots.

    Each round learns a kernel for every transmitter that needs one, for either of two reasons:

    - Streams that share resource elements leak into each other's observations. Once estimated,
      they are cancelled; if that changes much, the kernel is learned again.
    - A separable kernel gives every direction the same delays, so it can miss a faint echo beside
      a line of sight. While the residual holds signal, another kernel is fitted to it.
    """

    def __init__(
        self, grid: PilotGrid, rx: Geometry, tx: Geometry | None, settings: SlotSettings
    ) -> None:
        self._grid, self._num_rx_ant = grid, rx.num_ant
        self._seen, senders = despread(grid.by_stream), np.count_nonzero(grid.by_stream, axis=0)
        self.elements = np.flatnonzero(senders)
        shared = _BY_SCRAMBLING if self._seen.scrambled.any() else _BY_CODE
        self._rounds, self._sweeps = shared if senders.max() > 1 else _ALONE
        self._transmitters = transmitters(Slot(grid, self.elements, rx, settings), self._seen, tx)
        self._modelled = np.concatenate([tx.streams for tx in self._transmitters])
        unknown = np.setdiff1d(range(len(grid.by_stream)), self._modelled)
        if len(unknown):
            pairs = [divmod(int(s), grid.pilots.shape[1]) for s in unknown]
            warnings.warn(
                f"The (transmitter, stream) pairs {pairs} "
                "send no pilots and cannot be predicted; their `err_var` is the channel's power. "
                "To predict them, sound some antennas of that transmitter and pass `tx_array`.",
                PlacementWarning,
                stacklevel=3,
            )

    def suits(self, pilots: tf.Tensor) -> tf.Tensor:
        """Whether these `pilots` differ from the first ones only in ways that can be followed."""
        return self._seen.suit(pilots, self._grid.by_stream)

    def estimate(self, y: tf.Tensor, no: tf.Tensor, pilots: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Mean, variance and the disturbance's covariance ``[B, num_rx_ant, num_rx_ant]``.

        The first two are ``[B, num_rx_ant, num_tx, num_streams, symbols, subcarriers]``.
        """
        pilots = tf.reshape(pilots, [len(self._grid.by_stream), pilots.shape[1]])
        entries = self._num_rx_ant * self._grid.pilots.size
        entries += sum(tx.layout.entries for tx in self._transmitters)
        return map_chunks(
            lambda y, no: self._estimate_chunk(y, no, pilots),
            [y, no],
            (y.dtype, no.dtype, y.dtype),
            max(_CHUNK_ENTRIES // entries, 1),
        )

    def _estimate_chunk(self, y: tf.Tensor, no: tf.Tensor, pilots: tf.Tensor) -> tuple:
        # In single precision, rounding would hide from the search whatever lies 35 dB down.
        residual, noise = (in_precision(x, tf.float64) for x in (y, no))
        residual, states = loop(
            lambda _, states: tf.reduce_any([s.relearn | s.extend for s in states]),
            lambda residual, states: self._round(residual, states, noise, pilots),
            (residual, [Progress.nothing(tx, y) for tx in self._transmitters]),
            self._rounds,
        )
        if self._seen.scrambled.any():
            states = self._crowded(states, pilots)
        parts = list(zip(self._transmitters, states, strict=True))
        results = [tx.finish(s.h, s.variance, s.timing, s.left) for tx, s in parts]
        h_hat, err_var = (tf.concat(x, axis=2) for x in zip(*results, strict=True))
        if len(self._modelled) < len(self._grid.by_stream):
            h_hat, err_var = self._with_unknown_streams(h_hat, err_var)
        covariance = sum(s.noise_covariance * len(tx.comb.stream) for tx, s in parts)
        shape = [-1, self._num_rx_ant, *self._grid.pilots.shape]
        covariance = tf.cast(covariance / len(self._seen.stream), y.dtype)
        return tf.reshape(h_hat, shape), tf.reshape(err_var, shape), covariance

    def _crowded(self, states: list[Progress], pilots: tf.Tensor) -> list[Progress]:
        parts = list(zip(self._transmitters, states, strict=True))
        each = [tx.uncertainty(state.variance, pilots) for tx, state in parts]
        total, states = tf.add_n(each), []
        for (tx, state), own in zip(parts, each, strict=True):
            noise = tf.math.real(tf.linalg.diag_part(state.noise_covariance)) + 1e-300
            variance = tx.crowded(state.variance, total - own, noise)
            states.append(state._replace(variance=variance) if tx.scrambled else state)
        return states

    def _with_unknown_streams(self, h_hat: tf.Tensor, err_var: tf.Tensor) -> list[tf.Tensor]:
        power = tf.reduce_mean(abs2(h_hat) + err_var, axis=[1, 2, 3, 4], keepdims=True)
        power = tf.stop_gradient(power) * tf.ones_like(err_var[:, :, :1])
        source = np.full(len(self._grid.by_stream), len(self._modelled))
        source[self._modelled] = range(len(self._modelled))
        return [
            tf.gather(tf.concat(parts, axis=2), source, axis=2)
            for parts in ([h_hat, as_complex(_TOKEN * tf.sqrt(power))], [err_var, power])
        ]

    def _delays(self, states: list[Progress]) -> tf.Tensor:
        """Each stream's mean delay in cycles per subcarrier, ``[B, streams]``."""
        parts = zip(self._transmitters, states, strict=True)
        delays = tf.concat([state.timing.mean / tx.comb.spacing for tx, state in parts], axis=1)
        return delays @ np.eye(len(self._grid.by_stream))[self._modelled]

    def _round(
        self, residual: tf.Tensor, states: list[Progress], noise: tf.Tensor, pilots: tf.Tensor
    ) -> tuple[tf.Tensor, list[Progress]]:
        """The new residual of the pilots, and each transmitter's progress."""
        parts = list(zip(self._transmitters, states, strict=True))
        delays = self._delays(states)
        states = [state.retimed(tx, residual, noise, pilots, delays) for tx, state in parts]
        delays = self._delays(states)
        kernels = [
            Round(tx, state, residual, noise, pilots, delays)
            for tx, state in zip(self._transmitters, states, strict=True)
        ]

        def sweep(residual: tf.Tensor, channels: list[tf.Tensor]) -> tuple:
            # One transmitter after another (Gauss-Seidel), which converges for any number of them.
            updated = []
            for kernel, h in zip(kernels, channels, strict=True):
                updated.append(kernel.estimate(residual, h))
                residual -= kernel.tx.received(updated[-1] - h, pilots)
            return residual, updated

        start = residual, [state.h for state in states]
        residual, channels = loop(lambda *_: True, sweep, start, self._sweeps)
        return residual, [k.progress(residual, h) for k, h in zip(kernels, channels, strict=True)]
