"""Undo the gain, phase and timing that a radio gives each sounding, where it does.

Consecutive soundings of a coherent link have a steady correlation, even if it moves. Those of such
a radio correlate well only once each pair is aligned anew. Fading can mimic that where the channel
has few dimensions, but then it changes the soundings' amplitudes as much as their phases.
"""

from __future__ import annotations

import math

import numpy as np

from ...numerics import Tensor, abs2, phasor, rearrange, scaled, xp
from ...numerics.linalg import median
from ..shared.fading.window import last_soundings

_OVERSAMPLING = 4  # of the grid of delays, from which a Newton step goes on
# Aligned soundings must correlate this well, which noise does not. What alignment gains must be
# this many times the change of amplitude, and this part of one sounding's power. Of 8 soundings, a
# flat Rayleigh channel then passes in 1 of 300 cases, or 1 of 25 if it is too fast to predict.
_ALIKE, _OVER_FADING, _LEAST_GAIN = 0.7, 10.0, 0.1
_FEWEST_SUBCARRIERS = 12  # for most delays to hold no channel; nominal


def aligned(z: Tensor, noise: Tensor, weight: Tensor, schedule: np.ndarray) -> list[Tensor]:
    """`z` and its `noise`, with each port's soundings in the frame of its last one if need be.

    `z` is ``[batch, soundings, rx_ant, num_active, subcarriers]``, and the others have two axes.
    The third result marks the links that needed it.
    """
    ports, before = _by_port(z), last_soundings(schedule)[0]
    if before.max() < 0:  # no port sounds twice
        return [z, noise, noise[:, 0] < 0]
    # Only pairs that are equally far apart have one correlation.
    gap = np.arange(len(before)) // z.shape[3] - before // z.shape[3]
    before = np.where(gap == np.bincount(gap[before >= 0]).argmax(), before, -1)
    earlier = xp.where(before[:, None, None] >= 0, xp.take(ports, np.maximum(before, 0), axis=1), 0)
    needed = _is_incoherent(
        noise * math.prod(z.shape[2:]), *_compared(ports, earlier, len(schedule))
    )

    def align() -> list[Tensor]:
        same_port = xp.asarray(1.0 * (schedule.reshape(-1, 1) == schedule.ravel()))
        age = xp.repeat(weight * (1 + xp.arange(len(schedule), weight.dtype)), z.shape[3], axis=1)
        last = xp.take_each(ports, xp.argmax(same_port * age[:, None], axis=2))
        cross, power, last_power = _compared(ports, last, len(schedule))
        gain = xp.where(needed[:, None] & (power > 0), xp.divide_no_nan(last_power, power), 1)
        factor = xp.where_batch(needed, scaled(_rotation(cross), xp.sqrt(gain)[..., None]), 1.0)
        turned = z * factor[:, :, None, None]
        least = xp.where(needed, _noise_floor(turned, before), 0)
        return [turned, xp.maximum(noise * gain, least[:, None])]

    return [*xp.cond(xp.any(needed), align, lambda: [z, noise]), needed]


def _by_port(z: Tensor) -> Tensor:
    return rearrange(xp.stop_gradient(z), "b sounding rx port f -> b (sounding port) rx f")


def _compared(x: Tensor, other: Tensor, soundings: int) -> list[Tensor]:
    """Each sounding's cross-spectrum ``[batch, soundings, subcarriers]``, and the two energies.

    Ports count only where both `x` and `other` have them.
    """
    energies = [xp.sum(abs2(y), axis=[2, 3]) for y in (x, other)]
    both = xp.sign(energies[0] * energies[1])
    terms = xp.sum(x * xp.conj(other), axis=2), *(both * energy for energy in energies)
    by_sounding = rearrange(
        terms, "b (sounding port) ... -> b sounding port ...", sounding=soundings
    )
    return [xp.sum(y, axis=2) for y in by_sounding]


def _over_delay(cross: Tensor) -> Tensor:
    width = cross.shape[2]
    padded = xp.pad(cross, [[0, 0], [0, 0], [0, (_OVERSAMPLING - 1) * width]])
    return xp.ifft(padded) * (_OVERSAMPLING * width)


def _is_incoherent(noise: Tensor, cross: Tensor, energy: Tensor, earlier: Tensor) -> Tensor:
    """``[batch]``, from each sounding's energy of noise, and its comparison with the last."""
    correlation, most = _over_delay(cross), xp.sqrt(energy * earlier)
    steady = xp.max(xp.abs(xp.sum(correlation, axis=1)), axis=1)
    anew = xp.sum(xp.max(xp.abs(correlation), axis=2), axis=1)
    fading = xp.sum((energy + earlier) / 2 - most, axis=1)
    left = xp.sum(most - xp.sign(most) * xp.stop_gradient(noise), axis=1) - anew
    least = xp.maximum(xp.maximum(left, _OVER_FADING * fading), _LEAST_GAIN * xp.max(most, axis=1))
    return (anew > _ALIKE * xp.sum(most, axis=1)) & (anew - steady > least)


def _noise_floor(z: Tensor, before: np.ndarray) -> Tensor:
    """The noise ``[batch]`` that the changes between soundings show at most delays.

    Such radios have errors of their own beyond the stated noise.
    """
    ports, now, width = _by_port(z), np.flatnonzero(before >= 0), z.shape[4]
    change = xp.take(ports, now, axis=1) - xp.take(ports, before[now], axis=1)
    power = rearrange(abs2(xp.ifft(change)) * width / 2, "b ... -> b (...)")
    return median(power)[:, 0] / np.log(2) * float(width >= _FEWEST_SUBCARRIERS)


def _rotation(cross: Tensor) -> Tensor:
    """The linear phase that makes the sum of ``cross [batch, soundings, subcarriers]`` largest."""
    width = cross.shape[2]
    k = xp.asarray(np.arange(width) - (width - 1) / 2)
    peak = xp.argmax(abs2(_over_delay(cross)), axis=2)[..., None]
    delay = xp.astype(peak, k.dtype) / (_OVERSAMPLING * width)

    def moment(order: int) -> Tensor:
        return xp.sum(scaled(cross * phasor(delay * k), k**order), axis=2, keepdims=True)

    slope, curvature = (xp.conj(moment(0)) * moment(order) for order in (1, 2))
    step = xp.divide_no_nan(xp.imag(slope), 2 * np.pi * xp.real(curvature))
    delay = delay - xp.clip(step, -1 / (_OVERSAMPLING * width), 1 / (_OVERSAMPLING * width))
    return phasor(delay * k - xp.angle(moment(0)) / (2 * np.pi))
