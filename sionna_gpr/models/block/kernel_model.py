"""What the models with a separable kernel alone have in common, apart from how they learn it.

A *hypothesis* is that kernel with the hyperparameters that one start of the search has reached.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...gp.data import Pilots
from ...gp.mixture import Mixture, Weights
from ...gp.optimizer import Variable
from ...gp.separable import SeparableProcess
from ...gp.separable_posterior import separable_posterior
from ...numerics import Scale, Tensor, in_precision, rearrange, xp
from .interface import BlockFit, Sounding

# The log of the noise variance of pilots at unit power, if it is learned. Nominal: any SNR up to
# 70 dB, beginning at a poor one.
_LEARNED_NOISE = Variable(np.log(1e-7), np.log(2.0), step=0.8, mean=np.log(0.7), std=4.0)


class Hypotheses(NamedTuple):
    """The ``K`` hypotheses of each of ``B`` blocks, the best first, for pilots at unit power."""

    theta: Tensor  # [B, K, num_variables]; the first two are log alpha and the log noise factor
    stated_noise: Tensor  # [B], which that factor multiplies
    weights: Weights


@dataclass(frozen=True, eq=False)
class KernelModel:
    """All of a `Model` but `fit`."""

    sounding: Sounding
    process: SeparableProcess
    num_starts: int
    num_iterations: int
    seed: int

    @property
    def num_variables(self) -> int:
        return len(self.process.variables.step)

    def learning_the_noise(self) -> Self:
        """This model with the noise variance as one more variable, and twice the steps for it."""
        process = replace(self.process, log_noise=_LEARNED_NOISE)
        return replace(self, process=process, num_iterations=2 * self.num_iterations)

    def process_for(self, pilots: Pilots) -> SeparableProcess:
        """The process, observed through the ports that sent each block's `pilots`."""
        if not self.sounding.hops:
            return self.process
        rx, tx = self.process.factors
        if self.sounding.beams.codebook is None:
            tx = tx.subset(pilots.active)
        else:
            tx = tx.through(self.sounding.sensing(pilots.active).tx)
        return replace(self.process, factors=(rx, tx))

    def posterior(self, fit: BlockFit[Hypotheses], pilots: Pilots) -> Mixture:
        scale, process = Scale(fit.power), self.process_for(pilots)
        z, mean = (scale.shrink(in_precision(x, xp.float64)) for x in (pilots.z, fit.mean))
        theta, noise, weights = fit.learned
        thetas = rearrange(xp.astype(theta, xp.float64), "block k variable -> k variable block")
        given = z, xp.astype(noise, xp.float64), self.sounding.sensing(pilots.active)
        hypotheses = [partial(separable_posterior, process, x, *given) for x in xp.unstack(thetas)]
        return Mixture(hypotheses, weights, mean)

    def hyperparameters(self, fit: BlockFit[Hypotheses]) -> dict[str, Tensor]:
        (theta, noise, weights), scale = fit.learned, Scale(fit.power)
        named = self.process.describe(rearrange(theta, "block k variable -> variable (block k)"))
        by_block = partial(rearrange, pattern="(block k) ... -> block k ...", k=theta.shape[1])
        return {
            "probability": weights.probability,
            "alpha": scale.restore(xp.exp(theta[..., 0])),
            "no": scale.restore(noise[:, None] * xp.exp(theta[..., 1])),
            **{name: by_block(x) for name, x in named.items()},
        }
