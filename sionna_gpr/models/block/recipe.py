"""The default model of one block: the separable kernel, paths and white scattering, averaged.

The separable kernel is fitted first. Paths are then pursued twice: guided by its prediction of
the silent antennas, which keeps a search away from aliases, and unguided, in case that
prediction is wrong. Hypotheses are in the order: separable, white, then each search.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...gp.beams import View, times
from ...gp.mixture import Hypothesis, Mixture, Weights
from ...numerics import DType, Tensor, xp
from ...numerics.batching import repeat
from ...numerics.linalg import abs2, in_precision
from ...numerics.scaling import Scale, mean_per_problem
from .averaged_kernel import BlockFit, BlockRegression
from .evidence import Evidence
from .paths.atoms import PathProcess, Paths
from .paths.path_posterior import PathPosterior
from .paths.pursuit import Soundings, white_variance
from .paths.stages import Finding, KernelResult, PathSearch
from .white import WhitePosterior

_CHUNK_ENTRIES = 16384  # of the channel matrices that are worked on together; tuned for time
# The factor on the variance between hypotheses. Tuned on the design links, for an error ratio of 1.
_INFLATION = 1.3


class EnsembleFit(NamedTuple):
    """Results for ``B`` blocks, each with ``K`` hypotheses, ``S`` of them with paths."""

    mean: Tensor  # [B, num_rx_ant, num_tx_ant]
    variance: Tensor  # [B, num_rx_ant, num_tx_ant]
    log_likelihood: Tensor  # [B, 1], under the likeliest hypothesis
    probability: Tensor  # [B, K]
    white: Tensor  # [B], the white hypothesis's power; this and the rest are at unit power
    noise: Tensor  # [B]
    paths: Paths  # [B, S, ...]
    energy: Tensor  # [B, S, num_paths], each path's power in this block
    separable: BlockFit

    @property
    def power(self) -> Tensor:
        return self.separable.power

    def expected_log_likelihood(self) -> Tensor:
        return self.separable.expected_log_likelihood()

    def noise_variance(self) -> Tensor:
        return self.noise


class Candidates(NamedTuple):
    """The ``K`` hypotheses of ``B`` blocks, before they are averaged."""

    means: Tensor  # [B, K, num_rx_ant, num_tx_ant]
    variances: Tensor
    log_likelihoods: Tensor  # [B, K]
    jacobian: Tensor  # [B], added to those, it gives the log likelihoods of the pilots
    dof: Tensor  # [B], of the separable kernel's posterior
    white: Tensor  # [B], the white hypothesis's power
    noise: Tensor  # [B]
    found: Finding  # [B, S, ...]

    def probabilities(self, evidence: Evidence) -> Tensor:
        return evidence.probabilities(
            self.log_likelihoods,
            dof=self.dof,
            num_paths=self.found.paths.number(),
            variances=xp.mean(self.variances, axis=[2, 3]),
        )


@dataclass(frozen=True, eq=False)
class EnsembleRegression:
    """Averages the `separable` regression with paths and white scattering, and has its methods."""

    separable: BlockRegression
    process: PathProcess

    @property
    def num_variables(self) -> int:
        return self.separable.num_variables

    def subset(self, active: Tensor) -> EnsembleRegression:
        return replace(self, separable=self.separable.subset(active))

    def dtypes(self, complex_dtype: DType) -> EnsembleFit:
        real = xp.real_dtype(complex_dtype)
        paths = Paths(*[real] * len(Paths._fields))
        separable = self.separable.dtypes(complex_dtype)
        return EnsembleFit._make([complex_dtype, *[real] * 5, paths, real, separable])

    def fit(self, z: Tensor, noise: Tensor | None) -> EnsembleFit:
        separable = self.separable.fit(z, noise)
        groups, size = len(self.process.rx_mask), math.prod(separable.mean.shape[1:])
        chunk = int(np.clip(_CHUNK_ENTRIES // (groups * size), 1, 256))

        def of_chunk(z: Tensor, *rest: Tensor) -> tuple:
            count = len(separable)
            return self._fit(z, BlockFit(*rest[:count]), *rest[count:])[:-1]

        inputs = [z, *separable] + ([] if noise is None else [noise])
        fields = xp.map_chunks(of_chunk, inputs, self.dtypes(z.dtype)[:-1], chunk)
        return EnsembleFit._make([*fields, separable])

    def _in_view(self, z: Tensor) -> tuple[PathProcess, Tensor, Tensor]:
        """The path process in the pilots' `View`, and `z` in that view with zeros where silent.

        The third result is 1 for each sounded column, and 0 for the others.
        """
        num_tx_ant = len(self.process.tx.positions)
        view, whole, sounded = View.of(self.separable.beams, self.separable.active, z, num_tx_ant)
        return self.process.through(view), whole, sounded

    def candidates(self, z: Tensor, separable: BlockFit, noise: Tensor | None = None) -> Candidates:
        """Every hypothesis's posterior, at unit power."""
        scale, size, learns_noise = Scale(separable.power), math.prod(z.shape[1:]), noise is None
        z, kernel_mean, kernel_variance = map(scale.shrink, (z, separable.mean, separable.variance))
        noise = separable.noise_variance() if noise is None else scale.shrink(noise)
        process, whole, sounded = self._in_view(z)
        view = process.view
        # Paths and white scattering have likelihoods of the whole matrices, and so must the kernel.
        jacobian = view.log_jacobian(z, whole, sounded, noise)
        log_likelihood = (
            scale.shrink_log_likelihood(separable.log_likelihood[:, 0], size) - jacobian
        )
        dof = separable.dof
        if view.of_antennas:
            # The hat matrix's trace is the posterior variance at the pilots over the noise. In this
            # form it also counts the disagreement of the kernel's starts.
            dof = xp.sum(kernel_variance * sounded[:, None], axis=[1, 2]) / (noise + 1e-7)
        dof = xp.minimum(dof, size)

        # The first search takes the kernel's prediction of silent columns as pseudo-observations.
        # The second gives them an infinite variance. Without silent columns, one search is enough.
        searches = 1 if z.shape[-1] == whole.shape[-1] else 2
        guided = times(xp.mean(kernel_variance, axis=1), None if view.tx is None else abs2(view.tx))
        filled = xp.where(sounded[:, None] > 0, whole, view.measure(xp.stop_gradient(kernel_mean)))
        pseudo_variance = xp.concat([guided, guided + np.inf][:searches], axis=0)
        data = Soundings._make([*repeat(searches, filled, noise, sounded), pseudo_variance])
        score = Evidence(size).separable_score(log_likelihood, dof)
        kernel = KernelResult(*repeat(searches, score, mean_per_problem(kernel_variance)))
        found = PathSearch(process, size).find(data, kernel, learns_noise)
        found = xp.map_nest(partial(_by_block, searches), found)

        noise = xp.min(found.paths.noise, axis=1) if learns_noise else noise
        white_power = xp.stop_gradient(white_variance(mean_per_problem(abs2(z)), noise, size))
        white = WhitePosterior(power=white_power, z=whole, noise=noise, sounded=sounded, view=view)

        def joined(of_kernel: Tensor, of_white: Tensor, of_paths: Tensor) -> Tensor:
            return xp.concat([of_kernel[:, None], of_white[:, None], of_paths], axis=1)

        return Candidates(
            means=joined(kernel_mean, white.mean, found.mean),
            variances=joined(kernel_variance, white.variance(), found.variance),
            log_likelihoods=joined(log_likelihood, white.log_likelihood, found.log_likelihood),
            jacobian=jacobian,
            dof=dof,
            white=white_power,
            noise=noise,
            found=found,
        )

    def _fit(self, z: Tensor, separable: BlockFit, noise: Tensor | None = None) -> EnsembleFit:
        scale, size = Scale(separable.power), math.prod(z.shape[1:])
        each = self.candidates(z, separable, noise)
        probability = each.probabilities(Evidence(size))
        mean, variance = Weights(probability, _INFLATION).moments(each.means, each.variances)
        likeliest = xp.take_each(each.log_likelihoods, xp.argmax(probability, axis=1)[:, None])
        return EnsembleFit(
            mean=scale.restore(mean),
            variance=scale.restore(variance),
            log_likelihood=scale.restore_log_likelihood(likeliest + each.jacobian[:, None], size),
            probability=probability,
            white=each.white,
            noise=each.noise,
            paths=each.found.paths,
            energy=each.found.energy,
            separable=separable,
        )

    def posterior(self, fit: EnsembleFit, z: Tensor) -> Mixture:
        """The whole posterior of `fit`, at unit power."""
        unit, mean = (Scale(fit.power).shrink(in_precision(x, xp.float64)) for x in (z, fit.mean))
        process, whole, sounded = self._in_view(unit)
        white, noise = (xp.astype(x, xp.float64) for x in (fit.white, fit.noise))

        def of_paths(k: int) -> Hypothesis:
            paths = Paths(*(xp.astype(x[:, k], xp.float64) for x in fit.paths))
            return PathPosterior(process, paths, whole, sounded)

        hypotheses: list[Any] = [
            partial(self.separable.posterior, fit.separable, z),
            partial(
                WhitePosterior,
                power=white,
                z=whole,
                noise=noise,
                sounded=sounded,
                view=process.view,
            ),
            *(partial(of_paths, k) for k in range(fit.paths.power.shape[1])),
        ]
        return Mixture(hypotheses, Weights(fit.probability, _INFLATION), mean)

    def hyperparameters(self, fit: EnsembleFit) -> dict[str, Tensor]:
        """The separable kernel's hyperparameters, each model's probability, and the best paths."""
        scale, named = Scale(fit.power), self.separable.hyperparameters(fit.separable)
        separable, white, searches = xp.split(fit.probability, [1, 1, -1], axis=1)
        best = xp.argmax(searches, axis=1)[:, None]
        paths = Paths(*(xp.take_each(x, best) for x in fit.paths))
        energy = xp.take_each(fit.energy, best)
        # A spread is relative to the prior power, and the power that is reported is the energy.
        spread = paths.spread * xp.divide_no_nan(paths.power, energy)[..., None]
        return named | {
            "no": xp.minimum(named["no"], scale.restore(fit.noise)[:, None]),
            "separable_probability": separable,
            "white_probability": white,
            "path_probability": xp.sum(searches, axis=1, keepdims=True),
            "path_power": scale.restore(energy),
            "white_power": scale.restore(paths.white),
            **{f"path_{name}": x for name, x in self.process.describe(paths.mu, spread).items()},
        }


Fit: TypeAlias = BlockFit | EnsembleFit


def _by_block(searches: int, x: Tensor) -> Tensor:
    """``[S * B, ...]`` as ``[B, S, ...]``."""
    return xp.stack(xp.split(x, searches), axis=1)
