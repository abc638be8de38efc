"""The default model of one block: the separable kernel, paths and white scattering, averaged.

The separable kernel is fitted first. Paths are then pursued twice: guided by its prediction of
the silent antennas, which keeps a search away from aliases, and on their own, in case that
prediction is wrong. Hypotheses are in the order: separable, white, then each search.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf

from ..gp.processes.path_posterior import PathPosterior
from ..gp.processes.paths import PathProcess, Paths
from ..gp.processes.pursuit import Soundings, white_variance
from ..gp.processes.white import WhitePosterior
from ..numerics.batching import map_chunks, repeat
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

    mean: tf.Tensor  # [B, num_rx_ant, num_tx_ant]
    variance: tf.Tensor  # [B, num_rx_ant, num_tx_ant]
    log_likelihood: tf.Tensor  # [B, 1], under the likeliest hypothesis
    probability: tf.Tensor  # [B, K]
    white: tf.Tensor  # [B], the white hypothesis's power; this and the rest are at unit power
    noise: tf.Tensor  # [B]
    paths: Paths  # [B, S, ...]
    energy: tf.Tensor  # [B, S, num_paths], each path's power in this block
    separable: BlockFit

    @property
    def power(self) -> tf.Tensor:
        return self.separable.power

    def benchmark(self) -> tuple[tf.Tensor, int]:
        return self.separable.benchmark()

    def level(self) -> tf.Tensor:
        return self.noise


@dataclass(frozen=True, eq=False)
class EnsembleRegression:
    """It has the methods of a `BlockRegression`."""

    separable: BlockRegression
    process: PathProcess

    def subset(self, active: tf.Tensor) -> EnsembleRegression:
        return replace(self, separable=self.separable.subset(active))

    def dtypes(self, complex_dtype: tf.DType) -> EnsembleFit:
        real = complex_dtype.real_dtype
        paths = Paths(*[real] * len(Paths._fields))
        separable = self.separable.dtypes(complex_dtype)
        return EnsembleFit._make([complex_dtype, *[real] * 5, paths, real, separable])

    def fit(self, z: tf.Tensor, noise: tf.Tensor | None) -> EnsembleFit:
        separable = self.separable.fit(z, noise)
        groups, size = len(self.process.rx_mask), separable.mean.shape[1:].num_elements()
        chunk = int(np.clip(_CHUNK_ENTRIES // (groups * size), 1, 256))

        def of_chunk(z: tf.Tensor, *rest: tf.Tensor) -> tuple:
            count = len(separable)
            return self._fit(z, BlockFit(*rest[:count]), *rest[count:])[:-1]

        inputs = [z, *separable] + ([] if noise is None else [noise])
        fields = map_chunks(of_chunk, inputs, self.dtypes(z.dtype)[:-1], chunk)
        return EnsembleFit._make([*fields, separable])

    def _in_place(self, z: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """`z` as whole matrices with zeros where silent, and which columns are sounded."""
        places = tf.one_hot(
            self.separable.active, self.process.tx_mask.shape[1], dtype=z.dtype.real_dtype
        )
        sounded = tf.tile(tf.reduce_sum(places, axis=0, keepdims=True), [tf.shape(z)[0], 1])
        return z @ as_complex(places), sounded

    def _fit(
        self, z: tf.Tensor, separable: BlockFit, noise: tf.Tensor | None = None
    ) -> EnsembleFit:
        scale, size = Scale(separable.power), z.shape[1:].num_elements()
        judge, learns_noise = Judge(size), noise is None
        z, guess, guess_variance = map(scale.shrink, (z, separable.mean, separable.variance))
        noise = separable.level() if noise is None else scale.shrink(noise)
        power, (whole, sounded) = mean_per_problem(abs2(z)), self._in_place(z)
        own_likelihood = scale.shrink_log_likelihood(separable.log_likelihood[:, 0], size)
        freedom = tf.reduce_sum(guess_variance * sounded[:, None], axis=[1, 2]) / (noise + 1e-7)
        own_score = judge.separable(own_likelihood, tf.minimum(freedom, size))

        searches = 1 if z.shape[-1] == whole.shape[-1] else 2
        guided = tf.reduce_mean(guess_variance, axis=1)
        filled = tf.where(sounded[:, None] > 0, whole, tf.stop_gradient(guess))
        guesses = tf.concat([guided, guided + np.inf][:searches], axis=0)
        data = Soundings._make([*repeat(searches, filled, noise, sounded), guesses])
        rival = Rival(*repeat(searches, own_score, mean_per_problem(guess_variance)))
        found = PathSearch(self.process, size).find(data, rival, learns_noise)
        found = tf.nest.map_structure(partial(_by_block, searches), found)

        noise = tf.reduce_min(found.paths.noise, axis=1) if learns_noise else noise
        white_power = tf.stop_gradient(white_variance(power, noise, size))
        white = WhitePosterior(white_power, whole, noise, sounded)

        def joined(own: tf.Tensor, of_white: tf.Tensor, of_paths: tf.Tensor) -> tf.Tensor:
            return tf.concat([own[:, None], of_white[:, None], of_paths], axis=1)

        variances = joined(guess_variance, white.variance(), found.variance)
        counts = found.paths.number()
        path_score = judge.paths(found.log_likelihood, counts) - np.log(searches)
        scores = joined(own_score, judge.white(white.log_likelihood), path_score)
        probability = probabilities(scores, variances, counts)
        mean, variance = Weights(probability, _STRETCH).moments(
            joined(guess, white.mean, found.mean), variances
        )
        likelihoods = joined(own_likelihood, white.log_likelihood, found.log_likelihood)
        likeliest = tf.gather(likelihoods, tf.argmax(probability, axis=1)[:, None], batch_dims=1)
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

    def posterior(self, fit: EnsembleFit, z: tf.Tensor) -> Mixture:
        """The whole posterior of `fit`, at unit power."""
        unit, mean = (Scale(fit.power).shrink(in_precision(x, tf.float64)) for x in (z, fit.mean))
        whole, sounded = self._in_place(unit)
        white, noise = (tf.cast(x, tf.float64) for x in (fit.white, fit.noise))

        def of_paths(k: int) -> Hypothesis:
            paths = Paths(*(tf.cast(x[:, k], tf.float64) for x in fit.paths))
            return PathPosterior(self.process, paths, whole, sounded)

        hypotheses: list[Any] = [
            partial(self.separable.posterior, fit.separable, z),
            partial(WhitePosterior, white, whole, noise, sounded),
            *(partial(of_paths, k) for k in range(fit.paths.power.shape[1])),
        ]
        return Mixture(hypotheses, Weights(fit.probability, _STRETCH), mean)

    def hyperparameters(self, fit: EnsembleFit) -> dict[str, tf.Tensor]:
        """The separable kernel's, each model's probability, and the better search's paths."""
        scale, named = Scale(fit.power), self.separable.hyperparameters(fit.separable)
        separable, white, searches = tf.split(fit.probability, [1, 1, -1], axis=1)
        best = tf.argmax(searches, axis=1)[:, None]
        paths = Paths(*(tf.gather(x, best, batch_dims=1) for x in fit.paths))
        energy = tf.gather(fit.energy, best, batch_dims=1)
        spread = paths.spread * tf.math.divide_no_nan(paths.power, energy)[..., None]
        return named | {
            "no": tf.minimum(named["no"], scale.restore(fit.noise)[:, None]),
            "separable_probability": separable,
            "white_probability": white,
            "path_probability": tf.reduce_sum(searches, axis=1, keepdims=True),
            "path_power": scale.restore(energy),
            "white_power": scale.restore(paths.white),
            **{f"path_{name}": x for name, x in self.process.describe(paths.mu, spread).items()},
        }


Fit: TypeAlias = BlockFit | EnsembleFit
Regression: TypeAlias = BlockRegression | EnsembleRegression


def _by_block(searches: int, x: tf.Tensor) -> tf.Tensor:
    """``[S * B, ...]`` as ``[B, S, ...]``."""
    return tf.stack(tf.split(x, searches), axis=1)
