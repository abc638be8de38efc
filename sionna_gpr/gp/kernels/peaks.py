"""The axes of a spectral mixture, and the peaks of a sample spectrum at which it starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics import TINY, DType, Tensor, rearrange, xp
from ..optimizer import Variable
from .kernel import Moments
from .points import Pairs

# A start picks a spectral peak with odds of its height to this power. Nominal: a peak 1 dB below
# another is picked a third as often.
_PEAK_SHARPNESS = 5.0
_LOWEST_PEAK = 1e-4  # of the channel's power; below it, only the prior decides. Nominal


@dataclass(frozen=True, eq=False, kw_only=True)
class Axis:
    """How the components of a mixture vary along one coordinate."""

    name: str
    limit: float  # mu = limit * tanh(theta_mu)
    theta_mu: Variable
    log_v: Variable
    grid: np.ndarray  # the frequencies at which starts look for peaks
    start_std: float  # of the frequencies at which they expect those, around zero
    diffuse_v: float  # v of the component that stands for all power without a peak
    aperture: float  # standard deviation of the points' coordinate

    @property
    def prior_std(self) -> float:
        """The prior standard deviation of mu, or `start_std` if that is smaller."""
        return min(self.limit * self.theta_mu.std, self.start_std)


class PeakGrid:
    """Components of the typical width, at every point of the axes' grids."""

    def __init__(self, axes: Sequence[Axis], pairs: Pairs) -> None:
        mesh = np.meshgrid(*[axis.grid for axis in axes], indexing="ij")
        self.mu = np.stack([x.ravel() for x in mesh])  # [axes, grid]
        self.v = np.exp([axis.log_v.mean for axis in axes])  # [axes]
        offsets = [x / axis.start_std for axis, x in zip(axes, self.mu, strict=True)]
        self.log_prior = -0.5 * np.square(offsets).sum(axis=0)  # [grid]
        self._lag = pairs.lags(tuple(axis.name for axis in axes))

    def values(self, dtype: DType) -> tuple[Tensor, Tensor]:
        """Each component's kernel at the ``L`` lags, as real and imaginary parts ``[grid, L]``.

        They are computed in the graph: as a constant, a large array's would be copied into
        gigabytes while the graph is optimised.
        """
        phase = xp.matmul(xp.asarray(self.mu.T, dtype), xp.asarray(2 * np.pi * self._lag.T, dtype))
        envelope = xp.asarray(np.exp(-2 * np.pi**2 * self._lag**2 @ self.v), dtype)
        return xp.cos(phase) * envelope, xp.sin(phase) * envelope

    def pursuit(
        self, moments: Moments, count: int, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Take `count` peaks of the sample spectrum one by one, as matching pursuit does.

        It returns their powers ``[count, batch]`` and their ``mu [axes, count, batch]``. The first
        start takes the highest peak. The others draw theirs (the Gumbel-max trick), so that
        near-equal peaks, which are usually aliases, all get a start.
        """
        dtype, starts = moments.counts.dtype, moments.num_starts
        # Real and imaginary parts lie side by side, so that all of this is real.
        atoms = xp.concat(self.values(dtype), axis=1)  # [grid, 2 L]
        residual = xp.concat([xp.real(moments.sums), xp.imag(moments.sums)], axis=0)
        residual, counts = map(xp.matrix_transpose, (residual, xp.tile(moments.counts, [2, 1])))
        norm = xp.sum(counts * xp.square(atoms[0]), axis=1, keepdims=True) + TINY

        powers, peaks = [], []
        for _ in range(count):
            height = xp.rough_matmul(residual, atoms, transpose_b=True) / norm
            log_odds = _PEAK_SHARPNESS * xp.log(xp.maximum(height, _LOWEST_PEAK))
            log_odds = rearrange(log_odds, "(start block) mu -> start block mu", start=starts)
            gumbel = rng.gumbel(size=(starts, 1, len(self.log_prior)))
            gumbel[0] /= 100  # just enough to break ties the same way every time
            peak = xp.argmax(log_odds + xp.asarray(gumbel + self.log_prior, dtype), axis=-1)
            peaks.append(rearrange(peak, "start block -> (start block)"))
            atom = xp.take(atoms, peaks[-1])
            powers.append(xp.relu(xp.sum(residual * atom, axis=1) / norm[:, 0]))
            residual = residual - powers[-1][:, None] * counts * atom
        return xp.stack(powers), xp.take(xp.asarray(self.mu, dtype), xp.stack(peaks), axis=1)
