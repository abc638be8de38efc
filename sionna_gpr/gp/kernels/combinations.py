"""Sums and products of kernels."""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, xp
from .kernel import BaseKernel, Moments, Pullback, product_rule
from .points import Pairs


class _Combination(BaseKernel):
    """A kernel made of other kernels, its parts. Theta stacks their thetas, in their order."""

    def __init__(self, *parts: BaseKernel) -> None:
        self.parts = parts
        self.axes = tuple(axis for part in parts for axis in part.axes)
        self.variables = [variable for part in parts for variable in part.variables]

    def _split(self, theta: Tensor) -> list[tuple[BaseKernel, Tensor]]:
        thetas = xp.split(theta, [len(part.variables) for part in self.parts])
        return list(zip(self.parts, thetas, strict=True))

    def blur(self, theta: Tensor, snr: Tensor) -> Tensor:
        return xp.concat([part.blur(t, snr) for part, t in self._split(theta)], axis=0)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        return {k: x for part, t in self._split(theta) for k, x in part.describe(t).items()}


class Sum(_Combination):
    """``k = k_1 + k_2 + ...``."""

    stationary = False  # it is not 1 at lag zero

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        values, pullbacks = zip(*(part(t, pairs) for part, t in self._split(theta)), strict=True)
        return sum(values[1:], values[0]), lambda w: xp.concat([f(w) for f in pullbacks], axis=0)


class Product(_Combination):
    """``k = k_1 k_2 ...``, each over its own axes. It is a kernel by Schur's theorem."""

    def __init__(self, *parts: BaseKernel) -> None:
        super().__init__(*parts)
        self.stationary = all(part.stationary for part in parts)

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        parts = (_evaluate(part, t, pairs) for part, t in self._split(theta))
        return product_rule(*zip(*parts, strict=True))

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """Start the parts one after another.

        A part sees only the lags that are zero on the axes of all later parts, since those parts
        are constant there. Its values ``k`` are then divided out of the moments, as by a matched
        filter.
        """
        thetas, axes_so_far = [], tuple[str, ...]()
        for part in self.parts:
            axes_so_far += part.axes
            usable = moments.pairs.coincide(ignoring=axes_so_far)[:, None]
            usable = xp.asarray(usable, moments.counts.dtype)
            masked = moments.filtered(usable)
            thetas.append(part.start(masked, rng))
            value, _ = _evaluate(part, thetas[-1], moments.pairs)
            moments = moments.filtered(value)
        return xp.concat(thetas, axis=0)


def _evaluate(part: BaseKernel, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
    """`part` at each lag. If its axes have at most half as many lags, it is evaluated on those."""
    reduced = pairs.along(part.axes) if part.stationary else pairs
    if 2 * len(reduced) > len(pairs):
        return part(theta, pairs)
    value, pullback = part(theta, reduced)
    index, count = reduced.index, len(reduced)
    return xp.take(value, index), lambda w: pullback(xp.segment_sum(w, index, count))
