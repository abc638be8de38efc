"""A Hermitian eigensolver that XLA compiles well.

XLA's own `eigh` is about twenty times slower on a CPU than TensorFlow's kernel. This is the
parallel Jacobi method with the batch as the innermost axis and real and imaginary parts in
separate planes, so that a round of rotations fuses into a few vectorised loops.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

_MAX_SWEEPS = 30

Planes = list[tf.Tensor]  # the real part and, for a complex matrix, the imaginary part


def jacobi_eigh(matrices: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Eigenvalues, unsorted, and eigenvectors of Hermitian ``[lanes, n, n]`` matrices."""
    n = matrices.shape[-1]
    size = n + n % 2  # a padded row is never rotated, so it stays apart
    padded = tf.pad(tf.transpose(matrices, [1, 2, 0]), [[0, size - n], [0, size - n], [0, 0]])
    a = [tf.math.real(padded), tf.math.imag(padded)] if padded.dtype.is_complex else [padded]
    dtype = a[0].dtype
    identity = tf.eye(size, dtype=dtype)[..., None]
    zeros = tf.zeros_like(a[0])
    vectors = [identity + zeros, zeros][: len(a)]
    tolerance = (4 * np.finfo(dtype.as_numpy_dtype).eps) ** 2 * _squared_norm(a)

    def unfinished(a: Planes, _: Planes) -> tf.Tensor:
        return tf.reduce_any(_squared_norm([x * (1 - identity) for x in a]) > tolerance)

    def sweep(a: Planes, vectors: Planes) -> tuple[Planes, Planes]:
        # After size - 1 rounds every pair has met once, and all rows are back in place.
        return tf.while_loop(lambda *_: True, _round, (a, vectors), maximum_iterations=size - 1)

    a, vectors = tf.while_loop(unfinished, sweep, (a, vectors), maximum_iterations=_MAX_SWEEPS)
    adjoint = tf.complex(vectors[0], -vectors[1]) if len(a) == 2 else vectors[0]
    return tf.transpose(_entries(a[0], np.arange(n), 0)), tf.transpose(adjoint[:n, :n])


def _squared_norm(planes: Planes) -> tf.Tensor:
    return tf.reduce_sum(sum(tf.square(x) for x in planes), axis=[0, 1])


def _entries(plane: tf.Tensor, rows: np.ndarray, offset: int) -> tf.Tensor:
    size = plane.shape[0]
    return tf.gather(tf.reshape(plane, [size * size, -1]), rows * (size + 1) + offset)


def _round(a: Planes, vectors: Planes) -> tuple[Planes, Planes]:
    """Zero entry ``(i, i + half)`` for every i, then reseat the rows as in a round robin."""
    size = a[0].shape[0]
    half = size // 2
    top = np.arange(half)
    gap = (_entries(a[0], top + half, 0) - _entries(a[0], top, 0)) / 2
    off = [_entries(x, top, half) for x in a]
    off_squared = sum(tf.square(x) for x in off)
    radius = tf.sqrt(tf.square(gap) + off_squared) + 1e-18
    slope = 1 / tf.where(gap < 0, gap - radius, gap + radius)
    cosine = tf.math.rsqrt(1 + off_squared * slope * slope)

    seat = np.arange(2) if half == 1 else np.r_[0, half, 1 : half - 1, half + 1 : size, half - 1]
    partner = (seat + half) % size
    c = tf.gather(cosine, seat % half)
    s = [tf.gather(x * slope * cosine, seat % half) for x in off]
    s[0] *= np.where(seat < half, -1.0, 1.0)[:, None]

    def rotate(planes: Planes, axis: int) -> Planes:
        cos, *sin = (tf.expand_dims(x, 1 - axis) for x in (c, *s))
        own = [tf.gather(x, seat, axis=axis) for x in planes]
        other = [tf.gather(x, partner, axis=axis) for x in planes]
        result = [cos * x + sin[0] * y for x, y in zip(own, other, strict=True)]
        if len(planes) == 1:
            return result
        twist = sin[1] if axis == 0 else -sin[1]  # columns take the conjugate rotation
        return [result[0] + twist * other[1], result[1] - twist * other[0]]

    return rotate(rotate(a, 0), 1), rotate(vectors, 0)
