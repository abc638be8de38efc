"""Sort a pool's blocks by the ports that sound them, so that each set is factorised once."""

from __future__ import annotations

import numpy as np

from ...gp.data import Pilots
from ...numerics import Tensor, xp
from ..shared.paired import BlockGroups


class Grouping:
    """The ``T`` blocks of a `schedule` as ``G`` groups, each ``D`` deep.

    Smaller groups are padded with repeats of their blocks, which get no weight.
    """

    def __init__(self, schedule: np.ndarray) -> None:
        self.subsets, group = np.unique(schedule, axis=0, return_inverse=True)  # [G, num_active]
        members = [np.flatnonzero(group.ravel() == g) for g in range(len(self.subsets))]
        depth = max(map(len, members))
        self.filled = np.array([np.arange(depth) < len(x) for x in members])  # false for padding
        self._blocks = np.array([np.resize(x, depth) for x in members])
        self._inverse = np.flatnonzero(self.filled)[np.argsort(self._blocks[self.filled])]

    def grouped(self, pilots: Pilots) -> BlockGroups:
        z, noise, weight = (xp.take(x, self._blocks, axis=1) for x in pilots[:3])
        weight = weight * xp.asarray(self.filled, weight.dtype)
        return BlockGroups(z, noise, weight, active=xp.asarray(self.subsets[None], xp.int32))

    def in_order(self, x: Tensor) -> Tensor:
        """Results ``[pools, G * D, ...]`` in the order of the schedule, ``[pools, T, ...]``."""
        return xp.take(x, self._inverse, axis=1)
