"""Follow a link block by block: estimate with what was learned so far, then learn from it.

1. Store the block (`stored_blocks.py`), unless its power is out of all proportion.
2. Estimate it with the shared kernel and, on a slow link, with its past (`past.py`).
3. Blend that with its single-block estimate, as a pool does (`shared/blending.py`).
4. Forget the blocks from before a sudden change (`change.py`), and learn from the others.
5. Choose the ports to sound next (`next_antennas.py`).

Links are taken one at a time, each as a batch of one. A block is ``[1, 1]``: one link, one block.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...gp.data import Pilots, Summary
from ...gp.optimizer import Search
from ...numerics import DType, Scale, Tensor, chosen, held_fixed, in_chunks, repeat, xp
from ..block.interface import Model
from ..shared.blending import Comparison, blend, single_block_estimates
from ..shared.kernel_error import overlooked_power, reduced_in_time
from ..shared.paired import BlockGroups, LearningPlan, PairedProcess
from .change import ChangeDetector
from .next_antennas import adapted_ports
from .past import Past, filtered, next_covariance
from .stored_blocks import empty_store, with_block

# All are nominal; `sionna-gpr benchmark tracker` shows how close they come to the bound.
_RATE = 0.4
_AFTER_EACH_BLOCK = LearningPlan(steps=2, first_rate=_RATE, last_rate=_RATE, detect_until=1.0)
_RECENT = 7  # the two estimates are compared over about this many blocks
_CHANGE_DELAY = 2  # blocks from the first of a change to the one that makes it certain
_WEAKEST, _STRONGEST = 1e-2, 20.0  # a block's power over that of the stored ones, if in proportion
# How much further it ranges as beams hit or miss the clusters, or as one or two antennas sound in
# turn, of which a hand may cover some.
_THROUGH_BEAMS, _IN_TURN = 1e4, 30.0
_TEST_EVERY = 4  # blocks between tests for slow fading; testing every one would add 40% to the time
# An adaptive tracker remembers this many subsets beyond those of the cycle.
_MORE_ANTENNA_SUBSETS, _MORE_BEAM_SUBSETS = 4, 12


class Memory(NamedTuple):
    """All that is remembered of some links, each along the first axis, in the caller's units."""

    store: BlockGroups
    search: Search  # for the shared kernel, at the stored blocks' power; transposed
    recent: Comparison  # [links, 1], the running mean over the last blocks
    detector: ChangeDetector
    count: Tensor  # [links], blocks so far
    past: Past
    strangers: Tensor  # [links], how many of the last blocks in a row were out of proportion

    def scale(self) -> Scale:
        return Scale.of_weighted(self.store.z, self.store.noise, self.store.weight)

    def theta(self) -> Tensor:
        return xp.matrix_transpose(self.search.theta)


class Step(NamedTuple):
    """What one block gives."""

    mean: Tensor  # [links, num_rx_ant, num_tx_ant]
    variance: Tensor
    next_active: Tensor  # [links, num_active]
    memory: Memory


