"""A channel of independent entries, for which the best estimate is plain shrinkage."""

from __future__ import annotations

import math

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, complex_normal, deviation, scaled
from ..beams import View


class WhitePosterior:
    """Entries have the variance `power`. In the `view`, the `sounded` columns of `z` have noise.

    `z` is ``[lanes, num_chains, num_tx_ant]`` and otherwise 0, `sounded` ``[lanes, num_tx_ant]``.
    """

    def __init__(
        self, power: Tensor, z: Tensor, noise: Tensor, sounded: Tensor, view: View
    ) -> None:
        self._view, self._power, noise = view, power[:, None, None], view.noise(noise)
        total = power[:, None] + noise
        self.precision = sounded / total
        self.left = xp.where(sounded > 0, noise / total, 1)  # the share of each column's variance
        self.mean = view.back(scaled(z, self._power * self.precision[:, None]))
        terms = abs2(z) / total[:, None] + (sounded * xp.log(np.pi * total))[:, None]
        self.log_likelihood = -xp.sum(terms, axis=[1, 2])

    def left_by_antenna(self) -> Tensor:
        """`left` as ``[lanes, num_rx_ant or 1, num_tx_ant]``. What no chain sees is all left."""
        unseen = 1 - self._view.by_antenna(xp.ones_like(self.left))
        return self._view.by_antenna(self.left) + xp.relu(unseen)

    def variance(self) -> Tensor:
        return self._power * self.left_by_antenna() * xp.ones(self.mean.shape[1:], self.left.dtype)

    def _shrunk(self, x: Tensor, share: Tensor) -> Tensor:
        """``x [lanes, count, num_rx_ant, num_tx_ant]``, with only a `share` left of each column."""
        return x - self._view.back(scaled(self._view.seen(x), 1 - share[:, None, None]))

    def covariance(self) -> Tensor:
        size = math.prod(self.mean.shape[1:])
        units = xp.reshape(xp.eye(size, self.mean.dtype), [size, *self.mean.shape[1:]])
        columns = self._shrunk(scaled(units, self._power[:, None]), self.left)
        return xp.matrix_transpose(xp.reshape(columns, [-1, size, size]))

    def rx_covariance(self) -> Tensor:
        eye = xp.eye(self.mean.shape[1], self.mean.dtype)
        seen = xp.matrix_transpose(self._view.back_rx(self._view.of_rx(eye)))
        left = as_complex(xp.sum(self.left, axis=1))[:, None, None]
        return scaled(seen * left + (eye - seen) * self.mean.shape[2], self._power)

    def errors(self, count: int, seed: Tensor) -> Tensor:
        draws = complex_normal([xp.shape(self.mean)[0], count, *self.mean.shape[1:]], seed)
        return scaled(self._shrunk(draws, deviation(self.left)), deviation(self._power)[:, None])
