"""Reshape and transpose by the names of the axes.

The notation is that of einops. That library would read the batch size from each tensor while a
graph runs, in several more operations. Here, a size that is not known yet simply becomes -1.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from . import Tensor, xp

_NESTS = tuple, list, dict
_Sizes = Sequence[int | None]


def rearrange(x: Any, pattern: str, **sizes: int) -> Any:
    """`x` with its axes split, moved and joined, as in ``"(start block) rx -> block start rx"``.

    Axes in brackets are one axis, along which the last runs fastest. ``1`` is an axis of length 1,
    and ``...`` stands for any others. To split an axis, give the `sizes` of all its parts but one.
    `x` may also be a nest of tensors, in which None stays None.
    """
    if x is None or isinstance(x, _NESTS):
        return xp.map_nest(lambda y: y if y is None else rearrange(y, pattern, **sizes), x)
    apart, order, joined = _plan(pattern, tuple(x.shape), **sizes)
    if order != sorted(order):
        x = xp.permute_dims(_shaped(x, apart), order)
    return _shaped(x, joined)


def _shaped(x: Tensor, shape: list[int]) -> Tensor:
    return x if [-1 if n is None else n for n in x.shape] == shape else xp.reshape(x, shape)


@lru_cache(maxsize=4096)
def _plan(pattern: str, shape: _Sizes, **known: int) -> tuple[list[int], list[int], list[int]]:
    """The shape with all axes apart, their new order, and the shape with them joined again."""
    others = " ".join(f"_{k}" for k in range(len(shape) + 1 - len(_axes(pattern.split("->")[0]))))
    before, after = map(_axes, pattern.replace("...", others).split("->"))
    size: dict[str, int | None] = {}
    for names, length in zip(before, shape, strict=True):
        stated = math.prod(known.get(name, 1) for name in names)
        size |= {name: known.get(name, length and length // stated) for name in names}

    def product(names: Sequence[str]) -> int:
        factors: list = [size[name] for name in names]
        return -1 if None in factors else math.prod(factors)

    apart = [product([name]) for name in size]
    order = [list(size).index(name) for names in after for name in names]
    return apart, order, [product(names) for names in after]


def _axes(side: str) -> list[list[str]]:
    """The names within each axis of one side of a pattern. An axis of length 1 has none."""
    axes = re.findall(r"\(.*?\)|\S+", side)
    return [[name for name in axis.strip("()").split() if name != "1"] for axis in axes]
