"""Find when each stream's signal arrives, and so which alias of each delay is the true one.

Delays here are in periods of the comb, ``1 / (spacing * subcarrier_spacing)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2
from .comb import Comb

# A correlation counts if its square is this many times what noise gives, as happens by chance in
# 1 of 150 slots. Its phase is then good to 0.05 periods.
_SIGNIFICANCE = 5.0
_WIDEST = 0.25  # about the rms spread of delays that fill the period
# Streams get timings of their own, as cyclic shifts need, if the variance of their mean delays
# exceeds this many times that within each, plus (0.03 periods)^2. Fading alone does not do that.
_APART, _LEAST_APART = 2.0, 0.02
# Within this distance of half a period, early or late, the other alias is also given weight. For
# streams with cyclic shifts, any alias is plausible, and 0.25 gives it about the weight that LS
# does.
_DOUBT, _DOUBT_IF_APART = 0.06, 0.25
_OUTSIDE_RANGE = 100.0  # the cost of a delay outside `delay_range`, against that of one inside


class Timing(NamedTuple):
    """Each field is ``[B, num_streams]``."""

    mean: Tensor
    offset: Tensor  # at or just before the first arrival
    doubt: Tensor  # the probability that all is a period later; if negative, earlier


class TimingFinder:
    """Reads the mean and spread of delay off the correlation between neighbouring pilots.

    `limits` are the earliest and latest possible delay.
    """

    def __init__(self, comb: Comb, num_streams: int, limits: tuple[float, float]) -> None:
        self._limits, self._noise_gain = limits, comb.noise_gain
        self._pairs = [comb.pairs(lag * comb.spacing) for lag in (1, 2)]
        member = 1.0 * (comb.stream[:, None] == np.arange(num_streams))
        self._members = [member[first] for first, _ in self._pairs]
        # A silent antenna is predicted from the others, which takes one timing for all.
        self._may_differ = num_streams > 1 and bool(member.any(axis=0).all())

    def _sums(self, z: Tensor, noise: Tensor) -> list[Tensor]:
        """Over each stream's pairs: correlations at lags 1 and 2, power, noise and their number."""
        lag_1, lag_2 = (
            xp.mean(xp.take(z, second, axis=2) * xp.conj(xp.take(z, first, axis=2)), 1)
            @ xp.asarray(member, z.dtype)
            for (first, second), member in zip(self._pairs, self._members, strict=True)
        )
        count_1, count_2 = (member.sum(axis=0) for member in self._members)
        power = xp.mean(xp.take(xp.mean(abs2(z), 1), self._pairs[0], axis=1), 1)
        gain = self._noise_gain[self._pairs[0]].mean(axis=0) @ self._members[0]
        noise = xp.mean(noise, axis=1, keepdims=True) * xp.asarray(gain)
        lag_2 = lag_2 * xp.asarray(count_1 / np.maximum(count_2, 1), z.dtype)
        count = xp.zeros_like(noise) + xp.asarray(count_1 * z.shape[1])
        return [lag_1, lag_2, power @ xp.asarray(self._members[0]), noise, count]

    def __call__(self, z: Tensor, noise: Tensor) -> Timing:
        """From ``z [B, num_rx_ant, n]`` and ``noise [B, num_rx_ant]``, in double precision."""
        each = self._sums(xp.stop_gradient(z), xp.stop_gradient(noise))
        together = [xp.sum(x, axis=1, keepdims=True) + 0 * x for x in each]
        apart = self._are_apart(*each) & self._may_differ
        lag_1, lag_2, power, noise, count = (
            xp.where(apart, *choices) for choices in zip(each, together, strict=True)
        )
        # A Gaussian profile has the correlation exp(-2 pi^2 (lag spread)^2). Noise beyond `noise`
        # inflates the first of these readings, and a second lobe of the profile deflates the other.
        spreads = (
            _spread(xp.abs(lag_1), power - noise),
            2.5 * _spread(xp.abs(lag_2), xp.abs(lag_1)) / 3**0.5,
        )
        spread = xp.minimum(xp.minimum(*spreads), _WIDEST)
        doubt_width = xp.where(apart, xp.asarray(_DOUBT_IF_APART), _DOUBT)
        turn = -xp.angle(lag_1) / (2 * np.pi)
        mean, doubt = self._unwrapped(turn, xp.where(apart, 0 * spread, spread), doubt_width)
        # A synchronised link's first path is at zero, so stay there while the profile allows it.
        expected = float(np.clip(0, *self._limits))
        offset = xp.clip(expected + 0 * mean, mean - 2 * spread, mean - spread / 2)
        # Streams that differ only by a shift are lined up, so that one profile fits them all.
        offset = xp.where(apart, mean - xp.mean(spread, 1, keepdims=True), offset)
        found = _is_significant(lag_1, power, count)
        mean, offset = (xp.where(found, x, expected) for x in (mean, offset))
        return Timing(mean, offset, xp.where(found, doubt, 0))

    def _are_apart(self, lag_1: Tensor, _: Tensor, *sums: Tensor) -> Tensor:
        power, noise, count = sums
        found = _is_significant(lag_1, power, count)
        lag_1, signal = (xp.where(found, x, xp.zeros_like(x)) for x in (lag_1, power - noise))
        within = xp.maximum(signal - xp.abs(lag_1), noise * xp.rsqrt(count + 1))
        margin = xp.abs(lag_1) - _APART * within - _LEAST_APART * signal
        return (xp.sum(margin, axis=1) > xp.abs(xp.sum(lag_1, axis=1)))[:, None]

    def _unwrapped(
        self, mean: Tensor, spread: Tensor, doubt_width: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The alias of `mean` within the limits whose onset is nearest zero, and the doubt."""
        earliest, latest = self._limits
        periods = xp.asarray(np.round(np.clip(0.0, earliest, latest)) + np.arange(-2, 3))
        aliases = mean[..., None] + periods
        outside = xp.relu(xp.maximum(earliest - aliases, aliases - latest))
        cost = xp.abs(aliases - spread[..., None]) + _OUTSIDE_RANGE * outside
        merit, ranking = xp.top_k(-cost, 2)
        best, second = xp.unstack(mean[..., None] + xp.take(periods, ranking), axis=-1)
        doubt = 0.5 * xp.relu(1 - (merit[..., 0] - merit[..., 1]) / (2 * doubt_width))
        return best, doubt * xp.sign(second - best)


def _is_significant(correlation: Tensor, power: Tensor, count: Tensor) -> Tensor:
    return abs2(correlation) * count > _SIGNIFICANCE * xp.square(power)


def _spread(correlation: Tensor, reference: Tensor) -> Tensor:
    ratio = xp.clip(xp.divide_no_nan(correlation, xp.relu(reference)), 1e-9, 1)
    return xp.sqrt(-xp.log(ratio) / 2) / np.pi
