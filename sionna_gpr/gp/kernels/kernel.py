"""The contract that every built-in kernel keeps. Users write the simpler one of `custom.py`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics import Tensor
from ..optimizer import Variable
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


class BaseKernel(ABC):
    """A Hermitian positive-semidefinite covariance function."""

    variables: Sequence[Variable]
    axes: tuple[str, ...] = ()
    stationary = True  # depends on the lag alone, and is 1 at lag zero

    @abstractmethod
    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        """The complex values ``[L, batch]`` at each lag, and their pullback."""

    @abstractmethod
    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """Where to begin the search, ``[num_variables, batch]``."""

    def blur(self, theta: Tensor, snr: Tensor) -> Tensor:
        """Theta widened by its own uncertainty, given the data's total `snr` ``[batch]``."""
        return theta

    @abstractmethod
    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        """The hyperparameters in natural units, with the batch as the first axis."""
