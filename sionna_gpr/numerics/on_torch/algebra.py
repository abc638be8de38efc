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


def inverse_root(matrices: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrices)
    # A failure gives NaN, as on TensorFlow, and the host need not wait to hear of it.
    ones = torch.where(failed[..., None] > 0, torch.nan, torch.ones_like(factor[..., 0]))
    return torch.linalg.solve_triangular(factor, torch.diag_embed(ones), upper=False)
