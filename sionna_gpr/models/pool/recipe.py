"""Estimate a pool of blocks that share their clusters.

1. Bring each spell between the link's jumps to unit power (`shared/fading/spells.py`). Learn one
   kernel from all blocks, which gives each a spatial estimate (`shared/paired.py`).
2. If the link fades slowly, condition each block on its neighbours too (`in_time.py`).
3. Add the error that the kernel makes by being learned (`shared/kernel_error.py`).
4. Blend that with each block's single-block estimate (`shared/blending.py`).

Blocks are ``[pools, T]``, in the order of time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...gp.data import Pilots
from ...numerics import Scale, Tensor, held_fixed, in_chunks, rearrange, repeat, xp
from ...numerics.linalg import median
from ..block.interface import Model
from ..block.recipe import MOST_ATOMS
from ..shared.blending import Comparison, blend, single_block_estimates
from ..shared.fading.spells import SpellFinder, Spells
from ..shared.kernel_error import NUM_FOLDS, jackknife_variance, overlooked_power, reduced_in_time
from ..shared.paired import BlockGroups, LearningPlan, PairedProcess
from .grouping import Grouping
from .in_time import TimeFit, smoothed
from .noise_floor import noise_floor

# Nominal. The last quarter of the steps only refines the clusters found before.
_FIRST_RATE, _LAST_RATE, _DETECT_UNTIL = 0.8, 0.2, 0.75


class PoolFit(NamedTuple):
    """Results for some pools of ``T`` blocks."""

    mean: Tensor  # [pools, T, num_rx_ant, num_tx_ant]
    variance: Tensor  # [pools, T, num_rx_ant, num_tx_ant]
    log_likelihood: Tensor  # [pools, T], under the shared kernel
    on_shared: Tensor  # [pools, T], the weight of the shared kernel's estimate
    kernel_error: Tensor  # what learning the shared kernel adds to its posterior variance
    theta: Tensor  # [pools, num_variables], at unit power
    spells: Spells
    noise: Tensor  # [pools, T], given or learned
    noise_unresolved: Tensor  # [pools], whether a learned noise may be scattering
    in_time: TimeFit


class PoolModel:
    """Estimates pools whose ports follow ``schedule [T, num_active]``.

    `process` has the shared kernel, and `single_block` is the model of one block by itself.
    """

    def __init__(
        self, process: PairedProcess, single_block: Model, schedule: np.ndarray, iterations: int
    ) -> None:
        self.process, self.single_block, self._grouping = process, single_block, Grouping(schedule)
        self._find_spells = SpellFinder(schedule)
        self._plan = LearningPlan(iterations, _FIRST_RATE, _LAST_RATE, _DETECT_UNTIL)

    def fit(self, pilots: Pilots) -> PoolFit:
        size, (_, length, *block) = math.prod(self.process.shape), pilots.z.shape
        # The channel's covariance with every group's pilots and with itself, and the paths of the
        # single blocks.
        pilots_of_all_groups = len(self._grouping.subsets) * math.prod(block)
        entries = size * (pilots_of_all_groups + size + MOST_ATOMS * length)
        folds = NUM_FOLDS if self.process.learns_covariance else 1
        return in_chunks(self._estimate, pilots, folds * entries)

    def _estimate(self, given: Pilots) -> PoolFit:
        noise, unresolved = self._noise(given)

        # 1. The shared kernel, and the spatial estimates.
        spells = self._find_spells(given._replace(noise=noise))
        scale = Scale(spells.power)
        pilots = given._replace(noise=noise).shrunk(scale)
        groups = self._grouping.grouped(pilots._replace(weight=spells.weight))
        theta = self._learned(groups)
        spatial = self.process.predict(theta, self._grouping.grouped(pilots))
        spatial = xp.map_nest(self._grouping.in_order, spatial)

        # 2. Neighbours in time.
        shared, in_time = smoothed(self.process, theta, pilots, spells, spatial)

        # 3. The kernel's own error.
        kernel_error = reduced_in_time(self._kernel_error(theta, groups, pilots), shared, spatial)
        shared = shared._replace(variance=shared.variance + kernel_error)

        # 4. The blend.
        single = single_block_estimates(self.single_block, pilots)
        each = Comparison.of(shared, single, pilots, self.single_block.num_variables)
        fraction = spells.weight / xp.maximum(xp.sum(spells.weight, axis=1, keepdims=True), 1)
        mean = Comparison(*(xp.sum(fraction * x, axis=1, keepdims=True) for x in each.bounded()))
        beams, count = self.process.beams, pilots.z.shape[1]
        final = blend(shared, single, pilots, beams, mean, num_blocks=count, deficit=each.deficit)

        return PoolFit(
            mean=scale.restore(final.mean),
            variance=scale.restore(final.variance),
            log_likelihood=scale.restore_log_likelihood(shared.log_likelihood, pilots.z),
            on_shared=final.on_shared,
            kernel_error=scale.restore(kernel_error),
            theta=xp.matrix_transpose(theta),
            spells=spells,
            noise=noise,
            noise_unresolved=unresolved,
            in_time=in_time,
        )

    def _noise(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        """Each block's noise variance, stated or learned, and whether it may be scattering."""
        if pilots.noise is not None:
            return pilots.noise, xp.zeros_like(pilots.weight[:, 0], xp.boolean)
        groups = self._grouping.grouped(pilots._replace(noise=0 * pilots.weight))  # not read
        floor, resolved = noise_floor(groups.z, groups.weight)
        return floor[:, None] * xp.ones_like(pilots.weight), ~resolved

    def _learned(self, groups: BlockGroups) -> Tensor:
        """Theta of the shared kernel, learned from a flat spectrum."""
        start = self.process.start(groups.noise.dtype, xp.shape(groups.z)[0])
        return self.process.learn(start, groups, self._plan).theta

    def _kernel_error(self, theta: Tensor, groups: BlockGroups, pilots: Pilots) -> Tensor:
        """What learning `theta` adds to the error of each block's spatial estimate."""
        error = overlooked_power(self.process, theta, groups)[:, None]
        if not self.process.learns_covariance:  # clusters have too few variables to need more
            return error

        # The jackknife: learn the kernel again without each fold, all folds in one batch.
        filled = self._grouping.filled
        fold = np.cumsum(filled).reshape(filled.shape) % NUM_FOLDS
        kept = [groups.weight * xp.asarray(fold != k, error.dtype) for k in range(NUM_FOLDS)]
        z, noise, weight = held_fixed(repeat(NUM_FOLDS, groups.z, groups.noise, groups.weight))
        copies = BlockGroups(z, noise, weight, groups.active)
        thetas = self._learned(copies._replace(weight=xp.concat(kept, axis=0)))
        means = self._grouping.in_order(self.process.predict(thetas, copies).mean)
        means = rearrange(means, "(fold pool) ... -> fold pool ...", fold=NUM_FOLDS)

        sounded = xp.sum(xp.one_hot(pilots.active, self.process.shape[1], error.dtype), axis=2)
        sounded = (sounded * float(self.process.beams.are_antennas) * pilots.weight[..., None]) > 0
        return error + jackknife_variance(means, sounded[:, :, None], pilots.noise[..., None, None])

    def hyperparameters(self, fit: PoolFit) -> dict[str, Tensor]:
        """Named hyperparameters of each pool's one hypothesis, ``[pools, 1, ...]``."""
        fading, real = fit.in_time.fading, fit.noise.dtype
        power = median(fit.spells.power)[:, 0]
        named = self.process.describe(xp.matrix_transpose(fit.theta), power) | {
            "shared_weight": xp.mean(fit.on_shared, axis=1),
            "no": xp.mean(fit.noise, axis=1),
            "doppler_shift": xp.astype(fading.shift, real),
            "doppler_spread": xp.astype(fading.spread, real),
        }
        return {name: x[:, None] for name, x in named.items()}
