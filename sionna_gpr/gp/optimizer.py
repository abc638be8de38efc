"""The learning loop that every kernel shares: Adam, projected on a box.

It takes a fixed number of steps and has no line search, so each lane is a function of its own
data alone and the cost of a call is known in advance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from .variables import Variables

# Short memories: a gradient shrinks by orders of magnitude within a few steps.
_MOMENTUM = 0.6
_SMOOTHING = 0.85
# Where a full step would gain fewer nats than this, steps shrink with the gradient. Plain Adam
# would keep jumping across the optimum, and amplify rounding errors as it did.
_FLAT = 0.3


class Search(NamedTuple):
    """The state of a search. Each field is ``[num_variables, lanes]``."""

    theta: tf.Tensor
    momentum: tf.Tensor
    energy: tf.Tensor
    mass: tf.Tensor  # of the running mean in `energy`, which corrects its start from zero

    @classmethod
    def at(cls, theta: tf.Tensor) -> Search:
        zeros = tf.zeros_like(theta)
        return cls(theta, zeros, zeros, zeros)


Objective = Callable[[Search, tf.Tensor], tuple[Search, tf.Tensor]]
"""Given a search and its progress from 0 to 1: the search, which it may move, and the gradient
of the log likelihood there."""


def maximize(
    objective: Objective,
    search: Search,
    variables: Variables,
    steps: range,
    total: int,
    rates: tuple[float, float],
) -> Search:
    """Climb log likelihood plus log prior: take `steps` of a search with `total` of them.

    Over the whole search, the rate goes linearly from the first of `rates` to the second.
    """
    if not steps:
        return search
    first, last = rates

    def step(iteration: tf.Tensor, search: Search) -> tuple[tf.Tensor, Search]:
        progress = tf.cast(iteration, search.theta.dtype) / max(total - 1, 1)
        search, gradient = objective(search, progress)
        gain = (gradient + variables.log_prior(search.theta)[1]) * variables.step
        energy = _SMOOTHING * search.energy + (1 - _SMOOTHING) * tf.square(gain)
        mass = _SMOOTHING * search.mass + (1 - _SMOOTHING)
        direction = gain * tf.math.rsqrt(energy / mass + _FLAT**2)
        momentum = _MOMENTUM * search.momentum + (1 - _MOMENTUM) * direction
        rate = first + (last - first) * progress
        theta = variables.clip(search.theta + momentum * (rate * variables.step))
        return iteration + 1, Search(theta, momentum, energy, mass)

    unknown_lanes = tf.TensorShape([search.theta.shape[0], None])
    return tf.while_loop(
        lambda iteration, _: iteration < steps.stop,
        step,
        (steps.start, search),
        shape_invariants=(tf.TensorShape([]), Search(*[unknown_lanes] * 4)),
        maximum_iterations=len(steps),
        parallel_iterations=1,
    )[1]
