"""Which of a codebook's beams to sound, while nothing is known of the channel.

The criterion is the spread part of `Criterion`: the posterior variance of one cluster whose
direction is known. Unlike an antenna, a beam sees only some directions, so it is a mean over them.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Geometry
from ..gp.kernels.rays import Aperture, direction_prior_numpy
from .criterion import NOISE, reference_cluster

_MODES = 8  # the strongest eigenvectors of a cluster's covariance that are kept; it bounds the time
_SUBSETS = 8  # in a cycle, or as many as span the array twice. Nominal, as for antennas
# If earlier subsets explain the fraction e of a direction's power, the next one weighs that
# direction by 1 / (e + this).
_EXPLAINED_FLOOR = 0.1


class BeamDesign:
    """Greedy choice of beams for the reference cluster, steered to each direction of a grid.

    The cluster is a sum of its eigenmodes, with independent coefficients of unit variance. A pilot
    through a beam observes one linear combination of those coefficients.
    """

    def __init__(self, geometry: Geometry, codebook: np.ndarray) -> None:
        directions = Aperture.of(geometry.assumed.points("tx"), "tx").grid
        values, vectors = np.linalg.eigh(reference_cluster(geometry))
        self._power = values[-_MODES:] / geometry.num_ant  # each mode's fraction of the cluster's
        modes = vectors[:, -_MODES:] * np.sqrt(np.maximum(values[-_MODES:], 0))
        codebook = codebook / np.sqrt(np.mean(np.sum(np.abs(codebook) ** 2, axis=1)))
        # What each beam observes of each mode, [directions, beams, modes].
        self._gains = np.array([codebook * a @ modes for a in geometry.steering(directions).T])
        self._prior, self._num_ant = direction_prior_numpy(directions), geometry.num_ant

    def _greedy_subset(
        self, count: int, weight: np.ndarray, uses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose `count` beams one by one, each to remove the most posterior variance.

        That is averaged with ``weight [directions]``, and ``uses [beams]`` counts earlier choices.
        Returns the beams, and the fraction of the cluster's power they explain in each direction.
        """
        size = len(self._power)
        covariance, chosen = np.tile(np.eye(size) + 0j, (len(weight), 1, 1)), list[int]()
        for _ in range(count):
            cross = self._gains @ covariance  # [directions, beams, modes]
            variance = np.sum(cross * self._gains.conj(), axis=2).real + NOISE
            reduction = np.abs(cross) ** 2 @ self._power / variance  # [directions, beams]
            # A reduction is at most 1, so a beam is taken again only once all have been used.
            merit = np.round(weight @ reduction / weight.sum(), 7) - 2 * uses
            merit[chosen] = -np.inf
            chosen.append(best := int(merit.argmax()))
            # Condition the coefficients on that beam's pilot: a Kalman update of rank one.
            row = cross[:, best] / np.sqrt(variance[:, best, None])
            covariance = covariance - row.conj()[..., None] * row[:, None]
        return np.sort(chosen), (1 - covariance.diagonal(axis1=1, axis2=2).real) @ self._power

    def cycle(self, count: int, every_beam: bool = False) -> np.ndarray:
        """Subsets ``[length, count]``, each of which looks where the earlier ones saw least."""
        num_beams = self._gains.shape[1]
        if every_beam or count == num_beams:
            length = -(-num_beams // count)
        else:
            length = min(max(_SUBSETS, 2 * self._num_ant // count), 32)
        explained, uses, cycle = np.zeros(len(self._prior)), np.zeros(num_beams), []
        for _ in range(length):
            weight = self._prior / (_EXPLAINED_FLOOR + explained)
            subset, newly_explained = self._greedy_subset(count, weight, uses)
            explained = explained + newly_explained
            uses[subset] += 1
            cycle.append(subset)
        return np.array(cycle)


def antennas_among(codebook: np.ndarray) -> np.ndarray | None:
    """For each antenna, the index of a beam that uses it alone. None if any antenna has none."""
    single = np.flatnonzero(np.count_nonzero(codebook, axis=1) == 1)
    antennas, first = np.unique(np.abs(codebook[single]).argmax(axis=1), return_index=True)
    return single[first] if len(antennas) == codebook.shape[1] else None
