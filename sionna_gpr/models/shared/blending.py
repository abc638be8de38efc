"""Blend a block's two estimates: by a kernel shared by many blocks, and by one fitted to it."""

from __future__ import annotations

from typing import NamedTuple

from ...gp.data import Pilots, Summary
from ...numerics import TINY, Tensor, abs2, held_fixed, rearrange, scaled, xp
from ..block.interface import Model

# These were tuned on the design channels, CDL-B and CDL-C, in pools of 64 blocks.
_OPTIMISM = 1.25  # measured over reported error of a kernel fitted to the block it estimates
# Such a kernel also overstates its likelihood, by up to this many nats for each of its variables.
_OVERFIT = 0.7
_CORRECT_DEFICIT = 0.4  # a correct shared kernel trails by this fraction of that allowance
# How gradually the weight changes with the mean deficit, and with one block's.
_MEAN_WIDTH, _GATE_WIDTH = 0.05, 0.1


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

    @classmethod
    def of(cls, shared: Summary, single: Summary, num_variables: int) -> Comparison:
        """Compare two estimates. The kernel of `single` has `num_variables` fitted variables."""
        allowance = _OVERFIT * num_variables
        comparison = cls(
            mse_difference=xp.sum(_OPTIMISM * single.variance - shared.variance, axis=[-2, -1]),
            squared_distance=xp.sum(abs2(shared.mean - single.mean), axis=[-2, -1]),
            deficit=(single.log_likelihood - shared.log_likelihood) / allowance,
        )
        return held_fixed(comparison)


class Blend(NamedTuple):
    """The final estimates of ``[links, blocks]``."""

    mean: Tensor
    variance: Tensor
    on_shared: Tensor  # the weight of the shared kernel's estimate


def blend(
    shared: Summary, single: Summary, average: Comparison, deficit: Tensor, weight: Tensor
) -> Blend:
    """Mix the estimates, by their `average` comparison and each block's `deficit`.

    If the shared kernel on average explains blocks as well as a correct one would, it gets all the
    weight. If not, it gets the weight of least MSE: two estimates with errors ``a`` and ``b``, a
    squared distance ``d`` apart, mix best with ``1/2 + (b - a) / 2d`` on the first. Either way, the
    block's `deficit` gates out a kernel that is stale, or never suited this block. A block whose
    `weight` is zero has no pilots of its own, so only the shared kernel can speak for it.
    """
    correct = xp.sigmoid((_CORRECT_DEFICIT - average.deficit) / _MEAN_WIDTH)
    least_mse = xp.clip(0.5 + average.mse_difference / (2 * average.squared_distance + TINY), 0, 1)
    gate = xp.sigmoid((1 - deficit) / _GATE_WIDTH)
    on_shared = xp.where(weight > 0, (correct + (1 - correct) * least_mse) * gate, 1)
    share = on_shared[..., None, None]
    mean = single.mean + scaled(shared.mean - single.mean, share)
    return Blend(mean, single.variance + share * (shared.variance - single.variance), on_shared)
