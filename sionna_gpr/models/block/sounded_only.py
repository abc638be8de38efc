"""One block from a transmit array whose positions are not known.

Nothing then ties a silent antenna to the others. Its estimate is zero, and its variance the
power of the sounded ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic

from ...gp.beams import SensingMatrix
from ...gp.data import Pilots
from ...gp.mixture import Hypothesis
from ...numerics import Scale, Tensor, abs2, as_complex, rearrange, scaled, xp
from ...numerics.linalg import complex_normal, deviation, next_seed
from ...numerics.scaling import mean_per_problem
from .interface import BlockFit, Learned, Model


@dataclass(frozen=True, eq=False)
class SoundedOnly(Generic[Learned]):
    """The `Model` that widens one of the sounded antennas alone, `inner`, to the whole array."""

    inner: Model[Learned]
    num_tx_ant: int

    @property
    def num_variables(self) -> int:
        return self.inner.num_variables

    def _sounded(self, pilots: Pilots) -> SensingMatrix:
        return SensingMatrix(tx=xp.one_hot(pilots.active, self.num_tx_ant, xp.float64))

    def fit(self, pilots: Pilots) -> BlockFit[Learned]:
        fit, sounded = self.inner.fit(_as_a_line(pilots)), self._sounded(pilots)
        variance = sounded.back_tx(fit.variance) + _silent_variance(fit, sounded)
        return fit._replace(mean=sounded.back_tx(fit.mean), variance=variance)

    def posterior(self, fit: BlockFit[Learned], pilots: Pilots) -> Hypothesis:
        sounded = self._sounded(pilots)
        fit = fit._replace(mean=sounded.of_tx(fit.mean), variance=sounded.of_tx(fit.variance))
        silent = Scale(fit.power).shrink(xp.astype(_silent_variance(fit, sounded), xp.float64))
        return _Padded(self.inner.posterior(fit, _as_a_line(pilots)), sounded, silent)

    def hyperparameters(self, fit: BlockFit[Learned]) -> dict[str, Tensor]:
        return self.inner.hyperparameters(fit)


def _as_a_line(pilots: Pilots) -> Pilots:
    """The pilots, as from an array that has no other antennas."""
    return pilots._replace(active=xp.arange(pilots.active.shape[1])[None])


def _silent_variance(fit: BlockFit, sounded: SensingMatrix) -> Tensor:
    """``[B, num_rx_ant, num_tx_ant]``: the mean power of the inner `fit` if silent, or else 0."""
    silent = 1 - sounded.back_tx(xp.ones_like(fit.variance))
    return mean_per_problem(abs2(fit.mean) + fit.variance)[:, None, None] * silent


@dataclass(frozen=True)
class _Padded:
    """A `Hypothesis` of the sounded columns, with white ones between them."""

    inner: Hypothesis
    sounded: SensingMatrix
    silent: Tensor  # [B, num_rx_ant, num_tx_ant], the variance of the white entries

    @property
    def mean(self) -> Tensor:
        return self.sounded.back_tx(self.inner.mean)

    def covariance(self) -> Tensor:
        covariance, num_rx = self.inner.covariance(), self.silent.shape[1]
        for _ in range(2):  # widen its columns, and transpose it
            rows = rearrange(covariance, "block row (rx tx) -> block row rx tx", rx=num_rx)
            covariance = rearrange(self.sounded.back_tx(rows), "b row rx tx -> b (rx tx) row")
        white = xp.from_diagonal(rearrange(self.silent, "block rx tx -> block (rx tx)"))
        return covariance + as_complex(white)

    def rx_covariance(self) -> Tensor:
        white = xp.from_diagonal(xp.sum(self.silent, axis=-1))
        return self.inner.rx_covariance() + as_complex(white)

    def errors(self, count: int, seed: Tensor) -> Tensor:
        white = complex_normal([xp.shape(self.silent)[0], count, *self.silent.shape[1:]], seed)
        sounded = self.sounded.back_tx(self.inner.errors(count, next_seed(seed)))
        return sounded + scaled(white, deviation(self.silent)[:, None])
