"""How far to pursue the paths of a block.

Time grows with the cube of the number of paths, so a search runs in up to three stages. Each has
room for more paths, and runs only where they are needed. A batch element is one search of one
block, and scores are those of `Evidence`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....numerics import Tensor, xp
from ....numerics.batching import where_needed
from ..evidence import Evidence
from .atoms import PathProcess, Paths
from .path_posterior import PathPosterior
from .pursuit import Pursuit, Soundings, white_variance

# The most paths in each stage. All of these were tuned on the design channels, against time.
_FIRST, _FEW, _MANY = 5, 7, 14
_SPARE_STEPS = 6  # beyond one for each path
# A search ends after the first stage if it has a vacancy, its white power is under this fraction of
# the noise, and its score leads the separable kernel's by less than this. That costs at most
# 0.1 dB.
_NEGLIGIBLE_WHITE, _SHORTEST_LEAD = 0.25, 0.5
# No search is cut short on fewer observations than it was tuned on. On 9 of them, that lost 3 dB.
FEWEST_FOR_SHORTCUTS = 64
# It skips the last stage if its score is this far behind the separable kernel's, unless that
# kernel's error is so many times the noise. Then the paths that are still missing may reverse the
# order.
_LARGEST_DEFICIT, _POOR_KERNEL = 4.0, 1.5
# Nominal: a path takes about three observations, and some must remain to test it against.
_OBSERVATIONS_PER_PATH = 4


class KernelResult(NamedTuple):
    """How well the separable kernel does on the block of each search."""

    score: Tensor
    error: Tensor  # its mean variance


class Finding(NamedTuple):
    """The end of a search, and the posterior there."""

    paths: Paths
    energy: Tensor  # [batch, K], each path's power in this block
    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor

    @classmethod
    def blank(cls, search: Pursuit, size: int, num_rx_ant: int) -> Finding:
        """A placeholder with the shapes of a finding of `size` paths. Its values mean nothing."""
        paths, h = search.paths.padded(size), xp.tile(search.residual[:, :1], [1, num_rx_ant, 1])
        return cls(
            paths=paths, energy=paths.power, mean=h, variance=xp.real(h), log_likelihood=paths.white
        )


@dataclass(frozen=True)
class PathSearch:
    """Runs the stages, for blocks of `num_observations` pilots."""

    process: PathProcess
    num_observations: int

    @property
    def _sizes(self) -> tuple[int, int]:
        """The most paths in the second and third stage. They are equal if there is no third."""
        most = max(self.num_observations // _OBSERVATIONS_PER_PATH, 1)
        few = min(_FEW, most)
        return few, _MANY if most > _MANY else few

    def find(self, data: Soundings, kernel: KernelResult, learns_noise: bool) -> Finding:
        """Search for paths, and give their posterior. Gradients reach the data through the latter.

        If it `learns_noise`, then ``data.noise`` is only an upper bound on the noise variance.
        """
        (few, many), process = self._sizes, self.process
        first, total = min(_FIRST, few), few + _SPARE_STEPS

        def posterior(inputs: tuple[Pursuit, Soundings]) -> Finding:
            return self._posterior(*inputs, learns_noise)

        def second_stage(inputs: tuple[Pursuit, Soundings]) -> tuple[Pursuit, Finding]:
            search, data = inputs
            search = search.widened(few).run(process, data, range(first, total), total)
            return search, posterior((search, data))

        def third_stage(inputs: tuple[Pursuit, Soundings]) -> Finding:
            (search, data), steps = inputs, many - few + _SPARE_STEPS
            unguided = data._replace(pseudo_variance=data.pseudo_variance + np.inf)
            search = search.widened(many).run(process, unguided, range(steps), steps)
            return posterior((search, data))

        # A search that learns the noise counts all of the disturbance as white scattering.
        initial = data._replace(noise=xp.zeros_like(data.noise)) if learns_noise else data
        search = Pursuit.start(process, initial, first).run(process, data, range(first), total)
        paths = search.paths
        ended = (paths.number() < first) & (paths.white < _NEGLIGIBLE_WHITE * paths.noise)
        ended = ended & (self.num_observations >= FEWEST_FOR_SHORTCUTS)
        blank = Finding.blank(search, many, len(process.rx.positions))
        found = where_needed(ended, posterior, (search, data), otherwise=blank)
        ended = ended & (self._score(found) < kernel.score + _SHORTEST_LEAD)

        search, found = where_needed(
            ~ended, second_stage, (search, data), otherwise=(search.widened(few), found)
        )
        if many == few:
            return found

        count = found.paths.number()
        full, much_unexplained = xp.equal(count, few), 2 * found.paths.white > data.noise
        needs_more = full | ((count > 1) & much_unexplained)
        within_reach = self._score(found) > kernel.score - _LARGEST_DEFICIT
        may_win = within_reach | (kernel.error > _POOR_KERNEL * data.noise)
        return where_needed(needs_more & may_win, third_stage, (search, data), otherwise=found)

    def _score(self, found: Finding) -> Tensor:
        evidence = Evidence(self.num_observations)
        return evidence.paths_score(found.log_likelihood, found.paths.number())

    def _posterior(self, search: Pursuit, data: Soundings, learns_noise: bool) -> Finding:
        """Split the residual's variance into noise and white scattering, and solve once more."""
        disturbance, size = search.disturbance(self.process, data), self._sizes[1]
        noise = xp.minimum(data.noise, disturbance) if learns_noise else data.noise
        white = xp.stop_gradient(white_variance(disturbance, noise, search.dof))
        # A wave that was found to be plane gets no spread in its curvature.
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
