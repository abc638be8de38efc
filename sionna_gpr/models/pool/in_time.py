"""Use time in a pool, where each block has neighbours on both sides."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...gp.beams import Beams
from ...gp.separable import JITTER
from ...numerics import Tensor, xp
from ...numerics.batching import where_needed
from ...numerics.linalg import in_precision
from ..shared.fading.correlation import Fading, is_slow, learned_fading
from ..shared.fading.neighbours import FIRST_PART_WEIGHTS, Conditioned, SpaceTime, advantage
from ..shared.fading.window import WINDOW, Window
from ..shared.paired import PairedPrediction

# The kernel's two part weights are fitted on this many blocks, in this many steps. Nominal.
_ANCHORS, _STEPS = 3, 4
_CHUNK_ENTRIES = 500_000  # of the rows' covariances; it bounds memory


class Smoothed(NamedTuple):
    """Results for ``B`` pools."""

    blocks: PairedPrediction  # each field [B, T, ...]
    part_weights: Tensor  # [B, 2], of `SpaceTime`
    used: Tensor  # [B], whether those are the space-time estimates, and not the spatial ones


class PoolInTime:
    """Smooths pools that follow `schedule` along time. Blocks are in order, ``[B, T, ...]``."""

    def __init__(self, schedule: np.ndarray, shape: tuple[int, int], beams: Beams) -> None:
        self._schedule, self._beams, count = schedule, beams, len(schedule)
        self._length = min(WINDOW, count)
        # The fewest windows that cover the pool, evenly spaced.
        firsts = np.linspace(0, count - self._length, -(-count // WINDOW)).astype(int)
        self._segments = firsts[:, None] + np.arange(self._length)
        self._anchors = np.unique(((np.arange(_ANCHORS) + 0.5) * count / _ANCHORS).astype(np.int32))
        rows = shape[0] * (shape[1] + schedule.shape[1])
        self._chunk = max(_CHUNK_ENTRIES // (rows**2 + shape[1] * self._length**2), 1)

    def blocks(self, z: Tensor, noise: Tensor) -> Window:
        """Whole pools as windows, from `z` and `noise` at unit power."""
        received = xp.any(xp.not_equal(z, 0), axis=[2, 3])
        return Window(
            z=in_precision(z, xp.float64),
            active=xp.asarray(self._schedule, xp.int32) + xp.zeros_like(noise, xp.int32)[..., None],
            noise=xp.astype(noise, xp.float64) + JITTER,
            received=xp.astype(received, xp.float64),
        )

    def fading(self, blocks: Window, spatial: PairedPrediction, covariance: Tensor) -> Fading:
        """Each pool's kernel along time, from the evidence of all its segments."""

        def cut(x: Tensor) -> Tensor:
            return xp.reshape(xp.take(x, self._segments, axis=1), [-1, self._length, *x.shape[2:]])

        mean, variance = (
            cut(in_precision(x, xp.float64)) for x in (spatial.mean, spatial.variance)
        )
        errors, segments = xp.sum(variance, axis=[2, 3]), len(self._segments)
        return learned_fading(
            window=xp.map_nest(cut, blocks),
            estimates=mean,
            errors=errors,
            covariance=covariance,
            beams=self._beams,
            segments=segments,
        )

    def around(self, kernel: SpaceTime, blocks: Window, now: Tensor) -> Conditioned:
        """The posteriors of the blocks ``now [batch]``, each from the window around it.

        `blocks` are those of one pool, without a batch axis.
        """
        first = xp.clip(now - self._length // 2, 0, len(self._schedule) - self._length)
        indices = first[:, None] + xp.arange(self._length)
        return Conditioned(
            kernel, xp.map_nest(lambda x: xp.take(x, indices), blocks), now - first, self._beams
        )

    def smoothed(
        self, blocks: Window, spatial: PairedPrediction, covariance: Tensor, fading: Fading
    ) -> Smoothed:
        """The space-time estimates in pools where they have an `advantage`, or else `spatial`."""
        dtypes = PairedPrediction(*(x.dtype for x in spatial))

        def of_pool(space: Tensor, time: Tensor, *window: Tensor) -> tuple:
            space_time, part_weights = self._one_pool(space, time, Window(*window))
            space_time = (xp.astype(x, dtype) for x, dtype in zip(space_time, dtypes, strict=True))
            return PairedPrediction(*space_time), part_weights

        space_time, part_weights = where_needed(
            is_slow(fading.kernel),
            lambda inputs: xp.map_rows(of_pool, inputs, (dtypes, xp.float64)),
            (covariance, fading.kernel, *blocks),
            otherwise=(spatial, xp.asarray(FIRST_PART_WEIGHTS) + 0 * fading.spread[:, None]),
            group_size=1,
        )
        used = xp.all(
            xp.sum(advantage(space_time, spatial, blocks, self._beams), axis=1) > 0, axis=1
        )
        return Smoothed(
            xp.map_nest(partial(xp.where_batch, used), space_time, spatial), part_weights, used
        )

    def _one_pool(self, space: Tensor, time: Tensor, blocks: Window) -> tuple:
        """Every block's space-time estimate, and the part weights that the anchor blocks gave."""
        fixed = xp.map_nest(xp.stop_gradient, blocks)

        def step(part_weights: Tensor) -> tuple[Tensor]:
            kernel = SpaceTime(space, time, part_weights)
            return (self.around(kernel, fixed, xp.asarray(self._anchors)).updated_part_weights(),)

        (part_weights,) = xp.loop(lambda _: True, step, (xp.asarray(FIRST_PART_WEIGHTS),), _STEPS)
        kernel = SpaceTime(space, time, xp.stop_gradient(part_weights))

        def of_blocks(now: Tensor) -> PairedPrediction:
            return self.around(kernel, blocks, now).prediction()

        dtypes = PairedPrediction(xp.complex128, xp.float64, xp.float64, xp.float64)
        every = xp.arange(len(self._schedule))
        return xp.map_chunks(of_blocks, [every], dtypes, self._chunk), kernel.part_weights
