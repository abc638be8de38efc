"""Small linear-algebra helpers."""

from __future__ import annotations

import math

from . import DType, Tensor, xp

scaled = xp.scaled


def abs2(x: Tensor) -> Tensor:
    """``|x|^2``, without the square root of `xp.abs` or its NaN gradient at zero."""
    return xp.square(xp.real(x)) + xp.square(xp.imag(x))


def as_complex(x: Tensor) -> Tensor:
    return x if x.dtype.is_complex else xp.complex(x, xp.zeros_like(x))


def phasor(turns: Tensor) -> Tensor:
    """``exp(j 2 pi turns)``."""
    phase = 2 * math.pi * turns
    return xp.complex(xp.cos(phase), xp.sin(phase))


def in_precision(x: Tensor, real_dtype: DType) -> Tensor:
    """Cast `x` to the precision of `real_dtype`, keeping it real or complex."""
    complex_dtype = xp.complex64 if real_dtype == xp.float32 else xp.complex128
    return xp.astype(x, complex_dtype if x.dtype.is_complex else real_dtype)


def psd_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (real, at least 0, in any order) and eigenvectors of ``[lanes, ..., n, n]``.

    No gradient passes: that of `eigh` is finite and wrong at close eigenvalues.
    """
    matrices = xp.stop_gradient(matrices)
    if matrices.shape[-1] == 1:
        values, vectors = xp.real(matrices[..., 0]), xp.ones_like(matrices)
    else:
        values, vectors = xp.eigh(matrices)
    return xp.stop_gradient(xp.relu(values)), xp.stop_gradient(vectors)


def psd_inverse(matrices: Tensor) -> Tensor:
    root = xp.inverse_root(matrices)
    return xp.matmul(root, root, adjoint_a=True)


def psd_root(matrices: Tensor) -> Tensor:
    """A square ``R`` with ``R R^H`` equal to each of the ``[lanes, n, n]`` matrices."""
    values, vectors = psd_eigh(matrices)
    return scaled(vectors, xp.sqrt(values)[:, None])


def complex_normal(shape: list, seed: Tensor) -> Tensor:
    """Unit-variance complex128 noise from a stateless `seed` ``[2]``."""
    parts = xp.random_normal([2, *shape], seed) * 0.5**0.5
    return xp.complex(parts[0], parts[1])


def next_seed(seed: Tensor, steps: int = 1) -> Tensor:
    """Another stream of the same stateless `seed`."""
    return seed + xp.asarray([0, steps], seed.dtype)
