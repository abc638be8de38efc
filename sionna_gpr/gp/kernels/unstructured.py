"""The covariance of antennas whose places are not known."""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, rearrange, xp
from ..optimizer import Variable
from .kernel import BaseKernel, Pullback
from .points import Pairs

# Step and priors of a row of L. Tuned on CDL-A and C with shuffled antennas, on Rayleigh fading
# and on one measured 4 x 4 link. A wider prior of a narrow L overfits a pool of 64 blocks.
_STEP, _SQUARE_STD, _NARROW_STD = 0.4, 2.0, 0.2
_NARROW_START = 0.03  # of an entry; at zero, the gradient would vanish


class Unstructured(BaseKernel):
    """``k(a, b) = (L L^H)[group(a), group(b)]``, for any matrix ``L``.

    ``L`` has `size` rows. It starts from the identity or, if it has only `rank` columns, from small
    random entries. Theta holds the real and then the imaginary part of its change from that start,
    row by row. Where a point's group numbers a pair of antennas, this kernel's antenna is
    ``group // stride % size``.
    """

    stationary = False

    def __init__(self, name: str, size: int, *, stride: int = 1, rank: int | None = None) -> None:
        self.name, self._size, self._stride = name, size, stride
        if rank is None:
            self._origin, std = np.array([np.eye(size), np.zeros((size, size))]), _SQUARE_STD
        else:
            self._origin = np.random.default_rng(0).normal(0, _NARROW_START, (2, size, rank))
            std = _NARROW_STD
        bound = 1 + size**0.5  # no entry of L is larger, if the mean variance is 1
        root_width = (rank or size) ** 0.5
        entry = Variable(-bound, bound, step=_STEP / root_width, std=std / root_width)
        self.variables = [entry] * self._origin.size

    def _root(self, theta: Tensor) -> Tensor:
        """``L``, ``[batch, size, columns]``."""
        change = rearrange(theta, "(part row col) b -> b part row col", part=2, row=self._size)
        parts = change + xp.asarray(self._origin, theta.dtype)
        return xp.complex(parts[:, 0], parts[:, 1])

    def _as_theta(self, matrix: Tensor) -> Tensor:
        """Lay out a `matrix` shaped like ``L`` as theta is, ``[num_variables, batch]``."""
        parts = xp.stack([xp.real(matrix), xp.imag(matrix)], axis=1)
        return rearrange(parts, "batch part row col -> (part row col) batch")

    def _entries(self, pairs: Pairs) -> np.ndarray:
        """The place of each lag in a matrix flattened row by row."""
        first, second = (pairs.groups // self._stride % self._size).T
        return (first * self._size + second).astype(np.int32)

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        root = self._root(theta)
        flat = rearrange(xp.matmul(root, root, adjoint_b=True), "batch a b -> (a b) batch")

        def pullback(w: Tensor) -> Tensor:
            w = xp.segment_sum(w, self._entries(pairs), self._size**2)
            w = rearrange(w, "(a b) batch -> batch a b", a=self._size)
            # The gradient of Re tr(w^H L L^H) by L is (w + w^H) L.
            return self._as_theta(xp.matmul(w + xp.adjoint(w), root))

        return xp.take(flat, self._entries(pairs)), pullback

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        return {f"{self.name}_root": self._root(theta)}
