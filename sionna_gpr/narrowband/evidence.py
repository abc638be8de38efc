"""Average the separable kernel, paths and white scattering of one block, by tempered evidence.

With ``n`` observations, a hypothesis of log likelihood ``L`` and mean variance ``v`` has the weight

    w ~ exp((L - penalty) / T) / v^c,      T = t n^e (1 + (K / K0)^4)

``L`` is at hyperparameters fitted to that very block, so the penalty is what such a fit gains on
data without structure. It is 0 for white scattering, ``s0 + s1 sqrt(freedom)`` for the separable
kernel, and ``p0 + K (p1 + p2 log n)`` for ``K`` paths, as in the Bayesian information criterion.
Every model is wrong, and more so as observations grow; hence the temperature ``T``. Many paths can
fit well and yet be aliases, so it also grows with the most paths that any search found.

`sionna-gpr benchmark weights` fits these constants again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..numerics import Tensor, xp


class Weighing(NamedTuple):
    """The constants of that equation, fitted together on the design links."""

    s0: float = -3.5
    s1: float = 6.4
    p0: float = 1.6
    p1: float = 3.4
    p2: float = 1.5
    t: float = 0.77
    e: float = 0.56
    k0: float = 12.5
    c: float = 0.5


class Evidence(NamedTuple):
    """Its methods give ``(L - penalty) / (t n^e)``: log weights, up to a constant of the block."""

    num_observations: int
    constants: Weighing = Weighing()

    def separable(self, log_likelihood: Tensor, freedom: Tensor) -> Tensor:
        k = self.constants
        return self.white(log_likelihood - k.s0 - k.s1 * xp.sqrt(freedom))

    def paths(self, log_likelihood: Tensor, count: Tensor) -> Tensor:
        k = self.constants
        each = k.p1 + k.p2 * math.log(self.num_observations)
        return self.white(log_likelihood - k.p0 - each * count)

    def white(self, log_likelihood: Tensor) -> Tensor:
        return log_likelihood / (self.constants.t * self.num_observations**self.constants.e)

    def probabilities(
        self, log_likelihoods: Tensor, freedom: Tensor, counts: Tensor, variances: Tensor
    ) -> Tensor:
        """Of ``[B, K]`` hypotheses: the separable one, the white one, then each search's paths.

        `freedom` is the first one's, ``counts [B, searches]`` are the paths, and `variances` each
        hypothesis's mean one. The searches share one prior probability.
        """
        separable, white, paths = xp.split(log_likelihoods, [1, 1, -1], axis=1)
        scores = [
            self.separable(separable, freedom[:, None]),
            self.white(white),
            self.paths(paths, counts) - math.log(counts.shape[1]),
        ]
        most, k = xp.max(counts, axis=1, keepdims=True), self.constants
        tempered = xp.concat(scores, axis=1) / (1 + (most / k.k0) ** 4)
        return xp.stop_gradient(xp.softmax(tempered - k.c * xp.log(variances + 1e-7)))
