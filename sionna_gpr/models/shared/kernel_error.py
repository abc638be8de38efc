"""The error that a shared kernel adds by being learned, which its own posterior leaves out.

Both parts are variances, to be added to the posterior's. They leave the shared estimate as it is,
but lower its weight in the blend. A batch element is one link.
"""

from __future__ import annotations

import numpy as np

from ...gp.data import Summary
from ...numerics import Tensor, abs2, held_fixed, rearrange, xp
from ..block.white import white_variance
from .paired import BlockGroups, PairedProcess

# Each fold costs one more search. The factor is on the variance over the folds. Both were chosen
# for an error ratio of 1 on CDL, Rayleigh and measured channels, in pools of 4 to 64 blocks.
NUM_FOLDS, _JACKKNIFE_FACTOR = 3, 1.5


def overlooked_power(process: PairedProcess, theta: Tensor, groups: BlockGroups) -> Tensor:
    """The error variance ``[batch, num_rx_ant, num_tx_ant]`` of power that the kernel may lack.

    The likeliest power of an antenna below the noise is often zero, and then so is the posterior's
    variance. But its ``n`` pilots only show a power ``p`` that is uncertain by ``no / sqrt(n)``. As
    white scattering, that leaves the error ``p no / (p + no)``. The result is whatever the kernel's
    power falls short of that error, at the receive or at the transmit antenna.
    """
    groups = held_fixed(groups)
    # A pilot counts for each antenna by that antenna's fraction of the beam's power, at either end.
    fractions = process.sensing(groups.active[0]).of_powers()
    weight = groups.weight[..., None, None] * xp.ones_like(xp.real(groups.z))

    def total(of_pilots: Tensor | int) -> Tensor:
        """The weighted sum over all blocks, for each entry of the channel."""
        by_group = rearrange(xp.sum(weight * of_pilots, axis=2), "link g ... -> g link ...")
        return xp.sum(fractions.adjoint(by_group), axis=0)

    totals = [total(1), total(abs2(groups.z)), total(groups.noise[..., None, None])]

    def white_error(group: np.ndarray, totals: list[Tensor]) -> Tensor:
        """``p no / (p + no)`` for each antenna of one array. A `group` of them has one ``p``.

        The `totals` ``[batch, antennas]`` are the pilots' number, energy and noise variance.
        """
        same_group = xp.asarray(group[:, None] == group, theta.dtype)
        count, energy, noise = (xp.matmul(x, same_group) for x in totals)
        measured, noise = xp.divide_no_nan(energy, count), xp.divide_no_nan(noise, count)
        power = white_variance(measured, noise, dof=xp.maximum(count, 1))
        return power * noise / (power + noise)

    rx = white_error(process.groups[0], [xp.sum(x, axis=2) for x in totals])
    tx = white_error(process.groups[1], [xp.sum(x, axis=1) for x in totals])
    prior = process.power_in_pilots(theta, groups)
    rx, tx = rx - xp.mean(prior, axis=2), tx - xp.mean(prior, axis=1)
    return xp.relu(xp.maximum(rx[:, :, None], tx[:, None]))


def reduced_in_time(error: Tensor, space_time: Summary, spatial: Summary) -> Tensor:
    """Shrink a kernel's `error` by the fraction of the variance that neighbours remove."""
    removed = xp.divide_no_nan(xp.relu(spatial.variance - space_time.variance), spatial.variance)
    return error * (1 - xp.stop_gradient(removed))


def jackknife_variance(means: Tensor, sounded: Tensor, noise: Tensor) -> Tensor:
    """The variance of the estimates ``[NUM_FOLDS, ...]`` by kernels that each lacked one fold.

    A kernel that was learned with a block follows that block's `sounded` entries. So the error
    there is at most the `noise`.
    """
    variance = _JACKKNIFE_FACTOR * xp.mean(abs2(means - xp.mean(means, axis=0)), axis=0)
    return xp.stop_gradient(xp.where(sounded, xp.minimum(variance, noise), variance))
