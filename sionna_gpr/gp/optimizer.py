"""The step that every search for hyperparameters takes: Adam, projected on a box.

A batch element is one search, such as one start of one block. There is no line search and no test
of convergence, so each depends only on its data, and the cost of a call has a known bound.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from ..numerics import Tensor, xp

# Adam's beta_1 and beta_2, tuned on the design channels. They are far below the usual 0.9 and
# 0.999, because a search has about a dozen steps, in which the gradient shrinks a thousandfold.
_BETA_1 = 0.6
_BETA_2 = 0.85
# Adam's epsilon, in nats: where a full step would gain less, steps shrink with the gradient. With
# the usual tiny one, a search keeps jumping across the optimum and amplifies rounding errors.
_EPSILON = 0.3


@dataclass(frozen=True)
class Variable:
    """One optimisation variable: its box, a typical step, and a Gaussian prior.

    An infinite `std` is no prior; `mean` is then only where a search starts.
    """

    lower: float
    upper: float
    _: KW_ONLY
    step: float
    mean: float = 0.0
    std: float = np.inf

    @classmethod
    def fixed(cls) -> Variable:
        return cls(0.0, 0.0, step=0.0)


class Variables:
    """A list of `Variable`, as columns ``[num_variables, 1]`` that broadcast over the batch."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        rows = [(x.lower, x.upper, x.step, x.mean, x.std) for x in variables]
        table = np.array(rows, float).reshape(-1, 5)  # which keeps its columns if it has no rows
        self.lower, self.upper, self.step, self.mean, self.std = table.T[..., None]

    def clip(self, theta: Tensor) -> Tensor:
        return xp.minimum(xp.maximum(theta, self.lower), self.upper)

    def log_prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior up to a constant, ``[batch]``, and its gradient."""
        offset = theta - xp.asarray(self.mean, theta.dtype)
        gradient = offset * xp.asarray(-(self.std**-2.0), theta.dtype)
        return 0.5 * xp.sum(gradient * offset, axis=0), gradient


class Search(NamedTuple):
    """The state of a search. Each field is ``[num_variables, batch]``."""

    theta: Tensor
    momentum: Tensor
    second_moment: Tensor
    bias: Tensor  # 1 - beta_2^t, which corrects the second moment for its start from zero

    @classmethod
    def at(cls, theta: Tensor) -> Search:
        zeros = xp.zeros_like(theta)
        return cls(theta, momentum=zeros, second_moment=zeros, bias=zeros)


def ascend(search: Search, gradient: Tensor, variables: Variables, rate: Tensor | float) -> Search:
    """One step of Adam on log likelihood plus log prior, given the former's `gradient`.

    Each variable moves by up to `rate` times its typical step. Unlike in textbook Adam, the
    momentum averages gradients that are already normalised, and has no bias correction.
    """
    step = xp.asarray(variables.step, gradient.dtype)
    slope = (gradient + variables.log_prior(search.theta)[1]) * step  # in nats per step
    second_moment = _BETA_2 * search.second_moment + (1 - _BETA_2) * xp.square(slope)
    bias = _BETA_2 * search.bias + (1 - _BETA_2)
    direction = slope * xp.rsqrt(second_moment / bias + _EPSILON**2)
    momentum = _BETA_1 * search.momentum + (1 - _BETA_1) * direction
    theta = variables.clip(search.theta + momentum * (rate * step))
    return Search(theta, momentum=momentum, second_moment=second_moment, bias=bias)
