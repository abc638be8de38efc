"""Work through a batch in pieces, so that working memory does not grow with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from .linalg import in_xla

_CONCURRENT_CHUNKS = 4  # working memory is this many chunks'; nominal
_GROUP_SIZE = 8  # in `where_needed`: less wasted on padding against less overhead; nominal


def map_chunks(
    function: Callable[..., Any], inputs: Sequence[tf.Tensor], dtypes: Any, max_size: int
) -> Any:
    """Apply `function` to equal slices of the inputs' first axis, and join its results.

    The last slice is padded with zeros. `dtypes` has the structure of the result.
    """
    batch = tf.shape(inputs[0])[0]
    # Two halves side by side keep two cores busier than one chunk of small operations can.
    count = tf.maximum((batch + max_size - 1) // max_size, 1 + tf.cast(batch >= 16, tf.int32))
    size = tf.maximum((batch + count - 1) // count, 1)

    def cut(x: tf.Tensor) -> tf.Tensor:
        padded = tf.pad(x, [[0, count * size - batch]] + [[0, 0]] * (x.shape.rank - 1))
        return tf.reshape(padded, [count, size, *x.shape[1:]])

    results = tf.map_fn(
        lambda chunk: function(*chunk),
        tuple(cut(x) for x in inputs),
        fn_output_signature=dtypes,
        parallel_iterations=_CONCURRENT_CHUNKS,
    )
    return tf.nest.map_structure(lambda x: tf.reshape(x, [-1, *x.shape[2:]])[:batch], results)


def loop(condition: Callable[..., Any], body: Callable[..., Any], state: tuple, most: int) -> tuple:
    """``tf.while_loop`` for at most `most` turns, in which every tensor keeps its shape.

    TensorFlow often loses a size along the way, and would then refuse the loop.
    """

    def turn(*before: Any) -> tuple:
        after = tuple(body(*before))
        return tf.nest.map_structure(lambda x, like: tf.ensure_shape(x, like.shape), after, before)

    return tuple(
        tf.while_loop(condition, turn, state, maximum_iterations=most, parallel_iterations=1)
    )


def where_needed(
    needed: tf.Tensor,
    function: Callable[[Any], Any],
    inputs: Any,
    otherwise: Any,
    group_size: int = _GROUP_SIZE,
) -> Any:
    """``function(inputs)`` in the lanes where it is `needed`, at the cost of those alone.

    `inputs` and `otherwise` are nests of tensors with lanes first. XLA needs fixed shapes, so
    there the lanes are taken in groups of `group_size`.
    """
    lanes, count = tf.shape(needed)[0], tf.reduce_sum(tf.cast(needed, tf.int32))
    order = tf.argsort(tf.cast(~needed, tf.int32), stable=True)
    place, size = tf.argsort(order), tf.minimum(lanes, group_size) if in_xla() else count

    def group(first: tf.Tensor, results: Any) -> tuple[tf.Tensor, Any]:
        members = tf.gather(order, tf.minimum(first + tf.range(size), lanes - 1))
        new = function(tf.nest.map_structure(lambda x: tf.gather(x, members), inputs))
        mine = needed & (first <= place) & (place < first + size)
        index = tf.clip_by_value(place - first, 0, size - 1)
        merged = tf.nest.map_structure(
            lambda x, y: where(mine, tf.gather(x, index), y), new, results
        )
        return first + size, merged

    start = tf.constant(0), otherwise
    return loop(lambda first, _: first < count, group, start, lanes // group_size + 1)[1]


def repeat(times: int | tf.Tensor, *tensors: tf.Tensor) -> list[tf.Tensor]:
    """Each tensor stacked `times` times along its first axis."""
    return [
        tf.reshape(tf.tile(x, [times] + [1] * (x.shape.rank - 1)), [-1, *x.shape[1:]])
        for x in tensors
    ]


def where(mask: tf.Tensor, x: tf.Tensor | float, otherwise: tf.Tensor | float) -> tf.Tensor:
    """`x` where `mask` holds along the first axis. One of the two may be a number."""
    like: Any = x if tf.is_tensor(x) else otherwise
    x, otherwise = (
        a if tf.is_tensor(a) else tf.fill(tf.shape(like), tf.constant(a, like.dtype))
        for a in (x, otherwise)
    )
    # This older operation takes whole rows, twenty times faster than `tf.where` broadcasts.
    return tf.raw_ops.Select(condition=mask, x=x, y=otherwise)
