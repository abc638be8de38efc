"""Bring data to unit power, so that bounds and priors hold at any path loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from .linalg import abs2, in_precision, scaled


@dataclass(frozen=True)
class Scale:
    """The power of each problem along the first axis. It is a constant to gradients."""

    power: tf.Tensor  # [problems], float64

    @classmethod
    def of(cls, z: tf.Tensor, noise: tf.Tensor | None) -> Scale:
        """The power of `z`, but at least that of its `noise`."""
        power = mean_per_problem(abs2(in_precision(z, tf.float64)))
        if noise is not None:
            power = tf.maximum(power, mean_per_problem(tf.cast(noise, tf.float64)))
        return cls(tf.stop_gradient(power))

    @classmethod
    def of_weighted(cls, z: tf.Tensor, noise: tf.Tensor, weight: tf.Tensor) -> Scale:
        """One power for all the matrices in `z`, each with its `noise` and `weight`."""
        each = cls.of(tf.reshape(z, [-1, *z.shape[-2:]]), tf.reshape(noise, [-1])).power
        weight = tf.cast(tf.reshape(weight, [-1]), tf.float64)
        return cls(tf.math.divide_no_nan(tf.reduce_sum(weight * each), tf.reduce_sum(weight))[None])

    def _times(self, x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
        factor = tf.reshape(factor, [-1] + [1] * (x.shape.rank - 1))
        return tf.cast(scaled(in_precision(x, tf.float64), factor), x.dtype)

    def shrink(self, x: tf.Tensor) -> tf.Tensor:
        """To unit power. Complex `x` is an amplitude and real `x` a variance."""
        power = tf.where(self.power > 0, self.power, tf.ones_like(self.power))
        return self._times(x, tf.math.rsqrt(power) if x.dtype.is_complex else 1 / power)

    def restore(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse of `shrink`."""
        return self._times(x, tf.sqrt(self.power) if x.dtype.is_complex else self.power)

    def _log_volume(self, like: tf.Tensor, num_observations: int) -> tf.Tensor:
        power = tf.maximum(self.power, np.finfo(float).tiny)
        power = tf.reshape(power, [-1] + [1] * (like.shape.rank - 1))
        return tf.cast(num_observations * tf.math.log(power), like.dtype)

    def shrink_log_likelihood(self, value: tf.Tensor, num_observations: int) -> tf.Tensor:
        return value + self._log_volume(value, num_observations)

    def restore_log_likelihood(self, value: tf.Tensor, num_observations: int) -> tf.Tensor:
        return value - self._log_volume(value, num_observations)


def mean_per_problem(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(x, axis=list(range(1, x.shape.rank)))
