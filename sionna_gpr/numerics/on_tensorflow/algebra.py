"""Products and factorisations of the matrices in the last two axes."""

from __future__ import annotations

import tensorflow as tf

from .control import fixed_shapes
from .tensors import Tensor, reshape_leading
from .xla.elimination import eliminated_inverse_root
from .xla.householder import householder_eigh
from .xla.jacobi import jacobi_eigh

_LARGEST_FOR_JACOBI = 16  # by timing: up to here it is as fast, and compiles in a third of the time

adjoint, trace = tf.linalg.adjoint, tf.linalg.trace
diagonal, from_diagonal, with_diagonal = tf.linalg.diag_part, tf.linalg.diag, tf.linalg.set_diag


def _in_double(x: Tensor) -> Tensor:
    return tf.cast(x, tf.complex128 if x.dtype.is_complex else tf.float64)


def rough_matmul(a: Tensor, b: Tensor, **flips: bool) -> Tensor:
    """A product whose single-precision factors a GPU may round to TF32."""
    if b.ndim == 2 and (a.ndim or 0) > 2 and not {"adjoint_a", "transpose_a"} & flips.keys():
        product = tf.matmul(tf.reshape(a, [-1, a.shape[-1]]), b, **flips)  # one large one is faster
        return reshape_leading(product, a, 1, product.shape[1:])
    return tf.matmul(a, b, **flips)


def matmul(a: Tensor, b: Tensor, **flips: bool) -> Tensor:
    """A product that keeps its digits on any device. `flips` are those of ``tf.matmul``."""
    return tf.cast(rough_matmul(_in_double(a), _in_double(b), **flips), a.dtype)


def einsum(subscripts: str, a: Tensor, b: Tensor) -> Tensor:
    """``tf.einsum`` in double precision, like `matmul`."""
    return tf.cast(tf.einsum(subscripts, _in_double(a), _in_double(b)), a.dtype)


def _under_xla_on_a_cpu() -> bool:
    """Whether XLA compiles this for a CPU, the only place where its factorisations are slow.

    Unless a device is chosen, it takes any GPU that there is.
    """
    if not fixed_shapes():
        return False
    if chosen := tf.DeviceSpec.from_string(tf.no_op().device).device_type:
        return bool(chosen == "CPU")
    return all(device.device_type == "CPU" for device in tf.config.list_logical_devices())


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Real eigenvalues, in any order, and eigenvectors of positive semidefinite matrices."""
    if not _under_xla_on_a_cpu():
        values, vectors = tf.linalg.eigh(matrices)
        return tf.math.real(values), vectors
    inner = matrices.shape[1:]
    solve = jacobi_eigh if inner[-1] <= _LARGEST_FOR_JACOBI else householder_eigh
    values, vectors = solve(tf.reshape(matrices, [-1, *inner[-2:]]))
    return tf.reshape(values, [-1, *inner[:-1]]), tf.reshape(vectors, [-1, *inner])


def whitened(covariance: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """``L^-1 x`` and the real diagonal of ``L``, for a positive definite covariance ``L L^H``."""
    if _under_xla_on_a_cpu():
        root = inverse_root(covariance)
        return matmul(root, x), 1 / tf.math.real(diagonal(root))
    factor = tf.linalg.cholesky(covariance)
    return tf.linalg.triangular_solve(factor, x), tf.math.real(diagonal(factor))


def psd_solve(matrices: Tensor, x: Tensor) -> Tensor:
    """``A^-1 x``, for positive definite matrices ``A``."""
    if _under_xla_on_a_cpu():
        root = inverse_root(matrices)
        return matmul(root, matmul(root, x), adjoint_a=True)
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(matrices), x)


def inverse_root(matrices: Tensor) -> Tensor:
    """``R = L^-1`` for positive definite matrices ``A = L L^H``, so that ``A^-1 = R^H R``."""
    if _under_xla_on_a_cpu():
        root = eliminated_inverse_root(tf.reshape(matrices, [-1, *matrices.shape[-2:]]))
        return tf.ensure_shape(tf.reshape(root, tf.shape(matrices)), matrices.shape)
    eye = tf.eye(matrices.shape[-1], batch_shape=tf.shape(matrices)[:-2], dtype=matrices.dtype)
    return tf.linalg.triangular_solve(tf.linalg.cholesky(matrices), eye)
