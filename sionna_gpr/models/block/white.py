"""A channel of independent entries, for which the best estimate is plain shrinkage."""

from __future__ import annotations

import math

import numpy as np

from ...gp.beams import View
from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, complex_normal, deviation, scaled


class WhitePosterior:
    """The posterior of a channel whose entries are ``CN(0, power)``. A batch element is a block.

    ``z [batch, num_chains, num_tx_ant]`` is the channel in the `view` plus `noise` in the columns
    where ``sounded [batch, num_tx_ant]`` is 1. Its other columns are 0.
    """

    def __init__(
        self, power: Tensor, z: Tensor, noise: Tensor, sounded: Tensor, view: View
    ) -> None:
        self._view, self._power, noise = view, power[:, None, None], view.noise(noise)
        total = power[:, None] + noise
        self.precision = sounded / total
        # The fraction of each column's prior variance that remains in the posterior.
        self.remaining = xp.where(sounded > 0, noise / total, 1)
        self.mean = view.adjoint(scaled(z, self._power * self.precision[:, None]))
        terms = abs2(z) / total[:, None] + (sounded * xp.log(np.pi * total))[:, None]
        self.log_likelihood = -xp.sum(terms, axis=[1, 2])

    def remaining_by_antenna(self) -> Tensor:
        """`remaining` as ``[batch, num_rx_ant or 1, num_tx_ant]``; 1 for what no chain sees."""
        unobserved = 1 - self._view.by_antenna(xp.ones_like(self.remaining))
        return self._view.by_antenna(self.remaining) + xp.relu(unobserved)

    def variance(self) -> Tensor:
        return (
            self._power
            * self.remaining_by_antenna()
            * xp.ones(self.mean.shape[1:], self.remaining.dtype)
        )

    def _shrunk(self, x: Tensor, factor: Tensor) -> Tensor:
        """Scale each column in the view of ``x [batch, count, rx, tx]`` by its `factor`."""
        return x - self._view.adjoint(scaled(self._view.measure(x), 1 - factor[:, None, None]))

    def covariance(self) -> Tensor:
        size = math.prod(self.mean.shape[1:])
        units = xp.reshape(xp.eye(size, self.mean.dtype), [size, *self.mean.shape[1:]])
        columns = self._shrunk(scaled(units, self._power[:, None]), self.remaining)
        return xp.matrix_transpose(xp.reshape(columns, [-1, size, size]))

    def rx_covariance(self) -> Tensor:
        eye = xp.eye(self.mean.shape[1], self.mean.dtype)
        projector = xp.matrix_transpose(self._view.back_rx(self._view.of_rx(eye)))
        remaining = as_complex(xp.sum(self.remaining, axis=1))[:, None, None]
        return scaled(projector * remaining + (eye - projector) * self.mean.shape[2], self._power)

    def errors(self, count: int, seed: Tensor) -> Tensor:
        draws = complex_normal([xp.shape(self.mean)[0], count, *self.mean.shape[1:]], seed)
        return scaled(
            self._shrunk(draws, deviation(self.remaining)), deviation(self._power)[:, None]
        )
