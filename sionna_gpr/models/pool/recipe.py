"""Regression on a pool of blocks that share their clusters.

One kernel is learned from all blocks of a pool, and gives each block a spatial estimate. If the
link fades slowly, a space-time estimate replaces it. That is blended with the single-block
estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...gp.mixture import Rescaled
from ...gp.optimizer import Search
from ...numerics import Tensor, xp
from ...numerics.batching import repeat
from ...numerics.linalg import as_complex, complex_normal, psd_root, scaled
from ...numerics.scaling import Scale
from ..block.sounded_only import Regression
from ..shared.blending import Comparison, SingleBlockEstimate, blend, shared_weight
from ..shared.fading.correlation import Fading
from ..shared.fading.neighbours import SpaceTime
from ..shared.kernel_error import (
    NUM_FOLDS,
    jackknife_variance,
    overlooked_power,
    reduced_by_neighbours,
)
from ..shared.paired import BlockGroups, PairedProcess
from .in_time import PoolInTime
from .noise_floor import noise_floor

# Nominal. The last quarter of the iterations only refines the clusters found before.
_RATES = (0.8, 0.2)  # the first and the last step, in units of each variable's typical step
_DETECT_UNTIL = 0.75  # the fraction of the iterations in which clusters are added
_CHUNK_ENTRIES = 1_000_000  # of the pools' covariances and channels; it bounds memory


class PoolFit(NamedTuple):
    """Results for ``B`` pools of ``T`` blocks."""

    mean: Tensor  # [B, T, num_rx_ant, num_tx_ant]
    variance: Tensor  # [B, T, num_rx_ant, num_tx_ant]
    log_likelihood: Tensor  # [B, T], under the shared kernel
    shared_weight: Tensor  # [B, T], of the shared kernel against the single-block estimate
    kernel_error: Tensor  # what learning the shared kernel adds to its posterior variance
    theta: Tensor  # [B, num_variables], at unit power
    power: Tensor  # [B]
    noise: Tensor  # [B, T], given or learned
    noise_unresolved: Tensor  # [B], whether a learned noise may be scattering
    fading: Fading
    part_weights: Tensor  # [B, 2], of `SpaceTime`
    smoothed: Tensor  # [B], whether the shared kernel spans time


class _Grouping:
    """Sorts a schedule's ``T`` blocks into ``G`` groups with the same antennas, each ``D`` deep.

    Smaller groups are padded with repeats of their blocks.
    """

    def __init__(self, schedule: np.ndarray) -> None:
        self.subsets, group = np.unique(schedule, axis=0, return_inverse=True)  # [G, num_active]
        members = [np.flatnonzero(group.ravel() == g) for g in range(len(self.subsets))]
        depth = max(map(len, members))
        # [G, D], false for the padding
        self.filled = np.array([np.arange(depth) < len(blocks) for blocks in members])
        self._blocks = np.array([np.resize(blocks, depth) for blocks in members])
        self._inverse = np.flatnonzero(self.filled)[np.argsort(self._blocks[self.filled])]

    def grouped(self, x: Tensor) -> Tensor:
        """``[B, T, ...]`` as ``[B, G, D, ...]``."""
        return xp.take(x, self._blocks, axis=1)

    def in_order(self, x: Tensor) -> Tensor:
        """``[B, G, D, ...]`` as ``[B, T, ...]``."""
        return xp.take(xp.reshape(x, [-1, self._blocks.size, *x.shape[3:]]), self._inverse, axis=1)


class PoolRegression:
    """Estimates ``B`` pools of ``T`` blocks, whose antennas follow ``schedule [T, num_active]``.

    Methods take ``z [B, T, num_rx_ant, num_active]`` and ``noise [B, T]``, or None to learn it.
    `single_block` is the regression of one block, with every transmit antenna observed.
    """

    def __init__(
        self,
        process: PairedProcess,
        single_block: Regression,
        schedule: np.ndarray,
        iterations: int,
    ) -> None:
        self.process, self.single_block, self.schedule = process, single_block, schedule
        self._iterations, self._grouping = iterations, _Grouping(schedule)
        self.in_time = PoolInTime(schedule, process.shape, process.beams)

    def fit(self, z: Tensor, noise: Tensor | None) -> PoolFit:
        real = xp.real_dtype(z.dtype)
        dtypes = PoolFit._make([real] * len(PoolFit._fields))._replace(
            mean=z.dtype,
            power=xp.float64,
            noise_unresolved=xp.boolean,
            fading=Fading(xp.complex128, xp.float64, xp.float64),
            part_weights=xp.float64,
            smoothed=xp.boolean,
        )
        size = math.prod(self.process.shape)
        pilots = len(self._grouping.subsets) * math.prod(z.shape[2:])
        entries = size * (pilots + len(self.schedule) + size)
        entries *= NUM_FOLDS if self.process.learns_covariance else 1
        inputs = [z] if noise is None else [z, noise]
        chunk = max(_CHUNK_ENTRIES // entries, 1)
        return xp.map_chunks(self._fit, inputs, dtypes, chunk)

    def _fit(self, z: Tensor, given: Tensor | None = None) -> PoolFit:
        z = self._grouping.grouped(z)
        # A block of zeros was lost or broken, and says nothing about the others.
        received = xp.asarray(self._grouping.filled) & xp.any(xp.not_equal(z, 0), axis=[3, 4])
        weight = xp.astype(received, xp.real_dtype(z.dtype))
        resolved = xp.ones_like(received[:, 0, 0])
        if given is None:
            floor, resolved = noise_floor(z, weight)
            given = xp.tile(floor[:, None], [1, len(self.schedule)])
        noise = self._grouping.grouped(given)
        scale = Scale.of_weighted(z, noise, weight + 1e-12)  # defined even if all blocks were lost
        z, noise = scale.shrink(z), scale.shrink(noise)
        groups = BlockGroups(
            active=xp.asarray(self._grouping.subsets), z=z, noise=noise, weight=weight
        )

        theta = self._learned(groups)
        spatial, single = self.process.predict(theta, groups), self._single_block_estimates(groups)
        grouped = spatial, single, self._kernel_error(theta, groups), z, noise, weight
        spatial, single, kernel_error, z, noise, weight = xp.map_nest(
            self._grouping.in_order, grouped
        )

        blocks, covariance = self.in_time.blocks(z, noise), self.covariance(theta)
        fading = self.in_time.fading(blocks, spatial, covariance)
        shared, part_weights, smoothed = self.in_time.smoothed(blocks, spatial, covariance, fading)
        kernel_error = reduced_by_neighbours(kernel_error, shared, spatial)
        shared = shared._replace(variance=shared.variance + kernel_error)

        comparison = Comparison.of(shared, single, self.single_block.num_variables)
        fraction = weight / xp.maximum(xp.sum(weight, axis=1, keepdims=True), 1)
        average = Comparison(*(xp.sum(fraction * x, axis=1, keepdims=True) for x in comparison))
        if_received = shared_weight(average, comparison.log_likelihood_ratio)
        if_lost = xp.astype(smoothed, weight.dtype)[
            :, None
        ]  # only neighbours can fill a lost block
        on_shared = xp.where(weight > 0, if_received, if_lost)
        mean, variance = map(scale.restore, blend(on_shared, shared, single))
        size = math.prod(z.shape[2:])
        return PoolFit(
            mean=mean,
            variance=variance,
            log_likelihood=scale.restore_log_likelihood(shared.log_likelihood, size),
            shared_weight=on_shared,
            kernel_error=scale.restore(kernel_error),
            theta=xp.matrix_transpose(theta),
            power=scale.power,
            noise=given,
            noise_unresolved=~resolved,
            fading=fading,
            part_weights=part_weights,
            smoothed=smoothed,
        )

    def covariance(self, theta: Tensor) -> Tensor:
        """The shared kernel's spatial covariance ``[B, N, N]``, in double precision."""
        return self.process.prior(xp.astype(theta, xp.float64))

    def _learned(self, groups: BlockGroups) -> Tensor:
        """Theta of the shared kernel, learned from a flat spectrum."""
        start = self.process.start(groups.noise.dtype)
        start = Search(*(xp.tile(x, [1, xp.shape(groups.z)[0]]) for x in start))
        search = self.process.learn(
            start, groups, steps=self._iterations, rates=_RATES, detect_until=_DETECT_UNTIL
        )
        return search.theta

    def _kernel_error(self, theta: Tensor, groups: BlockGroups) -> Tensor:
        """What learning `theta` adds to the error, ``[B, G, D, num_rx_ant, num_tx_ant]``."""
        error = overlooked_power(self.process, theta, groups)[:, None, None]
        error = error * xp.ones_like(groups.noise)[..., None, None]
        if not self.process.learns_covariance:  # clusters have too few variables to need more
            return error
        # The jackknife: learn the kernel again without each fold, all folds in one batch.
        fold = (np.cumsum(self._grouping.filled) % NUM_FOLDS).reshape(self._grouping.filled.shape)
        weights = [groups.weight * xp.asarray(fold != k, error.dtype) for k in range(NUM_FOLDS)]
        z, noise = repeat(NUM_FOLDS, *map(xp.stop_gradient, (groups.z, groups.noise)))
        folds = groups._replace(z=z, noise=noise, weight=xp.concat(weights, axis=0))
        means = self.process.predict(self._learned(folds), folds).mean
        means = xp.stack(xp.split(means, NUM_FOLDS))
        sounded = (self._grouping.subsets[..., None] == np.arange(self.process.shape[1])).any(
            axis=1
        )
        sounded = sounded & self.process.beams.are_antennas
        return error + jackknife_variance(
            means, sounded[:, None, None], groups.noise[..., None, None]
        )

    def _single_block_estimates(self, groups: BlockGroups) -> SingleBlockEstimate:
        """Estimate each block by itself. A group's blocks, in all pools, are one batch."""
        count, depth = self._grouping.filled.shape

        def swapped(x: Tensor) -> Tensor:
            return xp.permute_dims(x, [1, 0, *range(2, x.ndim)])

        z, noise = (
            xp.reshape(swapped(x), [count, -1, *x.shape[3:]]) for x in (groups.z, groups.noise)
        )

        def of_group(active: Tensor, z: Tensor, noise: Tensor) -> SingleBlockEstimate:
            return SingleBlockEstimate.of(self.single_block.subset(active).fit(z, noise))

        single = xp.map_rows(
            of_group,
            (groups.active, z, noise),
            SingleBlockEstimate(z.dtype, noise.dtype, noise.dtype),
        )
        return xp.map_nest(
            lambda x: swapped(xp.reshape(x, [count, -1, depth, *x.shape[2:]])), single
        )

    def hyperparameters(self, fit: PoolFit) -> dict[str, Tensor]:
        """Named hyperparameters of each pool's one hypothesis, ``[B, 1, ...]``."""
        named = self.process.describe(xp.matrix_transpose(fit.theta), fit.power)
        named["shared_weight"] = xp.mean(fit.shared_weight, axis=1)
        named["no"] = xp.mean(fit.noise, axis=1)
        for name in ("shift", "spread"):
            named[f"doppler_{name}"] = xp.astype(getattr(fit.fading, name), fit.noise.dtype)
        return {name: x[:, None] for name, x in named.items()}


