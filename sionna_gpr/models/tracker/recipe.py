"""Follow a link block by block: estimate with what was learned so far, then learn from it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...gp.optimizer import Search
from ...numerics import DType, Tensor, xp
from ...numerics.batching import where_needed
from ...numerics.linalg import as_complex
from ...numerics.scaling import Scale
from ..block.sounded_only import Regression
from ..shared.blending import Comparison, SingleBlockEstimate, blend, shared_weight
from ..shared.kernel_error import overlooked_power, reduced_by_neighbours
from ..shared.paired import BlockGroups, PairedPrediction, PairedProcess
from .change import ChangeDetector
from .next_antennas import Chooser, least_explored
from .past import Past

# All are nominal; `sionna-gpr benchmark tracker` shows how close they come to the bound.
_RATE, _STEPS = 0.4, 2  # the size and number of the kernel's learning steps after each block
_COMPARISON_FORGETTING = 0.85  # the two estimates are compared over about seven blocks
_CHANGE_DELAY = 2.5  # the detector takes three blocks, so those younger than this are kept
_EXPLORE_EVERY = 4  # an adaptive tracker explores in one block of this many
_TEST_EVERY = 4  # blocks between tests for slow fading; testing every one would add 40% to the time
# An adaptive tracker remembers this many subsets beyond those of the cycle.
_MORE_ANTENNA_SUBSETS, _MORE_BEAM_SUBSETS = 4, 12


class Memory(NamedTuple):
    """All that is remembered of one link. Blocks are in the caller's units."""

    groups: BlockGroups  # the stored blocks, without a batch axis
    search: Search  # the shared kernel, at the power of the blocks in `groups`
    recent: Comparison  # the running mean over the last blocks
    detector: ChangeDetector
    count: Tensor  # blocks so far
    past: Past


