"""Small linear-algebra helpers."""

from __future__ import annotations

import math

import tensorflow as tf

from .elimination import eliminated_inverse_root
from .householder import householder_eigh
from .jacobi import jacobi_eigh

_LARGEST_FOR_JACOBI = 16  # by timing: up to here it is as fast, and compiles in a third of the time


def abs2(x: tf.Tensor) -> tf.Tensor:
    """``|x|^2``, without the square root of `tf.abs` or its NaN gradient at zero."""
    return tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x))


def as_complex(x: tf.Tensor) -> tf.Tensor:
    return x if x.dtype.is_complex else tf.complex(x, tf.zeros_like(x))


def scaled(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """`x` times a real `factor`."""
    return x * (as_complex(factor) if x.dtype.is_complex else factor)


def phasor(turns: tf.Tensor) -> tf.Tensor:
    """``exp(j 2 pi turns)``."""
    return tf.complex(tf.cos(2 * math.pi * turns), tf.sin(2 * math.pi * turns))


def in_precision(x: tf.Tensor, real_dtype: tf.DType) -> tf.Tensor:
    """Cast `x` to the precision of `real_dtype`, keeping it real or complex."""
    complex_dtype = tf.complex64 if real_dtype == tf.float32 else tf.complex128
    return tf.cast(x, complex_dtype if x.dtype.is_complex else real_dtype)


def in_xla() -> bool:
    """Whether the code being traced will be compiled by XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def psd_eigh(matrices: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Eigenvalues (real, at least 0, in any order) and eigenvectors of ``[lanes, ..., n, n]``.

    No gradient passes: that of `eigh` is finite and wrong at close eigenvalues.
    """
    matrices, inner = tf.stop_gradient(matrices), matrices.shape[1:]
    if inner[-1] == 1:
        values, vectors = matrices[..., 0], tf.ones_like(matrices)
    elif in_xla():
        solve = jacobi_eigh if inner[-1] <= _LARGEST_FOR_JACOBI else householder_eigh
        values, vectors = solve(tf.reshape(matrices, [-1, *inner[-2:]]))
        values, vectors = tf.reshape(values, [-1, *inner[:-1]]), tf.reshape(vectors, [-1, *inner])
    else:
        values, vectors = tf.linalg.eigh(matrices)
    return tf.stop_gradient(tf.nn.relu(tf.math.real(values))), tf.stop_gradient(vectors)


def inverse_root(matrices: tf.Tensor) -> tf.Tensor:
    """The inverse ``R`` of positive definite matrices' Cholesky factor: theirs is ``R^H R``."""
    if in_xla():
        root = eliminated_inverse_root(tf.reshape(matrices, [-1, *matrices.shape[-2:]]))
        return tf.ensure_shape(tf.reshape(root, tf.shape(matrices)), matrices.shape)
    eye = tf.eye(matrices.shape[-1], batch_shape=tf.shape(matrices)[:-2], dtype=matrices.dtype)
    return tf.linalg.triangular_solve(tf.linalg.cholesky(matrices), eye)


def psd_inverse(matrices: tf.Tensor) -> tf.Tensor:
    root = inverse_root(matrices)
    return tf.matmul(root, root, adjoint_a=True)


def psd_root(matrices: tf.Tensor) -> tf.Tensor:
    """A square ``R`` with ``R R^H`` equal to each of the ``[lanes, n, n]`` matrices."""
    values, vectors = psd_eigh(matrices)
    return scaled(vectors, tf.sqrt(values)[:, None])


def complex_normal(shape: list, seed: tf.Tensor) -> tf.Tensor:
    """Unit-variance complex128 noise from a stateless `seed` ``[2]``."""
    parts = tf.random.stateless_normal([2, *shape], seed, stddev=0.5**0.5, dtype=tf.float64)
    return tf.complex(parts[0], parts[1])


def next_seed(seed: tf.Tensor, steps: int = 1) -> tf.Tensor:
    """Another stream of the same stateless `seed`."""
    return seed + tf.constant([0, steps], seed.dtype)
