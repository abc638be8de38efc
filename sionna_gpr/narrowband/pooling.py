"""Regression on a pool of blocks that share their clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..gp.processes.paired import BlockGroups, PairedProcess
from ..numerics.batching import map_chunks
from ..numerics.linalg import complex_normal, psd_root, scaled
from ..numerics.scaling import Scale
from .blending import Comparison, blend
from .ensemble import Regression
from .mixture import Rescaled
from .noise_floor import noise_floor

# Nominal. The last quarter of the iterations only refines the clusters found before.
_RATES = (0.8, 0.2)  # the first and the last step, in units of each variable's typical step
_DETECT_UNTIL = 0.75  # the share of the iterations in which clusters are added


class PoolFit(NamedTuple):
    """Results for ``B`` pools of ``T`` blocks."""

    mean: tf.Tensor  # [B, T, num_rx_ant, num_tx_ant]
    variance: tf.Tensor  # [B, T, num_rx_ant, num_tx_ant]
    log_likelihood: tf.Tensor  # [B, T], under the shared kernel
    shared: tf.Tensor  # [B, T], the weight of the shared kernel against the block's own
    theta: tf.Tensor  # [B, num_variables], at unit power
    power: tf.Tensor  # [B]
    noise: tf.Tensor  # [B, T], given or learned
    doubtful: tf.Tensor  # [B], whether a learned noise may be scattering


class PoolRegression:
    """Methods take ``z [B, T, num_rx_ant, num_active]`` and ``noise [B, T]``, or None to learn it.

    `own` is the regression of a single block, with every transmit antenna observed.
    """

    def __init__(
        self, process: PairedProcess, own: Regression, schedule: np.ndarray, iterations: int
    ) -> None:
        self.process, self.own, self.schedule, self._iterations = process, own, schedule, iterations
        self._subsets, group = np.unique(schedule, axis=0, return_inverse=True)
        members = [np.flatnonzero(group.ravel() == g) for g in range(len(self._subsets))]
        depth = max(map(len, members))
        self._filled = np.array([np.arange(depth) < len(blocks) for blocks in members])
        self._blocks = np.array([np.resize(blocks, depth) for blocks in members])  # [G, D]
        self._places = np.flatnonzero(self._filled)[np.argsort(self._blocks[self._filled])]

    def fit(self, z: tf.Tensor, noise: tf.Tensor | None) -> PoolFit:
        real = z.dtype.real_dtype
        dtypes = PoolFit(z.dtype, real, real, real, real, tf.float64, real, tf.bool)
        return map_chunks(self._fit, [z] if noise is None else [z, noise], dtypes, 1)

    def _fit(self, z: tf.Tensor, given: tf.Tensor | None = None) -> PoolFit:
        z = tf.gather(z[0], self._blocks)
        # A block of zeros was lost or broken, and says nothing about the others.
        received = self._filled & tf.reduce_any(tf.not_equal(z, 0), axis=[2, 3])
        weight, clear = tf.cast(received, z.dtype.real_dtype), tf.constant(True)
        if given is None:
            floor, clear = noise_floor(z, weight)
            given = tf.fill([1, len(self.schedule)], floor)
        noise = tf.gather(given[0], self._blocks)
        scale = Scale.of_weighted(z, noise, weight + 1e-12)  # defined even if all blocks were lost
        z, noise = scale.shrink(z), scale.shrink(noise)
        groups = BlockGroups(tf.constant(self._subsets), z, noise, weight)

        start = self.process.start(noise.dtype)
        theta = self.process.learn(start, groups, self._iterations, _RATES, _DETECT_UNTIL).theta
        shared = self.process.predict(theta, groups)
        own = tf.map_fn(
            lambda group: self.own.subset(group[0]).fit(*group[1:]),
            groups[:3],
            fn_output_signature=self.own.dtypes(z.dtype),
        )
        own = tf.nest.map_structure(lambda x: tf.reshape(x, [*noise.shape, *x.shape[2:]]), own)
        comparison = Comparison.of(shared, own)
        count = tf.maximum(tf.reduce_sum(weight), 1)
        usual = Comparison(*(tf.reduce_sum(weight * x) / count for x in comparison))
        share = weight * usual.weight(comparison.shortfall)

        def in_order(x: tf.Tensor) -> tf.Tensor:  # [G, D, ...] -> [1, T, ...]
            return tf.gather(tf.reshape(x, [-1, *x.shape[2:]]), self._places)[None]

        mean, variance = (scale.restore(in_order(x)) for x in blend(share, shared, own))
        size = z.shape[2:].num_elements()
        log_likelihood = scale.restore_log_likelihood(in_order(shared.log_likelihood), size)
        return PoolFit(
            mean,
            variance,
            log_likelihood,
            in_order(share),
            tf.transpose(theta),
            scale.power,
            given,
            ~clear[None],
        )

    def hyperparameters(self, fit: PoolFit) -> dict[str, tf.Tensor]:
        """Named hyperparameters of each pool's one hypothesis, ``[B, 1, ...]``."""
        named = self.process.describe(tf.transpose(fit.theta), fit.power)
        named["shared_weight"] = tf.reduce_mean(fit.shared, axis=1)
        named["no"] = tf.reduce_mean(fit.noise, axis=1)
        return {name: x[:, None] for name, x in named.items()}


