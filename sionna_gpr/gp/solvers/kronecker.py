"""The exact solver for ``C = alpha K_1 (x) K_2 (x) ... + noise I``.

Data are ``z [batch, n_1, n_2, ..., replicas]``; replicas are independent draws of one process.
A batch element is one set of hyperparameters with its data, such as one start of one block.
In the factors' eigenbases ``C`` is diagonal, so it is never formed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ...numerics import Tensor, abs2, repeat, scaled, xp
from .factor import Eigensystem


class KroneckerSolver:
    """Likelihood, gradient and posterior at fixed `alpha` and `noise`, both ``[batch]``."""

    def __init__(self, systems: Sequence[Eigensystem], alpha: Tensor, noise: Tensor) -> None:
        self.systems = systems
        self.alpha = self._per_element(alpha)
        self.noise = self._per_element(noise)
        self._values = [self._along(system.values, k) for k, system in enumerate(systems)]
        self.signal = math.prod(self._values, start=self.alpha)
        self.precision = 1 / (self.signal + self.noise)  # [batch, n_1, n_2, ...]

    def _per_element(self, x: Tensor) -> Tensor:
        """Reshape ``x [batch]`` to broadcast against ``[batch, n_1, n_2, ...]``."""
        return xp.reshape(x, [-1] + [1] * len(self.systems))

    def _along(self, x: Tensor, axis: int) -> Tensor:
        """Reshape ``x [batch, n]`` to lie along the factor `axis` of ``[batch, n_1, n_2, ...]``."""
        sizes = [x.shape[1] if k == axis else 1 for k in range(len(self.systems))]
        return xp.reshape(x, [-1, *sizes])

    def rotate(self, z: Tensor) -> Tensor:
        """Take `z` to the eigenbasis.

        Rough products will do, since `z` is in single precision only during a search.
        """
        for k, system in enumerate(self.systems):
            distinct = xp.split(z, system.sharing)[0] if system.sharing > 1 else z
            rotated = along(system.basis, distinct, k, adjoint=True, rough=True)
            (z,) = repeat(system.sharing, rotated)
        return z

    def log_likelihood(self, rotated: Tensor) -> Tensor:
        """``-z^H C^-1 z - log det(pi C)``, ``[batch]``, less the constant of any whitening."""
        energy = xp.sum(abs2(rotated), axis=-1)
        terms = rotated.shape[-1] * xp.log(self.precision / np.pi) - energy * self.precision
        return _total(terms)

    def gradients(self, rotated: Tensor) -> list[Tensor]:
        """The log likelihood's gradients by log alpha, log noise and each factor's theta.

        Each is ``tr(W dC)``, with ``W = q q^H - C^-1`` and ``q = C^-1 z``: the paper's (16), (17).
        """
        replicas, q = rotated.shape[-1], scaled(rotated, self.precision[..., None])
        energy = _total(abs2(q))
        by_noise = xp.reshape(self.noise, [-1]) * (energy - replicas * _total(self.precision))
        by_factor = []
        for k, system in enumerate(self.systems):
            w, expected = self._gradient_terms(k, q)
            diagonal = xp.real(xp.diagonal(w)) - expected
            by_factor.append(system.pullback(xp.with_diagonal(w, xp.astype(diagonal, w.dtype))))
        # Scaling alpha is scaling any one factor, so the last one's W serves.
        by_alpha = xp.sum(diagonal * system.values, axis=1)
        return [by_alpha[None], by_noise[None], *by_factor]

    def observed_and_expected(self, rotated: Tensor, factors: list[int]) -> list[list[Tensor]]:
        """Some `factors`' two gradient terms: ``z^H C^-1 dC C^-1 z`` and ``tr(C^-1 dC)``."""
        q, terms = scaled(rotated, self.precision[..., None]), []
        for k in factors:
            system = self.systems[k]
            w, expected = self._gradient_terms(k, q)
            diagonal = xp.from_diagonal(xp.astype(expected, w.dtype))
            terms.append([system.pullback(w), system.pullback(diagonal)])
        return terms

    def _gradient_terms(self, k: int, q: Tensor) -> tuple[Tensor, Tensor]:
        """The two terms of ``W`` for factor `k`: ``q q^H``, and the diagonal of its mean ``C^-1``.

        Both are contracted with the eigenvalues of all other factors, which leaves
        ``[batch, n_k, n_k]`` and ``[batch, n_k]``. A factor in real form needs only the real part.
        """
        parts = [xp.real(q), xp.imag(q)] if self.systems[k].real_form else [q]
        others = math.prod(self._values[:k] + self._values[k + 1 :], start=self.alpha)
        w = reduce(add, (scatter(x, k, others[..., None]) for x in parts))
        axes = [a + 1 for a in range(len(self.systems)) if a != k]
        return w, q.shape[-1] * xp.sum(self.precision * others, axes)

    def projections(self, cross_grams: Sequence[Tensor]) -> list[Tensor]:
        """Each factor's covariance of the targets with the rotated data, ``[batch, m, n]``."""
        pairs = zip(cross_grams, self.systems, strict=True)
        return [repeat(system.sharing, xp.matmul(k, system.basis))[0] for k, system in pairs]

    def mean(self, projections: Sequence[Tensor], rotated: Tensor) -> Tensor:
        """``K_*x C^-1 z``, ``[batch, m_1, m_2, ..., replicas]``."""
        return mode_products(projections, scaled(rotated, (self.alpha * self.precision)[..., None]))

    def variance(self, projections: Sequence[Tensor], priors: Sequence[Tensor]) -> Tensor:
        """The diagonal of ``K_** - K_*x C^-1 K_x*``, ``[batch, m_1, m_2, ...]``."""
        prior = math.prod((self._along(x, k) for k, x in enumerate(priors)), start=self.alpha)
        weights = (self.alpha**2 * self.precision)[..., None]
        return xp.relu(prior - mode_products([abs2(p) for p in projections], weights)[..., 0])


