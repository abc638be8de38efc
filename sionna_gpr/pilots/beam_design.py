"""Which of a codebook's beams to sound, while nothing is known of the channel.

The criterion is the spread part of `Criterion`: the posterior variance of one cluster whose
direction is known. Unlike an antenna, a beam sees only some directions, so it is a mean over them.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Geometry
from ..gp.kernels.rays import Aperture, usual_direction
from .criterion import Criterion

_MODES = 8  # the strongest of a cluster's covariance; they bound the time
_SUBSETS = 8  # in a cycle, or as many as span the array twice. Nominal, as for antennas
_FIRST_LOOK = 0.1  # a direction that is explained by e counts 1 / (e + this) in the next subset


class BeamDesign:
    def __init__(self, geometry: Geometry, codebook: np.ndarray) -> None:
        directions = Aperture.of(geometry.assumed.points("tx"), "tx").grid
        values, vectors = np.linalg.eigh(Criterion.cluster(geometry))
        self._power = values[-_MODES:] / geometry.num_ant
        modes = vectors[:, -_MODES:] * np.sqrt(np.maximum(values[-_MODES:], 0))
        codebook = codebook / np.sqrt(np.mean(np.sum(np.abs(codebook) ** 2, axis=1)))
        self._gains = np.array([codebook * a @ modes for a in geometry.steering(directions).T])
        self._prior, self._num_ant = usual_direction(directions), geometry.num_ant

    def _subset(self, count: int, weight: np.ndarray, unwanted: np.ndarray) -> tuple:
        """Greedily, and the share of a cluster that it explains in each direction."""
        size = len(self._power)
        covariance, chosen = np.tile(np.eye(size) + 0j, (len(weight), 1, 1)), list[int]()
        for _ in range(count):
            cross = self._gains @ covariance  # [directions, beams, modes]
            variance = np.sum(cross * self._gains.conj(), axis=2).real + Criterion.NOISE
            merit = np.round(
                weight @ (np.abs(cross) ** 2 @ self._power / variance) / weight.sum(), 7
            )
            merit = merit - 2 * unwanted
            merit[chosen] = -np.inf
            chosen.append(best := int(merit.argmax()))
            row = cross[:, best] / np.sqrt(variance[:, best, None])
            covariance = covariance - row.conj()[..., None] * row[:, None]
        return np.sort(chosen), (1 - covariance.diagonal(axis1=1, axis2=2).real) @ self._power

    def cycle(self, count: int, every_beam: bool = False) -> np.ndarray:
        """Subsets ``[length, count]``, each of which looks where the earlier ones saw least."""
        num_beams = self._gains.shape[1]
        usual = min(max(_SUBSETS, 2 * self._num_ant // count), 32)
        rounds = -(-num_beams // count)
        length = rounds if every_beam or count == num_beams else usual
        explained, uses, cycle = np.zeros(len(self._prior)), np.zeros(num_beams), []
        for _ in range(length):
            # A beam that was used is taken again only once all were, so that subsets differ.
            subset, seen = self._subset(count, self._prior / (_FIRST_LOOK + explained), uses)
            explained, uses[subset] = explained + seen, uses[subset] + 1
            cycle.append(subset)
        return np.array(cycle)


def antennas_among(codebook: np.ndarray) -> np.ndarray | None:
    """The beam that is each antenna alone, if the codebook has one for every antenna."""
    single = np.flatnonzero(np.count_nonzero(codebook, axis=1) == 1)
    antennas, first = np.unique(np.abs(codebook[single]).argmax(axis=1), return_index=True)
    return single[first] if len(antennas) == codebook.shape[1] else None
