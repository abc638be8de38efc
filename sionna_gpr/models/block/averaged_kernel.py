"""The paper's method, with the starts averaged where the paper keeps the best.

One block is too little to be sure of theta, so the best start overfits. Three things are added:
priors on the clusters (`gp/kernels/priors.py`), a widening of each cluster by the uncertainty of
its direction, and an average over all starts by their tempered posterior probability.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

from ...gp.data import Pilots
from ...gp.mixture import Weights
from ...gp.optimizer import Search
from ...numerics import TINY, Tensor, rearrange, repeat, xp
from ..paper import PaperModel, at_unit_power, learn
from .interface import BlockFit
from .kernel_model import Hypotheses

# All of these were tuned on the design channels.
_TEMPERATURE = 6.0  # likelihoods of one block are overfitted, so weights are their sixth root
# The spread of the hypotheses' means is added to `err_var`, and understates the true spread for
# two reasons. Both corrections aim at an error ratio of 1.
# 1. They are few. For independent draws whose squared weights sum to s, the unbiased factor is
#    (1 + s) / (1 - s). Only this fraction of s is counted, which keeps it finite at s = 1.
_SAMPLE_SIZE_FRACTION = 0.7
# 2. They are local maxima, often the same one, and so lie closer together than draws would.
_MODE_SPREAD_GAIN = 1.9
# At low SNR the likelihood has a few wide peaks. So a search may take 55% of its steps if the SNR
# over all observations is under 40 dB, and all from 47 dB. That costs under 0.05 dB.
_LEAST_FRACTION, _EASY_DB, _HARD_DB = 0.55, 40.0, 47.0


@dataclass(frozen=True, eq=False)
class AveragedKernel(PaperModel):
    """The `Model` of ``GPRChannelEstimator(paths=False)``."""

    stops_early: bool  # whether a block at low SNR takes fewer steps

    def learning_the_noise(self) -> Self:
        return replace(super().learning_the_noise(), stops_early=False)  # the SNR is not known

    def _estimate(self, pilots: Pilots) -> BlockFit[Hypotheses]:
        scale, z, noise = at_unit_power(pilots)
        process, starts = self.process_for(pilots), self.num_starts

        # Algorithm 1, in which all starts go on to the end.
        search = Search.at(process.start(z, noise, starts, self.seed))
        steps = range(self.num_iterations)
        theta = learn(process, search, z, noise, steps, self._length(z, noise)).theta
        log_prior = process.variables.log_prior(theta)[0]

        # The posterior of each start, with its clusters widened.
        data = repeat(starts, z, noise)
        theta = xp.stop_gradient(process.blur(theta, *data))
        by_start = process.predict(theta, *data), log_prior, xp.matrix_transpose(theta)
        each, log_prior, thetas = rearrange(by_start, "(start b) ... -> b start ...", start=starts)

        # Their average. The starts are sorted first, so that users see the best one first.
        score, ranking = xp.top_k(xp.stop_gradient(each.log_likelihood + log_prior), starts)
        each, thetas = xp.map_nest(lambda x: xp.take_each(x, ranking), (each, thetas))
        weights = _weights(score)
        mean, variance = weights.moments(each.mean, each.variance)

        def averaged(x: Tensor) -> Tensor:
            return xp.sum(weights.probability * x, axis=1)

        log_likelihoods = scale.restore_log_likelihood(each.log_likelihood, z)
        return BlockFit(
            mean=scale.restore(mean),
            variance=scale.restore(variance),
            log_likelihood=log_likelihoods[:, 0],
            kernel_log_likelihood=averaged(log_likelihoods),
            dof=averaged(each.dof),
            power=scale.power,
            noise=noise * averaged(xp.exp(thetas[..., 1])),
            learned=Hypotheses(thetas, noise, weights),
        )

    def _length(self, z: Tensor, noise: Tensor) -> int | Tensor:
        """How many steps the searches of each block take."""
        if not self.stops_early:
            return self.num_iterations
        snr_db = 10 / math.log(10) * xp.log(math.prod(z.shape[1:]) / (noise + TINY))
        hardness = xp.clip((snr_db - _EASY_DB) / (_HARD_DB - _EASY_DB), 0, 1)
        fraction = _LEAST_FRACTION + (1 - _LEAST_FRACTION) * hardness
        return xp.maximum(xp.round(fraction * self.num_iterations), 1)


def _weights(log_posterior: Tensor) -> Weights:
    """The hypotheses' probabilities, with both corrections for the spread of their means."""
    probability = xp.softmax(log_posterior / _TEMPERATURE)
    concentration = _SAMPLE_SIZE_FRACTION * xp.sum(xp.square(probability), axis=1, keepdims=True)
    return Weights(probability, _MODE_SPREAD_GAIN * (1 + concentration) / (1 - concentration))
