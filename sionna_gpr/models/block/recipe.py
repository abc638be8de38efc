"""The default estimator of one block: the paper's kernel, averaged with two other models.

1. Fit the separable kernel (`averaged_kernel.py`).
2. Pursue single paths (`paths/`), twice. One pursuit is guided by the kernel's prediction of the
   silent antennas, which keeps it away from aliases. The other is not, in case that is wrong.
3. Take the channel for white scattering (`white.py`), in case the geometry explains nothing.
4. Average those *candidates*, by their evidence (`evidence.py`).

The candidates are always in the order: kernel, white, then each pursuit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...gp.data import Pilots
from ...gp.mixture import Mixture, Weights
from ...gp.presence import noise_log_likelihood, presence
from ...numerics import (
    Scale,
    Tensor,
    abs2,
    in_chunks,
    in_precision,
    rearrange,
    repeat,
    repeated_to,
    xp,
)
from ...numerics.scaling import mean_per_problem
from .averaged_kernel import AveragedKernel
from .evidence import Evidence
from .interface import BlockFit
from .kernel_model import Hypotheses
from .paths.atoms import PathProcess, Paths
from .paths.path_posterior import path_posterior
from .paths.pursuit import PursuitData
from .paths.stages import Finding, KernelResult, Stages
from .view import View
from .white import WHITE_FLOOR, white_posterior, white_variance

# The factor on the variance between candidates. Tuned on the design links, for an error ratio of 1.
_INFLATION = 1.3
MOST_ATOMS = 64  # about as many as the longest pursuit has; each is as large as a channel


class Candidates(NamedTuple):
    """The candidates of ``B`` blocks at unit power, before they are averaged."""

    means: Tensor  # [B, candidates, num_rx_ant, num_tx_ant]
    variances: Tensor
    log_likelihoods: Tensor  # [B, candidates], of the columns in the pilots' view
    log_jacobian: Tensor  # [B], which takes those to the pilots themselves
    dof: Tensor  # [B], of the kernel
    white_power: Tensor  # [B], if all is white; `Paths.white` is what the paths leave
    noise: Tensor  # [B]
    found: Finding  # [B, pursuits, ...]

    def probabilities(self, evidence: Evidence) -> Tensor:
        num_paths, variances = self.found.paths.number(), xp.mean(self.variances, axis=[2, 3])
        return evidence.probabilities(self.log_likelihoods, self.dof, num_paths, variances)


class Members(NamedTuple):
    """What the three models have learned from ``B`` blocks, at unit power."""

    probability: Tensor  # [B, candidates]
    kernel: BlockFit[Hypotheses]
    white_power: Tensor  # [B], if all is white; `Paths.white` is what the paths leave
    paths: Paths  # [B, pursuits, ...]
    path_energy: Tensor  # [B, pursuits, paths], each path's power in this block


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The default `Model`."""

    kernel: AveragedKernel
    process: PathProcess

    @property
    def num_variables(self) -> int:
        return self.kernel.num_variables

    def fit(self, pilots: Pilots) -> BlockFit[Members]:
        kernel = self.kernel.fit(pilots)  # step 1, which can take larger chunks than the others
        entries = MOST_ATOMS * len(self.process.rx_mask) * math.prod(self.kernel.sounding.shape)
        return in_chunks(self._average, (pilots, kernel), entries)

    def candidates(self, pilots: Pilots, kernel: BlockFit[Hypotheses]) -> Candidates:
        """Steps 2 and 3: the posterior of every candidate."""
        scale, size = Scale(kernel.power), math.prod(pilots.z.shape[1:])
        z, mean, variance = map(scale.shrink, (pilots.z, kernel.mean, kernel.variance))
        noise = kernel.noise if pilots.noise is None else scale.shrink(pilots.noise)
        view = self._view(z, pilots.active)
        log_jacobian = view.log_jacobian(z, noise)
        log_likelihood = scale.shrink_log_likelihood(kernel.log_likelihood, z) - log_jacobian
        dof = kernel.dof
        if view.sensing.is_identity:
            # The same, as the posterior variance at the pilots over the noise. In this form it
            # also counts the disagreement of the kernel's starts.
            dof = xp.sum(variance * view.sounded[:, None], axis=[1, 2]) / (noise + WHITE_FLOOR)
        dof = xp.minimum(dof, size)

        stages = Stages(self.process, size, learns_noise=pilots.noise is None)
        score = Evidence(size).separable_score(log_likelihood, dof)
        all_sound = z.shape[2] == mean.shape[2]
        found = _guided_and_unguided(stages, view, noise, mean, variance, score, all_sound)
        if pilots.noise is None:
            noise = xp.min(found.paths.noise, axis=1)

        white_power = xp.stop_gradient(white_variance(mean_per_problem(abs2(z)), noise, size))
        white = white_posterior(white_power, noise, view)

        def joined(of_kernel: Tensor, of_white: Tensor, of_paths: Tensor) -> Tensor:
            return xp.concat([of_kernel[:, None], of_white[:, None], of_paths], axis=1)

        return Candidates(
            means=joined(mean, white.mean, found.mean),
            variances=joined(variance, white.variance(), found.variance),
            log_likelihoods=joined(log_likelihood, white.log_likelihood, found.log_likelihood),
            log_jacobian=log_jacobian,
            dof=dof,
            white_power=white_power,
            noise=noise,
            found=found,
        )

    def _average(self, inputs: tuple[Pilots, BlockFit]) -> BlockFit[Members]:
        """Step 4."""
        pilots, kernel = inputs
        scale, each = Scale(kernel.power), self.candidates(pilots, kernel)
        probability = each.probabilities(Evidence(size := math.prod(pilots.z.shape[1:])))
        likeliest = xp.take_each(each.log_likelihoods, xp.argmax(probability, axis=1))
        of_noise = noise_log_likelihood(scale.shrink(pilots.z), each.noise) - each.log_jacobian
        present = presence(xp.sum(probability * each.log_likelihoods, axis=1) - of_noise, size)
        weights = Weights(probability, _INFLATION)
        mean, variance = weights.moments(each.means, each.variances, present)
        paths, energy = each.found.paths, each.found.energy
        members = Members(probability, kernel, each.white_power, paths, energy)
        return kernel._replace(
            mean=scale.restore(mean),
            variance=scale.restore(variance),
            log_likelihood=scale.restore_log_likelihood(likeliest + each.log_jacobian, pilots.z),
            noise=each.noise,
            learned=members,
        )

    def _view(self, z: Tensor, active: Tensor) -> View:
        return View.of(z, active, self.kernel.sounding.beams, self.kernel.sounding.tx.num_ant)

    def posterior(self, fit: BlockFit[Members], pilots: Pilots) -> Mixture:
        members, scale = fit.learned, Scale(fit.power)
        z, mean, noise = in_precision((pilots.z, fit.mean, fit.noise), xp.float64)
        white_power, paths = in_precision((members.white_power, members.paths), xp.float64)
        view = self._view(scale.shrink(z), pilots.active)
        pursuits = [Paths(*(x[:, k] for x in paths)) for k in range(paths.power.shape[1])]
        hypotheses: list[partial] = [
            partial(self.kernel.posterior, members.kernel, pilots),
            partial(white_posterior, white_power, noise, view),
            *(partial(path_posterior, self.process, x, view) for x in pursuits),
        ]
        return Mixture(hypotheses, Weights(members.probability, _INFLATION), scale.shrink(mean))

    def hyperparameters(self, fit: BlockFit[Members]) -> dict[str, Tensor]:
        """The kernel's hyperparameters, each model's probability, and the best pursuit's paths."""
        members, scale = fit.learned, Scale(fit.power)
        named = self.kernel.hyperparameters(members.kernel)
        separable, white, pursuits = xp.split(members.probability, [1, 1, -1], axis=1)
        best = xp.argmax(pursuits, axis=1)[:, None]
        paths = Paths(*(xp.take_each(x, best) for x in members.paths))
        energy = xp.take_each(members.path_energy, best)
        # A spread is relative to the prior power, and the power that is reported is the energy.
        spread = paths.spread * xp.divide_no_nan(paths.power, energy)[..., None]
        return named | {
            "no": xp.minimum(named["no"], scale.restore(fit.noise)[:, None]),
            "separable_probability": separable,
            "white_probability": white,
            "path_probability": xp.sum(pursuits, axis=1, keepdims=True),
            "path_power": scale.restore(energy),
            "white_power": scale.restore(paths.white),
            **{f"path_{name}": x for name, x in self.process.describe(paths.mu, spread).items()},
        }


