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
from .evidence import Evidence

# Time grows with the cube of the paths, so a search has places for only a few at first, and gets
# more if it needs them. All were tuned on the design channels, against time.
_FIRST, _FEW, _MANY = 5, 7, 14
_SPARE_STEPS = 6  # beyond one for each path
# It ends early if a place is still vacant, it leaves under this share of the noise unexplained, and
# its score is no further ahead of the separable kernel's than this. That costs at most 0.1 dB.
_EXPLAINED, _SHORTEST_LEAD = 0.25, 0.5
# No search is cut short on fewer observations than it was tuned on. On 9 of them, that lost 3 dB.
FEWEST_FOR_SHORTCUTS = 64
# A search gives up if its score is this far behind the separable kernel's, unless that kernel's
# error is so many times the noise. Then the paths that are still missing may turn the score.
_LONGEST_LAG, _POOR_KERNEL = 4.0, 1.5
# Nominal: a path takes about three observations, and some must be left to judge it by.
_OBSERVATIONS_PER_PATH = 4


class KernelResult(NamedTuple):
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

    @classmethod
    def blank(cls, search: Pursuit, size: int, num_rx_ant: int) -> Finding:
        """One of the right shapes, with places for `size` paths."""
        paths, h = search.paths.padded(size), xp.tile(search.residual[:, :1], [1, num_rx_ant, 1])
        return cls(
            paths=paths, energy=paths.power, mean=h, variance=xp.real(h), log_likelihood=paths.white
        )


@dataclass(frozen=True)
class PathSearch:
    process: PathProcess
    num_observations: int

    @property
    def _sizes(self) -> tuple[int, int]:
        most = max(self.num_observations // _OBSERVATIONS_PER_PATH, 1)
        few = min(_FEW, most)
        return few, _MANY if most > _MANY else few

    def find(self, data: Soundings, kernel: KernelResult, learns_noise: bool) -> Finding:
        """Gradients reach the data.

        If it `learns_noise`, the data's is only an upper bound.
        """
        (few, many), process = self._sizes, self.process
        first, total = min(_FIRST, few), few + _SPARE_STEPS

        def posterior(lanes: tuple[Pursuit, Soundings]) -> Finding:
            return self._posterior(*lanes, learns_noise)

        def with_few(lanes: tuple[Pursuit, Soundings]) -> tuple[Pursuit, Finding]:
            search, data = lanes
            search = search.widened(few).run(process, data, range(first, total), total)
            return search, posterior((search, data))

        def with_many(lanes: tuple[Pursuit, Soundings]) -> Finding:
            (search, data), steps = lanes, many - few + _SPARE_STEPS
            unguided = data._replace(pseudo_variance=data.pseudo_variance + np.inf)
            return posterior(
                (search.widened(many).run(process, unguided, range(steps), steps), data)
            )

        floor = data._replace(noise=xp.zeros_like(data.noise)) if learns_noise else data
        search = Pursuit.start(process, floor, first).run(process, data, range(first), total)
        paths = search.paths
        ended = (paths.number() < first) & (paths.white < _EXPLAINED * paths.noise)
        ended = ended & (self.num_observations >= FEWEST_FOR_SHORTCUTS)
        blank = Finding.blank(search, many, len(process.rx.positions))
        found = where_needed(ended, posterior, (search, data), blank)
        ended = ended & (self._score(found) < kernel.score + _SHORTEST_LEAD)
        search, found = where_needed(~ended, with_few, (search, data), (search.widened(few), found))
        if many == few:
            return found

        count = found.paths.number()
        unfinished = xp.equal(count, few) | (count > 1) & (2 * found.paths.white > data.noise)
        hopeful = (self._score(found) > kernel.score - _LONGEST_LAG) | (
            kernel.error > _POOR_KERNEL * data.noise
        )
        return where_needed(unfinished & hopeful, with_many, (search, data), found)

    def _score(self, found: Finding) -> Tensor:
        return Evidence(self.num_observations).paths(found.log_likelihood, found.paths.number())

    def _posterior(self, search: Pursuit, data: Soundings, learns_noise: bool) -> Finding:
        level, size = search.level(self.process, data), self._sizes[1]
        noise = xp.minimum(data.noise, level) if learns_noise else data.noise
        white = xp.stop_gradient(white_variance(level, noise, search.freedom))
        plane = xp.equal(search.paths.mu, 0) & xp.asarray(self.process.is_curvature)
        spread = xp.where(plane, 0, search.paths.spread)
        paths = search.paths._replace(white=white, noise=noise, spread=spread)
        posterior = PathPosterior(self.process, paths, data.z, data.sounded)
        energy = posterior.solution.energy(self.process.atoms_per_path)
        return Finding(
            paths=paths.padded(size),
            energy=xp.pad(energy, [[0, 0], [0, size - energy.shape[1]]]),
            mean=posterior.mean,
            variance=posterior.variance(),
            log_likelihood=posterior.solution.log_likelihood(),
        )
