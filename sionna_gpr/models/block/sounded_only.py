"""One block from a transmit array whose positions are not known.

Nothing then ties a silent antenna to the others. Its estimate is zero, and its variance the
power of the sounded ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ...gp.mixture import Hypothesis
from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, complex_normal, deviation, next_seed, scaled
from ...numerics.scaling import Scale, mean_per_problem
from .averaged_kernel import BlockRegression
from .recipe import EnsembleRegression, Fit


@dataclass(frozen=True, eq=False)
class SoundedOnly:
    """Widens a regression on the `active` antennas alone, `inner`, to the whole transmit array.

    It has the methods of a `BlockRegression`.
    """

    inner: Any
    active: np.ndarray | Tensor
    num_tx_ant: int

    @property
    def num_variables(self) -> int:
        return int(self.inner.num_variables)

    def subset(self, active: Tensor) -> SoundedOnly:
        return replace(self, active=active)

    def fit(self, z: Tensor, noise: Tensor | None) -> Fit:
        fit = self.inner.fit(z, noise)
        selection = xp.one_hot(self.active, self.num_tx_ant, fit.variance.dtype)
        silent = _mean_power(fit)[:, None, None] * (1 - xp.sum(selection, axis=0))
        return fit._replace(
            mean=xp.matmul(fit.mean, as_complex(selection)),
            variance=xp.matmul(fit.variance, selection) + silent,
        )

    def posterior(self, fit: Fit, z: Tensor) -> Hypothesis:
        mean, variance = (xp.take(x, self.active, axis=-1) for x in (fit.mean, fit.variance))
        fit = fit._replace(mean=mean, variance=variance)
        power = Scale(fit.power).shrink(xp.astype(_mean_power(fit), xp.float64))
        selection = xp.one_hot(self.active, self.num_tx_ant, xp.float64)
        silent = power[:, None, None] * (1 - xp.sum(selection, axis=0))
        silent = silent + xp.zeros([mean.shape[1], 1], xp.float64)  # for every receive antenna
        return _Padded(self.inner.posterior(fit, z), as_complex(selection), silent)

    def hyperparameters(self, fit: Fit) -> dict[str, Tensor]:
        return dict(self.inner.hyperparameters(fit))


Regression: TypeAlias = BlockRegression | EnsembleRegression | SoundedOnly


def _mean_power(fit: Fit) -> Tensor:
    return mean_per_problem(abs2(fit.mean) + fit.variance)


@dataclass(frozen=True)
class _Padded:
    """A `Hypothesis` of the sounded columns, with white ones between them."""

    sounded: Hypothesis
    selection: Tensor  # [num_active, num_tx_ant], with a 1 at each sounded antenna
    silent: Tensor  # [B, num_rx_ant, num_tx_ant], the variance of the white entries

    @property
    def mean(self) -> Tensor:
        return self.sounded.mean @ self.selection

    def covariance(self) -> Tensor:
        num_rx, size = self.silent.shape[1], math.prod(self.silent.shape[1:])
        covariance = self.sounded.covariance()
        for _ in range(2):  # its columns, then its rows
            rows = covariance.shape[1]
            wide = (
                xp.reshape(covariance, [-1, rows * num_rx, self.selection.shape[0]])
                @ self.selection
            )
            covariance = xp.matrix_transpose(xp.reshape(wide, [-1, rows, size]))
        return covariance + as_complex(xp.from_diagonal(xp.reshape(self.silent, [-1, size])))

    def rx_covariance(self) -> Tensor:
        white = xp.from_diagonal(xp.sum(self.silent, axis=-1))
        return self.sounded.rx_covariance() + as_complex(white)

    def errors(self, count: int, seed: Tensor) -> Tensor:
        white = complex_normal([xp.shape(self.silent)[0], count, *self.silent.shape[1:]], seed)
        sounded = self.sounded.errors(count, next_seed(seed)) @ self.selection
        return sounded + scaled(white, deviation(self.silent)[:, None])
