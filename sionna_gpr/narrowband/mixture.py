"""A posterior that averages hypotheses: its moments, and draws from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import tensorflow as tf

from ..numerics.linalg import abs2, next_seed, scaled
from ..numerics.scaling import Scale


class Hypothesis(Protocol):
    """A posterior over ``B`` channels of ``N`` entries, at unit power and in double precision."""

    @property
    def mean(self) -> tf.Tensor:
        """``[B, num_rx_ant, num_tx_ant]``."""

    def covariance(self) -> tf.Tensor:
        """``[B, N, N]``, over the channel flattened row by row."""

    def rx_covariance(self) -> tf.Tensor:
        """``E[e e^H]`` of the error matrix, ``[B, num_rx_ant, num_rx_ant]``."""

    def errors(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        """Draws of the error, ``[B, count, num_rx_ant, num_tx_ant]``."""


class Weights(NamedTuple):
    """How ``K`` hypotheses are averaged."""

    probability: tf.Tensor  # [B, K]
    stretch: tf.Tensor | float  # times the spread of their means; a number, or [B, 1]

    def moments(self, means: tf.Tensor, variances: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance, from those ``[B, K, num_rx_ant, num_tx_ant]`` of each."""
        own, spread = (
            x[..., None, None] for x in (self.probability, self.probability * self.stretch)
        )
        mean = tf.reduce_sum(scaled(means, own), axis=1)
        return mean, tf.reduce_sum(own * variances + spread * abs2(means - mean[:, None]), axis=1)


class Mixture:
    """A `Hypothesis` of others, which are built one at a time to save memory."""

    def __init__(
        self, hypotheses: Sequence[Callable[[], Hypothesis]], weights: Weights, mean: tf.Tensor
    ) -> None:
        self._hypotheses, self.mean = hypotheses, mean
        self._probability = tf.cast(weights.probability, tf.float64)
        stretch = tf.ones_like(weights.probability[:, :1]) * weights.stretch
        self._root_stretch = tf.sqrt(tf.cast(stretch, tf.float64))[..., None]

    def _offset(self, hypothesis: Hypothesis) -> tf.Tensor:
        return scaled(hypothesis.mean - self.mean, self._root_stretch)

    def _second_moment(self, rows: int, own: Callable[[Hypothesis], tf.Tensor]) -> tf.Tensor:
        total, size = tf.zeros([], tf.complex128), self.mean.shape[1:].num_elements()
        for k, build in enumerate(self._hypotheses):
            with tf.control_dependencies([total]):
                hypothesis = build()
                offset = tf.reshape(self._offset(hypothesis), [-1, rows, size // rows])
                moment = own(hypothesis) + tf.matmul(offset, offset, adjoint_b=True)
                total += scaled(moment, self._probability[:, k, None, None])
        return total

    def covariance(self) -> tf.Tensor:
        return self._second_moment(self.mean.shape[1:].num_elements(), lambda h: h.covariance())

    def rx_covariance(self) -> tf.Tensor:
        return self._second_moment(self.mean.shape[1], lambda h: h.rx_covariance())

    def errors(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        uniform = tf.random.stateless_uniform([tf.shape(self.mean)[0], count, 1], seed)
        edges = tf.cast(tf.cumsum(self._probability, axis=1)[:, None, :-1], uniform.dtype)
        choice = tf.reduce_sum(tf.cast(uniform > edges, tf.int32), axis=-1)[..., None, None]
        errors = tf.zeros([], tf.complex128)
        for k, build in enumerate(self._hypotheses):
            hypothesis = build()
            drawn = self._offset(hypothesis)[:, None] + hypothesis.errors(count, next_seed(seed))
            errors = tf.where(tf.equal(choice, k), drawn, errors)
        return errors


@dataclass(frozen=True)
class Rescaled:
    """A `Hypothesis` in the units and precision of the caller's `mean`."""

    hypothesis: Hypothesis
    mean: tf.Tensor
    power: tf.Tensor  # [B]

    def _restored(self, moment: tf.Tensor) -> tf.Tensor:
        return tf.cast(scaled(moment, self.power[:, None, None]), self.mean.dtype)

    def covariance(self) -> tf.Tensor:
        return self._restored(self.hypothesis.covariance())

    def rx_covariance(self) -> tf.Tensor:
        return self._restored(self.hypothesis.rx_covariance())

    def sample(self, count: int, seed: int) -> tf.Tensor:
        errors = self.hypothesis.errors(count, tf.constant([seed, 0], tf.int64))
        return self.mean[:, None] + tf.cast(Scale(self.power).restore(errors), self.mean.dtype)
