"""Products and factorisations of the matrices in the last two axes."""

from __future__ import annotations

import tensorflow as tf

from .control import fixed_shapes
from .tensors import Tensor
from .xla.elimination import eliminated_inverse_root
from .xla.householder import householder_eigh
from .xla.jacobi import jacobi_eigh

_LARGEST_FOR_JACOBI = 16  # by timing: up to here it is as fast, and compiles in a third of the time

matmul, einsum, adjoint, trace = tf.matmul, tf.einsum, tf.linalg.adjoint, tf.linalg.trace
diagonal, from_diagonal, with_diagonal = tf.linalg.diag_part, tf.linalg.diag, tf.linalg.set_diag


def tensordot(x: Tensor, matrix: Tensor) -> Tensor:
    """``x @ matrix``, as one large product."""
    return tf.tensordot(x, matrix, 1)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Real eigenvalues, in any order, and eigenvectors of positive semidefinite matrices."""
    if not fixed_shapes():
        values, vectors = tf.linalg.eigh(matrices)
        return tf.math.real(values), vectors
    inner = matrices.shape[1:]
    solve = jacobi_eigh if inner[-1] <= _LARGEST_FOR_JACOBI else householder_eigh
    values, vectors = solve(tf.reshape(matrices, [-1, *inner[-2:]]))
    return tf.reshape(values, [-1, *inner[:-1]]), tf.reshape(vectors, [-1, *inner])


def inverse_root(matrices: Tensor) -> Tensor:
    """The inverse ``R`` of positive definite matrices' Cholesky factor: theirs is ``R^H R``."""
    if fixed_shapes():
        root = eliminated_inverse_root(tf.reshape(matrices, [-1, *matrices.shape[-2:]]))
        return tf.ensure_shape(tf.reshape(root, tf.shape(matrices)), matrices.shape)
    eye = tf.eye(matrices.shape[-1], batch_shape=tf.shape(matrices)[:-2], dtype=matrices.dtype)
    return tf.linalg.triangular_solve(tf.linalg.cholesky(matrices), eye)
