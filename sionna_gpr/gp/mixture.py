"""A posterior that averages hypotheses: its moments, and draws from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..numerics import Scale, Tensor, abs2, rearrange, scaled, xp
from ..numerics.linalg import next_seed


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

    def moments(
        self, means: Tensor, variances: Tensor, presence: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mixture's mean and variance, from each hypothesis's ``[B, K, rx, tx]``.

        The variance is ``sum_k p_k (v_k + inflation |m_k - m|^2)``: with an inflation of 1, the law
        of total variance. The mean is multiplied by ``presence [B]``.
        """
        within = self.probability[..., None, None]
        between = (self.probability * self.inflation)[..., None, None]
        mean = xp.sum(scaled(means, within), axis=1)
        mean = mean if presence is None else scaled(mean, presence[:, None, None])
        return mean, xp.sum(within * variances + between * abs2(means - mean[:, None]), axis=1)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted mixture of hypotheses, and itself one. It builds one at a time, to save memory."""

    hypotheses: Sequence[Callable[[], Hypothesis]]
    weights: Weights
    mean: Tensor

    def _offset(self, hypothesis: Hypothesis) -> Tensor:
        """A hypothesis's mean less the mixture's, times the root of the inflation."""
        root = xp.sqrt(xp.asarray(self.weights.inflation, xp.float64))
        return scaled(hypothesis.mean - self.mean, root[..., None])

    def _second_moment(self, within: Callable[[Hypothesis], Tensor], layout: str) -> Tensor:
        """``sum_k p_k (within(k) + d_k d_k^H)``, with the offsets ``d_k`` in this `layout`."""
        total = xp.zeros([], xp.complex128)
        probability = xp.astype(self.weights.probability, xp.float64)
        for k, build in enumerate(self.hypotheses):
            with xp.after(total):
                hypothesis = build()
                offset = rearrange(self._offset(hypothesis), f"block rx tx -> {layout}")
                moment = within(hypothesis) + xp.matmul(offset, offset, adjoint_b=True)
                total = total + scaled(moment, probability[:, k, None, None])
        return total

    def covariance(self) -> Tensor:
        return self._second_moment(lambda h: h.covariance(), "block (rx tx) 1")

    def rx_covariance(self) -> Tensor:
        return self._second_moment(lambda h: h.rx_covariance(), "block rx tx")

    def errors(self, count: int, seed: Tensor) -> Tensor:
        uniform = xp.random_uniform([xp.shape(self.mean)[0], count, 1], seed)
        probability = xp.astype(self.weights.probability, xp.float64)
        edges = xp.cumulative_sum(probability, axis=1)[:, None, :-1]
        choice = xp.sum(xp.astype(uniform > edges, xp.int32), axis=-1)[..., None, None]
        errors = xp.zeros([], xp.complex128)
        for k, build in enumerate(self.hypotheses):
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
