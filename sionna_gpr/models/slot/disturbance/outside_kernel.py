"""Read the disturbance from those coordinates in Doppler and delay that hold no channel."""

from __future__ import annotations

from ....numerics import Tensor, as_complex, rearrange, scaled, xp
from .covariance import Disturbance, quietest

# Where the kernel leaves no coordinate free, the disturbance halves in each step: this many
# imagined samples have half its last variance. Nominal; a single real sample outweighs them.
_PRIOR_SAMPLES = 0.3


def outside_kernel(x: Tensor, snr: Tensor, *, last: Disturbance, ceiling: Tensor) -> Disturbance:
    """Estimate the disturbance from the residual of a Wiener filter.

    ``x [batch, Doppler modes, n, windows, num_rx_ant]`` are the data in the kernel's eigenbasis.
    ``snr [batch, Doppler modes, n]`` is the channel's power there, over the noise variance of the
    `last` estimate. The result's mean power is at most `ceiling` times its floor.
    """
    windows, size = x.shape[3:]
    # What a Wiener filter would reject of each coordinate, were its signal from one direction.
    rejected = 1 / (1 + size * snr)
    residual = scaled(x, rejected[..., None, None])
    columns = rearrange(residual, "batch mode n window rx -> batch mode (n window) rx")
    scatter = xp.matmul(columns, xp.conj(columns), transpose_a=True)  # of each Doppler mode
    # Each sample counts by its squared weight, and has 1 + snr times the disturbance's power.
    count = windows * xp.sum(xp.square(rejected), axis=2)
    weight = windows * xp.sum(xp.square(rejected) * (1 + snr), axis=2)

    scatter, count, weight = quietest(scatter, count, weight, last.floor)
    count, weight = count + _PRIOR_SAMPLES, weight + _PRIOR_SAMPLES
    prior = _PRIOR_SAMPLES / 2 * last.floor * xp.min(last.excess, axis=1, keepdims=True)
    scatter = scatter + as_complex(xp.from_diagonal(prior))
    power = xp.mean(xp.real(xp.diagonal(scatter)) / last.floor, axis=1)
    weight = xp.maximum(weight, power / ceiling)
    return Disturbance.of(scaled(scatter, 1 / weight[:, None, None]), count[:, None], last.floor)
