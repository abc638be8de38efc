"""How far to pursue the paths of a block.

Time grows with the cube of the number of paths, so a search runs in up to three stages. Each has
room for more paths, and runs only where they are needed. A batch element is one search of one
block, and scores are those of `Evidence`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....numerics import Tensor, scaled, where_needed, xp
from ..evidence import Evidence
from ..white import white_variance
from .atoms import PathProcess, Paths
from .path_posterior import path_posterior
from .pursuit import Pursuit, SearchData, pursue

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
        return cls(paths, paths.power, mean=h, variance=xp.real(h), log_likelihood=paths.white)


@dataclass(frozen=True)
class PathSearch:
    """Runs the stages, for blocks of `num_observations` pilots.

    If it `learns_noise`, the noise variance in its data is only an upper bound.
    """

    process: PathProcess
    num_observations: int
    learns_noise: bool

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """The most paths in each stage. The last two are equal if there is no third stage."""
        most = max(self.num_observations // _OBSERVATIONS_PER_PATH, 1)
        few = min(_FEW, most)
        return min(_FIRST, few), few, _MANY if most > _MANY else few

    def find(self, data: SearchData, kernel: KernelResult) -> Finding:
        """Search for paths, and give their posterior, through which gradients reach the data."""
        first, few, many = self._sizes
        # A search that learns the noise counts all of the disturbance as white scattering.
        noise = xp.zeros_like(data.noise) if self.learns_noise else data.noise
        search = Pursuit.start(self.process, data.view, noise, first)
        search = pursue(self.process, search, data, range(first), few + _SPARE_STEPS)

        paths = search.paths
        ended = (paths.number() < first) & (paths.white < _NEGLIGIBLE_WHITE * paths.noise)
        ended = ended & (self.num_observations >= FEWEST_FOR_SHORTCUTS)
        blank = Finding.blank(search, many, len(self.process.rx.positions))
        found = where_needed(ended, self._finding, (search, data), otherwise=blank)
        ended = ended & (self._score(found) < kernel.score + _SHORTEST_LEAD)
        as_ended = search.widened(few), found
        search, found = where_needed(~ended, self._second_stage, (search, data), as_ended)
        if many == few:
            return found

        count = found.paths.number()
        full, much_unexplained = xp.equal(count, few), 2 * found.paths.white > data.noise
        needs_more = full | ((count > 1) & much_unexplained)
        within_reach = self._score(found) > kernel.score - _LARGEST_DEFICIT
        may_win = within_reach | (kernel.error > _POOR_KERNEL * data.noise)
        return where_needed(needs_more & may_win, self._third_stage, (search, data), found)

    def _second_stage(self, inputs: tuple[Pursuit, SearchData]) -> tuple[Pursuit, Finding]:
        """The rest of the search that the first stage began."""
        (search, data), (first, few, _) = inputs, self._sizes
        total = few + _SPARE_STEPS
        search = pursue(self.process, search.widened(few), data, range(first, total), total)
        return search, self._finding((search, data))

    def _third_stage(self, inputs: tuple[Pursuit, SearchData]) -> Finding:
        """A further search, without pseudo-observations."""
        (search, data), (_, few, many) = inputs, self._sizes
        unguided = data._replace(pseudo_variance=data.pseudo_variance + np.inf)
        total = many - few + _SPARE_STEPS
        search = pursue(self.process, search.widened(many), unguided, range(total), total)
        return self._finding((search, data))

    def _score(self, found: Finding) -> Tensor:
        evidence = Evidence(self.num_observations)
        return evidence.paths_score(found.log_likelihood, found.paths.number())

    def _finding(self, inputs: tuple[Pursuit, SearchData]) -> Finding:
        """Split the residual's variance into noise and white scattering, and solve once more."""
        (search, data), size = inputs, self._sizes[2]
        disturbance = search.energy(data.column_weights(search.paths)) / search.dof
        noise = xp.minimum(data.noise, disturbance) if self.learns_noise else data.noise
        white = xp.stop_gradient(white_variance(disturbance, noise, search.dof))
        # A wave that was found to be plane gets no spread in its curvature.
        plane = xp.equal(search.paths.mu, 0) & xp.asarray(self.process.is_curvature)
        spread = xp.where(plane, 0, search.paths.spread)
        paths = search.paths._replace(white=white, noise=noise, spread=spread)
        sounded_only = data.view._replace(z=scaled(data.view.z, data.view.sounded[:, None]))
        posterior = path_posterior(self.process, paths, sounded_only)
        energy = posterior.solution.energy(self.process.atoms_per_path)
        return Finding(
            paths=paths.padded(size),
            energy=xp.pad(energy, [[0, 0], [0, size - energy.shape[1]]]),
            mean=posterior.mean,
            variance=posterior.variance(),
            log_likelihood=posterior.solution.log_likelihood(),
        )
