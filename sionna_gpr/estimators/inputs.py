"""Check what users pass to a layer, and bring it to one batch axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from ..numerics.batching import where


def as_tensor(x: Any) -> tf.Tensor:
    """Python floats become doubles, so that no digit is lost before the layer's own cast."""
    return tf.convert_to_tensor(
        x if tf.is_tensor(x) or hasattr(x, "__tf_tensor__") else np.asarray(x)
    )


def check_observations(name: str, x: Any, axes: dict[str, int]) -> None:
    """Check the type and the last axes of a tensor, real or symbolic."""
    if "complex" not in str(x.dtype):
        raise TypeError(
            f"`{name}` must be complex, but is {tf.as_dtype(x.dtype).name}. "
            "If you hold real and imaginary parts, join them with `tf.complex`."
        )
    shape, wanted = tf.TensorShape(x.shape), list(axes.values())
    if shape.rank is None:
        return
    if shape.rank < len(axes) or not shape[-len(axes) :].is_compatible_with(wanted):
        layout = ", ".join(f"{axis}={size}" for axis, size in axes.items())
        raise ValueError(
            f"`{name}` must have shape [..., {layout}], but has {shape.as_list()}. "
            "Check the order of its axes, and the arrays and antennas this layer was built with."
        )


def per_block(no: Any, x: tf.Tensor, num_inner: int, name: str, own: str = "no") -> tf.Tensor:
    """`no`, padded on the right and broadcast to the axes of `x` before its last `num_inner`."""
    if no is None:
        raise ValueError("This estimator needs the noise variance `no`, but it is None.")
    no = as_tensor(no)
    if not (no.dtype.is_floating or no.dtype.is_integer):
        raise TypeError(f"`{own}` must be real, but is {no.dtype.name}.")
    no = tf.cast(no, x.dtype.real_dtype)
    outer = tf.shape(x)[:-num_inner]
    if no.shape.rank is not None and x.shape.rank is not None:
        padded = no.shape.as_list() + [1] * (x.shape.rank - no.shape.rank)
        allowed = x.shape.as_list()[:-num_inner] + [1] * num_inner
        if len(padded) > len(allowed) or any(
            given not in (1, None) and size not in (given, None)
            for given, size in zip(padded, allowed, strict=True)
        ):
            raise ValueError(
                f"`{own}` has shape {no.shape.as_list()}, but must be a number or match the first "
                f"axes of `{name}`, {allowed[:-num_inner]}. It is padded on the right."
            )
    ones = tf.ones([tf.rank(x)], tf.int32)
    no = tf.reshape(no, tf.concat([tf.shape(no), ones], 0)[: tf.size(outer)])

    complaint = f"`{own}` must not be negative: it is linear. Convert decibels with 10**(x/10)."
    known = tf.get_static_value(no)
    if known is not None and np.any(known < 0):
        raise ValueError(complaint)
    # XLA drops assertions; there, `Blocks` gives NaN for a block with negative noise.
    with tf.control_dependencies([tf.debugging.Assert(~tf.reduce_any(no < 0), [complaint])]):
        return tf.broadcast_to(no, outer)


@dataclass(frozen=True)
class Blocks:
    """Observations on one batch axis, with broken blocks zeroed so that they harm no other."""

    z: tf.Tensor
    no: tf.Tensor | None
    finite: tf.Tensor  # [B], whether a block's input was finite
    outer: tf.Tensor
    static_outer: tf.TensorShape

    @classmethod
    def of(
        cls, z: tf.Tensor, no: tf.Tensor | None, inner: Sequence[int], no_inner: Sequence[int] = ()
    ) -> Blocks:
        outer, static_outer = tf.shape(z)[: -len(inner)], z.shape[: -len(inner)]
        if z.shape.rank is not None:  # an axis unknown when tracing is checked when running
            z = tf.ensure_shape(z, static_outer.concatenate(inner))
        z = tf.reshape(z, [-1, *inner])
        finite = all_finite(z)
        if no is not None:
            no = tf.reshape(no, [-1, *no_inner])
            finite &= all_finite(tf.sqrt(tf.stop_gradient(no)))
            no = where(finite, no, 0.0)
        return cls(where(finite, z, 0.0), no, finite, outer, static_outer)

    def restore(self, x: tf.Tensor) -> tf.Tensor:
        """A result ``[B, ...]`` with the caller's leading axes, and NaN where NaN came in."""
        inner = tf.constant(x.shape[1:].as_list(), tf.int32)
        result = tf.reshape(where(self.finite, x, np.nan), tf.concat([self.outer, inner], 0))
        return tf.ensure_shape(result, self.static_outer.concatenate(x.shape[1:]))


def nan_unless(condition: tf.Tensor, x: tf.Tensor, complaint: str) -> tf.Tensor:
    """`x`, or an error if `condition` fails. XLA drops assertions, so there it is NaN."""
    if tf.executing_eagerly() and not condition:
        raise ValueError(complaint)
    with tf.control_dependencies([tf.debugging.Assert(condition, [complaint])]):
        return tf.where(condition, x, tf.cast(np.nan, x.dtype))


def all_finite(x: tf.Tensor) -> tf.Tensor:
    entries = tf.math.is_finite(tf.math.real(x)) & tf.math.is_finite(tf.math.imag(x))
    return tf.reduce_all(entries, axis=list(range(1, x.shape.rank)))
