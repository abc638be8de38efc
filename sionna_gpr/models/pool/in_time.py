"""Use time in a pool, where each block has neighbours on both sides."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...gp.beams import Beams
from ...gp.data import Pilots, Summary
from ...numerics import (
    Tensor,
    chosen,
    held_fixed,
    in_chunks,
    in_precision,
    iterate,
    rearrange,
    where_needed,
    xp,
)
from ..shared.fading import neighbours
from ..shared.fading.correlation import Fading, is_slow, learned_fading
from ..shared.fading.neighbours import FIRST_PART_WEIGHTS, Rows, SpaceTime
from ..shared.fading.spells import Spells
from ..shared.fading.window import WINDOW, as_window
from ..shared.paired import PairedProcess

# The kernel's two part weights are fitted on this many blocks, in this many steps. Nominal.
_ANCHORS, _STEPS = 3, 4


class TimeFit(NamedTuple):
    """What each pool has learned about time."""

    fading: Fading
    part_weights: Tensor  # [pools, 2], of `SpaceTime`
    is_used: Tensor  # [pools], whether its blocks have the space-time estimates


def smoothed(
    process: PairedProcess, theta: Tensor, pilots: Pilots, spells: Spells, spatial: Summary
) -> tuple[Summary, TimeFit]:
    """The space-time estimates in pools where they have an `advantage`, or else `spatial`."""
    pools, space, real = as_window(pilots), process.prior(theta), theta.dtype
    fading = _fading(pools, spells.number, spatial, space, process.beams)
    first_weights = xp.asarray(FIRST_PART_WEIGHTS) + 0 * fading.spread[:, None]

    def of_pool(inputs: tuple[SpaceTime, Pilots, Tensor]) -> tuple[Summary, Tensor]:
        estimates, part_weights = _smooth_one_pool(process, *inputs)
        return Summary(*(in_precision(x[None], real) for x in estimates)), part_weights

    space_time, part_weights = where_needed(
        is_slow(fading.kernel),
        lambda slow_pools: in_chunks(of_pool, slow_pools, entries=None),
        (SpaceTime(space, fading.kernel, first_weights), pools, spells.number),
        otherwise=(spatial, first_weights),
        group_size=1,
    )
    steady = pools._replace(weight=xp.astype(spells.weight, xp.float64))
    gain = neighbours.advantage(space_time, spatial, steady, process.beams)
    is_used = xp.all(gain > 0, axis=1)
    return chosen(is_used, space_time, spatial), TimeFit(fading, part_weights, is_used)


def _fading(pools: Pilots, spell: Tensor, spatial: Summary, space: Tensor, beams: Beams) -> Fading:
    """Each pool's kernel along time, from the fewest evenly spaced windows that cover it.

    In each window, only the longest spell counts.
    """
    count = pools.z.shape[1]
    length = min(WINDOW, count)
    firsts = np.linspace(0, count - length, -(-count // WINDOW)).astype(int)

    def windows(x: Tensor) -> Tensor:
        x = xp.take(x, firsts[:, None] + np.arange(length), axis=1)
        return rearrange(x, "pool window ... -> (pool window) ...")

    mean, variance = in_precision((spatial.mean, spatial.variance), xp.float64)
    cut, mean, error = xp.map_nest(windows, (pools, mean, xp.sum(variance, axis=[2, 3])))
    spell = windows(spell)
    together = xp.sum(xp.astype(xp.equal(spell[..., None], spell[:, None]), xp.int32), axis=2)
    cut = _within_spell(cut, spell, xp.argmax(together, axis=1))
    return learned_fading(cut, mean, error, space, beams, segments=len(firsts))


def _within_spell(windows: Pilots, spell: Tensor, block: Tensor) -> Pilots:
    """The `windows` with all blocks lost that are not in the `spell` of ``block [batch]``."""
    same = xp.equal(spell, xp.take_each(spell, block)[:, None])
    return windows._replace(weight=xp.where(same, windows.weight, 0))


def rows_around(kernel: SpaceTime, pool: Pilots, spell: Tensor, now: Tensor, beams: Beams) -> Rows:
    """The rows of the window around each of the blocks ``now [batch]`` of one `pool`."""
    count = pool.z.shape[1]
    length = min(WINDOW, count)
    first = xp.clip(now - length // 2, 0, count - length)
    blocks = first[:, None] + xp.arange(length)
    windows, spell = xp.map_nest(lambda x: xp.take(x[0], blocks), (pool, spell))
    return neighbours.rows_of(
        kernel, _within_spell(windows, spell, now - first), now - first, beams
    )


def _smooth_one_pool(
    process: PairedProcess, kernel: SpaceTime, pool: Pilots, spell: Tensor
) -> tuple[Summary, Tensor]:
    """Every block's space-time estimate ``[T, ...]``, and the part weights that it rests on."""
    (_, count, _, num_active), (num_rx, num_tx), beams = pool.z.shape, process.shape, process.beams
    anchors = np.unique(((np.arange(_ANCHORS) + 0.5) * count / _ANCHORS).astype(np.int32))
    fixed = held_fixed(pool)

    def refit(part_weights: Tensor, _: Tensor) -> Tensor:
        trial = kernel._replace(part_weights=part_weights)
        rows = rows_around(trial, fixed, spell, xp.asarray(anchors), beams)
        return neighbours.refitted_part_weights(trial, rows)

    part_weights = xp.stop_gradient(iterate(refit, kernel.part_weights, range(_STEPS)))
    fitted = kernel._replace(part_weights=part_weights)

    def of_blocks(now: Tensor) -> Summary:
        return neighbours.estimate(rows_around(fitted, pool, spell, now, beams), process.shape)

    # The covariances of a block's rows and of its ports' series, and their factors.
    entries = 2 * ((num_rx * (num_tx + num_active)) ** 2 + num_tx * min(WINDOW, count) ** 2)
    return in_chunks(of_blocks, xp.arange(count), entries), part_weights
