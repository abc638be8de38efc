"""One round of alike transmitters: learn kernels, estimate with them, decide what comes next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.scaling import Scale
from .aliases import DelayPrior
from .blocking import blocking_matrix
from .timing import Timing
from .transmitter import Transmitters

# A kernel is learned again if cancellation changed its observations by more than this share of
# the disturbance and, unless they are scrambled, this share of their power. Both are nominal.
_RELEARN_NOISE, _RELEARN_SIGNAL = 0.25, 0.02


class Progress(NamedTuple):
    """The estimates so far, and what the next round should do. All but `sent` have lanes first."""

    sent: Tensor  # the tiles that the pilots deliver through `h`
    h: Tensor
    variance: Tensor
    timing: Timing
    blocking: Tensor  # [lanes, num_rx_ant, num_rx_ant], of strong interferers
    left: Tensor  # [lanes, num_rx_ant, n], what `h` leaves of the observations
    noise_covariance: Tensor
    relearn: Tensor  # replace the estimate
    extend: Tensor  # add to it

    @classmethod
    def nothing(cls, tx: Transmitters, y: Tensor) -> Progress:
        slots, (size, _, streams, _) = xp.shape(y)[0], tx.shape
        lanes, tiles = slots * tx.count, tx.reception.seen.elements.shape
        h, variance = (xp.zeros([lanes, *tx.shape], t) for t in (y.dtype, xp.real_dtype(y.dtype)))
        timing = Timing(*[xp.zeros([lanes, streams], xp.float64)] * 3)
        sent, left, covariance = (
            xp.zeros(shape, xp.complex128)
            for shape in (
                [slots, size, *tiles],
                [lanes, size, len(tx.comb.stream)],
                [lanes, size, size],
            )
        )
        everywhere = xp.ones([lanes], xp.boolean)
        return cls(sent, h, variance, timing, covariance, left, covariance, everywhere, ~everywhere)

    def by_slot(self, count: int) -> Progress:
        """With lanes split into slots and their `count` transmitters."""
        rest = xp.map_nest(lambda x: xp.reshape(x, [-1, count, *x.shape[1:]]), self[1:])
        return Progress(self.sent, *rest)

    def by_lane(self) -> Progress:
        rest = xp.map_nest(lambda x: xp.reshape(x, [-1, *x.shape[2:]]), self[1:])
        return Progress(self.sent, *rest)


class Given(NamedTuple):
    """What alike transmitters bring to each round."""

    tx: Transmitters
    codes: Tensor  # of their observations
    empty: Tensor  # [lanes, num_rx_ant, m], what arrives where no stream sends
    noise: Tensor  # [lanes, num_rx_ant]

    def retimed(self, state: Progress, residual: Tensor, delays: Tensor) -> Progress:
        reception = self.tx.reception
        z = reception.observe(residual, reception.weights(self.codes, delays), state.sent)
        blocking = blocking_matrix(z, self.tx.comb, self.empty, self.noise)
        pairs = zip(self.tx.find_timing(blocking @ z, self.noise), state.timing, strict=True)
        return state._replace(
            timing=Timing(*(xp.where_lanes(state.relearn, *pair) for pair in pairs)),
            blocking=xp.where_lanes(state.relearn, blocking, state.blocking),
        )


class Estimate(NamedTuple):
    """What a round's kernels give."""

    modes: Tensor
    sent: Tensor  # the tiles that the pilots deliver through them


class Round:
    """`residual` is what all transmitters' estimates leave of the pilots."""

    def __init__(self, given: Given, state: Progress, residual: Tensor, delays: Tensor) -> None:
        (tx, codes, _, noise), offset = given, state.timing.offset
        self.tx, self._state, self._own_code, reception = tx, state, codes[:, 0], tx.reception
        self._weights = reception.advanced(reception.weights(codes, delays), offset)
        self._response, self._active = tx.response(state.timing), state.relearn | state.extend
        replaced = reception.of_lanes(state.relearn, state.sent)
        self._kept = state.sent - replaced  # from earlier kernels
        self._z = reception.observe(residual, self._weights, replaced)
        self._fit = fit = tx.regression.learn(self._z, noise, state.blocking, self._active)

        earlier = Scale.of(reception.despread(self._kept, self._weights), None).power
        prior = DelayPrior(
            earliest=tx.limits[0] - xp.max(offset, axis=1),
            latest=tx.limits[1] - xp.min(offset, axis=1),
            share=xp.divide_no_nan(fit.scale.power, fit.scale.power + earlier),
        )
        self._smoother = tx.regression.condition(fit, noise, prior)
        shape = [xp.shape(offset)[0], *self._smoother.shape]
        self.start = Estimate(xp.zeros(shape, self._z.dtype), replaced)

    def improve(self, residual: Tensor, old: Estimate, turn: Tensor) -> tuple[Tensor, Estimate]:
        """A better estimate than `old`, for the members whose `turn` it is, and its residual."""
        reception, smoother = self.tx.reception, self._smoother
        due = xp.reshape(self._active, [-1, self.tx.count]) & xp.equal(turn, reception.turn)
        due = xp.reshape(due, [-1])
        modes = (
            smoother.modes(reception.observe(residual, self._weights, old.sent)) * self._response
        )
        sent = reception.tiles(smoother.channel(modes, reception.symbols)) * self._own_code
        change = reception.of_lanes(due, sent - old.sent)
        new = Estimate(xp.where_lanes(due, modes, old.modes), old.sent + change)
        return residual - reception.total(change), new

    def progress(self, residual: Tensor, estimate: Estimate) -> Progress:
        tx, old, fit, active = self.tx, self._state, self._fit, self._active
        h = self._smoother.channel(xp.astype(estimate.modes, old.h.dtype), np.arange(tx.shape[1]))
        h = xp.where_lanes(old.relearn, h, h + old.h)
        variance = xp.astype(self._smoother.variance(active), old.variance.dtype)
        variance = xp.where_lanes(old.relearn, variance, variance + old.variance)
        z = tx.reception.observe(residual, self._weights, estimate.sent)
        left = xp.where_lanes(
            active, z - tx.reception.despread(estimate.sent, self._weights), old.left
        )
        covariance = xp.where_lanes(active, fit.noise_covariance(), old.noise_covariance)

        change = Scale.of(fit.scale.shrink(z - self._z), None).power
        noise = xp.mean(fit.disturbance.floor, axis=1) * tx.layout.noise_gain
        limit = xp.maximum(_RELEARN_NOISE * noise, 0 if tx.reception.scrambled else _RELEARN_SIGNAL)
        relearn = old.relearn & (change > limit)
        extend = active & ~relearn & tx.regression.holds_signal(fit, tx.repair.rest(left))
        sent = self._kept + estimate.sent
        return Progress(
            sent, h, variance, old.timing, old.blocking, left, covariance, relearn, extend
        )
