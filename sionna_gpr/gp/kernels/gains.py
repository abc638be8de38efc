"""Unequal power among polarisations or streams."""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, as_complex, xp
from ..optimizer import Variable
from .kernel import BaseKernel, Pullback
from .points import Pairs


class Gains(BaseKernel):
    """``k(a, b) = g[group(a)] g[group(b)]``. Theta is ``log g``, an amplitude."""

    stationary = False

    def __init__(self, name: str, num_groups: int) -> None:
        self.name = name
        # Nominal prior: the groups' powers differ by about 6 dB rms.
        self.variables = [Variable(-5.0, 5.0, step=0.1, std=0.7)] * num_groups

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        # How many of each lag's two points are in each group, [L, num_groups].
        membership = xp.asarray(np.eye(len(self.variables))[pairs.groups].sum(axis=1), theta.dtype)
        value = xp.exp(xp.matmul(membership, theta))

        def pullback(w: Tensor) -> Tensor:
            return xp.matmul(membership, xp.real(w) * value, transpose_a=True)

        return as_complex(value), pullback

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        return {f"{self.name}_gain": xp.matrix_transpose(xp.exp(2 * theta))}
