"""Bring data to unit power, so that bounds and priors hold at any path loss."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from . import Tensor, xp
from .linalg import abs2, in_precision, scaled


@dataclass(frozen=True)
class Scale:
    """The power of each problem, which gradients treat as a constant.

    A *problem* is one entry of the first axis, with data of one scale: a block or a link. If the
    power has two axes, so have the problems.
    """

    power: Tensor  # [problems], float64

    @classmethod
    def of(cls, z: Tensor, noise: Tensor | None) -> Scale:
        """The mean power of `z`, but at least that of its `noise`."""
        power = mean_per_problem(abs2(in_precision(z, xp.float64)))
        if noise is not None:
            power = xp.maximum(power, mean_per_problem(xp.astype(noise, xp.float64)))
        return cls(xp.stop_gradient(power))

    @classmethod
    def of_weighted(cls, z: Tensor, noise: Tensor, weight: Tensor) -> Scale:
        """The weighted mean power of a problem's matrices, each with its `noise` and `weight`.

        If all weights are zero, the matrices count alike.
        """
        power = xp.mean(abs2(in_precision(z, xp.float64)), axis=[-2, -1])
        power = xp.maximum(power, xp.astype(noise, xp.float64))
        weight = xp.astype(weight, xp.float64)
        weight = weight + xp.astype(_per_problem(mean_per_problem(weight), weight) <= 0, xp.float64)
        return cls(xp.stop_gradient(mean_per_problem(weight * power) / mean_per_problem(weight)))

    def _times(self, x: Tensor, factor: Tensor) -> Tensor:
        return xp.astype(scaled(in_precision(x, xp.float64), _per_problem(factor, x)), x.dtype)

    def shrink(self, x: Tensor) -> Tensor:
        """Scale `x` to unit power. Complex `x` is an amplitude and real `x` a variance."""
        power = xp.where(self.power > 0, self.power, xp.ones_like(self.power))
        return self._times(x, xp.rsqrt(power) if x.dtype.is_complex else 1 / power)

    def restore(self, x: Tensor) -> Tensor:
        """The inverse of `shrink`."""
        return self._times(x, xp.sqrt(self.power) if x.dtype.is_complex else self.power)

    def _log_jacobian(self, value: Tensor, z: Tensor) -> Tensor:
        """``n log(power)``, which `shrink` adds to the log density of a matrix of n entries."""
        power = _per_problem(xp.maximum(self.power, np.finfo(float).tiny), value)
        return xp.astype(math.prod(z.shape[-2:]) * xp.log(power), value.dtype)

    def shrink_log_likelihood(self, value: Tensor, z: Tensor) -> Tensor:
        """The log density `value` of matrices of the size of those in `z`, once they are shrunk."""
        return value + self._log_jacobian(value, z)

    def restore_log_likelihood(self, value: Tensor, z: Tensor) -> Tensor:
        return value - self._log_jacobian(value, z)


def _per_problem(x: Tensor, like: Tensor) -> Tensor:
    """``x [problems]``, with further axes of length 1 to broadcast against `like`."""
    return x[(..., *[None] * (like.ndim - x.ndim))]


def mean_per_problem(x: Tensor) -> Tensor:
    return xp.mean(x, axis=list(range(1, x.ndim)))
