"""Loops over one named state, which stay inside a graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from . import Tensor, xp

_State = TypeVar("_State")


def iterate(
    step: Callable[[_State, Tensor], _State],
    state: _State,
    steps: range,
    while_: Callable[[_State, Tensor], Tensor | bool] = lambda *_: True,
) -> _State:
    """``for k in steps: state = step(state, k)``, but only while ``while_(state, k)`` holds.

    The state is a nest of tensors, whose shapes do not change. ``k`` is an int or a tensor.
    """
    if not steps:
        return state
    return xp.loop(while_, lambda x, k: (step(x, k), k + 1), (state, steps.start), len(steps))[0]
