"""The method of Shah and Mahmood: their Algorithm 2 is `PaperModel`, and Algorithm 1 is `learn`.

The channel is a Gaussian process with the GB-SMCF, ``k = alpha k_rx k_tx``. Its hyperparameters
theta are learned from a block's own pilots ``z``, and the estimate is then the posterior mean:

    C = K(pilots, pilots) + noise I        h_hat = K(all entries, pilots) C^-1 z

Numbers in brackets are the paper's equations, and lines are those of its algorithms. The paper
stacks real and imaginary parts; the complex form here gives the same results. That dense form is in
`gp/solvers/reference.py`.

A batch element is one start of one block, and the block runs fastest.
"""

from __future__ import annotations

import math

import numpy as np

from ..gp.data import Pilots
from ..gp.kernels.kernel import BaseKernel
from ..gp.kernels.points import Points
from ..gp.kernels.priors import CLUSTER_V, ClusterPrior, direction_axes, with_gains
from ..gp.kernels.spectral_mixture import SpectralMixture
from ..gp.mixture import Weights
from ..gp.optimizer import Search, Variable, ascend
from ..gp.separable import ROUNDING, SeparableProcess
from ..numerics import Scale, Tensor, held_fixed, in_chunks, iterate, rearrange, repeat, xp
from .block.interface import BlockFit
from .block.kernel_model import Hypotheses, KernelModel

# The box of (15), on the variables of (13). There is no prior.
_BOX = ClusterPrior(
    limit=0.5,
    theta_bound=3,
    prefers_broadside=False,
    log_v=Variable(np.log(6e-4), np.log(0.1), step=0.7, mean=np.log(CLUSTER_V)),
    logit=Variable(-10, 10, step=0.7),
)

# The paper leaves the update to L-BFGS-B. These make a fixed number of Adam's steps reach the same
# likelihood, and were tuned on the design channels.
_FIRST_RATE, _LAST_RATE = 1.0, 0.15  # in units of each variable's typical step
_TRIAL = 0.3  # the fraction of the steps that every start takes, before the best third go on
# At high SNR the likelihood has many narrow peaks. The search therefore assumes at least this
# noise variance at first, and lowers it to the true one between these fractions of its steps.
_ANNEALING_NOISE, _ANNEALING_SPAN = 0.1, (0.2, 0.8)


def paper_kernel(points: Points, side: str, order: int) -> BaseKernel:
    """One side of the GB-SMCF: the mixture (5) or (6), with `order` components."""
    axes = direction_axes(points, side, _BOX)
    mixture = SpectralMixture(side, axes, order, _BOX.logit, pin_last=True)
    return with_gains(mixture, side, points.num_groups)


class PaperModel(KernelModel):
    """Algorithm 2. Its first two lines, which index the entries, are `Sounding.process`."""

    def fit(self, pilots: Pilots) -> BlockFit[Hypotheses]:
        model = self.learning_the_noise() if pilots.noise is None else self
        # Each start holds a Gram matrix and its eigenvectors. XLA's solver must also stay in cache.
        matrices = self.num_starts * (8 if xp.fixed_shapes() else 2)
        entries = matrices * sum(len(factor.targets) ** 2 for factor in self.process.factors)
        return in_chunks(model._estimate, pilots, entries)

    def _estimate(self, pilots: Pilots) -> BlockFit[Hypotheses]:
        scale, z, noise = at_unit_power(pilots)
        process, starts, steps = self.process, self.num_starts, self.num_iterations
        trial = round(_TRIAL * steps)

        # Line 3: Algorithm 1. The likelihood has many peaks, so it runs from several starts.
        search = Search.at(process.start(z, noise, starts, self.seed))
        search = learn(process, search, z, noise, range(trial), steps)
        finalists = math.ceil(starts / 3)
        search = _likeliest(process, search, z, _annealed(noise, _TRIAL), starts, finalists)
        search = learn(process, search, z, noise, range(trial, steps), steps)
        theta = _likeliest(process, search, z, noise, finalists, 1).theta

        # Lines 4 to 9: the posterior mean (20), (22), and the diagonal of its covariance (21).
        posterior = process.predict(theta, z, noise)

        certain = xp.ones_like(noise)[:, None]
        learned = Hypotheses(xp.matrix_transpose(theta)[:, None], noise, Weights(certain, certain))
        log_likelihood = scale.restore_log_likelihood(posterior.log_likelihood, z)
        return BlockFit(
            mean=scale.restore(posterior.mean),
            variance=scale.restore(posterior.variance),
            log_likelihood=log_likelihood,
            kernel_log_likelihood=log_likelihood,
            dof=posterior.dof,
            power=scale.power,
            noise=noise * xp.exp(theta[1]),
            learned=learned,
        )


