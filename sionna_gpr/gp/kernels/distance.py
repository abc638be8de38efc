"""The distance-based kernels that the paper compares with."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ...numerics import TINY, Tensor, as_complex, xp
from ..optimizer import Variable
from .kernel import BaseKernel, Moments, Pullback
from .points import Pairs

# Bounds of a length scale, in half wavelengths: from uncorrelated neighbours to a constant array.
_SHORTEST, _LONGEST = 0.1, 100.0


class _Radial(BaseKernel):
    """A real function of ``r^2 = sum_a (d_a / length_a)^2``. Theta is ``log length``."""

    def __init__(self, axes: tuple[str, ...]) -> None:
        self.axes = axes
        self.variables = [Variable(np.log(_SHORTEST), np.log(_LONGEST), step=0.5)] * len(axes)

    @abstractmethod
    def _profile(self, r2: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel and its derivative by ``r^2``."""

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        lag2 = xp.asarray(pairs.lags(self.axes) ** 2, theta.dtype)
        inverse2 = xp.exp(-2 * theta)
        value, slope = self._profile(xp.matmul(lag2, inverse2))

        def pullback(w: Tensor) -> Tensor:
            # d r^2 / d theta_a = -2 (d_a / length_a)^2
            return -2 * inverse2 * xp.matmul(lag2, xp.real(w) * slope, transpose_a=True)

        return as_complex(value), pullback

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """Random lengths around one wavelength. They are so few that the data are not needed."""
        theta = np.log(2.0) + rng.normal(size=(len(self.axes), moments.num_starts))
        theta[:, 0] = np.log(2.0)
        blocks = xp.shape(moments.counts)[1] // moments.num_starts
        return xp.repeat(xp.asarray(theta, moments.counts.dtype), blocks, axis=1)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        return {f"{axis}_length": xp.exp(theta[a]) for a, axis in enumerate(self.axes)}


class SquaredExponential(_Radial):
    """``k = exp(-r^2 / 2)``."""

    def _profile(self, r2: Tensor) -> tuple[Tensor, Tensor]:
        value = xp.exp(-r2 / 2)
        return value, -value / 2


class Matern(_Radial):
    """``k = (1 + sqrt(3) r) exp(-sqrt(3) r)``, the Matern kernel of smoothness 3/2."""

    def _profile(self, r2: Tensor) -> tuple[Tensor, Tensor]:
        s = xp.sqrt(3 * r2 + TINY**2)
        decay = xp.exp(-s)
        return (1 + s) * decay, -1.5 * decay
