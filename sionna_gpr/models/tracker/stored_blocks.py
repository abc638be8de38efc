"""The blocks that a tracker learns its kernel from: a few groups, whose weights fade."""

from __future__ import annotations

import math

import numpy as np

from ...gp.data import Pilots
from ...numerics import TINY, DType, Tensor, xp
from ..shared.paired import BlockGroups


def empty_store(
    cycle: np.ndarray, spare_groups: int, num_chains: int, forgetting: float, dtype: DType
) -> BlockGroups:
    """Room for one link's blocks over twice the time constant of its `forgetting`.

    There is a group for each subset of the `cycle`, and some spare ones for other subsets.
    """
    (subsets, num_active), real = cycle.shape, xp.real_dtype(dtype)
    shape = [1, subsets + spare_groups, math.ceil(2 / (1 - forgetting) / subsets)]
    return BlockGroups(
        z=xp.zeros([*shape, num_chains, num_active], dtype),
        noise=xp.zeros(shape, real),
        weight=xp.zeros(shape, real),
        active=xp.asarray(np.resize(cycle, [*shape[:2], num_active]), xp.int32),
    )


def with_block(store: BlockGroups, block: Pilots, forgetting: float) -> BlockGroups:
    """Age one link's blocks, and store the new ``block [1, 1]`` where the least weight is lost."""
    weight = store.weight * forgetting
    same = xp.all(xp.equal(store.active, block.active), axis=2)
    # A group of the same ports gives up its oldest block; any other, all its blocks.
    loss = xp.where(same, xp.min(weight, axis=2), xp.sum(weight, axis=2) + TINY)
    group = (block.weight > 0) & _is_least(loss)
    weight = weight * xp.astype(same | ~group, weight.dtype)[..., None]
    place = group[..., None] & _is_least(weight)
    return BlockGroups(
        z=xp.where(place[..., None, None], xp.stop_gradient(block.z), store.z),
        noise=xp.where(place, xp.stop_gradient(block.noise), store.noise),
        weight=xp.where(place, block.weight, weight),
        active=xp.where(group[..., None], block.active, store.active),
    )


def _is_least(x: Tensor) -> Tensor:
    """A mask of the first least entry along the last axis."""
    return xp.equal(xp.arange(x.shape[-1]), xp.argmin(x, axis=-1)[..., None])
