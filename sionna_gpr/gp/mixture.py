"""A posterior that averages hypotheses: its moments, and draws from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, next_seed, scaled
from ..numerics.scaling import Scale


class Hypothesis(Protocol):
    """A posterior over ``B`` channels of ``N`` entries, at unit power and in double precision."""

    @property
    def mean(self) -> Tensor:
        """``[B, num_rx_ant, num_tx_ant]``."""

    def covariance(self) -> Tensor:
        """``[B, N, N]``, over the channel flattened row by row."""

    def rx_covariance(self) -> Tensor:
        """``E[e e^H]`` of the error matrix, ``[B, num_rx_ant, num_rx_ant]``."""

    def errors(self, count: int, seed: Tensor) -> Tensor:
        """Draws of the error, ``[B, count, num_rx_ant, num_tx_ant]``."""


class Weights(NamedTuple):
    """How ``K`` hypotheses are averaged."""

    probability: Tensor  # [B, K]
    inflation: Tensor | float  # the factor on the variance between their means; a number, or [B, 1]

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture's mean and variance, from each hypothesis's ``[B, K, rx, tx]``.

        The variance is ``sum_k p_k (v_k + inflation |m_k - m|^2)``: with an inflation of 1, the law
        of total variance.
        """
        within = self.probability[..., None, None]
        between = (self.probability * self.inflation)[..., None, None]
        mean = xp.sum(scaled(means, within), axis=1)
        return mean, xp.sum(within * variances + between * abs2(means - mean[:, None]), axis=1)


class Mixture:
    """A weighted mixture of hypotheses, and itself one. It builds one at a time, to save memory."""

    def __init__(
        self, hypotheses: Sequence[Callable[[], Hypothesis]], weights: Weights, mean: Tensor
    ) -> None:
        self._hypotheses, self.mean = hypotheses, mean
        self._probability = xp.astype(weights.probability, xp.float64)
        inflation = xp.ones_like(weights.probability[:, :1]) * weights.inflation
        self._root_inflation = xp.sqrt(xp.astype(inflation, xp.float64))[..., None]

    def _offset(self, hypothesis: Hypothesis) -> Tensor:
        """A hypothesis's mean less the mixture's, times the root of the inflation."""
        return scaled(hypothesis.mean - self.mean, self._root_inflation)

    def _second_moment(self, rows: int, within: Callable[[Hypothesis], Tensor]) -> Tensor:
        """``sum_k p_k (within(k) + d_k d_k^H)``, with the offsets ``d_k`` reshaped to `rows`."""
        total, size = xp.zeros([], xp.complex128), math.prod(self.mean.shape[1:])
        for k, build in enumerate(self._hypotheses):
            with xp.after(total):
                hypothesis = build()
                offset = xp.reshape(self._offset(hypothesis), [-1, rows, size // rows])
                moment = within(hypothesis) + xp.matmul(offset, offset, adjoint_b=True)
                total = total + scaled(moment, self._probability[:, k, None, None])
        return total

    def covariance(self) -> Tensor:
        return self._second_moment(math.prod(self.mean.shape[1:]), lambda h: h.covariance())

    def rx_covariance(self) -> Tensor:
        return self._second_moment(self.mean.shape[1], lambda h: h.rx_covariance())

    def errors(self, count: int, seed: Tensor) -> Tensor:
        uniform = xp.random_uniform([xp.shape(self.mean)[0], count, 1], seed)
        edges = xp.cumulative_sum(self._probability, axis=1)[:, None, :-1]
        choice = xp.sum(xp.astype(uniform > edges, xp.int32), axis=-1)[..., None, None]
        errors = xp.zeros([], xp.complex128)
        for k, build in enumerate(self._hypotheses):
            hypothesis = build()
            drawn = self._offset(hypothesis)[:, None] + hypothesis.errors(count, next_seed(seed))
            errors = xp.where(xp.equal(choice, k), drawn, errors)
        return errors


@dataclass(frozen=True)
class Rescaled:
    """A `Hypothesis` in the units and precision of the caller's `mean`."""

    hypothesis: Hypothesis
    mean: Tensor
    power: Tensor  # [B]

    def _restored(self, moment: Tensor) -> Tensor:
        return xp.astype(scaled(moment, self.power[:, None, None]), self.mean.dtype)

    def covariance(self) -> Tensor:
        return self._restored(self.hypothesis.covariance())

    def rx_covariance(self) -> Tensor:
        return self._restored(self.hypothesis.rx_covariance())

    def sample(self, count: int, seed: int) -> Tensor:
        errors = self.hypothesis.errors(count, xp.asarray([seed, 0]))
        return self.mean[:, None] + xp.astype(Scale(self.power).restore(errors), self.mean.dtype)