@dataclass(frozen=True, eq=False)
class Tracking:
    """The tracker's algorithm. All methods but `single_block_estimates` work on one link.

    `single_block` is the regression of one block, with every transmit antenna observed.
    """

    process: PairedProcess
    single_block: Regression
    cycle: np.ndarray  # [num_subsets, num_active], the antennas to hop through
    forgetting: float
    adaptive: bool

    def start(self, dtype: DType) -> Memory:
        """An empty memory, with room for the blocks of twice the forgetting's time constant."""
        real, (subsets, num_active) = xp.real_dtype(dtype), self.cycle.shape
        has_beams = self.process.beams.codebook is not None
        more = _MORE_BEAM_SUBSETS if has_beams else _MORE_ANTENNA_SUBSETS
        count = subsets + (more if self.adaptive else 1)
        shape = [count, int(np.ceil(2 / (1 - self.forgetting) / subsets))]
        groups = BlockGroups(
            active=xp.asarray(np.resize(self.cycle, [count, num_active]), xp.int32),
            z=xp.zeros([*shape, self.process.num_chains, num_active], dtype),
            noise=xp.zeros(shape, real),
            weight=xp.zeros(shape, real),
        )
        zero = xp.zeros([], real)
        return Memory(
            groups=groups,
            search=self.process.start(real),
            recent=Comparison(zero, zero, log_likelihood_ratio=zero + 1),  # not trusted yet
            detector=ChangeDetector(mean=zero, variance=zero, num_values=zero, cusum=zero),
            count=xp.asarray(0),
            past=Past.empty(self.process.shape, (self.process.num_chains, num_active), dtype),
        )

    def single_block_estimates(
        self, active: Tensor, z: Tensor, noise: Tensor
    ) -> SingleBlockEstimate:
        """The single-block estimate of one block of each link, a subset of antennas at a time."""

        def next_subset(pending: Tensor, found: SingleBlockEstimate) -> tuple:
            subset = xp.take(active, xp.argmax(xp.astype(pending, xp.int32), axis=0))
            same = xp.all(xp.equal(active, subset), axis=1)
            regression = self.single_block.subset(subset)
            found = where_needed(
                same,
                lambda block: SingleBlockEstimate.of(regression.fit(*block)),
                (z, noise),
                found,
            )
            return pending & ~same, found

        zeros = xp.zeros_like(noise)
        matrices = zeros[:, None, None] + xp.zeros(self.process.shape, noise.dtype)
        start = xp.equal(zeros, 0), SingleBlockEstimate(as_complex(matrices), matrices, zeros)
        return xp.loop(lambda pending, _: xp.any(pending), next_subset, start, xp.shape(z)[0])[1]

    def step(
        self, memory: Memory, active: Tensor, z: Tensor, noise: Tensor, single: SingleBlockEstimate
    ) -> tuple[Tensor, Tensor, Memory, Tensor]:
        """The block's mean and variance, the new memory, and the next block's antennas."""
        # 1. Store the block, and scale everything to the unit power of the stored blocks.
        received = xp.any(xp.not_equal(z, 0))
        groups = self._stored(memory.groups, active=active, z=z, noise=noise, received=received)
        remembered = Scale.of_weighted(groups.z[None], groups.noise[None], groups.weight[None])
        present = Scale.of(z[None], noise[None])
        scale = Scale(xp.where(remembered.power > 0, remembered.power, present.power))
        unscaled = {"z": z[None], "active": active[None], "noise": noise[None]}
        z, noise = scale.shrink(z[None]), scale.shrink(noise[None])
        stored = _as_batch(
            groups._replace(z=scale.shrink(groups.z), noise=scale.shrink(groups.noise))
        )

        # 2. Estimate it with the shared kernel. That has not learned from this block yet, so its
        # likelihood is an honest test.
        theta = memory.search.theta
        block = BlockGroups(
            active=active[None], z=z[None], noise=noise[None], weight=xp.ones_like(noise)[None]
        )
        spatial = PairedPrediction(
            *(x[0, 0] for x in self.process.predict(theta, _as_batch(block)))
        )
        past = memory.past.with_block(
            **unscaled,
            estimates=scale.restore(spatial.mean),
            errors=scale.restore(xp.sum(spatial.variance, axis=[1, 2])),
        )
        shared, past = self._with_past(memory, past, spatial, scale)
        overlooked = reduced_by_neighbours(
            overlooked_power(self.process, theta, stored), shared, spatial
        )
        shared = shared._replace(variance=shared.variance + overlooked)

        # 3. Blend that with the single-block estimate. Only the past can fill a lost block.
        single = SingleBlockEstimate(
            mean=scale.shrink(single.mean[None]),
            variance=scale.shrink(single.variance[None]),
            log_likelihood=scale.shrink_log_likelihood(
                single.log_likelihood[None], math.prod(z.shape)
            ),
        )
        num_variables = self.single_block.num_variables
        now = Comparison(*(x[0] for x in Comparison.of(shared, single, num_variables)))
        recent = _running_mean(memory.recent, now, xp.astype(received, noise.dtype))
        worse_ratio = xp.maximum(recent.log_likelihood_ratio, now.log_likelihood_ratio)
        on_shared = xp.where(
            received & (memory.count > 0),
            shared_weight(recent, worse_ratio),
            xp.astype(past.helps, worse_ratio.dtype),
        )
        mean, variance = (scale.restore(x)[0] for x in blend(on_shared[None], shared, single))

        # 4. Forget the blocks from before a sudden change, and learn from the others.
        spatial_ratio = Comparison.of(spatial, single, num_variables).log_likelihood_ratio[0]
        detector, changed = memory.detector.after(spatial_ratio, received)
        stale = changed & (groups.weight < self.forgetting**_CHANGE_DELAY)
        weight = xp.where(stale, xp.zeros_like(groups.weight), groups.weight)
        groups, stored = groups._replace(weight=weight), stored._replace(weight=weight[None])
        search = self.process.learn(
            memory.search, stored, steps=_STEPS, rates=(_RATE, _RATE), detect_until=1.0
        )
        memory = Memory(
            groups=groups,
            search=Search(*(xp.ensure_shape(x, theta.shape) for x in search)),
            recent=recent,
            detector=detector,
            count=memory.count + 1,
            past=past,
        )
        return mean, variance, memory, self._next_antennas(memory, noise[0], on_shared, scale)

    def _with_past(
        self, memory: Memory, past: Past, spatial: PairedPrediction, scale: Scale
    ) -> tuple[PairedPrediction, Past]:
        """The space-time estimate if the past helps, or else the `spatial` one; and the new past.

        Once blocks have looked independent, only some steps test for slow fading again.
        """

        def filtered() -> tuple[PairedPrediction, Past]:
            space = self.process.prior(xp.astype(memory.search.theta, xp.float64))
            return past.filtered(spatial, space, scale, self.process.beams)

        test_now = (
            past.is_slow | (memory.count < _TEST_EVERY) | xp.equal(memory.count % _TEST_EVERY, 0)
        )
        return xp.cond(test_now, filtered, lambda: (spatial, xp.map_nest(xp.stop_gradient, past)))

    def _stored(
        self,
        groups: BlockGroups,
        active: Tensor,
        z: Tensor,
        noise: Tensor,
        received: Tensor,
    ) -> BlockGroups:
        """Age all blocks, and store the new one where the least weight is lost."""
        weight = groups.weight * self.forgetting
        same = xp.all(xp.equal(groups.active, active), axis=1)
        # A group of the same antennas gives up its oldest block; any other, all its blocks.
        loss = xp.where(same, xp.min(weight, axis=1), xp.sum(weight, axis=1) + 1e-6)
        group = received & xp.equal(xp.arange(same.shape[0]), xp.argmin(loss, axis=0))
        weight = weight * xp.astype(same | ~group, weight.dtype)[:, None]
        oldest = xp.argmin(weight, axis=1)[:, None]
        entry = group[:, None] & xp.equal(xp.arange(weight.shape[1]), oldest)
        return BlockGroups(
            active=xp.where(group[:, None], active, groups.active),
            z=xp.where(entry[..., None, None], xp.stop_gradient(z), groups.z),
            noise=xp.where(entry, xp.stop_gradient(noise), groups.noise),
            weight=xp.where(entry, xp.ones_like(weight), weight),
        )

    def _next_antennas(
        self, memory: Memory, noise: Tensor, on_shared: Tensor, scale: Scale
    ) -> Tensor:
        """The next subset of the cycle or, if the tracker is adaptive, the most informative one."""
        cycle = xp.asarray(self.cycle, xp.int32)
        if not self.adaptive or len(self.cycle) == 1:
            return xp.take(cycle, memory.count % len(self.cycle))
        beams, groups = self.process.beams, memory.groups
        codebook = beams.codebook
        explore, trusted = xp.equal(memory.count % _EXPLORE_EVERY, 0), on_shared > 0.5

        def chooser() -> Chooser:
            space = self.process.prior(xp.astype(memory.search.theta, xp.float64))
            covariance = memory.past.next_covariance(space, scale, beams)
            pilot_noise = xp.astype(xp.stop_gradient(noise), xp.float64) + 1e-3
            return Chooser(covariance, self.process.shape, pilot_noise, beams)

        # The best subset for a kernel never tests it, so some pilots must explore, and all of them
        # until the kernel is trusted. Any antennas see every cluster, so a whole block may hop.
        if codebook is None:
            position = xp.where(trusted, memory.count // _EXPLORE_EVERY, memory.count)
            hop = xp.take(cycle, position % len(self.cycle))
            return xp.cond(explore | ~trusted, lambda: hop, lambda: chooser().best(groups.active))

        # Beams that hop would miss the known clusters, so once all were scanned, only one explores.
        def aimed() -> Tensor:
            choice, count = chooser(), self.cycle.shape[1]
            neglected = least_explored(codebook, groups.active, xp.sum(groups.weight, axis=1))
            return xp.cond(
                explore, lambda: choice.greedy(count, neglected), lambda: choice.best(groups.active)
            )

        scanned = xp.sum(xp.sign(groups.weight)) >= len(self.cycle)
        hop = xp.take(cycle, memory.count % len(self.cycle))
        return xp.cond(trusted & scanned, aimed, lambda: hop)


def _running_mean(recent: Comparison, now: Comparison, received: Tensor) -> Comparison:
    """Move `recent` towards `now` if `received` is 1, and not if it is 0."""
    # The cap lets a spell of bad fits be forgotten within a few blocks.
    now = now._replace(log_likelihood_ratio=xp.clip(now.log_likelihood_ratio, -1, 2))
    rate = (1 - _COMPARISON_FORGETTING) * received
    return Comparison(*(old + rate * (new - old) for old, new in zip(recent, now, strict=True)))


def _as_batch(groups: BlockGroups) -> BlockGroups:
    """One link's groups as a batch of one."""
    return groups._replace(z=groups.z[None], noise=groups.noise[None], weight=groups.weight[None])
