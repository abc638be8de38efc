"""Make tensors, and move their entries."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

Tensor: TypeAlias = tf.Tensor
DType: TypeAlias = tf.DType
Shape: TypeAlias = Sequence[Any]  # of numbers, or of scalar tensors from `shape`

_LARGE = 2**16  # entries of a constant; nominal

native = tf  # for users' own code; ours needs nothing but `xp`

boolean, int32, int64, float32, float64 = tf.bool, tf.int32, tf.int64, tf.float32, tf.float64
complex64, complex128 = tf.complex64, tf.complex128

zeros, ones, zeros_like, ones_like = tf.zeros, tf.ones, tf.zeros_like, tf.ones_like
reshape, broadcast_to, tile, repeat, roll = tf.reshape, tf.broadcast_to, tf.tile, tf.repeat, tf.roll
concat, stack, unstack, split = tf.concat, tf.stack, tf.unstack, tf.split
permute_dims, matrix_transpose = tf.transpose, tf.linalg.matrix_transpose
is_tensor, stop_gradient = tf.is_tensor, tf.stop_gradient


def real_dtype(dtype: DType) -> DType:
    return dtype.real_dtype


def dtype_name(dtype: DType) -> str:
    """NumPy's name for the type."""
    return str(tf.as_dtype(dtype).name)


def asarray(x: Any, dtype: DType | None = None) -> Tensor:
    """Without a `dtype`, Python's floats become doubles, so that no digit is lost."""
    if tf.is_tensor(x) or hasattr(x, "__tf_tensor__"):
        x = tf.convert_to_tensor(x)
        return x if dtype is None else tf.cast(x, dtype)
    if dtype is not None or type(x) is not int:
        x = np.asarray(x, None if dtype is None else dtype.as_numpy_dtype)
    # A graph would copy its own constants dozens of times, so it only refers to the large ones.
    with tf.init_scope() if np.size(x) > _LARGE else nullcontext():
        return tf.constant(x)


def astype(x: Tensor, dtype: DType) -> Tensor:
    return asarray(x, dtype)


def to_numpy(x: Any) -> np.ndarray:
    return np.asarray(x)


def static_value(x: Tensor) -> np.ndarray | None:
    """The value, unless it is known only when a graph runs."""
    value = tf.get_static_value(x)
    return None if value is None else np.asarray(value)


def as_size(count: Tensor) -> Any:
    """A `count` in the form that `shape` gives sizes. On PyTorch, the host waits for it."""
    return count


def arange(stop: int | Tensor, dtype: DType = tf.int32) -> Tensor:
    return tf.range(stop, dtype=dtype)


def eye(n: int, dtype: DType) -> Tensor:
    return tf.eye(n, dtype=dtype)


def one_hot(indices: Any, n: int, dtype: DType) -> Tensor:
    return tf.cast(tf.one_hot(indices, n, dtype=dtype.real_dtype), dtype)


def random_normal(shape: Shape, seed: Tensor) -> Tensor:
    """Doubles that depend on ``seed [2]`` alone."""
    return tf.random.stateless_normal(shape, seed, dtype=tf.float64)


def random_uniform(shape: Shape, seed: Tensor) -> Tensor:
    return tf.cast(tf.random.stateless_uniform(shape, seed), tf.float64)


def shape(x: Tensor) -> Any:
    """All sizes, where ``x.shape`` has None for those known only when a graph runs."""
    return tf.shape(x)


def ensure_shape(x: Tensor, sizes: Shape) -> Tensor:
    """`x`, known to have these `sizes`. They may hold None, and begin with an ellipsis."""
    if isinstance(sizes, list) and sizes[:1] == [...]:
        if x.ndim is None:
            return x
        sizes = x.shape[: x.ndim + 1 - len(sizes)].concatenate(sizes[1:])
    return tf.ensure_shape(x, sizes)


def reshape_leading(x: Tensor, like: Tensor, num_inner: int, inner: Shape) -> Tensor:
    """`x` with the axes of `like` before its last `num_inner`, and then the axes `inner`."""
    sizes = tf.concat([tf.shape(like)[:-num_inner], tf.constant(list(inner), tf.int32)], axis=0)
    return tf.ensure_shape(tf.reshape(x, sizes), like.shape[:-num_inner].concatenate(inner))


def broadcast_leading(x: Tensor, like: Tensor, num_inner: int) -> Tensor:
    """`x`, padded on the right and broadcast to the axes of `like` before its last `num_inner`."""
    sizes, padding = tf.shape(like)[:-num_inner], tf.ones([tf.rank(like)], tf.int32)
    x = tf.reshape(x, tf.concat([tf.shape(x), padding], axis=0)[: tf.size(sizes)])
    return tf.broadcast_to(x, sizes)


def flip(x: Tensor, axis: int) -> Tensor:
    return tf.reverse(x, [axis])


def pad(x: Tensor, widths: Sequence[Sequence[int]], value: float = 0) -> Tensor:
    """`widths` has a pair for every axis: the entries to add before and after."""
    return tf.pad(x, widths, constant_values=value)


def take(x: Any, indices: Any, axis: int = 0) -> Tensor:
    """The axes of `indices` replace `axis`."""
    return tf.gather(x, indices, axis=axis)


def take_each(x: Tensor, indices: Tensor, axis: int = 1) -> Tensor:
    """`take`, with each batch element's own ``indices [batch]`` or ``[batch, n]``."""
    return tf.gather(x, indices, axis=axis, batch_dims=1)


def segment_sum(x: Tensor, segments: Any, count: int) -> Tensor:
    """Add each row of `x` to the row that `segments` names: the adjoint of `take`."""
    return tf.math.unsorted_segment_sum(x, segments, count)
