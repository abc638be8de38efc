"""The axes of a spectral mixture, and the grid on which its starts look for peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics import DType, Tensor, xp
from ..variables import Variable
from .points import Pairs


@dataclass(frozen=True, eq=False, kw_only=True)
class Axis:
    """How the components of a mixture vary along one coordinate."""

    name: str
    limit: float  # mu = limit * tanh(theta_mu)
    theta_mu: Variable
    log_v: Variable
    grid: np.ndarray  # the frequencies at which starts look for peaks
    start_mean: float  # of the frequencies at which starts expect those peaks
    start_std: float
    diffuse_v: float  # v of the component that stands for all power without a peak
    aperture: float  # standard deviation of the points' coordinate

    @property
    def prior_std(self) -> float:
        """The prior standard deviation of mu, or `start_std` if that is smaller."""
        return min(self.limit * self.theta_mu.std, self.start_std)


class Candidates:
    """Components of the typical width, at every point of the axes' grids."""

    def __init__(self, axes: Sequence[Axis], pairs: Pairs) -> None:
        mesh = np.meshgrid(*[axis.grid for axis in axes], indexing="ij")
        self.mu = np.stack([x.ravel() for x in mesh])  # [axes, grid]
        self.v = np.exp([axis.log_v.mean for axis in axes])  # [axes]
        offsets = [
            (x - axis.start_mean) / axis.start_std for axis, x in zip(axes, self.mu, strict=True)
        ]
        self.log_prior = -0.5 * np.square(offsets).sum(axis=0)  # [grid]
        self._lag = pairs.lags(tuple(axis.name for axis in axes))

    def values(self, dtype: DType) -> tuple[Tensor, Tensor]:
        """Each candidate's kernel at the ``L`` lags, as real and imaginary parts ``[grid, L]``.

        They are computed in the graph: as a constant, a large array's would be copied into
        gigabytes while the graph is optimised.
        """
        phase = xp.matmul(xp.asarray(self.mu.T, dtype), xp.asarray(2 * np.pi * self._lag.T, dtype))
        envelope = xp.asarray(np.exp(-2 * np.pi**2 * self._lag**2 @ self.v), dtype)
        return xp.cos(phase) * envelope, xp.sin(phase) * envelope
