"""Cut a pool of blocks, or of soundings, into *spells* between which the link jumps.

A block is *surprising* if it differs from the last soundings of its ports by far more than recent
blocks did. Reversing time gives a second test. A block that fails both is a *glitch*, and a spell
of its own. Otherwise a new spell begins at the first block that differs from its past, and after
the last one that differs from its future.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....gp.data import Pilots
from ....numerics import Tensor, abs2, held_fixed, in_precision, rearrange, xp
from ....numerics.linalg import median
from .window import last_soundings

# A surprise is this many times the median of so many recent changes. One Rayleigh coefficient, the
# least steady link, has one in 150 blocks. A larger glitch would cost a still pool over 1 dB.
_SURPRISE, _RECENT = 10.0, 8


class Spells(NamedTuple):
    """Each field is ``[pools, T]``."""

    number: Tensor  # of each block's spell
    power: Tensor  # the mean power of that spell's pilots, in double precision
    weight: Tensor  # how much a block says about the others: its own weight, or 0 for a glitch


class SpellFinder:
    """Finds the spells of pools whose ports follow ``schedule [T, num_active]``."""

    def __init__(self, schedule: np.ndarray) -> None:
        self._earlier, self._later = last_soundings(schedule), last_soundings(schedule[::-1])

    def __call__(self, pilots: Pilots) -> Spells:
        given = z, noise, weight = in_precision(held_fixed(pilots[:3]), xp.float64)
        forward = _is_surprising(self._earlier, *given)
        backward = xp.flip(_is_surprising(self._later, *(xp.flip(x, 1) for x in given)), axis=1)
        glitch = forward * backward
        forward, backward = forward - glitch, backward - glitch

        def rises(x: Tensor) -> Tensor:
            return xp.pad(x[:, 1:] - x[:, :-1], [[0, 0], [1, 0]])

        begins = xp.astype((rises(forward) > 0) | (rises(backward) < 0), xp.int32)
        count = z.shape[1]
        number = xp.where(glitch > 0, count + xp.arange(count), xp.cumulative_sum(begins, axis=1))

        power = xp.maximum(xp.mean(abs2(z), axis=[2, 3]), noise)
        pools = xp.shape(z)[0]
        overall = number + 2 * count * xp.arange(pools)[:, None]

        def totals(x: Tensor) -> Tensor:
            x, spell = rearrange((x, overall), "pool block -> (pool block)")
            return xp.take(xp.segment_sum(x, spell, 2 * count * pools), overall)

        # At either end of a pool, a glitch fails only one test.
        alone = (totals(weight) <= 1) & (xp.max(number, axis=1, keepdims=True) > 0)
        teaches = xp.where(alone, 0, pilots.weight)
        # A spell of lost blocks gets the median power of the pool.
        mean = xp.divide_no_nan(totals(weight * power), totals(weight))
        return Spells(number, xp.where(mean > 0, mean, median(xp.maximum(mean, power))), teaches)


def _is_surprising(last: np.ndarray, z: Tensor, noise: Tensor, weight: Tensor) -> Tensor:
    """1 or 0 for each block. The nearer of two soundings counts, so a glitch surprises once."""
    count, num_active = z.shape[1], z.shape[3]
    z = rearrange(z, "pool block chain port -> pool (block port) chain")
    weight, source = xp.repeat(weight, num_active, axis=1), np.maximum(last, 0)
    known = xp.take(weight, source, axis=1) * weight[:, None] * xp.asarray(1.0 * (last >= 0)) > 0
    change = xp.mean(abs2(xp.take(z, source, axis=1) - z[:, None]), axis=3)
    change = xp.min(xp.where(known, change, np.inf), axis=1)  # infinite if it cannot be measured
    change = rearrange(change, "pool (block port) -> pool block port", port=num_active)
    known = xp.isfinite(change)
    num_known = xp.sum(xp.astype(known, xp.float64), axis=2)
    change = xp.divide_no_nan(xp.sum(xp.where(known, change, 0), axis=2), num_known)
    recent = np.maximum(np.arange(count) - _RECENT, 0)[:, None] + np.arange(min(_RECENT, count))
    usual = median(xp.take(xp.where(num_known > 0, change, np.inf), recent, axis=1))
    return xp.astype(change > _SURPRISE * xp.maximum(usual[..., 0], 2 * noise), xp.float64)