@dataclass(frozen=True, eq=False)
class TrackerModel:
    """`process` has the shared kernel, and `single_block` is the model of one block by itself."""

    process: PairedProcess
    single_block: Model
    cycle: np.ndarray  # [num_subsets, num_active], the ports to hop through
    forgetting: float
    adaptive: bool

    def start(self, dtype: DType) -> Memory:
        """The memory of one link of which nothing is known."""
        process, zero = self.process, xp.zeros([1, 1], xp.real_dtype(dtype))
        more = _MORE_ANTENNA_SUBSETS if process.beams.codebook is None else _MORE_BEAM_SUBSETS
        spare_groups = more if self.adaptive else 1
        return Memory(
            store=empty_store(self.cycle, spare_groups, process.num_chains, self.forgetting, dtype),
            search=_transposed(process.start(zero.dtype)),
            recent=Comparison(zero, zero, zero + 1, zero, zero),  # not trusted yet
            detector=ChangeDetector(mean=zero, variance=zero, num_values=zero, cusum=zero),
            count=xp.zeros([1], xp.int32),
            past=Past.empty(process, self.cycle.shape[1], dtype),
            strangers=xp.zeros([1], xp.int32),
        )

    def step(self, memory: Memory, pilots: Pilots) -> Step:
        """Estimate one more block ``[links, 1]`` of each link, and learn from it."""
        single = single_block_estimates(self.single_block, pilots)  # for all links at once
        is_strange, memory = self._in_proportion(memory, pilots)
        lost = xp.map_nest(xp.zeros_like, (pilots[:3], single))
        (z, noise, weight), kept = chosen(is_strange, lost, (pilots[:3], single))
        links = Pilots(z, noise, weight, pilots.active), kept, memory
        step = in_chunks(lambda link: self._step(*link), links, entries=None)
        mean, variance = chosen(is_strange, (single.mean[:, 0], single.variance[:, 0]), step[:2])
        return step._replace(mean=mean, variance=variance)

    def _in_proportion(self, memory: Memory, pilots: Pilots) -> tuple[Tensor, Memory]:
        """Which blocks to estimate by themselves, and to count as lost in the new memory.

        Those are far stronger or weaker than the stored ones. If that lasts, only the kernel stays.
        """
        stored, own = memory.scale().power, Scale.of(pilots.z, pilots.noise).power
        count = xp.sum(xp.sign(memory.store.weight), axis=[1, 2])
        arrived = pilots.weight[:, 0] * count > 0
        leeway = _IN_TURN if len(self.cycle) > 1 and self.cycle.shape[1] <= 2 else 1
        leeway = leeway if self.process.beams.codebook is None else _THROUGH_BEAMS
        # A single stored block may be the strange one, so it gets no benefit of a fade.
        weakest = xp.where(count > 1, _WEAKEST * stored, stored / _STRONGEST)
        is_strange = (own > leeway * _STRONGEST * stored) | (leeway * own < weakest)
        is_strange = is_strange & arrived
        one_more = xp.where(is_strange, memory.strangers + 1, 0)
        strangers = xp.where(arrived, one_more, memory.strangers)
        lasts, links = strangers > _CHANGE_DELAY, xp.shape(own)[0]
        memory = memory._replace(strangers=strangers)

        def cleared() -> Memory:
            start = xp.map_nest(lambda x: repeat(links, x)[0], self.start(pilots.z.dtype))
            return chosen(lasts, start._replace(count=memory.count, search=memory.search), memory)

        return is_strange & ~lasts, xp.cond(xp.any(lasts), cleared, lambda: memory)

    def _step(self, block: Pilots, single: Summary, memory: Memory) -> Step:
        # 1. Store the block. All else is done at the unit power of the stored blocks.
        memory = memory._replace(store=with_block(memory.store, block, self.forgetting))
        stored_power, own_power = memory.scale().power, Scale.of(block.z, block.noise).power
        scale = Scale(xp.where(stored_power > 0, stored_power, own_power))
        z, noise, weight, active = memory.store
        store = BlockGroups(scale.shrink(z), scale.shrink(noise), weight, active)
        single = Summary(
            mean=scale.shrink(single.mean),
            variance=scale.shrink(single.variance),
            log_likelihood=scale.shrink_log_likelihood(single.log_likelihood, block.z),
            dof=single.dof,
        )

        # 2. The shared kernel has not learned from this block, so its likelihood is a fair test.
        theta, pilots = memory.theta(), block.shrunk(scale)
        z, noise, weight, active = pilots
        alone = BlockGroups(z[None], noise[None], weight[None], active)
        spatial = self.process.predict(theta, alone)
        shared, past = self._with_past(memory, block, spatial, scale)
        overlooked = overlooked_power(self.process, theta, store)[:, None]
        overlooked = reduced_in_time(overlooked, shared, spatial)
        shared = shared._replace(variance=shared.variance + overlooked)

        # 3. The gate takes the worse of this block and the recent ones. At first it is shut.
        num_variables = self.single_block.num_variables
        now = Comparison.of(shared, single, pilots, num_variables)
        recent = _running_mean(memory.recent, now, weight)
        worse = xp.maximum(recent.deficit, now.deficit)
        gated = xp.where(memory.count > 0, worse, np.inf)
        final = blend(shared, single, pilots, self.process.beams, recent, _RECENT, deficit=gated)

        # 4. A change shows as a kernel that suddenly trails the single-block one.
        deficit = Comparison.of(spatial, single, pilots, num_variables).deficit
        detector, changed = memory.detector.after(deficit, weight > 0)
        stale = changed[..., None] & (store.weight < self.forgetting ** (_CHANGE_DELAY + 0.5))
        kept = xp.where(stale, 0, store.weight)
        search = _transposed(memory.search)
        search = self.process.learn(search, store._replace(weight=kept), _AFTER_EACH_BLOCK)
        store = memory.store._replace(weight=kept)
        learned = store, _transposed(search), recent, detector
        memory = Memory(*learned, memory.count + 1, past, memory.strangers)

        # 5. The next ports.
        next_active = self._next_ports(memory, noise, final.on_shared, scale)
        mean, variance = (scale.restore(x[:, 0]) for x in (final.mean, final.variance))
        return Step(mean, variance, next_active[None], memory)

    def _with_past(
        self, memory: Memory, block: Pilots, spatial: Summary, scale: Scale
    ) -> tuple[Summary, Past]:
        """The space-time estimate if the past helps, or else the `spatial` one; and the new past.

        Once blocks have looked independent, only some steps test for slow fading again.
        """
        error, count = xp.sum(xp.astype(spatial.variance, xp.float64), [2, 3]), memory.count[0]
        past = memory.past.with_block(block, scale.restore(spatial.mean), scale.restore(error))
        test_now = past.is_slow | (count < _TEST_EVERY) | xp.equal(count % _TEST_EVERY, 0)
        with_past = partial(filtered, self.process, memory.theta(), past, spatial, scale)
        estimate, past = xp.cond(test_now, with_past, lambda: (spatial, past))
        return estimate, held_fixed(past)

    def _next_ports(self, memory: Memory, noise: Tensor, on_shared: Tensor, scale: Scale) -> Tensor:
        """The next subset of the cycle or, if the tracker is adaptive, the most informative one."""
        cycle, count = xp.asarray(self.cycle, xp.int32), memory.count[0]
        if not self.adaptive or len(self.cycle) == 1:
            return xp.take(cycle, count % len(self.cycle))
        return adapted_ports(
            self.process,
            covariance=partial(next_covariance, self.process, memory.theta(), memory.past, scale),
            noise=noise[0, 0],
            store=memory.store,
            cycle=cycle,
            count=count,
            trusted=on_shared[0, 0] > 0.5,
        )


def _running_mean(recent: Comparison, now: Comparison, weight: Tensor) -> Comparison:
    """Move `recent` towards `now`, by as much as the block's `weight` allows."""
    pairs = zip(recent, now.bounded(), strict=True)
    return Comparison(*(old + weight * (new - old) / _RECENT for old, new in pairs))


def _transposed(search: Search) -> Search:
    """A search has the link on its last axis, and a `Memory` on its first."""
    return Search(*map(xp.matrix_transpose, search))
