"""A channel of independent entries, for which the best estimate is plain shrinkage."""

from __future__ import annotations

import math

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, complex_normal, deviation, scaled


class WhitePosterior:
    """Entries have the variance `power`. The `sounded` columns of `z` have `noise`; others are 0.

    `z` is ``[lanes, num_rx_ant, num_tx_ant]``, `sounded` ``[lanes, num_tx_ant]``.
    """

    def __init__(self, power: Tensor, z: Tensor, noise: Tensor, sounded: Tensor) -> None:
        total = (power + noise)[:, None, None]
        self.mean = scaled(z, power[:, None, None] / total)
        left = xp.where(sounded[:, None] > 0, noise[:, None, None] / total, 1)
        self._variance = power[:, None, None] * left * xp.ones(z.shape[1:], power.dtype)
        terms = abs2(z) / total + sounded[:, None] * xp.log(np.pi * total)
        self.log_likelihood = -xp.sum(terms, axis=[1, 2])

    def variance(self) -> Tensor:
        return self._variance

    def covariance(self) -> Tensor:
        size = math.prod(self.mean.shape[1:])
        return xp.from_diagonal(as_complex(xp.reshape(self._variance, [-1, size])))

    def rx_covariance(self) -> Tensor:
        return xp.from_diagonal(as_complex(xp.sum(self._variance, axis=-1)))

    def errors(self, count: int, seed: Tensor) -> Tensor:
        draws = complex_normal([xp.shape(self.mean)[0], count, *self.mean.shape[1:]], seed)
        return scaled(draws, deviation(self._variance)[:, None])
