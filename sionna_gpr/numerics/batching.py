"""Work on a batch in chunks, on only some of its elements, or on each several times.

Inputs are *nests*: tuples of tensors with the batch first. A leaf may also be None, or have a first
axis of length 1, and then serves the whole batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

from . import Tensor, xp
from .axes import rearrange

_Inputs = TypeVar("_Inputs")
_Results = TypeVar("_Results")

# These bound a chunk's working memory, and change no result. Both were chosen by timing.
_CHUNK_ENTRIES, _LARGEST_CHUNK = 2**20, 256
# A part is a quarter of a chunk. That saves a long prediction 0.3 GB, and an eighth saves no more.
_PARTS_OF_CHUNK = 4
_GROUP_SIZE = 8  # in `where_needed`: less wasted on padding against less overhead; nominal


def _is_shared(leaf: Tensor | None) -> bool:
    return leaf is None or leaf.shape[0] == 1


def in_chunks(
    function: Callable[[_Inputs], _Results], inputs: _Inputs, entries: int | None
) -> _Results:
    """``function(inputs)``, for as many batch elements at a time as keep the memory bounded.

    One element works on so many `entries`. None takes the elements one by one, each as a batch of
    one. The first leaf of `inputs` must have the whole batch.
    """
    leaves = xp.flatten_nest(inputs)
    sliced = [k for k, leaf in enumerate(leaves) if k == 0 or not _is_shared(leaf)]

    def of_chunk(*slices: Tensor) -> _Results:
        chunk = dict(enumerate(leaves)) | dict(zip(sliced, slices, strict=True))
        return function(xp.pack_nest(inputs, list(chunk.values())))

    size = min(max(_CHUNK_ENTRIES // entries, 1), _LARGEST_CHUNK) if entries else 1
    return xp.map_chunks(of_chunk, [leaves[k] for k in sliced], size)


def in_parts(function: Callable[[_Inputs], _Results], inputs: _Inputs, entries: int) -> _Results:
    """As `in_chunks`, but along the second axis, for when one batch element is too large.

    Each index of that axis works on so many `entries`. The last part is padded with zeros.
    """
    length = xp.flatten_nest(inputs)[0].shape[1]
    if length == 1 or length * entries <= _CHUNK_ENTRIES:
        return function(inputs)
    count = min(math.ceil(_PARTS_OF_CHUNK * length * entries / _CHUNK_ENTRIES), length)

    def cut(x: Tensor) -> Tensor:
        padded = xp.pad(x, [[0, 0], [0, -length % count], *[[0, 0]] * (x.ndim - 2)])
        return rearrange(padded, "b (part k) ... -> part b k ...", part=count)

    def of_part(part: _Inputs) -> _Results:
        return xp.map_nest(lambda x: x[None], function(xp.map_nest(lambda x: x[0], part)))

    def joined(x: Tensor) -> Tensor:
        whole = rearrange(x, "part b k ... -> b (part k) ...")[:, :length]
        return xp.ensure_shape(whole, [None, length, *x.shape[3:]])

    return xp.map_nest(joined, in_chunks(of_part, xp.map_nest(cut, inputs), entries=None))


def where_needed(
    needed: Tensor,
    function: Callable[[_Inputs], _Results],
    inputs: _Inputs,
    otherwise: _Results,
    group_size: int = _GROUP_SIZE,
) -> _Results:
    """``function(inputs)`` for the batch elements where it is `needed`, at the cost of those alone.

    The others keep `otherwise`. XLA needs fixed shapes, so there the elements are taken in groups
    of `group_size`.
    """
    batch_size, num_needed = xp.shape(needed)[0], xp.as_size(xp.sum(xp.astype(needed, xp.int32)))
    if xp.is_eager() and 0 < num_needed == batch_size:
        return function(inputs)
    queue = xp.argsort(xp.astype(~needed, xp.int32))  # the needed elements come first
    position = xp.argsort(queue)  # of each element in that queue
    size = xp.minimum(batch_size, group_size) if xp.fixed_shapes() else num_needed

    def next_group(first: Tensor, results: Any) -> tuple[Tensor, Any]:
        members = xp.take(queue, xp.minimum(first + xp.arange(size), batch_size - 1))
        new = function(xp.map_nest(lambda x: x if _is_shared(x) else xp.take(x, members), inputs))
        # Each element looks up its result in the group, and keeps it only if it was a member.
        member = needed & (first <= position) & (position < first + size)
        index = xp.minimum(xp.maximum(position - first, 0), size - 1)
        new = xp.map_nest(lambda x, y: xp.where_batch(member, xp.take(x, index), y), new, results)
        return first + size, new

    most_groups = batch_size // group_size + 1
    return xp.loop(lambda first, _: first < num_needed, next_group, (0, otherwise), most_groups)[1]


def chosen(mask: Tensor, nest: _Results, otherwise: _Results) -> _Results:
    """`nest` for the batch elements where ``mask [batch]`` holds, and `otherwise` for the rest."""
    return xp.map_nest(lambda x, y: xp.where_batch(mask, x, y), nest, otherwise)


def repeat(times: int | Tensor, *tensors: Tensor) -> list[Tensor]:
    """Each tensor stacked `times` times along its first axis."""
    if isinstance(times, int):  # three times faster on TensorFlow
        return [xp.concat([x] * times, axis=0) if times > 1 else x for x in tensors]
    return [
        xp.ensure_shape(xp.tile(x, [times] + [1] * (x.ndim - 1)), [None, *x.shape[1:]])
        for x in tensors
    ]


def repeated_to(batch_size: int | Tensor, x: Any) -> Any:
    """A leaf `x` stacked until it has `batch_size` elements, unless it serves them all anyway."""
    return x if x is None or _is_shared(x) else repeat(batch_size // xp.shape(x)[0], x)[0]
