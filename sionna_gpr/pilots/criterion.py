"""How well a subset of antennas can stand for the whole array."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Geometry
from ..gp.kernels.priors import DIRECTION_STD

# The reference link for which subsets are designed. Nominal: about a CDL-A cluster at 0 dB SNR.
NOISE = 0.02  # relative to a cluster, after combining the receive antennas
_SPREAD_V = 4e-3  # spectral variance of the cluster: 7 degrees rms
_LOOKS = 4.0  # independent fadings of a cluster that the receive array sees
_CONTRAST = 4.0  # how fast two directions become distinct as their responses decorrelate
_IDENTICAL = 0.98  # squared correlation above which two responses count as the same
_UNSOUNDED_PENALTY = 10  # for each polarisation without a pilot; it outweighs the other terms


def reference_cluster(geometry: Geometry) -> np.ndarray:
    """The covariance of the reference cluster, at broadside."""
    positions, polarization = geometry.positions, np.array(geometry.polarization)
    distance2 = ((positions[:, None] - positions) ** 2).sum(axis=-1)
    alike = polarization[:, None] == polarization
    return np.exp(-2 * np.pi**2 * _SPREAD_V * distance2) * alike


class Criterion:
    """The expected error of predicting one cluster on all antennas, as the sum of two parts.

    *Spread*: the posterior variance when the cluster's direction is known. Alone, it favours
    checkerboards and other sub-lattices, on which distant directions look identical.

    *Aliasing*: the error from taking the cluster for one at another direction, averaged over
    directions by how likely they are a priori and how alike they look on the subset.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.size = geometry.num_ant
        self._polarization = np.array(geometry.polarization)
        positions = geometry.positions
        self._gram = reference_cluster(geometry)

        # A grid of offsets between the true direction and a mistaken one, over half of the unit
        # disc. Multiples of 1/12 hit the aliases of small sub-lattices.
        steps = [12 * math.ceil(length / 6) for length in np.ptp(positions, axis=0)]
        y, z = (np.arange(-n, n + 1) / max(n, 1) for n in steps)
        offsets = np.stack(np.meshgrid(y, z[z >= 0]), axis=-1).reshape(-1, 2)
        offsets = offsets[(offsets**2).sum(axis=1) <= 1]
        # The difference of two independent directions has twice the variance of each.
        self._prior = np.exp(-0.25 * ((offsets / list(DIRECTION_STD.values())) ** 2).sum(axis=1))
        if len(z) > 1:
            self._prior[offsets[:, 1] == 0] /= 2  # the other half plane mirrors this one
        self._steering = geometry.steering(offsets).astype(np.complex64)
        self._whole_correlation = np.sqrt(self._correlation(np.arange(self.size)))

    def _correlation(self, subset: np.ndarray) -> np.ndarray:
        """The squared correlation on `subset` of two steering vectors, at each offset."""
        polarization = self._polarization[subset]
        groups = [subset[polarization == p] for p in np.unique(polarization)]
        power = sum(np.abs(self._steering[group].sum(axis=0)) ** 2 for group in groups)
        return np.asarray(power / sum(len(group) ** 2 for group in groups))

    def _ambiguous(self, correlation: np.ndarray) -> np.ndarray:
        """Whether at some offset two directions look identical, but not on the whole array."""
        return np.any((correlation > _IDENTICAL) & (self._whole_correlation < 0.5), axis=-1)

    def is_ambiguous(self, subsets: np.ndarray) -> bool:
        """Whether all `subsets` confuse the same two directions, and the whole array does not."""
        least = np.min([self._correlation(subset) for subset in subsets], axis=0)
        return bool(self._ambiguous(least))

    def cost_of_adding(self, subset: np.ndarray) -> np.ndarray:
        """The criterion of `subset` with one more antenna, for each candidate: ``[num_ant]``."""
        return self._spread(subset) + self._aliasing(subset)

    def _spread(self, subset: np.ndarray) -> np.ndarray:
        """The mean posterior variance of the cluster, once each candidate has joined `subset`."""
        cross = self._gram[subset]
        noisy = cross[:, subset] + NOISE * np.eye(len(subset))
        posterior = self._gram - cross.T @ np.linalg.solve(noisy, cross)
        # Observing antenna a lowers the trace of the posterior P by |P[:, a]|^2 / (P[a, a] + no).
        reduction = (posterior**2).sum(axis=0) / (np.diag(posterior) + NOISE)
        sounded = self._polarization[subset]
        adds_polarization = ~np.isin(self._polarization, sounded)
        num_unsounded = self._polarization.max() + 1 - len(set(sounded)) - adds_polarization
        return (np.trace(posterior) - reduction) / self.size + _UNSOUNDED_PENALTY * num_unsounded

    def _correlation_after_adding(self, subset: np.ndarray) -> np.ndarray:
        """`_correlation` of `subset` with each candidate added, ``[num_ant, offsets]``."""
        same, other = self._polarization, 1 - self._polarization  # for each candidate
        member = self._polarization[subset] == np.arange(2)[:, None]  # [polarisation, subset]
        sums, counts = member.astype(np.float32) @ self._steering[subset], member.sum(axis=1)
        power = np.abs(sums[same] + self._steering) ** 2 + (np.abs(sums) ** 2)[other]
        norm = (counts[same] + 1) ** 2 + counts[other] ** 2
        return np.minimum(power / norm[:, None].astype(np.float32), 1)

    def _aliasing(self, subset: np.ndarray) -> np.ndarray:
        """The expected error from a mistaken direction, once each candidate has joined `subset`."""
        correlation = self._correlation_after_adding(subset)
        # How likely the mistake is, in the form of Chernoff's bound on a pairwise error under
        # Rayleigh fading with diversity `_LOOKS`.
        confusion = (1 + _CONTRAST * (1 - correlation)) ** -_LOOKS
        # The wrong steering vector b is fitted on the subset with the gain sqrt(correlation).
        # Against the true one, a, that leaves the mean of |a - gain b|^2 over the whole array.
        error = 1 + correlation - 2 * np.sqrt(correlation) * self._whole_correlation
        expected = (confusion * error) @ self._prior / (confusion @ self._prior)
        return expected + self._ambiguous(correlation)  # an exact alias costs the cluster's power
