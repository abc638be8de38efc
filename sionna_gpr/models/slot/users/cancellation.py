"""One round of interference cancellation for a group of alike transmitters.

A round learns their kernels once, and then estimates and cancels them in sweeps. With ``r`` the
residual of the pilots after all estimates are subtracted, a sweep does this for each transmitter:

    z = h(centres) + despread(r) - spurs      its observations, with all others cancelled
    h' = E[h | z]
    r' = r - pilots (h' - h)

A batch element is one transmitter in one slot. The residual is ``[B, num_rx_ant, elements]``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....numerics import DType, Tensor, abs2, in_precision, xp
from ..disturbance.first_spurs import first_spurs
from ..smoothing.smoother import Smoother
from .transmitters import Transmitters

_SETTLED = 0.02  # sweeps end once the observations change by this fraction of the noise; nominal
# A kernel is learned again if cancellation changed its observations by d with d^H C^-1 d above this
# much for each degree of freedom. Nominal; always learning again gains 0.1 dB.
_OUTDATED = 0.15


class RoundResult(NamedTuple):
    """What a round leaves, and the next one starts from. Each field has the batch first."""

    h: Tensor  # the posterior mean on all symbols
    variance: Tensor
    despread_residual: Tensor  # [batch, num_rx_ant, n]
    noise_covariance: Tensor  # [batch, num_rx_ant, num_rx_ant]
    delays: Tensor  # [batch, streams], the mean delay of each stream
    at_pilots: Tensor  # `h` on the pilots' symbols, in double precision
    kernel: tuple[Tensor, ...]  # from `Transmitters.kernel_for_data`

    @classmethod
    def first(cls, tx: Transmitters, codes: Tensor, y: Tensor) -> RoundResult:
        """No estimate yet, but rough delays: without them, a cover code would leak too much."""
        weights = tx.reception.observations.weights(codes)[None]
        z = tx.reception.despread(xp.stop_gradient(in_precision(y, xp.float64)), weights)
        batch, (antennas, _, streams, width) = xp.shape(y)[0] * tx.count, tx.shape
        symbols, pairs = len(tx.reception.symbols), tx.data_pairs
        sizes = [] if pairs is None else [(antennas, antennas), (len(pairs),)]
        return cls(
            h=xp.zeros([batch, *tx.shape], y.dtype),
            variance=xp.zeros([batch, *tx.shape], xp.real_dtype(y.dtype)),
            despread_residual=z,
            noise_covariance=xp.zeros([batch, antennas, antennas], xp.complex128),
            delays=tx.learner.quiet.mean_delays(z),
            at_pilots=xp.zeros([batch, antennas, symbols, streams, width], xp.complex128),
            kernel=tuple(xp.zeros([batch, streams, *x], xp.complex128) for x in sizes),
        )


class SweepResult(NamedTuple):
    """A group's estimate after a sweep."""

    modes: Tensor  # the posterior mean, as `Smoother.modes` gives it
    at_pilots: Tensor  # that channel on the pilots' symbols
    at_centres: Tensor  # that channel where it is observed, [batch, num_rx_ant, n]
    z: Tensor  # the observations that it was estimated from
    spurs: Tensor  # to subtract from the next observations


