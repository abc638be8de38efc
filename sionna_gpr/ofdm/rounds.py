"""One round of one transmitter: learn a kernel, estimate with it, and decide what comes next."""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from ..numerics.batching import where
from ..numerics.scaling import Scale
from .aliases import DelayPrior
from .timing import Timing
from .transmitter import Transmitter

# A kernel is learned again if cancellation changed its observations by more than this share of
# the disturbance and, unless they are scrambled, this share of their power. Both are nominal.
_RELEARN_NOISE, _RELEARN_SIGNAL = 0.25, 0.02


class Progress(NamedTuple):
    """A transmitter's estimate so far, and what its next round should do in each slot."""

    h: tf.Tensor
    variance: tf.Tensor
    timing: Timing
    left: tf.Tensor  # [B, num_rx_ant, n], what `h` leaves of the observations
    noise_covariance: tf.Tensor
    relearn: tf.Tensor  # [B]: replace the estimate
    extend: tf.Tensor  # [B]: add to it

    @classmethod
    def nothing(cls, tx: Transmitter, y: tf.Tensor) -> Progress:
        slots, (size, streams, *_) = tf.shape(y)[0], tx.shape
        h, everywhere = tf.zeros([slots, *tx.shape], y.dtype), tf.ones([slots], tf.bool)
        timing = Timing(*[tf.zeros([slots, streams], tf.float64)] * 3)
        left, covariance = (
            tf.zeros([slots, size, n], tf.complex128) for n in (len(tx.comb.stream), size)
        )
        return cls(h, tf.math.real(h), timing, left, covariance, everywhere, ~everywhere)

    def retimed(
        self,
        tx: Transmitter,
        residual: tf.Tensor,
        noise: tf.Tensor,
        pilots: tf.Tensor,
        delays: tf.Tensor,
    ) -> Progress:
        z = tx.observe(residual, self.h, pilots, tx.weights(pilots, delays))
        pairs = zip(tx.find_timing(z, noise), self.timing, strict=True)
        return self._replace(timing=Timing(*(where(self.relearn, *pair) for pair in pairs)))


class Round:
    """`residual` is what all transmitters' estimates leave of the pilots."""

    def __init__(
        self,
        tx: Transmitter,
        state: Progress,
        residual: tf.Tensor,
        noise: tf.Tensor,
        pilots: tf.Tensor,
        delays: tf.Tensor,
    ) -> None:
        self.tx, self._state, self._pilots = tx, state, pilots
        self._weights = tx.advanced(tx.weights(pilots, delays), state.timing)
        self._response = tf.cast(tx.response(state.timing), state.h.dtype)
        self._kept = where(state.relearn, 0.0, state.h)  # from earlier kernels
        self._z = self._observe(residual, state.h)
        self._fit = tx.regression.learn(self._z, noise)

        power, offset = self._fit.scale.power, state.timing.offset
        prior = DelayPrior(
            earliest=tx.limits[0] - tf.reduce_max(offset, axis=1),
            latest=tx.limits[1] - tf.reduce_min(offset, axis=1),
            share=tf.math.divide_no_nan(power, power + Scale.of(self._kept, None).power),
        )
        self._smoother = tx.regression.condition(self._fit, noise, prior)

    def _observe(self, residual: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        return self.tx.observe(residual, h - self._kept, self._pilots, self._weights)

    def estimate(self, residual: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        """A better channel than `h`, which left `residual`."""
        mean = self._smoother.mean(self._observe(residual, h), h.dtype.real_dtype)
        return where(
            self._state.relearn | self._state.extend, self._kept + mean * self._response, h
        )

    def progress(self, residual: tf.Tensor, h: tf.Tensor) -> Progress:
        tx, old, fit = self.tx, self._state, self._fit
        active = old.relearn | old.extend
        variance = where(old.relearn, 0.0, old.variance)
        variance += where(active, self._smoother.variance(variance.dtype), 0.0)
        left = where(active, tx.despread(residual, self._weights), old.left)
        covariance = where(active, fit.noise_covariance(), old.noise_covariance)

        change = Scale.of(fit.scale.shrink(self._observe(residual, h) - self._z), None).power
        noise = tf.reduce_mean(fit.disturbance.floor, axis=1) * tx.layout.noise_gain
        limit = tf.maximum(_RELEARN_NOISE * noise, 0 if tx.scrambled else _RELEARN_SIGNAL)
        relearn = old.relearn & (change > limit)
        extend = active & ~relearn & tx.regression.holds_signal(fit, tx.repair.rest(left))
        return Progress(h, variance, old.timing, left, covariance, relearn, extend)
