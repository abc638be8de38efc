"""The contract that every kernel keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ..variables import Variable
from .points import Pairs

Pullback = Callable[[tf.Tensor], tf.Tensor]
"""Maps ``w [L, lanes]`` to the gradient of ``Re sum(conj(w) k)`` by theta."""


@dataclass(frozen=True)
class Moments:
    """Sample correlations by lag. `sums` is expected to equal ``counts * k(lag)``."""

    pairs: Pairs
    sums: tf.Tensor  # [L, lanes], complex
    counts: tf.Tensor  # [L, lanes], real
    num_starts: int  # lanes are [num_starts, problems], flattened


class Kernel(ABC):
    """A Hermitian positive-semidefinite covariance function."""

    variables: Sequence[Variable]
    axes: tuple[str, ...] = ()
    stationary = True  # depends on the lag alone, and is 1 at lag zero

    @abstractmethod
    def __call__(self, theta: tf.Tensor, pairs: Pairs) -> tuple[tf.Tensor, Pullback]:
        """The complex values ``[L, lanes]`` at each lag, and their pullback."""

    @abstractmethod
    def start(self, moments: Moments, rng: np.random.Generator) -> tf.Tensor:
        """Where to begin the search, ``[num_variables, lanes]``."""

    def blur(self, theta: tf.Tensor, snr: tf.Tensor) -> tf.Tensor:
        """Theta widened by its own uncertainty, given the data's total `snr` ``[lanes]``."""
        return theta

    @abstractmethod
    def describe(self, theta: tf.Tensor) -> dict[str, tf.Tensor]:
        """The hyperparameters in natural units, with lanes as the first axis."""
