"""Loss of correlation across boundaries, such as those between precoding sub-bands."""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import as_complex
from ..variables import Variable
from .kernel import Kernel, Moments, Pullback
from .points import Pairs


class Breaks(Kernel):
    """``k(d) = exp(-sum_a theta_a |d_a|)``, where each axis numbers the segments of one partition.

    Theta is 0 where a boundary changes nothing. A search does not move it: whoever has found the
    boundaries sets it.
    """

    def __init__(self, axes: tuple[str, ...]) -> None:
        self.axes = axes
        self.variables = [Variable(0.0, 20.0, step=0.0)] * len(axes)

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        crossed = xp.asarray(np.abs(pairs.lags(self.axes)), theta.dtype)
        value = xp.exp(-xp.matmul(crossed, theta))

        def pullback(w: Tensor) -> Tensor:
            return -xp.matmul(crossed, xp.real(w) * value, transpose_a=True)

        return as_complex(value), pullback

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        return xp.zeros([len(self.axes), xp.shape(moments.counts)[1]], moments.counts.dtype)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        return {f"{axis}_correlation": xp.exp(-theta[a]) for a, axis in enumerate(self.axes)}