def learn(
    process: SeparableProcess,
    search: Search,
    z: Tensor,
    noise: Tensor,
    steps: range,
    length: int | Tensor,
) -> Search:
    """Algorithm 1: take some `steps` of searches that are `length` steps long. No gradient passes.

    Each block of `z` and `noise` may have several starts, and a `length` of its own. A search that
    has ended stands still.
    """
    length = xp.asarray(length, noise.dtype) + xp.zeros_like(noise)
    search, *data = held_fixed((search, z, noise, length))
    z, noise, length = repeat(xp.shape(search.theta)[1] // xp.shape(z)[0], *data)
    longest = xp.as_size(xp.astype(xp.max(length), xp.int32))

    def step(search: Search, k: Tensor) -> Search:
        done = xp.astype(k, noise.dtype)
        progress = done / xp.maximum(length - 1, 1)
        rate = xp.where(done < length, _FIRST_RATE + (_LAST_RATE - _FIRST_RATE) * progress, 0)
        # Lines 3 to 6: form K_rx, K_tx and C at theta, and the gradient (16) of the likelihood.
        gradient = process.gradient(search.theta, z, _annealed(noise, progress))
        # Line 7: update theta within its box.
        return ascend(search, gradient, process.variables, rate)

    return held_fixed(iterate(step, search, steps, lambda _, k: k < longest))


def at_unit_power(pilots: Pilots) -> tuple[Scale, Tensor, Tensor]:
    """The scale that makes the box hold at any path loss, and `z` and its noise at that scale.

    A noise that is to be learned is 1, so that theta's factor on it is the variance itself.
    """
    scale = Scale.of(pilots.z, pilots.noise)
    noise = xp.ones_like(pilots.weight) if pilots.noise is None else scale.shrink(pilots.noise)
    return scale, scale.shrink(pilots.z), noise


def _likeliest(
    process: SeparableProcess, search: Search, z: Tensor, noise: Tensor, starts: int, count: int
) -> Search:
    """Of each block's `starts`, keep the `count` that have the highest likelihood (14)."""
    if count == starts:
        return search
    score = process.log_likelihood(search.theta, *repeat(starts, z, noise))
    score = score + process.variables.log_prior(search.theta)[0]  # a user's kernel may have one
    score = rearrange(xp.stop_gradient(score), "(start block) -> block start", start=starts)
    blocks = xp.shape(z)[0]
    kept = xp.top_k(score, count)[1] * blocks + xp.arange(blocks)[:, None]
    kept = rearrange(kept, "block start -> (start block)")
    return Search(*(xp.take(x, kept, axis=1) for x in search))


def _annealed(noise: Tensor, progress: Tensor | float) -> Tensor:
    """The noise that a search assumes at `progress`, which goes from 0 to 1.

    Over `_ANNEALING_SPAN`, it falls geometrically from `_ANNEALING_NOISE` to a lower true `noise`.
    """
    begin, end = _ANNEALING_SPAN
    remaining = xp.clip((end - xp.asarray(progress, noise.dtype)) / (end - begin), 0, 1)
    excess = xp.maximum(_ANNEALING_NOISE / (noise + ROUNDING), 1) ** remaining
    return noise + (excess - 1) * (noise + ROUNDING)
