"""Waves on one array: their responses, and where a search looks for them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics import Tensor, phasor, xp
from .points import SAME_PLACE, Points

_PEAKS_PER_BEAMWIDTH = 2  # of the grids; 4 gained nothing on the design channels
_VISIBLE = 0.56  # endfire is at 0.5, and a 4 x 4 array's grid needs the next point beyond
# Nominal: a little wider than the GB-SMCF's prior, with a floor that admits steep paths.
_DIRECTION_STD, _PRIOR_FLOOR = (0.3, 0.22), 0.03

# An array's waves have a curvature if a scatterer this many wavelengths away bends their phase by
# this many radians rms: from a line of 18 elements, or a square of 15 x 15. Nominal.
_NEAR, _BENT = 60.0, 0.3
# The odds of all curvatures together against a plane wave. With 16 pilots on a line of 64, 0.3
# costs far links 0.7 dB and 0.03 costs them 0.1, while near ones gain 2 dB from the former.
_CURVED_ODDS = 0.06
_NEAREST = 1.5  # apertures; no search begins closer. Nominal
_CURVATURE_STEP = 1.0  # of the grid, in resolutions; on a line of 128, 1.8 loses 3 dB
# Guards at endfire, and for a source almost on an antenna: its distance from that over the distance
# from the centre. Nominal.
_LEAST_FORESHORTENING, _CLOSEST = 0.1, 0.01


@dataclass(frozen=True, eq=False)
class Aperture:
    """An array as waves see it. A wave has the spatial frequencies ``(mu_y, mu_z)``.

    If the array is `curved`, a third coordinate is the curvature of the wave across the array, in
    inverse wavelengths: the inverse distance, times the foreshortening in that direction.
    """

    positions: np.ndarray  # [num_ant, 2], in half wavelengths from the centre
    polarization: np.ndarray  # [num_ant]
    curved: bool = False

    @classmethod
    def of(cls, points: Points, side: str, near: bool = False) -> Aperture:
        """The aperture of one `side`. It is curved if scatterers may be `near` and it is large."""
        plane = cls(np.c_[points.coords[f"{side}_y"], points.coords[f"{side}_z"]], points.group)
        return replace(plane, curved=near and np.pi * plane._radius2.std() / _NEAR > _BENT)

    @property
    def size(self) -> int:
        """How many coordinates a wave has: 2, or 3 with a curvature."""
        return 2 + self.curved

    @cached_property
    def _radius2(self) -> np.ndarray:
        return np.sum(self.positions**2, axis=1) / 4  # in square wavelengths

    @cached_property
    def _phase_gradient(self) -> np.ndarray:
        """The derivative of each phase, in cycles, by each coordinate: ``[num_ant, size]``."""
        by_curvature = (self._radius2.mean() - self._radius2) / 2  # Fresnel's approximation
        return np.c_[self.positions, by_curvature][:, : self.size]

    @cached_property
    def resolution(self) -> np.ndarray:
        """The change of each coordinate that moves the phases by 1 rad rms; 0 if none does."""
        std = self._phase_gradient.std(axis=0)
        return np.divide(1, 2 * np.pi * std, out=np.zeros(self.size), where=std > SAME_PLACE)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The phases ``[size, num_ant]`` that one `resolution` of each coordinate adds."""
        return (2 * np.pi * self._phase_gradient * self.resolution).T

    def period(self, per_beamwidth: int = _PEAKS_PER_BEAMWIDTH) -> np.ndarray:
        """An oversampled DFT grid of spatial frequencies ``[count, 2]``, beginning with zero."""
        lengths = np.ptp(self.positions, axis=0) + 1
        beamwidths = [math.ceil(n - SAME_PLACE) for n in lengths]
        sizes = [per_beamwidth * n if n > 1 else 1 for n in beamwidths]
        mesh = np.meshgrid(*map(np.fft.fftfreq, sizes), indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, 2)

    @cached_property
    def grid(self) -> np.ndarray:
        """The waves ``[count, size]`` that a search tries: visible directions, by curvatures."""
        centred = self.period() - self.period().mean(axis=0)
        directions = centred[np.hypot(*centred.T) < _VISIBLE]
        if not self.curved:
            return directions
        most = 1 / (_NEAREST * 2 * np.sqrt(self._radius2.max()))
        curvatures = np.arange(0, most, _CURVATURE_STEP * self.resolution[2])
        return np.vstack([np.c_[directions, np.full(len(directions), x)] for x in curvatures])

    @cached_property
    def curvature_prior(self) -> np.ndarray:
        """The odds of each wave of the `grid` against the plane one from its direction."""
        bent = self.grid[:, 2:].any(axis=1)
        return np.where(bent, _CURVED_ODDS * np.sum(~bent) / max(bent.sum(), 1), 1.0)

    def inverse_distance(self, mu: Tensor) -> Tensor:
        """One over the distance in wavelengths to the source of each wave ``mu [..., 3]``.

        It is the curvature over the foreshortening: an aperture is shorter when seen at a slant.
        """
        moments = np.mean(self.positions**2, axis=0)
        share = xp.asarray(moments / moments.sum(), mu.dtype)
        slant = xp.sum(xp.square(2 * mu[..., :2]) * share, axis=-1)
        return mu[..., 2] / xp.maximum(1 - slant, _LEAST_FORESHORTENING)

    def steering(self, mu: Tensor) -> Tensor:
        """Responses ``[..., num_ant]`` to plane waves ``mu [..., 2]``, or spherical ones.

        From the direction ``u`` and the distance ``1 / k``, the path to the place ``p`` is shorter
        by ``x / (1 + sqrt(1 - k x))`` wavelengths, where ``x = 2 p.u - k |p|^2``.
        """
        cycles = xp.matmul(mu[..., :2], xp.asarray(self.positions.T, mu.dtype))
        if mu.shape[-1] > 2:
            k = self.inverse_distance(mu)[..., None]
            x = 2 * cycles - k * xp.asarray(self._radius2, mu.dtype)
            cycles = x / (1 + xp.sqrt(xp.maximum(1 - k * x, _CLOSEST**2)))
        return phasor(cycles)


def direction_prior_numpy(mu: np.ndarray) -> np.ndarray:
    """`direction_prior` in NumPy, for `mu` within half a cycle of zero."""
    return np.exp(-0.5 * np.sum((mu / _DIRECTION_STD) ** 2, axis=-1)) + _PRIOR_FLOOR


def direction_prior(mu: Tensor) -> Tensor:
    """The prior weight of each direction ``mu [..., 2 or 3]``. It is about 1 at broadside."""
    mu = mu[..., :2]
    distance = (mu - xp.round(mu)) / xp.asarray(_DIRECTION_STD, mu.dtype)
    return xp.exp(-0.5 * xp.sum(xp.square(distance), axis=-1)) + _PRIOR_FLOOR