def scatter(x: Tensor, axis: int, weight: Tensor | None = None) -> Tensor:
    """The sum of ``weight v v^H`` over all vectors ``v`` along `axis` of ``[batch, n_0, ...]``.

    Rough products will do, since each entry keeps its relative accuracy.
    """
    before, n, after = _around(x, axis)
    pair = x if weight is None else scaled(x, weight), x
    # Moving an axis costs about as much as the product, and the last one need not move.
    if after == 1:
        rows = (xp.reshape(y, [-1, before, n]) for y in pair)
        return xp.conj(xp.rough_matmul(*rows, adjoint_a=True))
    columns = [xp.reshape(y, [-1, before, n, after]) for y in pair]
    moved = (xp.reshape(xp.permute_dims(y, [0, 2, 1, 3]), [-1, n, before * after]) for y in columns)
    return xp.rough_matmul(*moved, adjoint_b=True)


def mode_products(matrices: Sequence[Tensor], x: Tensor, adjoint: bool = False) -> Tensor:
    """Multiply axis k of ``x [batch, n_1, n_2, ..., replicas]`` by ``matrices[k]``."""
    for k, matrix in enumerate(matrices):
        x = along(matrix, x, k, adjoint)
    return x


def along(
    matrix: Tensor, x: Tensor, axis: int, adjoint: bool = False, rough: bool = False
) -> Tensor:
    """Multiply only ``x [batch, n_0, n_1, ...]``'s axis `axis` by ``matrix [batch, m, n_axis]``."""
    sizes, (before, n, after) = list(x.shape[1:]), _around(x, axis)
    sizes[axis] = matrix.shape[2 if adjoint else 1]
    times = xp.rough_matmul if rough else xp.matmul
    if after == 1:
        flipped = xp.conj(matrix) if adjoint else xp.matrix_transpose(matrix)
        product = times(xp.reshape(x, [-1, before, n]), flipped)
    else:
        x = xp.reshape(x, [-1, before, n, after])
        product = times(matrix[:, None], x, adjoint_a=adjoint)
    return xp.reshape(product, [-1, *sizes])


def _around(x: Tensor, axis: int) -> tuple[int, int, int]:
    """The sizes of ``x [batch, n_0, n_1, ...]``: of all axes before `axis`, of it, and after it."""
    sizes = list(x.shape[1:])
    return math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :])


def _total(x: Tensor) -> Tensor:
    return xp.sum(x, axis=list(range(1, x.ndim)))
