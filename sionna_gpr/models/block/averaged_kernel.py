"""Regression on one coherence block: learn hypotheses from its pilots, and average them.

A hypothesis is the separable kernel with the hyperparameters that one start of the search reached.
The first two rows of theta are ``log alpha`` and the log of a factor on the noise variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...gp.beams import ANTENNAS, Beams
from ...gp.kernels.priors import LEARNED_NOISE
from ...gp.mixture import Mixture, Weights
from ...gp.separable import SeparableProcess
from ...gp.separable_posterior import SeparablePosterior
from ...numerics import DType, Tensor, xp
from ...numerics.batching import repeat
from ...numerics.linalg import in_precision
from ...numerics.scaling import Scale
from ..paper import Multistart

_CHUNK_ENTRIES = 400_000  # of all starts' Gram matrices together; it bounds memory, not accuracy
# The spread of the hypotheses' means is added to `err_var`, and understates the true spread for
# two reasons. Both corrections were tuned on the design channels, for an error ratio of 1.
# 1. They are few. For independent draws whose squared weights sum to s, the unbiased factor is
#    (1 + s) / (1 - s). Only this fraction of s is counted, which keeps it finite at s = 1.
_SAMPLE_SIZE_FRACTION = 0.7
# 2. They are local maxima, often the same one, and so lie closer together than draws would.
_MODE_SPREAD_GAIN = 1.9


class BlockFit(NamedTuple):
    """Results for ``B`` blocks, each with ``K`` hypotheses, the best first."""

    mean: Tensor  # [B, num_rx_ant, num_tx_ant]
    variance: Tensor  # [B, num_rx_ant, num_tx_ant]
    log_likelihood: Tensor  # [B, K]
    weight: Tensor  # [B, K]
    theta: Tensor  # [B, K, num_variables], at unit power
    noise: Tensor  # [B, K], at unit power, and before theta's factor
    power: Tensor  # [B]
    dof: Tensor  # [B], the degrees of freedom that the posterior takes from the pilots

    def expected_log_likelihood(self) -> Tensor:
        """The weighted mean of the hypotheses' log likelihoods, ``[B]``."""
        return xp.sum(self.weight * self.log_likelihood, axis=-1)

    def noise_variance(self) -> Tensor:
        """The noise that the hypotheses assume, at unit power, ``[B]``."""
        return xp.sum(self.weight * self.noise * xp.exp(self.theta[..., 1]), axis=-1)


