"""A channel of independent entries, for which the best estimate is plain shrinkage."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...numerics import Tensor, abs2, as_complex, rearrange, scaled, xp
from ...numerics.linalg import complex_normal, deviation
from .view import View

WHITE_FLOOR = 1e-7  # of the pilots' power; single precision resolves no less


def white_variance(measured: Tensor, noise: Tensor, dof: Tensor | float) -> Tensor:
    """The excess of a variance, `measured` with `dof` degrees of freedom, over the noise.

    It is ``max(excess, 0)`` with the corner rounded off by the measurement's standard error. A
    residual no stronger than the noise still hides weak paths, so this never quite reaches zero.
    """
    excess = measured - noise
    squared_error = xp.square(xp.maximum(measured, noise)) / dof
    return (excess + xp.sqrt(xp.square(excess) + squared_error)) / 2 + WHITE_FLOOR


def white_posterior(power: Tensor, noise: Tensor, view: View) -> WhitePosterior:
    """The posterior of a channel whose entries are ``CN(0, power)``, from the pilots in `view`.

    A sounded column with the noise variance ``n`` is scaled by ``power / (power + n)``.
    """
    z, sounded, noise = view.z, view.sounded, view.noise(noise)
    total = power[:, None] + noise
    precision = sounded / total
    terms = abs2(z) * precision[:, None] + (sounded * xp.log(np.pi * total))[:, None]
    return WhitePosterior(
        mean=view.sensing.adjoint(scaled(z, (power[:, None] * precision)[:, None])),
        log_likelihood=-xp.sum(terms, axis=[1, 2]),
        precision=precision,
        remaining=xp.where(sounded > 0, noise / total, 1),
        power=power[:, None, None],
        view=view,
    )


class WhitePosterior(NamedTuple):
    """A `Hypothesis` of white scattering. A batch element is one block."""

    mean: Tensor
    log_likelihood: Tensor  # [batch], of the columns in the view
    precision: Tensor  # [batch, num_tx_ant], of scattering plus noise in each column; 0 if silent
    remaining: Tensor  # [batch, num_tx_ant], the fraction of its prior variance that is left
    power: Tensor  # [batch, 1, 1]
    view: View

    def remaining_by_antenna(self) -> Tensor:
        """`remaining` as ``[batch, num_rx_ant or 1, num_tx_ant]``; 1 for what no chain sees."""
        unobserved = 1 - self.view.on_antennas(xp.ones_like(self.remaining))
        return self.view.on_antennas(self.remaining) + xp.relu(unobserved)

    def variance(self) -> Tensor:
        variance = self.power * self.remaining_by_antenna()
        return variance * xp.ones(self.mean.shape[1:], variance.dtype)

    def _shrunk(self, x: Tensor, factor: Tensor) -> Tensor:
        """Scale each column in the view of ``x [batch, count, rx, tx]`` by its `factor`."""
        sensing = self.view.sensing
        return x - sensing.adjoint(scaled(sensing.apply(x), 1 - factor[:, None, None]))

    def covariance(self) -> Tensor:
        eye = xp.eye(math.prod(self.mean.shape[1:]), self.mean.dtype)
        units = rearrange(eye, "unit (rx tx) -> 1 unit rx tx", rx=self.mean.shape[1])
        columns = self._shrunk(scaled(units, self.power[:, None]), self.remaining)
        return rearrange(columns, "batch unit rx tx -> batch (rx tx) unit")

    def rx_covariance(self) -> Tensor:
        eye, sensing = xp.eye(self.mean.shape[1], self.mean.dtype)[None], self.view.sensing
        projector = xp.matrix_transpose(sensing.back_rx(sensing.of_rx(eye)))
        remaining = as_complex(xp.sum(self.remaining, axis=1))[:, None, None]
        return scaled(projector * remaining + (eye - projector) * self.mean.shape[2], self.power)

    def errors(self, count: int, seed: Tensor) -> Tensor:
        draws = complex_normal([xp.shape(self.mean)[0], count, *self.mean.shape[1:]], seed)
        errors = self._shrunk(draws, deviation(self.remaining))
        return scaled(errors, deviation(self.power)[:, None])
