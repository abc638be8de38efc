"""Unequal power among polarisations or streams."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from ...numerics.linalg import as_complex
from ..variables import Variable
from .kernel import Kernel, Moments, Pullback
from .points import Pairs


class Gains(Kernel):
    """``k(a, b) = g[group(a)] g[group(b)]``. Theta is ``log g``, an amplitude."""

    stationary = False

    def __init__(self, name: str, num_groups: int) -> None:
        self.name = name
        # Nominal prior: the groups' powers differ by about 6 dB rms.
        self.variables = [Variable(-5.0, 5.0, step=0.1, std=0.7)] * num_groups

    def _membership(self, pairs: Pairs, dtype: tf.DType) -> tf.Tensor:
        """How many of each lag's two points are in each group, ``[L, num_groups]``."""
        return tf.constant(np.eye(len(self.variables))[pairs.groups].sum(axis=1), dtype)

    def __call__(self, theta: tf.Tensor, pairs: Pairs) -> tuple[tf.Tensor, Pullback]:
        membership = self._membership(pairs, theta.dtype)
        value = tf.exp(membership @ theta)

        def pullback(w: tf.Tensor) -> tf.Tensor:
            return tf.matmul(membership, tf.math.real(w) * value, transpose_a=True)

        return as_complex(value), pullback

    def start(self, moments: Moments, rng: np.random.Generator) -> tf.Tensor:
        """Each group's sample power, relative to that of all."""
        own = self._membership(moments.pairs, moments.counts.dtype)
        own *= moments.pairs.coincide()[:, None]
        power = tf.nn.relu(tf.matmul(own, tf.math.real(moments.sums), transpose_a=True))
        count = tf.matmul(own, moments.counts, transpose_a=True)
        mean = tf.reduce_sum(power, axis=0) / (tf.reduce_sum(count, axis=0) + 1e-12) + 1e-12
        ratio = tf.where(count > 0, power / (count * mean + 1e-30) + 0.01, tf.ones_like(count))
        return 0.5 * tf.math.log(ratio)

    def describe(self, theta: tf.Tensor) -> dict[str, tf.Tensor]:
        return {f"{self.name}_gain": tf.transpose(tf.exp(2 * theta))}
