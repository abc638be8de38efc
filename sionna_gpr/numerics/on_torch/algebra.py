"""Products and factorisations of the matrices in the last two axes."""

from __future__ import annotations

import torch

from .tensors import Tensor

einsum, adjoint, diagonal = torch.einsum, torch.adjoint, torch.linalg.diagonal
from_diagonal, tensordot = torch.diag_embed, torch.matmul


def matmul(
    a: Tensor,
    b: Tensor,
    transpose_a: bool = False,
    transpose_b: bool = False,
    adjoint_a: bool = False,
    adjoint_b: bool = False,
) -> Tensor:
    a = a.mH if adjoint_a else a.mT if transpose_a else a
    return a @ (b.mH if adjoint_b else b.mT if transpose_b else b)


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
        precise = torch.complex128 if matrices.is_complex() else torch.float64
        values, vectors = torch.linalg.eigh(torch.where(finite[..., None], matrices, 0).to(precise))
        values = torch.where(finite, values, torch.nan).to(matrices.dtype.to_real())
    return values, vectors.to(matrices.dtype)


def inverse_root(matrices: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrices)
    if failed.any():
        factor = torch.where(failed[..., None, None] > 0, torch.nan, factor)
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, eye.expand_as(factor), upper=False)