def _guided_and_unguided(
    stages: Stages,
    view: View,
    noise: Tensor,
    mean: Tensor,
    variance: Tensor,
    score: Tensor,
    all_sound: bool,
) -> Finding:
    """Step 2, given the kernel's `mean`, `variance` and `score`. It gives ``[B, pursuits, ...]``.

    The kernel's mean fills the silent columns, as pseudo-observations. The second pursuit gives
    them an infinite variance. If all antennas sound, the two would be alike, so there is only one.
    """
    filled = xp.where(view.sounded[:, None] > 0, view.z, view.sensing.apply(xp.stop_gradient(mean)))
    guided = view.in_columns(xp.mean(variance, axis=1))
    pseudo_variances = [guided] if all_sound else [guided, guided + np.inf]
    pursuits = len(pseudo_variances)
    sensing = xp.map_nest(partial(repeated_to, pursuits * xp.shape(noise)[0]), view.sensing)
    filled, sounded, noise_gain = repeat(pursuits, filled, view.sounded, view.noise_gain)
    view = View(filled, sounded, noise_gain, sensing)
    noise, *of_kernel = repeat(pursuits, noise, score, mean_per_problem(variance))
    data = PursuitData(view, noise, xp.concat(pseudo_variances, axis=0))
    found = stages.find(data, KernelResult(*of_kernel))
    return rearrange(found, "(pursuit block) ... -> block pursuit ...", pursuit=pursuits)
