"""Blend a block's two estimates: by a kernel shared by many blocks, and by one fitted to it."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...gp.beams import Beams
from ...gp.data import Pilots, Summary
from ...gp.presence import noise_log_likelihood, presence
from ...numerics import TINY, Tensor, abs2, held_fixed, rearrange, scaled, xp
from ..block.interface import Model

# These were tuned on the design channels, CDL-B and CDL-C, in pools of 64 blocks.
_OPTIMISM = 1.25  # measured over reported error of a kernel fitted to the block it estimates
# Such a kernel also overstates its likelihood, by up to this many nats for each of its variables.
_OVERFIT = 0.7
_CORRECT_DEFICIT = 0.4  # a correct shared kernel trails by this fraction of that allowance
# How gradually the weight changes with the mean deficit, and with one block's.
_MEAN_WIDTH, _GATE_WIDTH = 0.05, 0.1
_FAR_WORSE = 2.5  # the ratio of the expected errors that halves the shared kernel's weight; nominal
# A block among others of noise alone must show its channel at these log odds. At 8, kernels that
# are fitted to noise pass so often that a pool at -30 dB SNR can be 4 dB worse than zeros.
_OWN_ODDS = 12.0
_MOST_EVIDENCE = 20.0  # nats; far more than `presence` needs


def single_block_estimates(model: Model, pilots: Pilots) -> Summary:
    """Estimate each of ``[links, blocks]`` from its own pilots. They are all one batch."""
    fit = model.fit(rearrange(pilots, "link block ... -> (link block) ..."))
    summary = Summary(fit.mean, fit.variance, fit.kernel_log_likelihood, fit.dof)
    return rearrange(summary, "(link block) ... -> link block ...", block=pilots.z.shape[1])


class Comparison(NamedTuple):
    """How two estimates of a block differ. Each field is one number a block, or a mean of such."""

    mse_difference: Tensor  # the single-block estimate's expected error, less the shared one's
    squared_distance: Tensor  # between the two estimates
    # How far the shared kernel's log likelihood trails, in units of what overfitting can explain.
    deficit: Tensor
    shared_mse: Tensor
    evidence: Tensor  # the shared kernel's log likelihood, less that of noise alone

    @classmethod
    def of(cls, shared: Summary, single: Summary, pilots: Pilots, num_variables: int) -> Comparison:
        """Compare two estimates. The kernel of `single` has `num_variables` fitted variables."""
        allowance = _OVERFIT * num_variables
        comparison = cls(
            mse_difference=xp.sum(_OPTIMISM * single.variance - shared.variance, axis=[-2, -1]),
            squared_distance=xp.sum(abs2(shared.mean - single.mean), axis=[-2, -1]),
            deficit=(single.log_likelihood - shared.log_likelihood) / allowance,
            shared_mse=xp.sum(shared.variance, axis=[-2, -1]),
            evidence=shared.log_likelihood - noise_log_likelihood(pilots.z, pilots.noise),
        )
        return held_fixed(comparison)

    def bounded(self) -> Comparison:
        """With limits on what one block can add to a mean, so that the others can outvote it."""
        evidence = xp.clip(self.evidence, -_MOST_EVIDENCE, _MOST_EVIDENCE)
        return self._replace(deficit=xp.clip(self.deficit, -1, 2), evidence=evidence)


class Blend(NamedTuple):
    """The final estimates of ``[links, blocks]``."""

    mean: Tensor
    variance: Tensor
    on_shared: Tensor  # the weight of the shared kernel's estimate


def blend(
    shared: Summary,
    single: Summary,
    pilots: Pilots,
    beams: Beams,
    average: Comparison,
    num_blocks: int,
    deficit: Tensor,
) -> Blend:
    """Mix the estimates, by their `average` comparison over `num_blocks` and each one's `deficit`.

    If the shared kernel on average explains blocks as well as a correct one would, it gets all the
    weight. If not, it gets the weight of least MSE: two estimates with errors ``a`` and ``b``, a
    squared distance ``d`` apart, mix best with ``1/2 + (b - a) / 2d`` on the first. Either way, the
    block's `deficit` gates out a kernel that is stale, or never suited this block. A block whose
    weight is zero has no pilots of its own, so only the shared kernel can speak for it.

    Blocks that each have a few paths of their own fit a shared kernel too: a wide one, which
    predicts nothing. So it is also gated out if it expects several times their own error.
    """
    correct = xp.sigmoid((_CORRECT_DEFICIT - average.deficit) / _MEAN_WIDTH)
    least_mse = xp.clip(0.5 + average.mse_difference / (2 * average.squared_distance + TINY), 0, 1)
    gate = xp.sigmoid((1 - deficit) / _GATE_WIDTH)
    if beams.codebook is None:  # a single block knows nothing of what its beams miss
        single_mse = average.shared_mse + average.mse_difference
        worse = average.shared_mse / (_FAR_WORSE * single_mse + TINY)
        gate = gate * xp.sigmoid((1 - worse) / _GATE_WIDTH)
    on_shared = xp.where(pilots.weight > 0, (correct + (1 - correct) * least_mse) * gate, 1)
    present = presence(num_blocks * average.evidence, num_blocks * math.prod(pilots.z.shape[2:]))
    own = single.log_likelihood - noise_log_likelihood(pilots.z, pilots.noise)
    present = xp.maximum(present, xp.stop_gradient(xp.sigmoid(own - _OWN_ODDS)))
    share = on_shared[..., None, None]
    mean = scaled(single.mean + scaled(shared.mean - single.mean, share), present[..., None, None])
    return Blend(mean, single.variance + share * (shared.variance - single.variance), on_shared)
