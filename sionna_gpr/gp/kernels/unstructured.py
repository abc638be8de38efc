"""The covariance of antennas whose places are not known."""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, xp
from ..variables import Variable
from .kernel import Kernel, Moments, Pullback
from .points import Pairs

# The step and the prior of a row of L. Tuned on CDL-A, C and D with shuffled antennas.
_STEP, _STD = 0.4, 2.0


class Unstructured(Kernel):
    """``k(a, b) = (L L^H)[group(a), group(b)]``, for any matrix ``L``.

    Theta holds the real and then the imaginary part of ``L - I``, row by row. `stride` finds this
    kernel's group within a combined one.
    """

    stationary = False

    def __init__(self, name: str, size: int, stride: int = 1) -> None:
        self.name, self._size, self._stride = name, size, stride
        reach = 1 + size**0.5  # a covariance of unit mean variance has no larger root
        entry = Variable(-reach, reach, step=_STEP / size**0.5, std=_STD / size**0.5)
        self.variables = [entry] * (2 * size**2)

    def _root(self, theta: Tensor) -> Tensor:
        parts = xp.reshape(xp.matrix_transpose(theta), [-1, 2, self._size, self._size])
        return xp.complex(parts[:, 0] + xp.eye(self._size, theta.dtype), parts[:, 1])

    def _rows(self, matrix: Tensor) -> Tensor:
        parts = xp.stack([xp.real(matrix), xp.imag(matrix)], axis=1)
        return xp.matrix_transpose(xp.reshape(parts, [-1, len(self.variables)]))

    def _entries(self, pairs: Pairs) -> np.ndarray:
        """The place of each lag in a matrix flattened row by row."""
        first, second = (pairs.groups // self._stride % self._size).T
        return (first * self._size + second).astype(np.int32)

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        root = self._root(theta)
        flat = xp.reshape(xp.matmul(root, root, adjoint_b=True), [-1, self._size**2])

        def pullback(w: Tensor) -> Tensor:
            w = xp.segment_sum(w, self._entries(pairs), self._size**2)
            w = xp.reshape(xp.matrix_transpose(w), [-1, self._size, self._size])
            return self._rows((w + xp.adjoint(w)) @ root)

        return xp.take(xp.matrix_transpose(flat), self._entries(pairs)), pullback

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """The identity."""
        return xp.zeros([len(self.variables), xp.shape(moments.counts)[1]], moments.counts.dtype)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        root = self._root(theta)
        return {f"{self.name}_covariance": xp.matmul(root, root, adjoint_b=True)}
