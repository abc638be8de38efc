"""The default model of one block: the separable kernel, paths and white scattering, averaged.

The separable kernel is fitted first. Paths are then pursued twice: guided by its prediction of
the silent antennas, which keeps a search away from aliases, and on their own, in case that
prediction is wrong. Hypotheses are in the order: separable, white, then each search.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..gp.processes.path_posterior import PathPosterior
from ..gp.processes.paths import PathProcess, Paths
from ..gp.processes.pursuit import Soundings, white_variance
from ..gp.processes.white import WhitePosterior
from ..numerics import DType, Tensor, xp
from ..numerics.batching import repeat
from ..numerics.linalg import abs2, as_complex, in_precision
from ..numerics.scaling import Scale, mean_per_problem
from .block import BlockFit, BlockRegression
from .evidence import Judge, probabilities
from .mixture import Hypothesis, Mixture, Weights
from .path_search import PathSearch, Rival

_CHUNK_ENTRIES = 16384  # of the channel matrices that are worked on together; tuned for time
_STRETCH = 1.3  # of the hypotheses' spread; tuned on the design links, for an error ratio of 1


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

    def benchmark(self) -> Tensor:
        return self.separable.benchmark()

    def level(self) -> Tensor:
        return self.noise


@dataclass(frozen=True, eq=False)
class EnsembleRegression:
    """It has the methods of a `BlockRegression`."""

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

    def _in_place(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """`z` as whole matrices with zeros where silent, and which columns are sounded."""
        num_tx_ant = self.process.tx_mask.shape[1]
        places = xp.one_hot(self.separable.active, num_tx_ant, xp.real_dtype(z.dtype))
        sounded = xp.tile(xp.sum(places, axis=0, keepdims=True), [xp.shape(z)[0], 1])
        return xp.matmul(z, as_complex(places)), sounded

    def _fit(self, z: Tensor, separable: BlockFit, noise: Tensor | None = None) -> EnsembleFit:
        scale, size = Scale(separable.power), math.prod(z.shape[1:])
        judge, learns_noise = Judge(size), noise is None
        z, guess, guess_variance = map(scale.shrink, (z, separable.mean, separable.variance))
        noise = separable.level() if noise is None else scale.shrink(noise)
        power, (whole, sounded) = mean_per_problem(abs2(z)), self._in_place(z)
        own_likelihood = scale.shrink_log_likelihood(separable.log_likelihood[:, 0], size)
        freedom = xp.sum(guess_variance * sounded[:, None], axis=[1, 2]) / (noise + 1e-7)
        own_score = judge.separable(own_likelihood, xp.minimum(freedom, size))

        searches = 1 if z.shape[-1] == whole.shape[-1] else 2
        guided = xp.mean(guess_variance, axis=1)
        filled = xp.where(sounded[:, None] > 0, whole, xp.stop_gradient(guess))
        guesses = xp.concat([guided, guided + np.inf][:searches], axis=0)
        data = Soundings._make([*repeat(searches, filled, noise, sounded), guesses])
        rival = Rival(*repeat(searches, own_score, mean_per_problem(guess_variance)))
        found = PathSearch(self.process, size).find(data, rival, learns_noise)
        found = xp.map_nest(partial(_by_block, searches), found)

        noise = xp.min(found.paths.noise, axis=1) if learns_noise else noise
        white_power = xp.stop_gradient(white_variance(power, noise, size))
        white = WhitePosterior(white_power, whole, noise, sounded)

        def joined(own: Tensor, of_white: Tensor, of_paths: Tensor) -> Tensor:
            return xp.concat([own[:, None], of_white[:, None], of_paths], axis=1)

        variances = joined(guess_variance, white.variance(), found.variance)
        counts = found.paths.number()
        path_score = judge.paths(found.log_likelihood, counts) - np.log(searches)
        scores = joined(own_score, judge.white(white.log_likelihood), path_score)
        probability = probabilities(scores, variances, counts)
        mean, variance = Weights(probability, _STRETCH).moments(
            joined(guess, white.mean, found.mean), variances
        )
        likelihoods = joined(own_likelihood, white.log_likelihood, found.log_likelihood)
        likeliest = xp.take_each(likelihoods, xp.argmax(probability, axis=1)[:, None])
        return EnsembleFit(
            scale.restore(mean),
            scale.restore(variance),
            scale.restore_log_likelihood(likeliest, size),
            probability,
            white_power,
            noise,
            found.paths,
            found.energy,
            separable,
        )

    def posterior(self, fit: EnsembleFit, z: Tensor) -> Mixture:
        """The whole posterior of `fit`, at unit power."""
        unit, mean = (Scale(fit.power).shrink(in_precision(x, xp.float64)) for x in (z, fit.mean))
        whole, sounded = self._in_place(unit)
        white, noise = (xp.astype(x, xp.float64) for x in (fit.white, fit.noise))

        def of_paths(k: int) -> Hypothesis:
            paths = Paths(*(xp.astype(x[:, k], xp.float64) for x in fit.paths))
            return PathPosterior(self.process, paths, whole, sounded)

        hypotheses: list[Any] = [
            partial(self.separable.posterior, fit.separable, z),
            partial(WhitePosterior, white, whole, noise, sounded),
            *(partial(of_paths, k) for k in range(fit.paths.power.shape[1])),
        ]
        return Mixture(hypotheses, Weights(fit.probability, _STRETCH), mean)

    def hyperparameters(self, fit: EnsembleFit) -> dict[str, Tensor]:
        """The separable kernel's, each model's probability, and the better search's paths."""
        scale, named = Scale(fit.power), self.separable.hyperparameters(fit.separable)
        separable, white, searches = xp.split(fit.probability, [1, 1, -1], axis=1)
        best = xp.argmax(searches, axis=1)[:, None]
        paths = Paths(*(xp.take_each(x, best) for x in fit.paths))
        energy = xp.take_each(fit.energy, best)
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