def learned_round(
    tx: Transmitters, codes: Tensor, old: RoundResult, residual: Tensor, no: Tensor, delays: Tensor
) -> Round:
    """Begin a round: learn the kernels of `tx` from its observations, with all others cancelled.

    `no` is ``[B, num_rx_ant]``, and `delays` are the last round's, ``[B, streams of the grid]``.
    """
    noise, weights = tx.repeat_for_members(no), tx.reception.weights(codes, delays)
    # The old estimate is despread, not sampled at the centres. So delays that the cover code
    # gives to another stream drop out, where a sweep would keep them.
    explained = tx.reception.despread_alone(old.at_pilots, codes, weights)
    unexplained = tx.reception.despread(residual, weights)
    # Without an estimate, the residual is the whole channel, which would hide a spur.
    is_first, none = xp.all(xp.equal(explained, 0)), xp.zeros_like(unexplained)
    first, sure = first_spurs(tx.outliers, unexplained, noise)
    known = xp.where(is_first, sure, none)
    spurs = xp.where(is_first, first, tx.outliers.spurs(unexplained, noise, none))
    z = explained + unexplained - spurs

    modes = xp.zeros([xp.shape(z)[0], *tx.layout.modes_shape(z.shape[1])], z.dtype)
    start = SweepResult(modes, old.at_pilots, at_centres=explained, z=z, spurs=spurs)
    smoother = tx.smoother(tx.learner.fit(z, noise), z, noise)
    return Round(tx, codes, weights, noise, known, smoother, start)


@dataclass(frozen=True, eq=False)
class Round:
    """What stays fixed during the sweeps of a round."""

    tx: Transmitters
    codes: Tensor
    weights: Tensor  # that despread them
    noise: Tensor  # [batch, num_rx_ant], as stated
    known_spurs: Tensor  # from before the first estimate
    smoother: Smoother
    start: SweepResult

    def _despread(self, residual: Tensor) -> Tensor:
        return self.tx.reception.despread(residual, self.weights)

    def _observations(self, residual: Tensor, estimate: SweepResult) -> Tensor:
        """``z = h(centres) + despread(r) - spurs``."""
        return estimate.at_centres + self._despread(residual) - estimate.spurs

    def improve(
        self, residual: Tensor, old: SweepResult, updated: Tensor
    ) -> tuple[Tensor, SweepResult]:
        """The new residual and estimate. Only the members marked in ``updated [batch]`` change."""
        reception, smoother = self.tx.reception, self.smoother
        z = self._observations(residual, old)
        modes = xp.where_batch(updated, smoother.modes(z), old.modes)
        h = xp.where_batch(updated, smoother.channel(modes, reception.symbols), old.at_pilots)
        residual = residual - reception.delivered(h - old.at_pilots, self.codes)
        spurs = self.tx.outliers.spurs(self._despread(residual), self.noise, self.known_spurs)
        z, spurs = xp.where_batch(updated, z, old.z), xp.where_batch(updated, spurs, old.spurs)
        return residual, SweepResult(modes, h, reception.at_centres(h), z, spurs)

    def unsettled(self, residual: Tensor, estimate: SweepResult) -> Tensor:
        """The slots whose observations have changed since `estimate` was made from them."""
        fit = self.smoother.basis.fit
        change = fit.scale.shrink(self._observations(residual, estimate) - estimate.z)
        noise = fit.disturbance.noise_variance * self.tx.layout.noise_gain
        return self.tx.any_member(xp.mean(abs2(change), axis=[1, 2]) > _SETTLED * noise)

    def outdated(self, estimate: SweepResult) -> Tensor:
        """The slots whose observations have changed too much for the kernel learned from them."""
        distance = self.smoother.squared_mahalanobis(xp.stop_gradient(estimate.z - self.start.z))
        return self.tx.any_member(distance > _OUTDATED * (self.smoother.dof() + 5))

    def result(self, residual: Tensor, estimate: SweepResult, dtype: DType) -> RoundResult:
        """The round's result in `dtype`, from the `residual` and `estimate` of its last sweep."""
        fit, symbols = self.smoother.basis.fit, np.arange(len(self.tx.layout.symbols))
        h = self.smoother.channel(xp.astype(estimate.modes, dtype), symbols)
        return RoundResult(
            h=h,
            variance=self.smoother.variance(h),
            despread_residual=self._despread(residual),
            noise_covariance=fit.noise_covariance(),
            delays=self.tx.mean_delays(fit),
            at_pilots=estimate.at_pilots,
            kernel=self.tx.kernel_for_data(fit),
        )
