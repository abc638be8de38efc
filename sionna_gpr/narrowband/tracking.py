"""Follow a link block by block: estimate with what was learned so far, then learn from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..gp.optimizer import Search
from ..gp.processes.paired import BlockGroups, PairedPrediction, PairedProcess
from ..numerics.linalg import as_complex, psd_inverse
from ..numerics.scaling import Scale
from .blending import Comparison, blend
from .change import ChangeDetector
from .ensemble import Regression

# All are nominal; `sionna-gpr benchmark tracker` shows how close they come to the bound.
_RATE, _STEPS = 0.4, 2  # of the search, after each block
_COMPARISON_FORGETTING = 0.85  # the two estimates are compared over about seven blocks
_CHANGE_DELAY = 2.5  # the detector takes three blocks, so those younger than this are kept
_EXPLORE_EVERY = 4  # an adaptive tracker still hops in one block of this many
_NEW_SUBSET_PENALTY = 1.02  # on its expected error, since it displaces a group of blocks


class Memory(NamedTuple):
    """All that is remembered of one link. Blocks are in the caller's units."""

    groups: BlockGroups
    search: Search  # at the power of the blocks in `groups`
    recent: Comparison
    detector: ChangeDetector
    count: tf.Tensor  # blocks so far


@dataclass(frozen=True, eq=False)
class Tracking:
    """Methods work on one link. `own` is as in `PoolRegression`."""

    process: PairedProcess
    own: Regression
    cycle: np.ndarray  # [num_subsets, num_active], the antennas to hop through
    forgetting: float
    adaptive: bool

    def start(self, dtype: tf.DType) -> Memory:
        """Room for the blocks of twice the time constant, and for subsets beyond the cycle's."""
        real, (subsets, num_active) = dtype.real_dtype, self.cycle.shape
        count = subsets + (4 if self.adaptive else 1)
        shape = [count, int(np.ceil(2 / (1 - self.forgetting) / subsets))]
        groups = BlockGroups(
            tf.constant(np.resize(self.cycle, [count, num_active]), tf.int32),
            tf.zeros([*shape, self.process.shape[0], num_active], dtype),
            tf.zeros(shape, real),
            tf.zeros(shape, real),
        )
        zero = tf.zeros([], real)
        recent, detector = Comparison(zero, zero, zero + 1), ChangeDetector(zero, zero, zero, zero)
        return Memory(groups, self.process.start(real), recent, detector, tf.constant(0))

    def step(
        self, memory: Memory, active: tf.Tensor, z: tf.Tensor, noise: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, Memory, tf.Tensor]:
        """The block's mean and variance, the new memory, and the next block's antennas."""
        received = tf.reduce_any(tf.not_equal(z, 0))
        groups = self._stored(memory.groups, active, z, noise, received)
        remembered, present = Scale.of_weighted(*groups[1:]), Scale.of(z[None], noise[None])
        scale = Scale(tf.where(remembered.power > 0, remembered.power, present.power))
        z, noise = scale.shrink(z[None]), scale.shrink(noise[None])

        # The kernel has not seen this block yet, so its likelihood is an honest test.
        block = BlockGroups(active[None], z[None], noise[None], tf.ones([1, 1], noise.dtype))
        shared = PairedPrediction(*(x[0] for x in self.process.predict(memory.search.theta, block)))
        own = self.own.subset(active).fit(z, noise)
        now = Comparison(*(x[0] for x in Comparison.of(shared, own)))
        # The cap lets a spell of bad fits be forgotten within a few blocks.
        capped = now._replace(shortfall=tf.clip_by_value(now.shortfall, -1, 2))
        update = (1 - _COMPARISON_FORGETTING) * tf.cast(received, noise.dtype)
        recent = Comparison(
            *(x + update * (y - x) for x, y in zip(memory.recent, capped, strict=True))
        )
        share = recent.weight(tf.maximum(recent.shortfall, now.shortfall))
        share *= tf.cast(received & (memory.count > 0), share.dtype)
        mean, variance = (scale.restore(x)[0] for x in blend(share[None], shared, own))

        detector, changed = memory.detector.after(now.shortfall, received)
        stale = changed & (groups.weight < self.forgetting**_CHANGE_DELAY)
        groups = groups._replace(
            weight=tf.where(stale, tf.zeros_like(groups.weight), groups.weight)
        )
        unit = groups._replace(z=scale.shrink(groups.z), noise=scale.shrink(groups.noise))
        search = self.process.learn(memory.search, unit, _STEPS, (_RATE, _RATE), detect_until=1.0)
        search = Search(*(tf.ensure_shape(x, memory.search.theta.shape) for x in search))
        memory = Memory(groups, search, recent, detector, memory.count + 1)
        return mean, variance, memory, self._next_antennas(memory, noise[0], share)

    def _stored(
        self,
        groups: BlockGroups,
        active: tf.Tensor,
        z: tf.Tensor,
        noise: tf.Tensor,
        received: tf.Tensor,
    ) -> BlockGroups:
        """Age all blocks, and store the new one where the least weight is lost."""
        weight = groups.weight * self.forgetting
        same = tf.reduce_all(tf.equal(groups.active, active), axis=1)
        # A group of the same antennas gives up its oldest block; any other, all its blocks.
        loss = tf.where(same, tf.reduce_min(weight, axis=1), tf.reduce_sum(weight, axis=1) + 1e-6)
        group = received & tf.equal(tf.range(same.shape[0]), tf.argmin(loss, output_type=tf.int32))
        weight *= tf.cast(same | ~group, weight.dtype)[:, None]
        oldest = tf.argmin(weight, axis=1, output_type=tf.int32)[:, None]
        place = group[:, None] & tf.equal(tf.range(weight.shape[1]), oldest)
        return BlockGroups(
            tf.where(group[:, None], active, groups.active),
            tf.where(place[..., None, None], tf.stop_gradient(z), groups.z),
            tf.where(place, tf.stop_gradient(noise), groups.noise),
            tf.where(place, tf.ones_like(weight), weight),
        )

    def _next_antennas(self, memory: Memory, noise: tf.Tensor, share: tf.Tensor) -> tf.Tensor:
        cycle = tf.constant(self.cycle, tf.int32)
        if not self.adaptive or len(self.cycle) == 1:
            return cycle[memory.count % len(self.cycle)]
        # The best subset for a kernel never tests it, so some blocks must go on hopping: all of
        # them while the kernel is in doubt.
        rounds = memory.count // _EXPLORE_EVERY
        explore = tf.equal(memory.count % _EXPLORE_EVERY, 0)
        hop = cycle[tf.where(share > 0.5, rounds, memory.count) % len(self.cycle)]
        return tf.where(explore | (share <= 0.5), hop, self._most_informative(memory, noise))

    def _most_informative(self, memory: Memory, noise: tf.Tensor) -> tf.Tensor:
        """The subset with the least posterior variance: a known one, or a new greedy choice."""
        theta, noise = memory.search.theta, tf.stop_gradient(noise) + 1e-3
        prior = self.process.prior(theta)
        fresh = greedy_antennas(prior, self.process.shape, noise, self.cycle.shape[1])
        options = tf.concat([memory.groups.active, fresh[None]], axis=0)
        error = self.process.expected_error(theta, options, noise)
        error *= np.r_[np.ones(options.shape[0] - 1), _NEW_SUBSET_PENALTY]
        return options[tf.argmin(error, output_type=tf.int32)]


