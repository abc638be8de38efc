"""Choose between a kernel shared by many blocks and each block's own kernel."""

from __future__ import annotations

from typing import NamedTuple

from ..gp.processes.paired import PairedPrediction
from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, scaled
from .ensemble import Fit

# These were tuned on the design channels, CDL-B and CDL-C, in pools of 64 blocks.
_OPTIMISM = 1.25  # measured over reported error of a kernel fitted to the block it estimates
# Such a kernel also overstates its likelihood, by up to this many nats for each of its variables.
_OVERFIT = 0.7
_USUAL_RATIO = 0.4  # the share of that allowance by which a correct shared kernel trails
# How gradually the weight changes with the mean log-likelihood ratio, and with one block's.
_MEAN_WIDTH, _GATE_WIDTH = 0.05, 0.1


class OwnEstimate(NamedTuple):
    """What a block's own kernel gives."""

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor  # its mean over the hypotheses

    @classmethod
    def of(cls, fit: Fit) -> OwnEstimate:
        return cls(fit.mean, fit.variance, fit.expected_log_likelihood())


class Comparison(NamedTuple):
    """How two estimates of a block differ. Each field is one number a block, or a mean of such."""

    mse_difference: Tensor  # the own kernel's expected error, less the shared one's
    gap: Tensor  # squared distance between the two estimates
    likelihood_ratio: Tensor  # log, of own over shared, in units of what overfitting explains

    @classmethod
    def of(cls, shared: PairedPrediction, own: OwnEstimate, num_variables: int) -> Comparison:
        """`num_variables` were fitted for the block's own likelihood."""
        comparison = (
            xp.sum(_OPTIMISM * own.variance - shared.variance, axis=[-2, -1]),
            xp.sum(abs2(shared.mean - own.mean), axis=[-2, -1]),
            (own.log_likelihood - shared.log_likelihood) / (_OVERFIT * num_variables),
        )
        return cls(*(xp.stop_gradient(x) for x in comparison))

    def weight(self, likelihood_ratio: Tensor) -> Tensor:
        """From means over blocks, the shared kernel's weight in a block of `likelihood_ratio`.

        If it usually explains blocks as well as their own kernels do, it gets all the weight.
        If not, two estimates with errors ``a`` and ``b``, a squared distance ``g`` apart, mix
        best with ``1/2 + (b - a) / 2g`` on the first. Either way the block's likelihood
        gates out a kernel that is stale, or was never this block's.
        """
        trusted = xp.sigmoid((_USUAL_RATIO - self.likelihood_ratio) / _MEAN_WIDTH)
        best = xp.clip(0.5 + self.mse_difference / (2 * self.gap + 1e-20), 0, 1)
        return (trusted + (1 - trusted) * best) * xp.sigmoid((1 - likelihood_ratio) / _GATE_WIDTH)


def blend(weight: Tensor, shared: PairedPrediction, own: OwnEstimate) -> tuple[Tensor, Tensor]:
    """The mean and variance, with `weight` on the shared kernel."""
    weight = weight[..., None, None]
    mean = own.mean + scaled(shared.mean - own.mean, weight)
    return mean, own.variance + weight * (shared.variance - own.variance)
