"""Plane waves on one array: their responses, and where a search looks for them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import phasor
from .points import Points

_PEAKS_PER_BEAMWIDTH = 2  # of the grids; 4 gained nothing on the design channels
_VISIBLE = 0.56  # endfire is at 0.5, and a 4 x 4 array's grid needs the next point beyond
# Nominal: a little wider than the GB-SMCF's prior, with a floor that admits steep paths.
_DIRECTION_STD, _PRIOR_FLOOR = (0.3, 0.22), 0.03


@dataclass(frozen=True, eq=False)
class Aperture:
    """An array as plane waves see it. A direction is a spatial frequency ``(mu_y, mu_z)``."""

    positions: np.ndarray  # [num_ant, 2], in half wavelengths from the centre
    polarization: np.ndarray  # [num_ant]

    @classmethod
    def of(cls, points: Points, side: str) -> Aperture:
        return cls(np.c_[points.coords[f"{side}_y"], points.coords[f"{side}_z"]], points.group)

    @property
    def resolution(self) -> np.ndarray:
        """The change of mu that turns the phases by 1 rad rms; 0 on an axis without extent."""
        std = self.positions.std(axis=0)
        return np.divide(1, 2 * np.pi * std, out=np.zeros(2), where=std > 1e-9)

    @property
    def slopes(self) -> np.ndarray:
        """The phases ``[2, num_ant]`` that one `resolution` along each axis adds."""
        return (2 * np.pi * self.positions * self.resolution).T

    def period(self, per_beamwidth: int = _PEAKS_PER_BEAMWIDTH) -> np.ndarray:
        """One period of directions ``[count, 2]``, beginning with zero."""
        lengths = np.ptp(self.positions, axis=0) + 1
        sizes = [per_beamwidth * math.ceil(n - 1e-6) if n > 1 + 1e-9 else 1 for n in lengths]
        mesh = np.meshgrid(*map(np.fft.fftfreq, sizes), indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, 2)

    @property
    def grid(self) -> np.ndarray:
        """The directions ``[count, 2]`` from which a wave can come."""
        centred = self.period() - self.period().mean(axis=0)
        return centred[np.hypot(*centred.T) < _VISIBLE]

    def steering(self, mu: Tensor) -> Tensor:
        """Responses ``[..., num_ant]`` to ``mu [..., 2]``."""
        turns = xp.matmul(xp.reshape(mu, [-1, 2]), xp.asarray(self.positions.T, mu.dtype))
        return xp.reshape(phasor(turns), [-1, *mu.shape[1:-1], len(self.positions)])


def usual_direction(mu: np.ndarray) -> np.ndarray:
    """`direction_prior` in NumPy, for `mu` within half a cycle of zero."""
    return np.exp(-0.5 * np.sum((mu / _DIRECTION_STD) ** 2, axis=-1)) + _PRIOR_FLOOR


def direction_prior(mu: Tensor) -> Tensor:
    """How usual each direction ``[..., 2]`` is; about 1 at broadside."""
    distance = (mu - xp.round(mu)) / xp.asarray(_DIRECTION_STD, mu.dtype)
    return xp.exp(-0.5 * xp.sum(xp.square(distance), axis=-1)) + _PRIOR_FLOOR
