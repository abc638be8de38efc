"""Work on some lanes of a batch, or on each several times."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from . import Tensor, xp

_GROUP_SIZE = 8  # in `where_needed`: less wasted on padding against less overhead; nominal


def where_needed(
    needed: Tensor,
    function: Callable[[Any], Any],
    inputs: Any,
    otherwise: Any,
    group_size: int = _GROUP_SIZE,
) -> Any:
    """``function(inputs)`` in the lanes where it is `needed`, at the cost of those alone.

    `inputs` and `otherwise` are nests of tensors with lanes first. XLA needs fixed shapes, so
    there the lanes are taken in groups of `group_size`.
    """
    lanes, count = xp.shape(needed)[0], xp.as_size(xp.sum(xp.astype(needed, xp.int32)))
    order = xp.argsort(xp.astype(~needed, xp.int32))
    place, size = xp.argsort(order), xp.minimum(lanes, group_size) if xp.fixed_shapes() else count

    def group(first: Tensor, results: Any) -> tuple[Tensor, Any]:
        members = xp.take(order, xp.minimum(first + xp.arange(size), lanes - 1))
        new = function(xp.map_nest(lambda x: xp.take(x, members), inputs))
        mine = needed & (first <= place) & (place < first + size)
        index = xp.minimum(xp.maximum(place - first, 0), size - 1)
        merged = xp.map_nest(lambda x, y: xp.where_lanes(mine, xp.take(x, index), y), new, results)
        return first + size, merged

    return xp.loop(lambda first, _: first < count, group, (0, otherwise), lanes // group_size + 1)[
        1
    ]


def repeat(times: int | Tensor, *tensors: Tensor) -> list[Tensor]:
    """Each tensor stacked `times` times along its first axis."""
    if isinstance(times, int):  # three times faster on TensorFlow
        return [xp.concat([x] * times, axis=0) if times > 1 else x for x in tensors]
    return [
        xp.reshape(xp.tile(x, [times] + [1] * (x.ndim - 1)), [-1, *x.shape[1:]]) for x in tensors
    ]
