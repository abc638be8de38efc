"""Streams of one transmitter share a delay profile, but may differ in their cyclic shifts.

The delay bank gives every stream's likelihood at every arrival. If separate arrivals explain the
streams far better than a common one, each is moved to the same arrival, and moved back afterwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....gp.banks.bank import BankScores
from ....numerics import Tensor, abs2, phasor, rearrange, scaled, xp
from ..kernel.delay import DelayPrior
from ..reading.layout import Layout

_ALIASES = np.array([0.0, -1, 1])  # periods of the comb
# The log odds against cyclic shifts, for each stream. No random link reaches them by fading.
_LOG_ODDS = 5.0


class CyclicShifts(NamedTuple):
    """The delay of each stream relative to the common profile. It is zero without shifts."""

    delay: Tensor  # [batch, streams], in cycles per subcarrier
    aliases: Tensor  # [batch, streams, 3], the probability that it is off by each of `_ALIASES`

    def removed(self, z: Tensor, layout: Layout) -> Tensor:
        """The observations ``z [batch, num_rx_ant, n]`` with the shifts undone."""
        if len(layout.streams) == 1:
            return z
        delay = xp.take(self.delay, layout.comb.stream, axis=1)
        return z * phasor(delay * xp.asarray(layout.comb.subcarrier))[:, None]

    def response(self, layout: Layout) -> tuple[Tensor, Tensor]:
        """The mean and variance, over the aliases, of the shifts' factor ``exp(-j 2 pi delay f)``.

        Both are ``[batch, 1, 1, streams, subcarriers]``.
        """
        comb, streams = layout.comb, len(layout.streams)
        at = layout.subcarriers - layout.offsets[:, None, None]  # on the first member's comb
        # All aliases agree on the pilots of their stream.
        pilot = comb.subcarrier[np.argmax(comb.stream[:, None] == np.arange(streams), axis=0)]
        tones = np.exp(-2j * np.pi * (at - pilot[:, None])[..., None] * _ALIASES / comb.spacing)
        by_member, members = "(slot member) stream ... -> slot member stream 1 ...", len(at)
        delay, aliases = (rearrange(x, by_member, member=members) for x in self)
        mean = xp.sum(scaled(xp.asarray(tones), aliases), axis=4) * phasor(-delay * xp.asarray(at))
        mean = rearrange(mean, "slot member stream k -> (slot member) 1 1 stream k")
        return mean, xp.relu(1 - abs2(mean))


def aligned(evidence: BankScores, prior: DelayPrior, layout: Layout) -> tuple[Tensor, CyclicShifts]:
    """The fit of all streams together, ``[batch, shapes, arrivals]``, and their shifts."""
    together, streams, size = xp.sum(evidence.fit, axis=1), len(layout.streams), prior.num_arrivals
    zero = xp.zeros([xp.shape(together)[0], streams], together.dtype)
    unshifted = CyclicShifts(zero, zero[..., None] + xp.asarray(1.0 * (_ALIASES == 0)))
    # A silent antenna is predicted from the others, which takes one arrival for all.
    if streams == 1 or layout.has_silent_antennas:
        return together, unshifted
    log_prior = xp.asarray(prior.log_cyclic_shift(prior.arrivals))
    log_det = evidence.log_det[..., 0]
    # A generalised likelihood ratio test. The log posteriors [batch, shapes] are those of the best
    # arrival for each stream, and of the best one for all.
    per_stream = evidence.fit + log_prior
    separate = xp.sum(xp.max(per_stream, axis=3), axis=1) - log_det
    common = xp.max(together + streams * log_prior, axis=2) - log_det
    shifted = xp.max(separate, axis=1) - xp.max(common, axis=1) > _LOG_ODDS * streams

    def moved() -> tuple[Tensor, CyclicShifts]:
        """Roll each stream's fit so that its best arrival is at the reference, and sum them."""
        best_shape = xp.argmax(separate, axis=1)
        arrival = xp.argmax(xp.take_each(per_stream, best_shape, axis=2), axis=2)
        lag = xp.where_batch(shifted, arrival - prior.reference, 0)
        places = xp.remainder(lag[..., None] + xp.arange(size), size)
        fit, places = rearrange((evidence.fit, places), "b stream ... -> (b stream) ...")
        rolled = xp.take_each(fit, places, axis=2)
        fit = xp.sum(rearrange(rolled, "(batch stream) ... -> batch stream ...", stream=streams), 1)
        period = _ALIASES / layout.comb.spacing
        log_odds = xp.take(prior.log_cyclic_shift(prior.arrivals[:, None] + period), arrival)
        aliases = xp.where_batch(shifted, xp.softmax(log_odds), unshifted.aliases)
        return fit, CyclicShifts(xp.astype(lag, fit.dtype) * prior.step, aliases)

    return xp.cond(xp.any(shifted), moved, lambda: (together, unshifted))
