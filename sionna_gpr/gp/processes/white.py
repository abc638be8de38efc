"""A channel of independent entries, for which the best estimate is plain shrinkage."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from ...numerics.linalg import abs2, as_complex, complex_normal, scaled


class WhitePosterior:
    """Entries have the variance `power`. The `sounded` columns of `z` have `noise`; others are 0.

    `z` is ``[lanes, num_rx_ant, num_tx_ant]``, `sounded` ``[lanes, num_tx_ant]``.
    """

    def __init__(
        self, power: tf.Tensor, z: tf.Tensor, noise: tf.Tensor, sounded: tf.Tensor
    ) -> None:
        total = (power + noise)[:, None, None]
        self.mean = scaled(z, power[:, None, None] / total)
        left = tf.where(sounded[:, None] > 0, noise[:, None, None] / total, 1)
        self._variance = power[:, None, None] * left * tf.ones(z.shape[1:], power.dtype)
        terms = abs2(z) / total + sounded[:, None] * tf.math.log(np.pi * total)
        self.log_likelihood = -tf.reduce_sum(terms, axis=[1, 2])

    def variance(self) -> tf.Tensor:
        return self._variance

    def covariance(self) -> tf.Tensor:
        size = self.mean.shape[1:].num_elements()
        return tf.linalg.diag(as_complex(tf.reshape(self._variance, [-1, size])))

    def rx_covariance(self) -> tf.Tensor:
        return tf.linalg.diag(as_complex(tf.reduce_sum(self._variance, axis=-1)))

    def errors(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        draws = complex_normal([tf.shape(self.mean)[0], count, *self.mean.shape[1:]], seed)
        return scaled(draws, tf.sqrt(self._variance)[:, None])
