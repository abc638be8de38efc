"""One round of alike transmitters: learn kernels, estimate with them, decide what comes next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..numerics.batching import where
from ..numerics.scaling import Scale
from .aliases import DelayPrior
from .timing import Timing
from .transmitter import Transmitters

# A kernel is learned again if cancellation changed its observations by more than this share of
# the disturbance and, unless they are scrambled, this share of their power. Both are nominal.
_RELEARN_NOISE, _RELEARN_SIGNAL = 0.25, 0.02


class Progress(NamedTuple):
    """The estimates so far, and what the next round should do. All but `sent` have lanes first."""

    sent: tf.Tensor  # the tiles that the pilots deliver through `h`
    h: tf.Tensor
    variance: tf.Tensor
    timing: Timing
    left: tf.Tensor  # [lanes, num_rx_ant, n], what `h` leaves of the observations
    noise_covariance: tf.Tensor
    relearn: tf.Tensor  # replace the estimate
    extend: tf.Tensor  # add to it

    @classmethod
    def nothing(cls, tx: Transmitters, y: tf.Tensor) -> Progress:
        slots, (size, _, streams, _) = tf.shape(y)[0], tx.shape
        lanes, tiles = slots * tx.count, tx.reception.seen.elements.shape
        h, variance = (tf.zeros([lanes, *tx.shape], t) for t in (y.dtype, y.dtype.real_dtype))
        timing = Timing(*[tf.zeros([lanes, streams], tf.float64)] * 3)
        sent, left, covariance = (
            tf.zeros(shape, tf.complex128)
            for shape in (
                [slots, size, *tiles],
                [lanes, size, len(tx.comb.stream)],
                [lanes, size, size],
            )
        )
        everywhere = tf.ones([lanes], tf.bool)
        return cls(sent, h, variance, timing, left, covariance, everywhere, ~everywhere)

    def by_slot(self, count: int) -> Progress:
        """With lanes split into slots and their `count` transmitters."""
        rest = tf.nest.map_structure(lambda x: tf.reshape(x, [-1, count, *x.shape[1:]]), self[1:])
        return Progress(self.sent, *rest)

    def by_lane(self) -> Progress:
        rest = tf.nest.map_structure(lambda x: tf.reshape(x, [-1, *x.shape[2:]]), self[1:])
        return Progress(self.sent, *rest)


class Given(NamedTuple):
    """What alike transmitters bring to each round."""

    tx: Transmitters
    codes: tf.Tensor  # of their observations
    noise: tf.Tensor  # [lanes, num_rx_ant]

    def retimed(self, state: Progress, residual: tf.Tensor, delays: tf.Tensor) -> Progress:
        reception = self.tx.reception
        z = reception.observe(residual, reception.weights(self.codes, delays), state.sent)
        pairs = zip(self.tx.find_timing(z, self.noise), state.timing, strict=True)
        return state._replace(timing=Timing(*(where(state.relearn, *pair) for pair in pairs)))


class Estimate(NamedTuple):
    """What a round's kernels give."""

    modes: tf.Tensor
    sent: tf.Tensor  # the tiles that the pilots deliver through them


class Round:
    """`residual` is what all transmitters' estimates leave of the pilots."""

    def __init__(
        self, given: Given, state: Progress, residual: tf.Tensor, delays: tf.Tensor
    ) -> None:
        (tx, codes, noise), offset = given, state.timing.offset
        self.tx, self._state, self._own_code, reception = tx, state, codes[:, 0], tx.reception
        self._weights = reception.advanced(reception.weights(codes, delays), offset)
        self._response, self._active = tx.response(state.timing), state.relearn | state.extend
        replaced = reception.of_lanes(state.relearn, state.sent)
        self._kept = state.sent - replaced  # from earlier kernels
        self._z = reception.observe(residual, self._weights, replaced)
        self._fit = fit = tx.regression.learn(self._z, noise, self._active)

        earlier = Scale.of(reception.despread(self._kept, self._weights), None).power
        prior = DelayPrior(
            earliest=tx.limits[0] - tf.reduce_max(offset, axis=1),
            latest=tx.limits[1] - tf.reduce_min(offset, axis=1),
            share=tf.math.divide_no_nan(fit.scale.power, fit.scale.power + earlier),
        )
        self._smoother = tx.regression.condition(fit, noise, prior)
        shape = [tf.shape(offset)[0], *self._smoother.shape]
        self.start = Estimate(tf.zeros(shape, self._z.dtype), replaced)

    def improve(
        self, residual: tf.Tensor, old: Estimate, turn: tf.Tensor
    ) -> tuple[tf.Tensor, Estimate]:
        """A better estimate than `old`, for the members whose `turn` it is, and its residual."""
        reception, smoother = self.tx.reception, self._smoother
        due = tf.reshape(
            tf.reshape(self._active, [-1, self.tx.count]) & (turn == reception.turn), [-1]
        )
        modes = (
            smoother.modes(reception.observe(residual, self._weights, old.sent)) * self._response
        )
        sent = reception.tiles(smoother.channel(modes, reception.symbols)) * self._own_code
        change = reception.of_lanes(due, sent - old.sent)
        new = Estimate(where(due, modes, old.modes), old.sent + change)
        return residual - reception.total(change), new

    def progress(self, residual: tf.Tensor, estimate: Estimate) -> Progress:
        tx, old, fit, active = self.tx, self._state, self._fit, self._active
        h = self._smoother.channel(tf.cast(estimate.modes, old.h.dtype), np.arange(tx.shape[1]))
        h = where(old.relearn, h, h + old.h)
        variance = tf.cast(self._smoother.variance(active), old.variance.dtype)
        variance = where(old.relearn, variance, variance + old.variance)
        z = tx.reception.observe(residual, self._weights, estimate.sent)
        left = where(active, z - tx.reception.despread(estimate.sent, self._weights), old.left)
        covariance = where(active, fit.noise_covariance(), old.noise_covariance)

        change = Scale.of(fit.scale.shrink(z - self._z), None).power
        noise = tf.reduce_mean(fit.disturbance.floor, axis=1) * tx.layout.noise_gain
        limit = tf.maximum(_RELEARN_NOISE * noise, 0 if tx.reception.scrambled else _RELEARN_SIGNAL)
        relearn = old.relearn & (change > limit)
        extend = active & ~relearn & tx.regression.holds_signal(fit, tx.repair.rest(left))
        sent = self._kept + estimate.sent
        return Progress(sent, h, variance, old.timing, left, covariance, relearn, extend)
