"""Small linear-algebra helpers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from . import DType, Tensor, xp

scaled = xp.scaled

# These keep a divisor or a logarithm from zero, and are too small to change a result.
TINY = 1e-12  # for data of about unit power
TINIEST = 1e-100  # for data in double precision, at any power
_LOADING = 1e-8  # of a matrix's mean diagonal; double precision resolves it


def abs2(x: Tensor) -> Tensor:
    """``|x|^2``, without the square root of `xp.abs` or its NaN gradient at zero."""
    return xp.square(xp.real(x)) + xp.square(xp.imag(x))


def deviation(variance: Tensor) -> Tensor:
    """The standard deviation. Where `variance` is zero, its gradient is zero and not infinite."""
    return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), variance * 0)


def as_complex(x: Tensor) -> Tensor:
    return x if x.dtype.is_complex else xp.complex(x, xp.zeros_like(x))


def phasor(cycles: Tensor) -> Tensor:
    """``exp(j 2 pi cycles)``."""
    phase = 2 * math.pi * cycles
    return xp.complex(xp.cos(phase), xp.sin(phase))


def in_precision(x: Any, real_dtype: DType) -> Any:
    """A tensor or a tuple of them, real or complex as it is, in the precision of `real_dtype`."""
    if isinstance(x, tuple):
        return xp.map_nest(lambda y: in_precision(y, real_dtype), x)
    complex_dtype = xp.complex64 if real_dtype == xp.float32 else xp.complex128
    return xp.astype(x, complex_dtype if x.dtype.is_complex else real_dtype)


def held_fixed(nest: Any) -> Any:
    """A nest of tensors through which no gradient passes."""
    return xp.map_nest(xp.stop_gradient, nest)


def times(x: Tensor, matrix: Tensor | np.ndarray | None, **flips: bool) -> Tensor:
    """``x @ matrix`` in the precision of `x`, where None is the identity."""
    return x if matrix is None else xp.matmul(x, xp.astype(matrix, x.dtype), **flips)


def psd_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (real, at least 0, in any order) and eigenvectors of ``[batch, ..., n, n]``.

    No gradient passes: that of `eigh` is finite and wrong at close eigenvalues.
    """
    matrices = xp.stop_gradient(matrices)
    if matrices.shape[-1] == 1:
        values, vectors = xp.real(matrices[..., 0]), xp.ones_like(matrices)
    else:
        values, vectors = xp.eigh(matrices)
    return xp.stop_gradient(xp.relu(values)), xp.stop_gradient(vectors)


def congruence(basis: Tensor, matrices: Tensor) -> Tensor:
    """``basis matrices basis^H``, as precise as `xp.matmul`."""
    precise = in_precision(basis, xp.float64)
    product = xp.matmul(precise @ in_precision(matrices, xp.float64), precise, adjoint_b=True)
    return xp.astype(product, matrices.dtype)


def psd_inverse(matrices: Tensor) -> Tensor:
    """The inverse of positive definite matrices, through their Cholesky factors."""
    root = xp.inverse_root(matrices)
    return xp.matmul(root, root, adjoint_a=True)


def loaded_inverse(scatter: Tensor) -> Tensor:
    """The inverse of sample covariances, up to their scale. They may be singular, or even zero."""
    power = xp.mean(xp.real(xp.diagonal(scatter)), axis=-1)[..., None, None]
    unit = scaled(scatter, _inverse_or_zero(power))
    return psd_inverse(unit + _LOADING * xp.eye(scatter.shape[-1], scatter.dtype))


def median(x: Tensor) -> Tensor:
    """The median along the last axis, which is kept. Of two middle entries, it is the larger."""
    return xp.sort(x)[..., x.shape[-1] // 2, None]


def psd_root(matrices: Tensor) -> Tensor:
    """The Hermitian square root ``S`` of each of ``[batch, n, n]``.

    Its gradient solves ``S dS + dS S = dA`` in the eigenbasis, even at equal eigenvalues.
    """
    values, vectors = psd_eigh(matrices)
    roots, change = xp.sqrt(values), congruence(xp.adjoint(vectors), _differential(matrices))
    change = scaled(change, _inverse_or_zero(roots[:, None] + roots[..., None]))
    return congruence(vectors, xp.astype(xp.from_diagonal(roots), change.dtype) + change)


def leading_eigenvectors(matrices: Tensor, count: int) -> Tensor:
    """The `count` strongest eigenvectors ``[batch, n, count]`` of positive semidefinite matrices.

    The gradient is ``dv_i = sum_j v_j (v_j^H dA v_i) / (l_i - l_j)``. Unlike that of `eigh`, it has
    no term between two vectors that are left out, whose eigenvalues may well be equal.
    """
    values, vectors = psd_eigh(matrices)
    largest, index = xp.top_k(values, count)
    leading = xp.take_each(vectors, index, axis=2)
    coupling = xp.matmul(vectors, xp.matmul(_differential(matrices), leading), adjoint_a=True)
    gaps = largest[:, None] - values[..., None]
    return leading + xp.matmul(vectors, scaled(coupling, _inverse_or_zero(gaps)))


def _differential(x: Tensor) -> Tensor:
    """``dx``: a tensor of zeros, through which gradients reach `x`."""
    return x - xp.stop_gradient(x)


def _inverse_or_zero(x: Tensor) -> Tensor:
    return xp.divide_no_nan(xp.ones_like(x), x)


def complex_normal(shape: list, seed: Tensor) -> Tensor:
    """Unit-variance complex128 noise from a stateless `seed` ``[2]``."""
    parts = xp.random_normal([2, *shape], seed) * 0.5**0.5
    return xp.complex(parts[0], parts[1])


def next_seed(seed: Tensor, steps: int = 1) -> Tensor:
    """Another stream of the same stateless `seed`."""
    return seed + xp.asarray([0, steps], seed.dtype)
