"""Use time in a tracker, where a block's neighbours are its past."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...gp.beams import Beams
from ...gp.separable import JITTER
from ...numerics import DType, Tensor, xp
from ...numerics.linalg import in_precision
from ...numerics.scaling import Scale
from ..shared.fading.correlation import is_slow, learned_fading
from ..shared.fading.neighbours import FIRST_PART_WEIGHTS, Conditioned, SpaceTime, advantage
from ..shared.fading.window import WINDOW, Window
from ..shared.paired import PairedPrediction

# Nominal. The kernel's part weights take half steps, and the past's advantage is summed over about
# ten blocks.
_RATE, _FORGETTING = 0.5, 0.9
# The link has jumped if the past makes a block less likely by this many nats, and one more for each
# of its observations. Under the kernel, the first part happens once in 20,000 blocks.
_JUMP = 10.0


class Past(NamedTuple):
    """One link's last blocks in the caller's units, the newest last. It is a batch of one."""

    z: Tensor  # [1, WINDOW, num_rx_ant, num_active]; zero if there was none
    active: Tensor  # [1, WINDOW, num_active]
    noise: Tensor  # [1, WINDOW]
    estimates: Tensor  # [1, WINDOW, num_rx_ant, num_tx_ant], the spatial estimates
    errors: Tensor  # [1, WINDOW], their summed variances
    time: Tensor  # [WINDOW + 1], of `SpaceTime`
    part_weights: Tensor  # [2], of `SpaceTime`
    recent_advantage: (
        Tensor  # [2], the running sum of `advantage`, and zero while the link is not slow
    )
    spread: Tensor  # of the Doppler spectrum

    @classmethod
    def empty(cls, shape: tuple[int, int], pilots: tuple[int, int], dtype: DType) -> Past:
        """A past without blocks, for channels of `shape` whose pilots have the shape `pilots`."""
        zeros = xp.zeros([1, WINDOW], xp.real_dtype(dtype))
        return cls(
            z=xp.zeros([1, WINDOW, *pilots], dtype),
            active=xp.zeros([1, WINDOW, pilots[1]], xp.int32),
            noise=zeros,
            estimates=xp.zeros([1, WINDOW, *shape], dtype),
            errors=zeros,
            time=xp.one_hot(0, WINDOW + 1, xp.complex128),
            part_weights=xp.asarray(FIRST_PART_WEIGHTS),
            recent_advantage=xp.zeros([2], xp.float64),
            spread=xp.asarray(12**-0.5),  # of a flat spectrum
        )

    @property
    def is_slow(self) -> Tensor:
        return is_slow(self.time)

    @property
    def helps(self) -> Tensor:
        """Whether the past has lately improved the estimates, by both measures of `advantage`."""
        return xp.all(self.recent_advantage > 0)

    def with_block(self, **block: Tensor) -> Past:
        """Append a block's value ``[1, ...]`` to each named field, and drop the oldest block's."""
        joined = {
            name: xp.concat([getattr(self, name)[:, 1:], x[:, None]], axis=1)
            for name, x in block.items()
        }
        return self._replace(**joined)

    def _window(self, scale: Scale) -> Window:
        return Window(
            z=in_precision(scale.shrink(self.z), xp.float64),
            active=self.active,
            noise=xp.astype(scale.shrink(self.noise), xp.float64) + JITTER,
            received=xp.astype(xp.any(xp.not_equal(self.z, 0), axis=[2, 3]), xp.float64),
        )

    def _last(self, space: Tensor, window: Window, beams: Beams) -> Conditioned:
        """The posterior of the newest block of `window`."""
        kernel = SpaceTime(space[0], self.time, self.part_weights)
        return Conditioned(kernel, window, xp.asarray([WINDOW - 1], xp.int32), beams)

    def filtered(
        self, spatial: PairedPrediction, space: Tensor, scale: Scale, beams: Beams
    ) -> tuple[PairedPrediction, Past]:
        """The newest block's estimate, and the past with its kernel along time learned again.

        The estimate is the space-time one if the past `helps`, or else the `spatial` one. That and
        the covariance ``space [1, N, N]`` are at `scale`.
        """
        window = self._window(scale)
        estimates, errors = (
            in_precision(scale.shrink(x), xp.float64) for x in (self.estimates, self.errors)
        )
        fading = learned_fading(window, estimates, errors, space, beams)
        past = self._replace(time=fading.kernel[0], spread=fading.spread[0])

        def with_past() -> tuple:
            posterior = past._last(space, window, beams)
            estimate = xp.map_nest(
                lambda x, y: xp.astype(x, y.dtype), posterior.prediction(), spatial
            )
            one_block = xp.map_nest(
                lambda x: x[None], (estimate, spatial)
            )  # as windows of length 1
            newest = xp.map_nest(lambda x: x[:, -1:], window)
            gain = advantage(one_block[0], one_block[1], newest, beams)[0, 0]
            jumped = gain[0] < -_JUMP - math.prod(window.z.shape[2:])
            recent_advantage = xp.where(jumped, 0, _FORGETTING * past.recent_advantage + gain)
            part_weights = xp.where(
                jumped, past.part_weights, posterior.updated_part_weights(_RATE)
            )
            return estimate, part_weights, recent_advantage, jumped

        def without() -> tuple:
            return spatial, past.part_weights, 0 * past.recent_advantage, xp.asarray(False)

        estimate, part_weights, recent_advantage, jumped = xp.cond(past.is_slow, with_past, without)
        # After a jump, all blocks but the newest count as lost.
        stale = jumped & xp.asarray(np.arange(WINDOW)[:, None, None] < WINDOW - 1)
        past = past._replace(
            z=xp.where(stale, 0, past.z),
            part_weights=part_weights,
            recent_advantage=recent_advantage,
        )
        estimate = xp.map_nest(lambda x, y: xp.where(past.helps, x, y), estimate, spatial)
        return estimate, xp.map_nest(xp.stop_gradient, past)

    def next_covariance(self, space: Tensor, scale: Scale, beams: Beams) -> Tensor:
        """The covariance ``[N, N]`` of the next block's channel, before its pilots arrive."""

        def predicted() -> Tensor:
            last = {name: getattr(self, name)[:, -1] for name in ("active", "noise")}
            window = self.with_block(z=0 * self.z[:, -1], **last)._window(scale)
            return self._last(space, window, beams).covariance()[0]

        return xp.cond(self.helps, predicted, lambda: space[0])
