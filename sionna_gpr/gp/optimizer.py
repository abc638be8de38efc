"""The learning loop that every kernel shares: Adam, projected on a box.

It has no line search and no test of convergence, so each lane is a function of its own data alone
and the cost of a call has a known bound.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ..numerics import Tensor, xp
from .variables import Variables

_State = TypeVar("_State")

# Adam's beta_1 and beta_2, tuned on the design channels. They are far below the usual 0.9 and
# 0.999, because a search has about a dozen steps, in which the gradient shrinks a thousandfold.
_BETA_1 = 0.6
_BETA_2 = 0.85
# Adam's epsilon, in nats: where a full step would gain less, steps shrink with the gradient. With
# the usual tiny one, a search keeps jumping across the optimum and amplifies rounding errors.
_EPSILON = 0.3


class Search(NamedTuple):
    """The state of a search. Each field is ``[num_variables, lanes]``."""

    theta: Tensor
    momentum: Tensor
    second_moment: Tensor
    bias: Tensor  # 1 - beta_2^t, which corrects the second moment for its start from zero

    @classmethod
    def at(cls, theta: Tensor) -> Search:
        zeros = xp.zeros_like(theta)
        return cls(theta, zeros, zeros, zeros)


Objective = Callable[[Search, Tensor], tuple[Search, Tensor]]
"""Given a search and its progress from 0 to 1: the search, which it may move, and the gradient
of the log likelihood there."""


def ascend(search: Search, gradient: Tensor, variables: Variables, rate: Tensor) -> Search:
    """One step of Adam on log likelihood plus log prior, given the former's `gradient`."""
    step = xp.asarray(variables.step, gradient.dtype)
    gain = (gradient + variables.log_prior(search.theta)[1]) * step
    second_moment = _BETA_2 * search.second_moment + (1 - _BETA_2) * xp.square(gain)
    bias = _BETA_2 * search.bias + (1 - _BETA_2)
    direction = gain * xp.rsqrt(second_moment / bias + _EPSILON**2)
    momentum = _BETA_1 * search.momentum + (1 - _BETA_1) * direction
    theta = variables.clip(search.theta + momentum * (rate * step))
    return Search(theta, momentum, second_moment, bias)


def iterate(
    step: Callable[[_State, Tensor], _State], state: _State, steps: range, total: int
) -> _State:
    """Apply ``step(state, progress)`` for some `steps` of a search with `total` of them."""
    if not steps:
        return state
    dtype = xp.flatten_nest(state)[0].dtype

    def body(iteration: Tensor, state: _State) -> tuple[Tensor, _State]:
        return iteration + 1, step(state, xp.astype(iteration, dtype) / max(total - 1, 1))

    return xp.loop(lambda *_: True, body, (xp.asarray(steps.start), state), len(steps))[1]


def maximize(
    objective: Objective,
    search: Search,
    variables: Variables,
    steps: range,
    total: int,
    rates: tuple[float, float],
    share: Tensor | None = None,
) -> Search:
    """Take `steps` of a search, whose rate goes linearly from the first of `rates` to the last.

    With ``share [lanes]``, each lane goes the whole way in that share of the `total`, and stops.
    """
    first, last = rates

    def step(search: Search, progress: Tensor) -> Search:
        return ascend(*objective(search, progress), variables, first + (last - first) * progress)

    if share is None:
        return iterate(step, search, steps, total)
    own = xp.maximum(xp.round(share * total), 1)
    longest = xp.as_size(xp.astype(xp.max(own), xp.int32))

    def unless_finished(count: Tensor, search: Search) -> tuple[Tensor, Search]:
        done = xp.astype(count, own.dtype)
        ahead = step(search, xp.minimum(done / xp.maximum(own - 1, 1), 1))
        return count + 1, ahead._replace(theta=xp.where(done < own, ahead.theta, search.theta))

    return xp.loop(lambda k, _: k < longest, unless_finished, (steps.start, search), len(steps))[1]
