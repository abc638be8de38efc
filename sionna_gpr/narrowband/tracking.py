"""Follow a link block by block: estimate with what was learned so far, then learn from it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..gp.optimizer import Search
from ..gp.processes.paired import BlockGroups, PairedPrediction, PairedProcess
from ..numerics import DType, Tensor, xp
from ..numerics.batching import where_needed
from ..numerics.linalg import as_complex
from ..numerics.scaling import Scale
from .blending import Comparison, OwnEstimate, blend
from .change import ChangeDetector
from .fading.past import Past
from .kernel_error import overlooked_power, still_left
from .next_antennas import Chooser, least_explored
from .sounded_only import Regression

# All are nominal; `sionna-gpr benchmark tracker` shows how close they come to the bound.
_RATE, _STEPS = 0.4, 2  # of the search, after each block
_COMPARISON_FORGETTING = 0.85  # the two estimates are compared over about seven blocks
_CHANGE_DELAY = 2.5  # the detector takes three blocks, so those younger than this are kept
_EXPLORE_EVERY = 4  # an adaptive tracker explores in one block of this many
_TEST_EVERY = 4  # blocks, for slow fading; testing every one would add 40% to the time
_MORE_SUBSETS = 4, 12  # that it remembers beyond the cycle's, of antennas and of beams


class Memory(NamedTuple):
    """All that is remembered of one link. Blocks are in the caller's units."""

    groups: BlockGroups  # without an axis of lanes
    search: Search  # at the power of the blocks in `groups`
    recent: Comparison
    detector: ChangeDetector
    count: Tensor  # blocks so far
    past: Past


