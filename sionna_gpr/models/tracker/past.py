"""Use time in a tracker, where a block's neighbours are its past. All batches are of one link."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...gp.data import Pilots, Summary
from ...numerics import DType, Scale, Tensor, chosen, in_precision, xp
from ..shared.fading import neighbours
from ..shared.fading.correlation import is_slow, learned_fading
from ..shared.fading.neighbours import FIRST_PART_WEIGHTS, Rows, SpaceTime
from ..shared.fading.window import WINDOW, as_window
from ..shared.paired import PairedProcess

# Nominal. The kernel's part weights take half steps, and the past's advantage is summed over about
# ten blocks.
_RATE, _FORGETTING = 0.5, 0.9
# The link has jumped if the past makes a block less likely by this many nats, which under the
# kernel happens once in 20,000 blocks. Unless the last block jumped too, each observation adds an
# allowance for a kernel that misfits. That was chosen on CDL-A with a new link every 24 blocks.
_JUMP, _MISFIT = 10.0, 0.25


class Past(NamedTuple):
    """A link's last `WINDOW` blocks in the caller's units, the newest last, and what they show."""

    pilots: Pilots  # [1, WINDOW]
    estimates: Tensor  # [1, WINDOW, num_rx_ant, num_tx_ant], the spatial estimates
    errors: Tensor  # [1, WINDOW], their summed variances
    time: Tensor  # of `SpaceTime`
    part_weights: Tensor  # of `SpaceTime`
    recent_advantage: Tensor  # [1, 2], the running sum of `advantage`; zero unless the link is slow
    spread: Tensor  # [1], of the Doppler spectrum

    @classmethod
    def empty(cls, process: PairedProcess, num_active: int, dtype: DType) -> Past:
        zeros = xp.zeros([1, WINDOW], xp.real_dtype(dtype))
        z = xp.zeros([1, WINDOW, process.num_chains, num_active], dtype)
        return cls(
            pilots=Pilots(z, zeros, zeros, active=xp.zeros([1, WINDOW, num_active], xp.int32)),
            estimates=xp.zeros([1, WINDOW, *process.shape], dtype),
            errors=xp.astype(zeros, xp.float64),
            time=xp.one_hot([0], WINDOW + 1, xp.complex128),
            part_weights=xp.asarray(FIRST_PART_WEIGHTS),
            recent_advantage=xp.zeros([1, 2], xp.float64),
            spread=xp.asarray([12**-0.5]),  # of a flat spectrum
        )

    @property
    def is_slow(self) -> Tensor:
        return is_slow(self.time)[0]

    @property
    def helps(self) -> Tensor:
        """Whether the past has lately improved the estimates, by both measures of `advantage`."""
        return xp.all(self.recent_advantage > 0)

    def with_block(self, block: Pilots, estimate: Tensor, error: Tensor) -> Past:
        """Append the newest ``block [1, 1]`` with its spatial estimate, and drop the oldest."""
        pilots, estimates, errors = _appended(self[:3], (block, estimate, error))
        return self._replace(pilots=pilots, estimates=estimates, errors=errors)


def filtered(
    process: PairedProcess, theta: Tensor, past: Past, spatial: Summary, scale: Scale
) -> tuple[Summary, Past]:
    """The newest block's estimate, and the past with its kernel along time learned again.

    The estimate is the space-time one if the past `helps`, or else the `spatial` one. That and the
    shared kernel `theta` are at `scale`.
    """
    window, space = as_window(past.pilots.shrunk(scale)), process.prior(theta)
    estimates, errors = (in_precision(scale.shrink(x), xp.float64) for x in past[1:3])
    # Once a link is slow, the newest block is a test of the kernel, and so must not shape it.
    shaping = _without_newest(window, xp.astype(past.is_slow, xp.float64))
    fading = learned_fading(shaping, estimates, errors, space, process.beams)
    past = past._replace(time=fading.kernel, spread=fading.spread)

    def tried(past: Past) -> tuple[Summary, Past, Tensor]:
        """The estimate with this `past`, the past after it, and the rise in the log likelihood."""
        kernel = SpaceTime(space, past.time, past.part_weights)
        rows = _newest_rows(process, kernel, as_window(past.pilots.shrunk(scale)))
        estimate = neighbours.estimate(rows, process.shape)
        estimate = Summary(*(in_precision(x[None], theta.dtype) for x in estimate))
        newest = Pilots(*(x[:, -1:] for x in window))
        gain = neighbours.advantage(estimate, spatial, newest, process.beams)
        part_weights = neighbours.refitted_part_weights(kernel, rows, _RATE)
        recent = _FORGETTING * past.recent_advantage + gain
        later = past._replace(part_weights=part_weights, recent_advantage=recent)
        return chosen(later.helps[None], estimate, spatial), later, gain[0, 0]

    def after_a_jump() -> tuple[Summary, Past]:
        """One block that jumps is a glitch, and counts as lost. A second begins a new past."""
        glitch = spatial, past._replace(pilots=_without_newest(past.pilots))
        return xp.cond(window.weight[0, -2] > 0, lambda: glitch, lambda: tried(_last_two(past))[:2])

    def on_a_slow_link() -> tuple[Summary, Past]:
        estimate, later, gain = tried(past)
        allowance = _MISFIT * math.prod(window.z.shape[2:]) * window.weight[0, -2]
        return xp.cond(gain < -_JUMP - allowance, after_a_jump, lambda: (estimate, later))

    return xp.cond(past.is_slow, on_a_slow_link, lambda: (spatial, _unhelpful(past)))


def next_covariance(process: PairedProcess, theta: Tensor, past: Past, scale: Scale) -> Tensor:
    """The covariance ``[1, N, N]`` of the next block's channel, before its pilots arrive."""
    space = process.prior(theta)

    def predicted() -> Tensor:
        newest = Pilots(*(x[:, -1:] for x in past.pilots))
        pilots = _appended(past.pilots, newest._replace(weight=0 * newest.weight))
        kernel = SpaceTime(space, past.time, past.part_weights)
        rows = _newest_rows(process, kernel, as_window(pilots.shrunk(scale)))
        return neighbours.error_covariance(rows)

    return xp.cond(past.helps, predicted, lambda: space)


def _unhelpful(past: Past) -> Past:
    return past._replace(recent_advantage=0 * past.recent_advantage)


def _last_two(past: Past) -> Past:
    """All blocks but the last two count as lost. A glitch among those counts again."""
    kept = xp.any(xp.not_equal(past.pilots.z, 0), axis=[2, 3]) & (xp.arange(WINDOW) >= WINDOW - 2)
    weight = xp.astype(kept, past.pilots.weight.dtype)
    return _unhelpful(past._replace(pilots=past.pilots._replace(weight=weight)))


def _without_newest(window: Pilots, fraction: Tensor | float = 1.0) -> Pilots:
    newest = xp.asarray(np.arange(WINDOW) == WINDOW - 1, window.weight.dtype)
    return window._replace(weight=window.weight * (1 - fraction * newest))


def _appended(old: Any, new: Any) -> Any:
    return xp.map_nest(lambda x, y: xp.concat([x[:, 1:], y], axis=1), old, new)


def _newest_rows(process: PairedProcess, kernel: SpaceTime, window: Pilots) -> Rows:
    return neighbours.rows_of(kernel, window, xp.asarray([WINDOW - 1], xp.int32), process.beams)