@dataclass(frozen=True, eq=False)
class BlockRegression:
    """Estimates each of ``B`` blocks with a separable kernel that is fitted to its pilots.

    Methods take ``z [B, num_rx_ant, num_active]`` and ``noise [B]``, or None to learn the noise.
    """

    process: SeparableProcess
    multistart: Multistart
    active: np.ndarray | Tensor  # the transmit antennas or beams that `process` observes
    temperature: float | None = None  # of the hypotheses' weights; None keeps only the best
    beams: Beams = ANTENNAS

    @property
    def num_variables(self) -> int:
        return len(self.process.variables.step)

    def subset(self, active: Tensor) -> BlockRegression:
        """The regression for pilots from `active`. This one must observe every antenna."""
        rx, tx = self.process.factors
        book = self.beams.codebook
        tx = tx.subset(active) if book is None else tx.through(xp.take(book, active))
        process = replace(self.process, factors=(rx, tx))
        return replace(self, process=process, active=active)

    def dtypes(self, complex_dtype: DType) -> BlockFit:
        real = xp.real_dtype(complex_dtype)
        all_real = BlockFit._make([real] * len(BlockFit._fields))
        return all_real._replace(mean=complex_dtype, power=xp.float64)

    def fit(self, z: Tensor, noise: Tensor | None) -> BlockFit:
        entries = sum(len(factor.targets) ** 2 for factor in self.process.factors)
        # XLA's Jacobi sweeps must stay in cache.
        budget = _CHUNK_ENTRIES // (4 if xp.fixed_shapes() else 1)
        chunk = np.clip(budget // (entries * self.multistart.num_starts), 1, 256)
        inputs = [z] if noise is None else [z, noise]
        return xp.map_chunks(self._fit, inputs, self.dtypes(z.dtype), int(chunk))

    def _fit(self, z: Tensor, noise: Tensor | None = None) -> BlockFit:
        process, multistart, real = self.process, self.multistart, xp.real_dtype(z.dtype)
        scale = Scale.of(z, noise)
        z = scale.shrink(z)[..., None]
        if noise is None:
            process = replace(process, log_noise=LEARNED_NOISE)
            noise = xp.ones(xp.shape(z)[:1], real)  # so theta's factor is the noise variance
            steps = 2 * multistart.num_iterations
            multistart = replace(multistart, num_iterations=steps, stops_early=False)
        else:
            noise = scale.shrink(noise)

        theta = multistart.learn(process, z, noise)
        count = multistart.num_survivors
        z, noise = repeat(count, z, noise)
        log_prior = process.variables.log_prior(theta)[0]
        if self.temperature is not None:
            theta = xp.stop_gradient(process.blur(theta, z, noise))
        prediction = process.predict(theta, z, noise)

        def by_block(x: Tensor) -> Tensor:  # [K * B, ...] -> [B, K, ...]
            x = xp.reshape(in_precision(x, real), [count, -1, *x.shape[1:]])
            return xp.permute_dims(x, [1, 0, *range(2, x.ndim)])

        log_likelihood = by_block(prediction.log_likelihood)
        score = xp.stop_gradient(log_likelihood + by_block(log_prior))
        score, ranking = xp.top_k(score, 1 if self.temperature is None else count)
        weight = xp.softmax(score / (self.temperature or 1.0))

        def ranked(x: Tensor) -> Tensor:
            return xp.take_each(x, ranking)

        mean, variance = _averaging(weight).moments(
            ranked(by_block(prediction.mean[..., 0])), ranked(by_block(prediction.variance))
        )
        return BlockFit(
            mean=scale.restore(mean),
            variance=scale.restore(variance),
            log_likelihood=scale.restore_log_likelihood(
                ranked(log_likelihood), math.prod(z.shape[1:])
            ),
            weight=weight,
            theta=ranked(by_block(xp.matrix_transpose(theta))),
            noise=ranked(by_block(noise)),
            power=scale.power,
            dof=xp.sum(weight * ranked(by_block(prediction.dof)), axis=1),
        )

    def posterior(self, fit: BlockFit, z: Tensor) -> Mixture:
        """The whole posterior of `fit`, at unit power."""
        z, mean = (Scale(fit.power).shrink(in_precision(x, xp.float64)) for x in (z, fit.mean))
        theta, noise = (xp.astype(x, xp.float64) for x in (fit.theta, fit.noise))

        def hypothesis(k: int) -> SeparablePosterior:
            theta_k = xp.matrix_transpose(theta[:, k])
            return SeparablePosterior(
                self.process,
                theta=theta_k,
                z=z,
                noise=noise[:, k],
                active=self.active,
                beams=self.beams,
            )

        hypotheses = [partial(hypothesis, k) for k in range(fit.weight.shape[1])]
        return Mixture(hypotheses, _averaging(fit.weight), mean)

    def hyperparameters(self, fit: BlockFit) -> dict[str, Tensor]:
        """Named hyperparameters in the units of the data, each ``[B, K, ...]``."""
        count = fit.weight.shape[1]
        theta = xp.matrix_transpose(xp.reshape(fit.theta, [-1, fit.theta.shape[-1]]))
        named = self.process.describe(theta)
        return {
            "probability": fit.weight,
            "alpha": Scale(fit.power).restore(xp.exp(fit.theta[..., 0])),
            "no": Scale(fit.power).restore(fit.noise * xp.exp(fit.theta[..., 1])),
            **{name: xp.reshape(x, [-1, count, *x.shape[1:]]) for name, x in named.items()},
        }


def _averaging(weight: Tensor) -> Weights:
    """The hypotheses' weights, with both corrections for the spread of their means."""
    concentration = _SAMPLE_SIZE_FRACTION * xp.sum(xp.square(weight), axis=1, keepdims=True)
    return Weights(weight, _MODE_SPREAD_GAIN * (1 + concentration) / (1 - concentration))