@dataclass(frozen=True, eq=False)
class PoolDistribution:
    """Each block's posterior as one Gaussian. Results have one batch axis, ``B * T``."""

    regression: PoolRegression
    fit: PoolFit
    z: tf.Tensor

    def _each_block(self, function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]) -> tf.Tensor:
        """``function(covariance [1, N, N], position)`` for one block at a time."""
        regression, size = self.regression, self.fit.mean.shape[2:].num_elements()

        def of_block(*block: tf.Tensor) -> tf.Tensor:
            z, noise, share, theta, power, active, position = block
            own = regression.own.subset(active[0])
            fit: Any = own.fit(z, noise)
            own_covariance = Rescaled(own.posterior(fit, z), fit.mean, fit.power).covariance()
            noise = Scale(power).shrink(noise)
            active = tf.reshape(active, [1, -1])
            shared = regression.process.covariance(tf.reshape(theta, [-1, 1]), active, noise)
            shared = tf.cast(scaled(shared, power), z.dtype)
            covariance = own_covariance + scaled(shared - own_covariance, share)
            return function(tf.reshape(covariance, [1, size, size]), position[0])

        count, pools = len(regression.schedule), tf.shape(self.z)[0]
        inputs = [
            *(tf.reshape(x, [-1, *x.shape[2:]]) for x in (self.z, self.fit.noise, self.fit.shared)),
            *(tf.repeat(x, count, axis=0) for x in (self.fit.theta, self.fit.power)),
            tf.tile(regression.schedule, [pools, 1]),
            tf.range(pools * count),
        ]
        return tf.function(lambda: map_chunks(of_block, inputs, self.z.dtype, 1), autograph=False)()

    def covariance(self) -> tf.Tensor:
        return self._each_block(lambda covariance, _: covariance)

    def rx_covariance(self) -> tf.Tensor:
        shape = self.fit.mean.shape[2:].as_list()

        def summed(covariance: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
            by_entry = tf.reshape(covariance, [1, *shape, *shape])
            return tf.linalg.trace(tf.transpose(by_entry, [0, 1, 3, 2, 4]))

        return self._each_block(summed)

    def sample(self, count: int, seed: int) -> tf.Tensor:
        shape = self.fit.mean.shape[2:]

        def errors(covariance: tf.Tensor, position: tf.Tensor) -> tf.Tensor:
            root = psd_root(tf.cast(covariance, tf.complex128))
            noise = complex_normal([1, count, root.shape[1]], [seed, position])
            draws = tf.cast(tf.matmul(noise, root, transpose_b=True), self.z.dtype)
            return tf.reshape(draws, [1, count, *shape])

        return tf.reshape(self.fit.mean, [-1, 1, *shape]) + self._each_block(errors)
