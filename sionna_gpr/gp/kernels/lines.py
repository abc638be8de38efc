"""A spectrum of lines at known frequencies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import as_complex
from ..variables import Variable
from .kernel import Kernel, Moments, Pullback
from .points import Pairs


class Lines(Kernel):
    """``k(d) = sum_m pi_m exp(+j 2 pi f_m d)``, with ``f`` in cycles per unit of `axis`.

    Theta holds the logits of ``pi``, all but the first, which is zero. They start at `first`.
    """

    def __init__(
        self, axis: str, frequencies: Sequence[float], logit: Variable, first: float
    ) -> None:
        self.axes, self._frequencies, self._first = (axis,), frequencies, first
        self.variables = [logit] * (len(frequencies) - 1)

    def _weights(self, theta: Tensor) -> Tensor:
        return xp.softmax(xp.pad(theta, [[1, 0], [0, 0]]), axis=0)

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        pi = self._weights(theta)
        tones = np.exp(2j * np.pi * pairs.lags(self.axes) * self._frequencies)
        tones = xp.asarray(tones, as_complex(pi).dtype)

        def pullback(w: Tensor) -> Tensor:
            by_log_pi = pi * xp.real(xp.matmul(tones, w, adjoint_a=True))
            return (by_log_pi - pi * xp.sum(by_log_pi, axis=0))[1:]

        return xp.matmul(tones, as_complex(pi)), pullback

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        shape = [len(self.variables), xp.shape(moments.counts)[1]]
        return xp.zeros(shape, moments.counts.dtype) + self._first

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        return {f"{self.axes[0]}_line_weight": xp.matrix_transpose(self._weights(theta))}