@dataclass(frozen=True, eq=False)
class Tracking:
    """But for `own_estimates`, methods work on one link. `own` is as in `PoolRegression`."""

    process: PairedProcess
    own: Regression
    cycle: np.ndarray  # [num_subsets, num_active], the antennas to hop through
    forgetting: float
    adaptive: bool

    def start(self, dtype: DType) -> Memory:
        """Room for the blocks of twice the time constant, and for subsets beyond the cycle's."""
        real, (subsets, num_active) = xp.real_dtype(dtype), self.cycle.shape
        count = subsets + (
            _MORE_SUBSETS[self.process.beams.codebook is not None] if self.adaptive else 1
        )
        shape = [count, int(np.ceil(2 / (1 - self.forgetting) / subsets))]
        groups = BlockGroups(
            xp.asarray(np.resize(self.cycle, [count, num_active]), xp.int32),
            xp.zeros([*shape, self.process.num_chains, num_active], dtype),
            xp.zeros(shape, real),
            xp.zeros(shape, real),
        )
        zero = xp.zeros([], real)
        recent, detector = Comparison(zero, zero, zero + 1), ChangeDetector(zero, zero, zero, zero)
        past = Past.empty(self.process.shape, (self.process.num_chains, num_active), dtype)
        return Memory(groups, self.process.start(real), recent, detector, xp.asarray(0), past)

    def own_estimates(self, active: Tensor, z: Tensor, noise: Tensor) -> OwnEstimate:
        """Of one block of each link. Links with the same antennas are estimated together."""

        def next_subset(left: Tensor, found: OwnEstimate) -> tuple:
            subset = xp.take(active, xp.argmax(xp.astype(left, xp.int32), axis=0))
            same, regression = xp.all(xp.equal(active, subset), axis=1), self.own.subset(subset)
            found = where_needed(
                same, lambda block: OwnEstimate.of(regression.fit(*block)), (z, noise), found
            )
            return left & ~same, found

        zeros = xp.zeros_like(noise)
        matrices = zeros[:, None, None] + xp.zeros(self.process.shape, noise.dtype)
        start = xp.equal(zeros, 0), OwnEstimate(as_complex(matrices), matrices, zeros)
        return xp.loop(lambda left, _: xp.any(left), next_subset, start, xp.shape(z)[0])[1]

    def step(
        self, memory: Memory, active: Tensor, z: Tensor, noise: Tensor, own: OwnEstimate
    ) -> tuple[Tensor, Tensor, Memory, Tensor]:
        """The block's mean and variance, the new memory, and the next block's antennas."""
        received = xp.any(xp.not_equal(z, 0))
        groups = self._stored(memory.groups, active, z, noise, received)
        remembered, present = (
            Scale.of_weighted(*_as_lane(groups)[1:]),
            Scale.of(z[None], noise[None]),
        )
        scale = Scale(xp.where(remembered.power > 0, remembered.power, present.power))
        latest = {"z": z[None], "active": active[None], "noise": noise[None]}
        z, noise = scale.shrink(z[None]), scale.shrink(noise[None])

        # The kernel has not seen this block yet, so its likelihood is an honest test.
        theta = memory.search.theta
        stored = _as_lane(
            groups._replace(z=scale.shrink(groups.z), noise=scale.shrink(groups.noise))
        )
        block = _as_lane(BlockGroups(active[None], z[None], noise[None], xp.ones_like(noise)[None]))
        alone = PairedPrediction(*(x[0, 0] for x in self.process.predict(theta, block)))
        latest["estimates"] = scale.restore(alone.mean)
        latest["errors"] = scale.restore(xp.sum(alone.variance, axis=[1, 2]))
        shared, past = self._with_past(memory, memory.past.with_block(**latest), alone, scale)
        overlooked = overlooked_power(self.process, theta, stored)
        shared = shared._replace(variance=shared.variance + still_left(overlooked, shared, alone))
        own = OwnEstimate(
            scale.shrink(own.mean[None]),
            scale.shrink(own.variance[None]),
            scale.shrink_log_likelihood(own.log_likelihood[None], math.prod(z.shape)),
        )
        now = Comparison(*(x[0] for x in Comparison.of(shared, own, self.own.num_variables)))
        # The cap lets a spell of bad fits be forgotten within a few blocks.
        capped = now._replace(likelihood_ratio=xp.clip(now.likelihood_ratio, -1, 2))
        update = (1 - _COMPARISON_FORGETTING) * xp.astype(received, noise.dtype)
        recent = Comparison(
            *(x + update * (y - x) for x, y in zip(memory.recent, capped, strict=True))
        )
        share = recent.weight(xp.maximum(recent.likelihood_ratio, now.likelihood_ratio))
        share = xp.where(received & (memory.count > 0), share, xp.astype(past.helps, share.dtype))
        mean, variance = (scale.restore(x)[0] for x in blend(share[None], shared, own))

        likelihood_ratio = Comparison.of(alone, own, self.own.num_variables).likelihood_ratio[0]
        detector, changed = memory.detector.after(likelihood_ratio, received)
        stale = changed & (groups.weight < self.forgetting**_CHANGE_DELAY)
        groups = groups._replace(
            weight=xp.where(stale, xp.zeros_like(groups.weight), groups.weight)
        )
        stored = stored._replace(weight=groups.weight[None])
        search = self.process.learn(memory.search, stored, _STEPS, (_RATE, _RATE), detect_until=1.0)
        search = Search(*(xp.ensure_shape(x, memory.search.theta.shape) for x in search))
        memory = Memory(groups, search, recent, detector, memory.count + 1, past)
        return mean, variance, memory, self._next_antennas(memory, noise[0], share, scale)

    def _with_past(
        self, memory: Memory, past: Past, alone: PairedPrediction, scale: Scale
    ) -> tuple[PairedPrediction, Past]:
        """Blocks that have looked independent are not tested again in every step."""

        def filtered() -> tuple[PairedPrediction, Past]:
            space = self.process.prior(xp.astype(memory.search.theta, xp.float64))
            return past.filtered(alone, space, scale, self.process.beams)

        due = past.is_slow | (memory.count < _TEST_EVERY) | xp.equal(memory.count % _TEST_EVERY, 0)
        return xp.cond(due, filtered, lambda: (alone, xp.map_nest(xp.stop_gradient, past)))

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
        place = group[:, None] & xp.equal(xp.arange(weight.shape[1]), oldest)
        return BlockGroups(
            xp.where(group[:, None], active, groups.active),
            xp.where(place[..., None, None], xp.stop_gradient(z), groups.z),
            xp.where(place, xp.stop_gradient(noise), groups.noise),
            xp.where(place, xp.ones_like(weight), weight),
        )

    def _next_antennas(self, memory: Memory, noise: Tensor, share: Tensor, scale: Scale) -> Tensor:
        cycle = xp.asarray(self.cycle, xp.int32)
        if not self.adaptive or len(self.cycle) == 1:
            return xp.take(cycle, memory.count % len(self.cycle))
        beams, groups = self.process.beams, memory.groups
        codebook = beams.codebook
        explore, trusted = xp.equal(memory.count % _EXPLORE_EVERY, 0), share > 0.5

        def chooser() -> Chooser:
            space = self.process.prior(xp.astype(memory.search.theta, xp.float64))
            unknown = memory.past.next_covariance(space, scale, beams)
            level = xp.astype(xp.stop_gradient(noise), xp.float64) + 1e-3
            return Chooser(unknown, self.process.shape, level, beams)

        # The best subset for a kernel never tests it, so some pilots must explore, and all of them
        # while the kernel is in doubt. Any antennas see every cluster, so a whole block may hop.
        if codebook is None:
            turn = xp.where(trusted, memory.count // _EXPLORE_EVERY, memory.count)
            hop = xp.take(cycle, turn % len(self.cycle))
            return xp.cond(explore | ~trusted, lambda: hop, lambda: chooser().best(groups.active))

        # Beams that hop would miss the known clusters, so once all were scanned, only one explores.
        def aimed() -> Tensor:
            choice, count = chooser(), self.cycle.shape[1]
            stale = least_explored(codebook, groups.active, xp.sum(groups.weight, axis=1))
            return xp.cond(
                explore, lambda: choice.greedy(count, stale), lambda: choice.best(groups.active)
            )

        scanned = xp.sum(xp.sign(groups.weight)) >= len(self.cycle)
        hop = xp.take(cycle, memory.count % len(self.cycle))
        return xp.cond(trusted & scanned, aimed, lambda: hop)


def _as_lane(groups: BlockGroups) -> BlockGroups:
    return BlockGroups(groups.active, *(x[None] for x in groups[1:]))
