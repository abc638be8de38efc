"""The bank of Doppler kernels: a spread and a shift, and a phase that wanders or jitters.

    k(d) = J0(2 pi sqrt(2) spread d) exp(j 2 pi shift d) exp(-walk^2 |d| / 2 - jitter^2 [d != 0])

Lags count symbols, blocks or soundings, and frequencies are in cycles for each of those. The spread
is rms. The OFDM layer, the pool, the tracker and the predictor differ only in their priors on it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import j0

from ...numerics import Tensor, as_complex, scaled, xp
from ..kernels.points import SAME_PLACE

WHITE = 30.0  # a jitter that leaves no correlation


@dataclass(frozen=True, eq=False)
class DopplerBank:
    """Each shape at each of the `shifts`. A shape is one `spread`, `walk` and `jitter`."""

    spread: np.ndarray
    walk: np.ndarray
    jitter: np.ndarray
    shifts: np.ndarray

    def shapes(self, lags: np.ndarray) -> np.ndarray:
        """The kernel of each shape at the `lags`, without a shift: ``[..., shapes]``."""
        lag = np.abs(lags[..., None])
        phase_noise = self.walk**2 * lag / 2 + self.jitter**2 * (lag > SAME_PLACE)
        return j0(2 * np.pi * 2**0.5 * self.spread * lag) * np.exp(-phase_noise)

    def tones(self, lags: np.ndarray) -> np.ndarray:
        """The factor ``exp(j 2 pi shift d)`` at the `lags`, ``[..., shifts]``."""
        return np.exp(2j * np.pi * lags[..., None] * self.shifts)

    def mean_kernel(self, probability: Tensor, lags: np.ndarray) -> Tensor:
        """The mean kernel ``[batch, lags]`` under the ``probability [batch, shapes, shifts]``."""
        each = as_complex(probability) @ xp.asarray(self.tones(lags).T)
        return xp.sum(scaled(each, xp.asarray(self.shapes(lags).T)), axis=1)
