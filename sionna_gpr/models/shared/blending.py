"""Blend a block's two estimates: by a kernel shared by many blocks, and by one fitted to it."""

from __future__ import annotations

from typing import NamedTuple

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, scaled
from ..block.recipe import Fit
from .paired import PairedPrediction

# These were tuned on the design channels, CDL-B and CDL-C, in pools of 64 blocks.
_OPTIMISM = 1.25  # measured over reported error of a kernel fitted to the block it estimates
# Such a kernel also overstates its likelihood, by up to this many nats for each of its variables.
_OVERFIT = 0.7
_CORRECT_KERNEL_RATIO = (
    0.4  # the fraction of that allowance by which a correct shared kernel trails
)
# How gradually the weight changes with the mean log-likelihood ratio, and with one block's.
_MEAN_WIDTH, _GATE_WIDTH = 0.05, 0.1


class SingleBlockEstimate(NamedTuple):
    """The estimate of a block by a kernel that was fitted to its pilots alone."""

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor  # its mean over the hypotheses

    @classmethod
    def of(cls, fit: Fit) -> SingleBlockEstimate:
        return cls(fit.mean, fit.variance, fit.expected_log_likelihood())


class Comparison(NamedTuple):
    """How two estimates of a block differ. Each field is one number a block, or a mean of such."""

    mse_difference: Tensor  # the single-block estimate's expected error, less the shared one's
    squared_distance: Tensor  # between the two estimates
    # The single-block log likelihood less the shared one, over the most that overfitting explains.
    log_likelihood_ratio: Tensor

    @classmethod
    def of(
        cls, shared: PairedPrediction, single: SingleBlockEstimate, num_variables: int
    ) -> Comparison:
        """Compare two estimates. The kernel of `single` has `num_variables` fitted variables."""
        allowance = _OVERFIT * num_variables
        comparison = cls(
            mse_difference=xp.sum(_OPTIMISM * single.variance - shared.variance, axis=[-2, -1]),
            squared_distance=xp.sum(abs2(shared.mean - single.mean), axis=[-2, -1]),
            log_likelihood_ratio=(single.log_likelihood - shared.log_likelihood) / allowance,
        )
        return cls(*map(xp.stop_gradient, comparison))


def shared_weight(average: Comparison, log_likelihood_ratio: Tensor) -> Tensor:
    """The shared kernel's weight in one block, from its ratio and the `average` over many blocks.

    If the shared kernel on average explains blocks as well as a correct one would, it gets all the
    weight. If not, it gets the weight of least MSE: two estimates with errors ``a`` and ``b``, a
    squared distance ``d`` apart, mix best with ``1/2 + (b - a) / 2d`` on the first. Either way, the
    block's `log_likelihood_ratio` gates out a kernel that is stale, or never suited this block.
    """
    correct = xp.sigmoid((_CORRECT_KERNEL_RATIO - average.log_likelihood_ratio) / _MEAN_WIDTH)
    least_mse = xp.clip(0.5 + average.mse_difference / (2 * average.squared_distance + 1e-20), 0, 1)
    gate = xp.sigmoid((1 - log_likelihood_ratio) / _GATE_WIDTH)
    return (correct + (1 - correct) * least_mse) * gate


def blend(
    weight: Tensor, shared: PairedPrediction, single: SingleBlockEstimate
) -> tuple[Tensor, Tensor]:
    """The mean and variance, with `weight` on the shared kernel."""
    weight = weight[..., None, None]
    mean = single.mean + scaled(shared.mean - single.mean, weight)
    return mean, single.variance + weight * (shared.variance - single.variance)
