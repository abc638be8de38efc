"""Sound the blocks of a narrowband link, and call its estimator in the way that its kind needs.

Throughout, `h` is ``[runs, num_blocks, num_rx_ant, num_tx_ant]``, and `no` is the noise variance in
one channel use: a number, or ``[runs, num_blocks]``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import whole_number
from ..numerics import Tensor, abs2, rearrange, xp
from ..pilots.training import SubsetSounding
from .uncertainty import uncorrelated, with_rx_covariance


class Estimate(NamedTuple):
    """What any kind of estimator made of the blocks, in one layout."""

    h_hat: Tensor  # [runs, num_blocks, num_rx_ant, num_tx_ant]
    err_var: Tensor
    active: Tensor  # broadcasts to [runs, num_blocks, num_active]
    state: Any = None  # a tracker's, after the last block
    rx_covariance: Tensor | None = None  # [runs, num_blocks, num_rx_ant, num_rx_ant], if used

    def first(self, count: int) -> Estimate:
        """The estimate of only the first `count` blocks of each run."""
        return self._replace(
            h_hat=self.h_hat[:, :count],
            err_var=self.err_var[:, :count],
            active=self.active[..., :count, :] if self.active.ndim > 1 else self.active,
            rx_covariance=None if self.rx_covariance is None else self.rx_covariance[:, :count],
        )


class Sounded(NamedTuple):
    """True channels, their estimate, and the linear SNR: a number, or ``[runs, num_blocks]``."""

    h: Tensor
    estimate: Estimate
    snr: Tensor

    @classmethod
    def perfectly(cls, h: Tensor, snr: Tensor) -> Sounded:
        """With perfect knowledge, and no pilots."""
        return cls(h, Estimate(h, xp.zeros_like(abs2(h)), active=xp.zeros([0], xp.int32)), snr)


def pilot_schedule_shape(estimator: Any, num_blocks: int | None = None) -> tuple[int, int]:
    """The number of blocks in a run, and the number of antennas that sound in each."""
    if hasattr(estimator, "initial_state"):  # a tracker
        blocks = 64 if num_blocks is None else whole_number("num_blocks", num_blocks)
        return blocks, estimator.num_active
    if not hasattr(estimator, "active"):
        raise TypeError("`estimator` needs an attribute `active`: the antennas it wants sounded.")
    blocks, num_active = np.atleast_2d(xp.to_numpy(estimator.active)).shape
    return blocks, num_active


def estimate_at_once(
    estimator: Any, sounding: SubsetSounding, h: Tensor, no: Tensor, *, with_covariance: bool
) -> Estimate:
    """Sound the fixed antennas of a single-block or pooled `estimator`, and call it once."""
    real = xp.real_dtype(h.dtype)
    active = xp.to_numpy(estimator.active).astype(np.int32)
    z, no = sounding(h, active, no)
    if active.ndim == 1:  # a single-block estimator gets one batch axis, a pooled one two
        z = rearrange(z, "run block ... -> (run block) ...")
    if no.ndim:  # in this shape, it also suits an estimator that simply broadcasts it
        no = xp.reshape_leading(no, z, 2, [1, 1])

    covariance = None
    if with_covariance:
        h_hat, err_var, covariance = with_rx_covariance(estimator, z, no)
        num_blocks, num_rx_ant = h.shape[1:3]
        covariance = xp.astype(covariance, h.dtype)
        covariance = xp.reshape(covariance, [-1, num_blocks, num_rx_ant, num_rx_ant])
    else:
        h_hat, err_var = estimator(z, no)
    if tuple(h_hat.shape[-2:]) != tuple(h.shape[-2:]):
        raise ValueError(
            f"The estimator gives {tuple(h_hat.shape[-2:])} matrices "
            f"for a {tuple(h.shape[-2:])} channel."
        )

    err_var = xp.broadcast_to(xp.astype(err_var, real), xp.shape(h_hat))
    return Estimate(
        h_hat=xp.reshape(xp.astype(h_hat, h.dtype), xp.shape(h)),
        err_var=xp.reshape(err_var, xp.shape(h)),
        active=active,
        rx_covariance=covariance,
    )


def track(
    tracker: Any,
    sounding: SubsetSounding,
    h: Tensor,
    no: Tensor,
    *,
    state: Any,
    with_covariance: bool,
) -> Estimate:
    """Go block by block, each time sounding the antennas that the `tracker`'s state asks for."""
    dtypes = h.dtype, xp.real_dtype(h.dtype), xp.int32

    def step(state: Any, k: Tensor) -> tuple:
        z, no_z = sounding(h[:, k], state.active, no[:, k] if no.ndim else no)
        h_hat, err_var, next_state = tracker(z, no_z, state)
        return next_state, [*map(xp.astype, (h_hat, err_var, state.active), dtypes)]

    if state is None:
        state = tracker.initial_state(h.shape[0] or xp.shape(h)[0])
    state, by_block = xp.scan(step, state, h.shape[1], dtypes)
    h_hat, err_var, active = rearrange(by_block, "block run ... -> run block ...")
    covariance = uncorrelated(xp.ensure_shape(err_var, h.shape)) if with_covariance else None
    return Estimate(
        h_hat=h_hat, err_var=err_var, active=active, state=state, rx_covariance=covariance
    )
