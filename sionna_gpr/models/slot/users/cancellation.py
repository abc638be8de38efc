"""One round of interference cancellation for a group of alike transmitters.

A round learns their kernels once, and then estimates and cancels them in sweeps. With ``r`` the
residual of the pilots after all estimates are subtracted, a sweep does this for each transmitter:

    z = h(centres) + despread(r) - spurs      its observations, with all others cancelled
    h' = E[h | z]
    r' = r - pilots (h' - h)

A batch element is one transmitter in one slot. The residual is ``[B, num_rx_ant, elements]``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics import Tensor, xp
from ....numerics.linalg import abs2, in_precision
from .transmitters import Transmitters

_SETTLED = 0.02  # sweeps end once the observations change by this fraction of the noise; nominal
# A kernel is learned again if cancellation changed its observations by d with d^H C^-1 d above this
# much for each degree of freedom. Nominal; always learning again gains 0.1 dB.
_OUTDATED = 0.15


class Progress(NamedTuple):
    """The result of a round, from which the next one starts. Each field has the batch first."""

    h: Tensor  # the posterior mean on all symbols
    variance: Tensor
    despread_residual: Tensor  # [batch, num_rx_ant, n]
    noise_covariance: Tensor  # [batch, num_rx_ant, num_rx_ant]
    delays: Tensor  # [batch, streams], the mean delay of each stream
    at_pilots: Tensor  # `h` on the pilots' symbols, in double precision

    @classmethod
    def first(cls, tx: Transmitters, codes: Tensor, y: Tensor) -> Progress:
        """No estimate yet, but rough delays: without them, a cover code would leak too much."""
        weights = tx.reception.observations.weights(codes)[None]
        z = tx.reception.despread(xp.stop_gradient(in_precision(y, xp.float64)), weights)
        batch, (antennas, _, streams, width) = xp.shape(y)[0] * tx.count, tx.shape
        symbols = len(tx.reception.symbols)
        return cls(
            h=xp.zeros([batch, *tx.shape], y.dtype),
            variance=xp.zeros([batch, *tx.shape], xp.real_dtype(y.dtype)),
            despread_residual=z,
            noise_covariance=xp.zeros([batch, antennas, antennas], xp.complex128),
            delays=tx.learn.quiet.mean_delays(z),
            at_pilots=xp.zeros([batch, antennas, symbols, streams, width], xp.complex128),
        )


class Estimate(NamedTuple):
    """The result of a sweep."""

    modes: Tensor  # the posterior mean, as `Smoother.modes` gives it
    at_pilots: Tensor  # that channel on the pilots' symbols
    at_centres: Tensor  # that channel where it is observed, [batch, num_rx_ant, n]
    z: Tensor  # the observations that it was estimated from
    spurs: Tensor  # to subtract from the next observations


class Round:
    """Building it learns the kernels of `tx`, and `improve` then takes one step of a sweep.

    `no` is ``[B, num_rx_ant]``, and `delays` are the last round's, ``[B, streams of the grid]``.
    """

    def __init__(
        self,
        tx: Transmitters,
        *,
        codes: Tensor,
        no: Tensor,
        old: Progress,
        residual: Tensor,
        delays: Tensor,
    ) -> None:
        self.tx, self._codes, self._old = tx, codes, old
        self._noise = noise = tx.repeat_for_members(no)
        self.set_delays(delays)
        # The old estimate is despread, not sampled at the centres. So delays that the cover code
        # gives to another stream drop out, where a sweep would keep them.
        explained = tx.reception.despread_alone(old.at_pilots, codes, self._weights)
        unexplained = self._despread(residual)
        # Without an estimate, the residual is the whole channel, which would hide a spur.
        no_estimate = xp.all(xp.equal(explained, 0), axis=[1, 2])
        rough = xp.where_batch(no_estimate, tx.outliers.first_residual(unexplained), unexplained)
        spurs = tx.outliers.spurs(rough, noise)
        z = explained + unexplained - spurs

        self._fit = tx.learn(z, noise)
        self._smoother = tx.smoother(self._fit, z, noise)
        self.delays = tx.mean_delays(self._fit)
        self.start = Estimate(
            modes=xp.zeros([xp.shape(z)[0], *self._smoother.shape], z.dtype),
            at_pilots=old.at_pilots,
            at_centres=explained,
            z=z,
            spurs=spurs,
        )

    def set_delays(self, delays: Tensor) -> None:
        """Despread from here on with the weights for these mean `delays` of all streams."""
        self._weights = self.tx.reception.weights(self._codes, delays)

    def _despread(self, residual: Tensor) -> Tensor:
        return self.tx.reception.despread(residual, self._weights)

    def _observations(self, residual: Tensor, estimate: Estimate) -> Tensor:
        """``z = h(centres) + despread(r) - spurs``."""
        return estimate.at_centres + self._despread(residual) - estimate.spurs

    def improve(
        self, residual: Tensor, old: Estimate, *, slots: Tensor, stage: Tensor
    ) -> tuple[Tensor, Estimate]:
        """The new residual and estimate. Only the members of this `stage` change, in `slots`."""
        reception, smoother = self.tx.reception, self._smoother
        updated = self.tx.members_of_stage(stage, slots)
        z = self._observations(residual, old)
        modes = xp.where_batch(updated, smoother.modes(z), old.modes)
        h = xp.where_batch(updated, smoother.channel(modes, reception.symbols), old.at_pilots)
        residual = residual - reception.delivered(h - old.at_pilots, self._codes)
        spurs = self.tx.outliers.spurs(self._despread(residual), self._noise)
        return residual, Estimate(
            modes=modes,
            at_pilots=h,
            z=xp.where_batch(updated, z, old.z),
            spurs=xp.where_batch(updated, spurs, old.spurs),
            at_centres=reception.at_centres(h),
        )

    def unsettled(self, residual: Tensor, estimate: Estimate) -> Tensor:
        """The slots whose observations have changed since `estimate` was made from them."""
        change = self._fit.scale.shrink(self._observations(residual, estimate) - estimate.z)
        noise = self._fit.disturbance.noise_variance * self.tx.layout.noise_gain
        return self.tx.any_member(xp.mean(abs2(change), axis=[1, 2]) > _SETTLED * noise)

    def outdated(self, estimate: Estimate) -> Tensor:
        """The slots whose observations have changed too much for the kernel learned from them."""
        distance = self._smoother.squared_mahalanobis(xp.stop_gradient(estimate.z - self.start.z))
        return self.tx.any_member(distance > _OUTDATED * (self._smoother.dof() + 5))

    def progress(self, residual: Tensor, estimate: Estimate) -> Progress:
        """The round's result, from the `residual` and `estimate` of its last sweep."""
        _, num_symbols, num_streams, _ = self.tx.shape
        modes = xp.astype(estimate.modes, self._old.h.dtype)
        h = self._smoother.channel(modes, np.arange(num_symbols))
        return Progress(
            h=h,
            variance=self._smoother.variance(h),
            despread_residual=self._despread(residual),
            noise_covariance=self._fit.noise_covariance(),
            delays=xp.reshape(self.delays, [-1, num_streams]),
            at_pilots=estimate.at_pilots,
        )