def greedy_antennas(
    covariance: tf.Tensor, shape: tuple[int, int], noise: tf.Tensor, count: int
) -> tf.Tensor:
    """Add transmit antennas one by one, each the one that removes the most variance."""
    num_rx, num_tx = shape
    ridge = as_complex(noise * tf.eye(num_rx, dtype=noise.dtype))

    def add(covariance: tf.Tensor, taken: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        columns = tf.transpose(tf.reshape(covariance, [-1, num_rx, num_tx]), [2, 0, 1])
        own = tf.transpose(tf.reshape(columns, [num_tx, num_rx, num_tx, num_rx]), [1, 3, 0, 2])
        gain = columns @ psd_inverse(tf.transpose(tf.linalg.diag_part(own), [2, 0, 1]) + ridge)
        removed = tf.reduce_sum(tf.math.real(gain * tf.math.conj(columns)), axis=[1, 2])
        best = tf.argmax(tf.where(taken, -tf.ones_like(removed), removed), output_type=tf.int32)
        covariance -= tf.matmul(gain[best], columns[best], adjoint_b=True)
        return covariance, taken | tf.equal(tf.range(num_tx), best)

    start = covariance, tf.zeros([num_tx], tf.bool)
    _, taken = tf.while_loop(lambda *_: True, add, start, maximum_iterations=count)
    return tf.sort(tf.math.top_k(tf.cast(taken, tf.float32), count).indices)
