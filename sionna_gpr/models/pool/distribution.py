"""The whole posterior of each block of a pool, as one Gaussian with the blend's moments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ...gp.data import Pilots
from ...gp.mixture import Rescaled
from ...numerics import Scale, Tensor, as_complex, in_chunks, rearrange, scaled, xp
from ...numerics.linalg import complex_normal, psd_root
from ..shared.fading.neighbours import SpaceTime, error_covariance
from ..shared.fading.window import as_window
from .in_time import rows_around
from .recipe import PoolFit, PoolModel


@dataclass(frozen=True, eq=False)
class PoolDistribution:
    """Its results have one batch axis, over the blocks of all pools."""

    model: PoolModel
    fit: PoolFit
    pilots: Pilots

    def _covariance(self, position: Tensor) -> Tensor:
        """The error covariance ``[1, N, N]`` of the block at ``position [1]`` on that axis."""
        length, model = self.pilots.z.shape[1], self.model.single_block
        index, now = position // length, position % length
        given = self.pilots._replace(noise=self.fit.noise)
        fit, pool = xp.map_nest(lambda x: xp.take(x, index), (self.fit, given))
        of_pool = pool, fit.on_shared, fit.kernel_error
        block, on_shared, kernel_error = xp.map_nest(lambda x: xp.take_each(x, now), of_pool)
        alone = model.fit(block)
        single = Rescaled(model.posterior(alone, block), alone.mean, alone.power).covariance()
        shared = scaled(
            self._shared_covariance(fit, pool, now), xp.take_each(fit.spells.power, now)
        )
        shared = xp.astype(shared, single.dtype)
        kernel_error = xp.from_diagonal(rearrange(kernel_error, "1 rx tx -> 1 (rx tx)"))
        return single + scaled(shared + as_complex(kernel_error) - single, on_shared)

    def _shared_covariance(self, fit: PoolFit, pool: Pilots, now: Tensor) -> Tensor:
        """That of the block `now` of one `pool` under the shared kernel, at unit power."""
        process, theta = self.model.process, xp.matrix_transpose(fit.theta)
        pool = pool.shrunk(Scale(fit.spells.power))

        def space_time() -> Tensor:
            fading, part_weights, _ = fit.in_time
            kernel = SpaceTime(process.prior(theta), fading.kernel, part_weights)
            rows = rows_around(kernel, as_window(pool), fit.spells.number, now, process.beams)
            return error_covariance(rows)

        def spatial() -> Tensor:
            _, noise, weight, active = (xp.take_each(x, now) for x in pool)
            return process.covariance(theta, active, noise, weight)

        return xp.cond(fit.in_time.is_used[0], space_time, spatial)

    def _each_block(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """``function(covariance, position)``, for one block at a time."""
        positions = xp.arange(xp.shape(self.pilots.z)[0] * self.pilots.z.shape[1])

        def of_all() -> Tensor:
            return in_chunks(lambda k: function(self._covariance(k), k), positions, entries=None)

        return xp.traced(xp.entry_point(of_all))()

    def covariance(self) -> Tensor:
        return self._each_block(lambda covariance, _: covariance)

    def rx_covariance(self) -> Tensor:
        num_rx = self.fit.mean.shape[2]

        def summed(covariance: Tensor, _: Tensor) -> Tensor:
            return xp.trace(rearrange(covariance, "1 (r t) (s u) -> 1 r s t u", r=num_rx, s=num_rx))

        return self._each_block(summed)

    def sample(self, count: int, seed: int) -> Tensor:
        mean = rearrange(self.fit.mean, "pool block rx tx -> (pool block) 1 rx tx")

        def errors(covariance: Tensor, position: Tensor) -> Tensor:
            root = psd_root(xp.astype(covariance, xp.complex128))
            block_seed = xp.stack([xp.asarray(seed, xp.int64), xp.astype(position[0], xp.int64)])
            white = complex_normal([1, count, root.shape[1]], block_seed)
            draws = xp.astype(xp.matmul(white, root, transpose_b=True), mean.dtype)
            return rearrange(draws, "1 draw (rx tx) -> 1 draw rx tx", rx=mean.shape[2])

        return mean + self._each_block(errors)
