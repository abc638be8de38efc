"""Find when each stream's signal arrives, and so which alias of each delay is the true one.

Delays here are in periods of the comb, ``1 / (spacing * subcarrier_spacing)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..numerics.linalg import abs2
from .comb import Comb

# A correlation counts if its square is this many times what noise gives, as happens by chance in
# 1 of 150 slots. Its phase is then good to 0.05 periods.
_SIGNIFICANCE = 5.0
_WIDEST = 0.25  # about the rms spread of delays that fill the period
# Streams get timings of their own, as cyclic shifts need, if the variance of their mean delays
# exceeds this many times that within each, plus (0.03 periods)^2. Fading alone does not do that.
_APART, _LEAST_APART = 2.0, 0.02
# Within this distance of half a period, early or late, the other alias is also given weight. For
# streams with cyclic shifts, any alias is plausible, and 0.25 gives it about the weight that LS
# does.
_DOUBT, _DOUBT_IF_APART = 0.06, 0.25
_OUTSIDE_RANGE = 100.0  # the cost of a delay outside `delay_range`, against that of one inside


class Timing(NamedTuple):
    """Each field is ``[B, num_streams]``."""

    mean: tf.Tensor
    offset: tf.Tensor  # at or just before the first arrival
    doubt: tf.Tensor  # the probability that all is a period later; if negative, earlier


class TimingFinder:
    """Reads the mean and spread of delay off the correlation between neighbouring pilots.

    `limits` are the earliest and latest possible delay.
    """

    def __init__(self, comb: Comb, num_streams: int, limits: tuple[float, float]) -> None:
        self._limits, self._noise_gain = limits, comb.noise_gain
        self._pairs = [comb.pairs(lag * comb.spacing) for lag in (1, 2)]
        member = 1.0 * (comb.stream[:, None] == np.arange(num_streams))
        self._members = [member[first] for first, _ in self._pairs]
        # A silent antenna is predicted from the others, which takes one timing for all.
        self._may_differ = num_streams > 1 and member.any(axis=0).all()

    def _sums(self, z: tf.Tensor, noise: tf.Tensor) -> list[tf.Tensor]:
        """Over each stream's pairs: correlations at lags 1 and 2, power, noise and their number."""
        lag_1, lag_2 = (
            tf.reduce_mean(
                tf.gather(z, second, axis=2) * tf.math.conj(tf.gather(z, first, axis=2)), 1
            )
            @ tf.constant(member, z.dtype)
            for (first, second), member in zip(self._pairs, self._members, strict=True)
        )
        count_1, count_2 = (member.sum(axis=0) for member in self._members)
        power = tf.reduce_mean(tf.gather(tf.reduce_mean(abs2(z), 1), self._pairs[0], axis=1), 1)
        gain = self._noise_gain[self._pairs[0]].mean(axis=0) @ self._members[0]
        noise = tf.reduce_mean(noise, axis=1, keepdims=True) * gain
        lag_2 *= count_1 / np.maximum(count_2, 1) + 0j
        count = tf.zeros_like(noise) + count_1 * z.shape[1]
        return [lag_1, lag_2, power @ self._members[0], noise, count]

    def __call__(self, z: tf.Tensor, noise: tf.Tensor) -> Timing:
        """From ``z [B, num_rx_ant, n]`` and ``noise [B, num_rx_ant]``, in double precision."""
        each = self._sums(tf.stop_gradient(z), tf.stop_gradient(noise))
        together = [tf.reduce_sum(x, axis=1, keepdims=True) + 0 * x for x in each]
        apart = self._are_apart(*each) & self._may_differ
        lag_1, lag_2, power, noise, count = (
            tf.where(apart, *choices) for choices in zip(each, together, strict=True)
        )
        # A Gaussian profile has the correlation exp(-2 pi^2 (lag spread)^2). Noise beyond `noise`
        # inflates the first of these readings, and a second lobe of the profile deflates the other.
        spreads = (
            _spread(tf.abs(lag_1), power - noise),
            2.5 * _spread(tf.abs(lag_2), tf.abs(lag_1)) / 3**0.5,
        )
        spread = tf.minimum(tf.minimum(*spreads), _WIDEST)
        doubt_width = tf.where(apart, tf.cast(_DOUBT_IF_APART, tf.float64), _DOUBT)
        turn = -tf.math.angle(lag_1) / (2 * np.pi)
        mean, doubt = self._unwrapped(turn, tf.where(apart, 0 * spread, spread), doubt_width)
        # A synchronised link's first path is at zero, so stay there while the profile allows it.
        expected = float(np.clip(0, *self._limits))
        offset = tf.clip_by_value(expected + 0 * mean, mean - 2 * spread, mean - spread / 2)
        # Streams that differ only by a shift are lined up, so that one profile fits them all.
        offset = tf.where(apart, mean - tf.reduce_mean(spread, 1, keepdims=True), offset)
        found = _is_significant(lag_1, power, count)
        mean, offset = (tf.where(found, x, expected) for x in (mean, offset))
        return Timing(mean, offset, tf.where(found, doubt, 0))

    def _are_apart(self, lag_1: tf.Tensor, _: tf.Tensor, *sums: tf.Tensor) -> tf.Tensor:
        power, noise, count = sums
        found = _is_significant(lag_1, power, count)
        lag_1, signal = (tf.where(found, x, tf.zeros_like(x)) for x in (lag_1, power - noise))
        within = tf.maximum(signal - tf.abs(lag_1), noise * tf.math.rsqrt(count + 1))
        margin = tf.abs(lag_1) - _APART * within - _LEAST_APART * signal
        return (tf.reduce_sum(margin, axis=1) > tf.abs(tf.reduce_sum(lag_1, axis=1)))[:, None]

    def _unwrapped(
        self, mean: tf.Tensor, spread: tf.Tensor, doubt_width: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The alias of `mean` within the limits whose onset is nearest zero, and the doubt."""
        earliest, latest = self._limits
        aliases = mean[..., None] + np.round(np.clip(0, earliest, latest)) + np.arange(-2, 3)
        outside = tf.nn.relu(tf.maximum(earliest - aliases, aliases - latest))
        cost = tf.abs(aliases - spread[..., None]) + _OUTSIDE_RANGE * outside
        merit, ranking = tf.math.top_k(-cost, 2)
        best, second = tf.unstack(tf.gather(aliases, ranking, batch_dims=2), axis=-1)
        doubt = 0.5 * tf.nn.relu(1 - (merit[..., 0] - merit[..., 1]) / (2 * doubt_width))
        return best, doubt * tf.sign(second - best)


def _is_significant(correlation: tf.Tensor, power: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    return abs2(correlation) * count > _SIGNIFICANCE * tf.square(power)


def _spread(correlation: tf.Tensor, reference: tf.Tensor) -> tf.Tensor:
    ratio = tf.clip_by_value(tf.math.divide_no_nan(correlation, tf.nn.relu(reference)), 1e-9, 1)
    return tf.sqrt(-tf.math.log(ratio) / 2) / np.pi
