"""The inverse of a Cholesky factor, in a form that XLA compiles well.

XLA's own Cholesky takes a whole matrix product for each column: ``n^4`` operations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .planes import Planes


@tf.custom_gradient
def eliminated_inverse_root(matrices: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """The lower triangular ``R`` with ``R A R^H = I``, of positive definite ``[lanes, n, n]``."""
    root = _eliminate(Planes.of(tf.stop_gradient(matrices)))
    lower = np.tri(root.shape[-1]) - np.eye(root.shape[-1]) / 2

    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        # dR = -lower * (R dA R^H) R
        inner = lower * tf.matmul(upstream, root, adjoint_b=True)
        inner = (inner + tf.linalg.adjoint(inner)) * -0.5
        return tf.matmul(root, inner @ root, adjoint_a=True)

    return root, gradient


def _eliminate(a: Planes) -> tf.Tensor:
    """Gaussian elimination on ``[A, I]``, where the columns of ``I`` replace the cleared ones."""
    n = a.real.shape[-1]
    index = tf.range(n)

    def step(k: tf.Tensor, a: Planes, factors: Planes, row: Planes) -> tuple:
        # Each step applies the last one's update, which keeps XLA from fusing the two.
        a -= factors.adjoint() * row
        row = a.row(k)
        pivot = row.column(k).real
        factors = row * (tf.cast(index > k, pivot.dtype) / pivot)
        # Zero in place k leaves column k as it is: the pivot times minus what R has there.
        return k + 1, a, factors, row * tf.cast(index != k, pivot.dtype)

    nothing = a.row(0) * 0.0
    _, a, *_ = tf.while_loop(lambda k, *_: k < n, step, (0, a, nothing, nothing))
    pivots = tf.linalg.diag_part(a.real)
    unit = a * (-np.tri(n, k=-1) / pivots[:, None]) + Planes(tf.eye(n, dtype=pivots.dtype))
    return (unit * tf.math.rsqrt(pivots)[..., None]).tensor()
