"""The exact solver for ``C = alpha K_1 (x) K_2 (x) ... + noise I``.

Data are ``z [lanes, n_1, n_2, ..., replicas]``; replicas are independent draws of one process.
In the factors' eigenbases ``C`` is diagonal, so it is never formed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, scaled
from .factor import Eigensystem


class KroneckerSolver:
    """Likelihood, gradient and posterior at fixed `alpha` and `noise`, both ``[lanes]``."""

    def __init__(self, systems: Sequence[Eigensystem], alpha: Tensor, noise: Tensor) -> None:
        self.systems = systems
        self.alpha = self._per_lane(alpha)
        self.noise = self._per_lane(noise)
        self._values = [self._along(system.values, k) for k, system in enumerate(systems)]
        self.signal = math.prod(self._values, start=self.alpha)
        self.precision = 1 / (self.signal + self.noise)  # [lanes, n_1, n_2, ...]

    def _per_lane(self, x: Tensor) -> Tensor:
        return xp.reshape(x, [-1] + [1] * len(self.systems))

    def _along(self, x: Tensor, axis: int) -> Tensor:
        return xp.reshape(
            x, [-1, *(x.shape[1] if k == axis else 1 for k in range(len(self.systems)))]
        )

    def rotate(self, z: Tensor) -> Tensor:
        """`z` in the eigenbasis."""
        return mode_products([system.basis for system in self.systems], z, adjoint=True)

    def log_likelihood(self, rotated: Tensor) -> Tensor:
        """``-z^H C^-1 z - log det(pi C)``, ``[lanes]``, less the constant of any whitening."""
        energy = xp.sum(abs2(rotated), axis=-1)
        terms = rotated.shape[-1] * xp.log(self.precision / np.pi) - energy * self.precision
        return _total(terms)

    def gradients(self, rotated: Tensor) -> list[Tensor]:
        """The log likelihood's gradients by log alpha, log noise and each factor's theta."""
        replicas = rotated.shape[-1]
        q = scaled(rotated, self.precision[..., None])
        diagonal = xp.sum(abs2(q), axis=-1) - replicas * self.precision  # of W
        gradients = [_total(diagonal * x)[None] for x in (self.signal, self.noise)]
        for k, system in enumerate(self.systems):
            # W contracted with all other factors: one small matrix carries this factor's share.
            others = math.prod(self._values[:k] + self._values[k + 1 :], start=self.alpha)
            w = scatter(scaled(q, xp.sqrt(others)[..., None]), k)
            trace = xp.sum(diagonal * others, [a + 1 for a in range(len(self.systems)) if a != k])
            gradients.append(system.pullback(xp.with_diagonal(w, xp.astype(trace, w.dtype))))
        return gradients

    def projections(self, cross_grams: Sequence[Tensor]) -> list[Tensor]:
        """Each factor's covariance of the targets with the rotated data, ``[lanes, m, n]``."""
        return [k @ system.basis for k, system in zip(cross_grams, self.systems, strict=True)]

    def mean(self, projections: Sequence[Tensor], rotated: Tensor) -> Tensor:
        """``K_*x C^-1 z``, ``[lanes, m_1, m_2, ..., replicas]``."""
        return mode_products(projections, scaled(rotated, (self.alpha * self.precision)[..., None]))

    def variance(self, projections: Sequence[Tensor], priors: Sequence[Tensor]) -> Tensor:
        """The diagonal of ``K_** - K_*x C^-1 K_x*``, ``[lanes, m_1, m_2, ...]``."""
        prior = math.prod((self._along(x, k) for k, x in enumerate(priors)), start=self.alpha)
        weights = (self.alpha**2 * self.precision)[..., None]
        return xp.relu(prior - mode_products([abs2(p) for p in projections], weights)[..., 0])


def scatter(x: Tensor, axis: int) -> Tensor:
    """The sum of ``v v^H`` over all vectors ``v`` along `axis` of ``[lanes, n_0, n_1, ...]``."""
    sizes = list(x.shape[1:])
    before, n, after = math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :])
    # Moving an axis costs about as much as the product, so it is the last resort.
    if after == 1:
        x = xp.reshape(x, [-1, before, n])
        return xp.matmul(x, xp.conj(x), transpose_a=True)
    x = xp.reshape(x, [-1, before, n, after])
    if before > 1 and after < 4 * n:
        x = xp.reshape(xp.permute_dims(x, [0, 2, 1, 3]), [-1, 1, n, before * after])
    return xp.sum(xp.matmul(x, x, adjoint_b=True), axis=1)


def mode_products(matrices: Sequence[Tensor], x: Tensor, adjoint: bool = False) -> Tensor:
    """Multiply axis k of ``x [lanes, n_1, n_2, ..., replicas]`` by ``matrices[k]``."""
    sizes, replicas = list(x.shape[1:-1]), x.shape[-1]
    for k, matrix in enumerate(matrices):
        # Each product also moves its axis to the back, so that no transpose is needed.
        rest = math.prod(sizes) // sizes[k] * replicas
        x = xp.reshape(x, [-1, sizes[k], rest])
        if adjoint:
            x = xp.matmul(x, xp.conj(matrix), transpose_a=True)
        else:
            x = xp.matmul(x, matrix, transpose_a=True, transpose_b=True)
        sizes[k] = x.shape[-1]
    if replicas > 1:
        x = xp.matrix_transpose(xp.reshape(x, [-1, replicas, math.prod(sizes)]))
    return xp.reshape(x, [-1, *sizes, replicas])


def along(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    """Multiply only ``x [lanes, n_0, n_1, ...]``'s axis `axis` by ``matrix [lanes, m, n_axis]``."""
    sizes = list(x.shape[1:])
    x = xp.reshape(x, [-1, math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :])])
    sizes[axis] = matrix.shape[1]
    return xp.reshape(matrix[:, None] @ x, [-1, *sizes])


def _total(x: Tensor) -> Tensor:
    return xp.sum(x, axis=list(range(1, x.ndim)))