@dataclass(frozen=True, eq=False)
class PoolDistribution:
    """Each block's posterior as one Gaussian. Results have one batch axis, ``B * T``."""

    regression: PoolRegression
    fit: PoolFit
    z: Tensor

    def _shared_covariance(self, pool: Tensor, block: Tensor) -> Tensor:
        """One block's error covariance under the shared kernel, ``[1, N, N]`` at unit power."""
        regression = self.regression
        fit, z = xp.map_nest(lambda x: xp.take(x, pool), (self.fit, self.z))
        theta, scale = xp.matrix_transpose(fit.theta), Scale(fit.power)
        noise = scale.shrink(fit.noise)

        def space_time() -> Tensor:
            kernel = SpaceTime(
                regression.covariance(theta)[0], fit.fading.kernel[0], fit.part_weights[0]
            )
            blocks = xp.map_nest(lambda x: x[0], regression.in_time.blocks(scale.shrink(z), noise))
            return regression.in_time.around(kernel, blocks, block).covariance()

        def spatial() -> Tensor:
            active = xp.take(regression.schedule, block)
            return regression.process.covariance(theta, active, xp.take(noise, block, axis=1))[0]

        return xp.cond(fit.smoothed[0], space_time, spatial)

    def _each_block(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """``function(covariance [1, N, N], position)`` for one block at a time."""
        regression, size = self.regression, math.prod(self.fit.mean.shape[2:])
        count, pools = len(regression.schedule), xp.shape(self.z)[0]

        def of_block(*block: Tensor) -> Tensor:
            z, noise, on_shared, kernel_error, power, position = block
            position = xp.reshape(position, [1])
            single = regression.single_block.subset(
                xp.take(regression.schedule, position[0] % count)
            )
            fit: Any = single.fit(z, noise)
            single_covariance = Rescaled(single.posterior(fit, z), fit.mean, fit.power).covariance()
            shared = self._shared_covariance(position // count, position % count)
            shared = xp.astype(scaled(shared, power), z.dtype)
            shared = shared + as_complex(xp.from_diagonal(xp.reshape(kernel_error, [1, size])))
            covariance = single_covariance + scaled(shared - single_covariance, on_shared)
            return function(xp.reshape(covariance, [1, size, size]), position[0])

        by_pool = self.z, self.fit.noise, self.fit.shared_weight, self.fit.kernel_error
        by_block = [xp.reshape(x, [-1, *x.shape[2:]]) for x in by_pool]
        inputs = [
            *by_block,
            xp.repeat(self.fit.power, count, axis=0),
            xp.arange(pools * count),
        ]
        return xp.traced(xp.entry_point(lambda: xp.map_chunks(of_block, inputs, self.z.dtype, 1)))()

    def covariance(self) -> Tensor:
        return self._each_block(lambda covariance, _: covariance)

    def rx_covariance(self) -> Tensor:
        shape = list(self.fit.mean.shape[2:])

        def summed(covariance: Tensor, _: Tensor) -> Tensor:
            by_entry = xp.reshape(covariance, [1, *shape, *shape])
            return xp.trace(xp.permute_dims(by_entry, [0, 1, 3, 2, 4]))

        return self._each_block(summed)

    def sample(self, count: int, seed: int) -> Tensor:
        shape = self.fit.mean.shape[2:]

        def errors(covariance: Tensor, position: Tensor) -> Tensor:
            root = psd_root(xp.astype(covariance, xp.complex128))
            block_seed = xp.stack([xp.asarray(seed, xp.int64), xp.astype(position, xp.int64)])
            noise = complex_normal([1, count, root.shape[1]], block_seed)
            draws = xp.astype(xp.matmul(noise, root, transpose_b=True), self.z.dtype)
            return xp.reshape(draws, [1, count, *shape])

        return xp.reshape(self.fit.mean, [-1, 1, *shape]) + self._each_block(errors)
