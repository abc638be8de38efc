"""How far to pursue the paths of a block.

Time grows with the cube of the number of paths, so a pursuit runs in up to three stages. Each has
room for more paths, and runs only where they are needed. A batch element is one pursuit of one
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
from .pursuit import Pursuit, PursuitData, pursue

# The most paths in each stage. All of these were tuned on the design channels, against time.
_FIRST, _FEW, _MANY = 5, 7, 14
_SPARE_STEPS = 6  # beyond one for each path
# A pursuit ends after the first stage if it has a vacancy, its white power is under this fraction
# of the noise, and its score leads the separable kernel's by less than this. That costs at most
# 0.1 dB.
_NEGLIGIBLE_WHITE, _SHORTEST_LEAD = 0.25, 0.5
# No pursuit is cut short on fewer observations than it was tuned on. On 9 of them, that lost 3 dB.
FEWEST_FOR_SHORTCUTS = 64
# It skips the last stage if its score is this far behind the separable kernel's, unless that
# kernel's error is so many times the noise. Then the paths that are still missing may reverse the
# order.
_LARGEST_DEFICIT, _POOR_KERNEL = 4.0, 1.5
# Nominal: a path takes about three observations, and some must remain to test it against.
_OBSERVATIONS_PER_PATH = 4


class KernelResult(NamedTuple):
    """How well the separable kernel does on the block of each pursuit."""

    score: Tensor
    error: Tensor  # its mean variance


class Finding(NamedTuple):
    """The end of a pursuit, and the posterior there."""

    paths: Paths
    energy: Tensor  # [batch, K], each path's power in this block
    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor

    @classmethod
    def blank(cls, pursuit: Pursuit, size: int, num_rx_ant: int) -> Finding:
        """A placeholder with the shapes of a finding of `size` paths. Its values mean nothing."""
        paths, h = pursuit.paths.padded(size), xp.tile(pursuit.residual[:, :1], [1, num_rx_ant, 1])
        return cls(paths, paths.power, mean=h, variance=xp.real(h), log_likelihood=paths.white)


@dataclass(frozen=True)
class Stages:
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

    def find(self, data: PursuitData, kernel: KernelResult) -> Finding:
        """Pursue paths, and give their posterior, through which gradients reach the data."""
        first, few, many = self._sizes
        # A pursuit that learns the noise counts all of the disturbance as white scattering.
        noise = xp.zeros_like(data.noise) if self.learns_noise else data.noise
        pursuit = Pursuit.start(self.process, data.view, noise, first)
        pursuit = pursue(self.process, pursuit, data, range(first), few + _SPARE_STEPS)

        paths = pursuit.paths
        ended = (paths.number() < first) & (paths.white < _NEGLIGIBLE_WHITE * paths.noise)
        ended = ended & (self.num_observations >= FEWEST_FOR_SHORTCUTS)
        blank = Finding.blank(pursuit, many, len(self.process.rx.positions))
        found = where_needed(ended, self._finding, (pursuit, data), otherwise=blank)
        ended = ended & (self._score(found) < kernel.score + _SHORTEST_LEAD)
        as_ended = pursuit.widened(few), found
        pursuit, found = where_needed(~ended, self._second_stage, (pursuit, data), as_ended)
        if many == few:
            return found

        count = found.paths.number()
        full, much_unexplained = xp.equal(count, few), 2 * found.paths.white > data.noise
        needs_more = full | ((count > 1) & much_unexplained)
        within_reach = self._score(found) > kernel.score - _LARGEST_DEFICIT
        may_win = within_reach | (kernel.error > _POOR_KERNEL * data.noise)
        return where_needed(needs_more & may_win, self._third_stage, (pursuit, data), found)

    def _second_stage(self, inputs: tuple[Pursuit, PursuitData]) -> tuple[Pursuit, Finding]:
        """The rest of the pursuit that the first stage began."""
        (pursuit, data), (first, few, _) = inputs, self._sizes
        total = few + _SPARE_STEPS
        pursuit = pursue(self.process, pursuit.widened(few), data, range(first, total), total)
        return pursuit, self._finding((pursuit, data))

    def _third_stage(self, inputs: tuple[Pursuit, PursuitData]) -> Finding:
        """A further pursuit, without pseudo-observations."""
        (pursuit, data), (_, few, many) = inputs, self._sizes
        unguided = data._replace(pseudo_variance=data.pseudo_variance + np.inf)
        total = many - few + _SPARE_STEPS
        pursuit = pursue(self.process, pursuit.widened(many), unguided, range(total), total)
        return self._finding((pursuit, data))

    def _score(self, found: Finding) -> Tensor:
        evidence = Evidence(self.num_observations)
        return evidence.paths_score(found.log_likelihood, found.paths.number())

    def _finding(self, inputs: tuple[Pursuit, PursuitData]) -> Finding:
        """Split the residual's variance into noise and white scattering, and solve once more."""
        (pursuit, data), size = inputs, self._sizes[2]
        disturbance = pursuit.energy(data.column_weights(pursuit.paths)) / pursuit.dof
        noise = xp.minimum(data.noise, disturbance) if self.learns_noise else data.noise
        white = xp.stop_gradient(white_variance(disturbance, noise, pursuit.dof))
        # A wave that was found to be plane gets no spread in its curvature.
        plane = xp.equal(pursuit.paths.mu, 0) & xp.asarray(self.process.is_curvature)
        spread = xp.where(plane, 0, pursuit.paths.spread)
        paths = pursuit.paths._replace(white=white, noise=noise, spread=spread)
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
