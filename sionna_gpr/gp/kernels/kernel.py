"""The contract that every built-in kernel keeps. Users write the simpler one of `custom.py`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...numerics import Tensor, abs2, as_complex, xp
from ..optimizer import Variable, Variables
from .points import Pairs

Pullback = Callable[[Tensor], Tensor]
"""Maps ``w [L, batch]`` to the gradient of ``Re sum(conj(w) k)`` by theta."""


@dataclass(frozen=True)
class Moments:
    """Sample correlations by lag, from which a kernel chooses its starts.

    For each of the ``L`` lags, `sums` adds up ``z_i conj(z_j)`` over the pairs at that lag, less
    the noise and over the prior variance. So it is expected to equal ``counts * k(lag)``.
    """

    pairs: Pairs
    sums: Tensor  # [L, batch], complex
    counts: Tensor  # [L, batch], real
    num_starts: int  # the batch is [num_starts, blocks], flattened

    def filtered(self, k: Tensor) -> Moments:
        """The moments after a filter that is matched to ``k [L, batch]``."""
        k = as_complex(k)
        return replace(self, sums=self.sums * xp.conj(k), counts=self.counts * abs2(k))


def product_rule(
    values: Sequence[Tensor], pullbacks: Sequence[Pullback]
) -> tuple[Tensor, Pullback]:
    """A product of kernels, whose pullback gives each part ``w`` times the others' conjugates."""

    def pullback(w: Tensor) -> Tensor:
        conjugates = [xp.conj(value) for value in values]
        others = (conjugates[:k] + conjugates[k + 1 :] for k in range(len(values)))
        each = zip(pullbacks, others, strict=True)
        return xp.concat([back(math.prod(x, start=w)) for back, x in each], axis=0)

    return math.prod(values[1:], start=values[0]), pullback


class BaseKernel(ABC):
    """A Hermitian positive-semidefinite covariance function."""

    variables: Sequence[Variable] = ()  # those of a search
    axes: tuple[str, ...] = ()
    stationary = True  # depends on the lag alone, and is 1 at lag zero

    @abstractmethod
    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        """The complex values ``[L, batch]`` at each lag, and their pullback."""

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """Where to begin the search, ``[num_variables, batch]``. By default, at the prior mean."""
        mean = xp.asarray(Variables(self.variables).mean, moments.counts.dtype)
        return mean + xp.zeros_like(moments.counts[:1])

    def blur(self, theta: Tensor, snr: Tensor) -> Tensor:
        """Theta widened by its own uncertainty, given the data's total `snr` ``[batch]``."""
        return theta

    @abstractmethod
    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        """The hyperparameters in natural units, with the batch as the first axis."""
