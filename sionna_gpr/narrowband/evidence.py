"""Weigh the separable kernel, paths and white scattering against each other, in one block.

Each likelihood is at hyperparameters fitted to that block, so it is charged for what fitting gains
on data without structure. All constants were tuned together on the design links, for the least
error while staying ahead of LS and of zeros.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..numerics import Tensor, xp

# In nats: a constant, and so much for the root of the posterior's degrees of freedom.
_SEPARABLE_PRICE = (-3.5, 6.4)
# A constant, and for each path a constant and so much for each nat of the observations' number.
_PATH_PRICE = (1.6, 3.4, 1.5)
# Every model is wrong, and more so as observations grow. The temperature is 12 for 128 of them.
_TEMPERATURE_SCALE, _TEMPERATURE_EXPONENT = 0.77, 0.56
# Crowded paths can fit well and yet be aliases, so the temperature doubles at this many.
_CROWD = 12.5
_CONFIDENCE = 0.5  # a weight also falls with the hypothesis's own error, to this power


@dataclass(frozen=True)
class Judge:
    """Scores are log weights, up to a constant of the block."""

    num_observations: int

    def separable(self, log_likelihood: Tensor, freedom: Tensor) -> Tensor:
        constant, slope = _SEPARABLE_PRICE
        return self.white(log_likelihood - constant - slope * xp.sqrt(freedom))

    def paths(self, log_likelihood: Tensor, count: Tensor) -> Tensor:
        constant, each, slope = _PATH_PRICE
        each += slope * math.log(self.num_observations)
        return self.white(log_likelihood - constant - each * count)

    def white(self, log_likelihood: Tensor) -> Tensor:
        return log_likelihood / (_TEMPERATURE_SCALE * self.num_observations**_TEMPERATURE_EXPONENT)


def probabilities(scores: Tensor, variances: Tensor, counts: Tensor) -> Tensor:
    """From ``scores [B, K]``, ``variances [B, K, ...]`` and each search's number of paths."""
    scores = scores / (1 + (xp.max(counts, axis=1, keepdims=True) / _CROWD) ** 4)
    error = xp.mean(variances, axis=[2, 3]) + 1e-7
    return xp.stop_gradient(xp.softmax(scores - _CONFIDENCE * xp.log(error)))
