"""How far to pursue the paths of a block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..gp.processes.path_posterior import PathPosterior
from ..gp.processes.paths import PathProcess, Paths
from ..gp.processes.pursuit import Pursuit, Soundings, white_variance
from ..numerics import Tensor, xp
from ..numerics.batching import where_needed
from .evidence import Judge

# Time grows with the cube of the paths, so every search begins with few, and only those that need
# more go on. All were tuned on the design channels, against time.
_FEW, _MANY = 7, 14
_SPARE_STEPS = 6  # beyond one for each path
# A search gives up if its score is this far behind the separable kernel's, unless that kernel's
# error is so many times the noise. Then the paths that are still missing may turn the score.
_LONGEST_LAG, _POOR_RIVAL = 4.0, 1.5
# Nominal: a path takes about three observations, and some must be left to judge it by.
_OBSERVATIONS_PER_PATH = 4


class Rival(NamedTuple):
    """How well the separable kernel does in each lane."""

    score: Tensor
    error: Tensor  # its mean variance


class Finding(NamedTuple):
    """The end of a search, and the posterior there."""

    paths: Paths
    energy: Tensor
    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor


@dataclass(frozen=True)
class PathSearch:
    process: PathProcess
    num_observations: int

    @property
    def _sizes(self) -> tuple[int, int]:
        most = max(self.num_observations // _OBSERVATIONS_PER_PATH, 1)
        few = min(_FEW, most)
        return few, _MANY if most > _MANY else few

    @property
    def size(self) -> int:
        """The most paths that a search can find."""
        return self._sizes[1]

    def find(self, data: Soundings, rival: Rival, learns_noise: bool) -> Finding:
        """Gradients reach the data.

        If it `learns_noise`, the data's is only an upper bound.
        """
        (few, many), process = self._sizes, self.process

        def pursue(search: Pursuit, data: Soundings, steps: int) -> tuple[Pursuit, Finding]:
            fixed = Soundings(*map(xp.stop_gradient, data))
            search = xp.map_nest(xp.stop_gradient, search.run(process, fixed, steps))
            level, noise = search.level(data.sounded), data.noise
            noise = xp.minimum(noise, level) if learns_noise else noise
            white = xp.stop_gradient(white_variance(level, noise, search.freedom))
            paths = search.paths._replace(white=white, noise=noise)
            posterior = PathPosterior(process, paths, data.z, data.sounded)
            summary = posterior.mean, posterior.variance(), posterior.solution.log_likelihood()
            energy = posterior.solution.energy()
            energy = xp.pad(energy, [[0, 0], [0, many - energy.shape[1]]])
            return search, Finding(paths.padded(many), energy, *summary)

        floor = data._replace(noise=xp.zeros_like(data.noise)) if learns_noise else data
        start = Pursuit.start(process, Soundings(*map(xp.stop_gradient, floor)), few)
        search, found = pursue(start, data, few + _SPARE_STEPS)
        if many == few:
            return found

        def go_on(lanes: tuple[Pursuit, Soundings]) -> Finding:
            search, data = lanes
            unguided = data._replace(guess_variance=data.guess_variance + np.inf)
            wider = search._replace(paths=search.paths.padded(many))
            return pursue(wider, unguided, many - few + _SPARE_STEPS)[1]

        count = found.paths.number()
        unfinished = xp.equal(count, few) | (count > 1) & (2 * found.paths.white > data.noise)
        score = Judge(self.num_observations).paths(found.log_likelihood, count)
        hopeful = (score > rival.score - _LONGEST_LAG) | (rival.error > _POOR_RIVAL * data.noise)
        return where_needed(unfinished & hopeful, go_on, (search, data), found)
