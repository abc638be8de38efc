"""Use time in a tracker, where a block's neighbours are its past."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...gp.beams import Beams
from ...gp.processes.paired import PairedPrediction
from ...gp.processes.separable import JITTER
from ...numerics import DType, Tensor, xp
from ...numerics.linalg import in_precision
from ...numerics.scaling import Scale
from .correlation import is_slow, learned_fading
from .neighbours import FIRST_SHARES, Conditioned, SpaceTime, advantage
from .window import WINDOW, Window

# Nominal. The shares take half steps, and the past is judged by its use over about ten blocks.
_RATE, _FORGETTING = 0.5, 0.9
# The link has jumped if the past makes a block less likely by this many nats, and one more for each
# of its observations. Under the kernel, the first alone happens once in 20,000 blocks.
_JUMP = 10.0


class Past(NamedTuple):
    """One link's last blocks in the caller's units, the newest last. It has one lane."""

    z: Tensor  # [1, WINDOW, num_rx_ant, num_active]; zero if there was none
    active: Tensor  # [1, WINDOW, num_active]
    noise: Tensor  # [1, WINDOW]
    estimates: Tensor  # [1, WINDOW, num_rx_ant, num_tx_ant], of each block alone
    errors: Tensor  # [1, WINDOW], their summed variances
    time: Tensor  # [WINDOW + 1], of `SpaceTime`
    shares: Tensor  # [2], of `SpaceTime`
    merit: Tensor  # [2], the running sum of `advantage`, and zero while the link is not slow
    spread: Tensor  # of the Doppler spectrum

    @classmethod
    def empty(cls, shape: tuple[int, int], pilots: tuple[int, int], dtype: DType) -> Past:
        """For channels of one `shape`, and `pilots` of another."""
        zeros = xp.zeros([1, WINDOW], xp.real_dtype(dtype))
        return cls(
            z=xp.zeros([1, WINDOW, *pilots], dtype),
            active=xp.zeros([1, WINDOW, pilots[1]], xp.int32),
            noise=zeros,
            estimates=xp.zeros([1, WINDOW, *shape], dtype),
            errors=zeros,
            time=xp.one_hot(0, WINDOW + 1, xp.complex128),
            shares=xp.asarray(FIRST_SHARES),
            merit=xp.zeros([2], xp.float64),
            spread=xp.asarray(12**-0.5),
        )

    @property
    def is_slow(self) -> Tensor:
        return is_slow(self.time)

    @property
    def helps(self) -> Tensor:
        return xp.all(self.merit > 0)

    def with_block(self, **block: Tensor) -> Past:
        """With some fields of one more block, each ``[1, ...]``."""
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
        kernel = SpaceTime(space[0], self.time, self.shares)
        return Conditioned(kernel, window, xp.asarray([WINDOW - 1], xp.int32), beams)

    def filtered(
        self, alone: PairedPrediction, space: Tensor, scale: Scale, beams: Beams
    ) -> tuple[PairedPrediction, Past]:
        """The newest block's estimate, and what it has taught.

        That block's estimate `alone` and the covariance ``space [1, N, N]`` are at `scale`.
        """
        window = self._window(scale)
        estimates, errors = (
            in_precision(scale.shrink(x), xp.float64) for x in (self.estimates, self.errors)
        )
        fading = learned_fading(window, estimates, errors, space, beams)
        past = self._replace(time=fading.kernel[0], spread=fading.spread[0])

        def with_past() -> tuple:
            posterior = past._last(space, window, beams)
            found = xp.map_nest(lambda x, y: xp.astype(x, y.dtype), posterior.prediction(), alone)
            both = xp.map_nest(lambda x: x[None], (found, alone))
            gain = advantage(both[0], both[1], xp.map_nest(lambda x: x[:, -1:], window), beams)[
                0, 0
            ]
            jumped = gain[0] < -_JUMP - math.prod(window.z.shape[2:])
            merit = xp.where(jumped, 0, _FORGETTING * past.merit + gain)
            return (
                found,
                xp.where(jumped, past.shares, posterior.better_shares(_RATE)),
                merit,
                jumped,
            )

        def without() -> tuple:
            return alone, past.shares, 0 * past.merit, xp.asarray(False)

        found, shares, merit, jumped = xp.cond(past.is_slow, with_past, without)
        stale = jumped & xp.asarray(np.arange(WINDOW)[:, None, None] < WINDOW - 1)
        past = past._replace(z=xp.where(stale, 0, past.z), shares=shares, merit=merit)
        found = xp.map_nest(lambda x, y: xp.where(past.helps, x, y), found, alone)
        return found, xp.map_nest(xp.stop_gradient, past)

    def next_covariance(self, space: Tensor, scale: Scale, beams: Beams) -> Tensor:
        """What will be unknown of the next block before its pilots, ``[N, N]``."""

        def predicted() -> Tensor:
            last = {name: getattr(self, name)[:, -1] for name in ("active", "noise")}
            window = self.with_block(z=0 * self.z[:, -1], **last)._window(scale)
            return self._last(space, window, beams).covariance()[0]

        return xp.cond(self.helps, predicted, lambda: space[0])
