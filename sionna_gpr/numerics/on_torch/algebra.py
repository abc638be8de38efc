"""Products and factorisations of the matrices in the last two axes."""

from __future__ import annotations

import torch

from .tensors import Tensor

adjoint, diagonal, from_diagonal = torch.adjoint, torch.linalg.diagonal, torch.diag_embed


def _in_double(x: Tensor) -> Tensor:
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def rough_matmul(
    a: Tensor,
    b: Tensor,
    transpose_a: bool = False,
    transpose_b: bool = False,
    adjoint_a: bool = False,
    adjoint_b: bool = False,
) -> Tensor:
    # A view of a real or imaginary part would be copied matrix by matrix.
    a, b = (x if 1 in x.stride()[-2:] else x.contiguous() for x in (a, b))
    a = a.mH if adjoint_a else a.mT if transpose_a else a
    return a @ (b.mH if adjoint_b else b.mT if transpose_b else b)


def matmul(a: Tensor, b: Tensor, **flips: bool) -> Tensor:
    return rough_matmul(_in_double(a), _in_double(b), **flips).to(a.dtype)


def einsum(subscripts: str, a: Tensor, b: Tensor) -> Tensor:
    return torch.einsum(subscripts, _in_double(a), _in_double(b)).to(a.dtype)


def trace(matrices: Tensor) -> Tensor:
    return diagonal(matrices).sum(-1)


def with_diagonal(matrices: Tensor, entries: Tensor) -> Tensor:
    return torch.diagonal_scatter(matrices, entries, 0, -2, -1)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError:
        # One matrix fails the whole batch: for a NaN, or, rarely, in single precision.
        finite = torch.isfinite(matrices).all(dim=(-2, -1))[..., None]
        values, vectors = torch.linalg.eigh(_in_double(torch.where(finite[..., None], matrices, 0)))
        values = torch.where(finite, values, torch.nan).to(matrices.dtype.to_real())
    return values, vectors.to(matrices.dtype)


def _cholesky(matrices: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The factor, and `x` with NaN where there is none, as on TensorFlow. No host waits."""
    upper, failed = torch.linalg.cholesky_ex(matrices.mT, upper=True)  # faster than the lower one
    return upper.mT, x * torch.where(failed[..., None, None] > 0, torch.nan, 1.0)


def whitened(covariance: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    factor, x = _cholesky(covariance, x)
    return torch.linalg.solve_triangular(factor, x, upper=False), diagonal(factor).real


def psd_solve(matrices: Tensor, x: Tensor) -> Tensor:
    factor, x = _cholesky(matrices, x)
    half = torch.linalg.solve_triangular(factor, x, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def inverse_root(matrices: Tensor) -> Tensor:
    eye = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.linalg.solve_triangular(*_cholesky(matrices, eye), upper=False)
