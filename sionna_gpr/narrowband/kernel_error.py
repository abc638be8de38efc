"""The error that a shared kernel adds by being learned, which its own posterior leaves out.

Both parts are variances, to be added to the posterior's. They change no estimate.
"""

from __future__ import annotations

import numpy as np

from ..gp.beams import Beams
from ..gp.processes.paired import BlockGroups, PairedPrediction, PairedProcess
from ..gp.processes.pursuit import white_variance
from ..numerics import Tensor, xp
from ..numerics.linalg import abs2

# Each fold costs one more search. The factor is on the variance over the folds. Both were chosen
# for an error ratio of 1 on CDL, Rayleigh and measured channels, in pools of 4 to 64 blocks.
NUM_FOLDS, _JACKKNIFE_FACTOR = 3, 1.5


def overlooked_power(process: PairedProcess, theta: Tensor, groups: BlockGroups) -> Tensor:
    """The power ``[lanes, num_rx_ant, num_tx_ant]`` that may be there, and the kernel lacks.

    The likeliest power of an antenna below the noise is often zero, and then so is the posterior's
    variance. But its pilots only show a power ``p`` that is uncertain by the noise over the root of
    their number. As white scattering, that leaves the error ``p no / (p + no)``.
    """
    groups = BlockGroups(*map(xp.stop_gradient, groups))
    # A pilot counts for each antenna by its share in the beam, at either end.
    sounded = xp.astype(abs2(process.beams.weights(groups.active, process.shape[1])), theta.dtype)
    combiner = process.beams.combiner
    heard = Beams(None, None if combiner is None else np.abs(combiner.T) ** 2)
    weight = groups.weight[..., None, None] * xp.ones_like(xp.real(groups.z))
    totals = [  # over the blocks, [lanes, num_rx_ant, num_tx_ant]
        heard.receive(xp.sum(xp.matmul(xp.sum(weight * x, axis=2), sounded), axis=1), axis=1)
        for x in (1, abs2(groups.z), groups.noise[..., None, None])
    ]

    def least_error(group: np.ndarray, totals: list[Tensor]) -> Tensor:
        """Of each antenna of one array, from the `totals` ``[lanes, antennas]`` of its group."""
        alike = xp.asarray(group[:, None] == group, theta.dtype)
        count, energy, noise = (xp.matmul(x, alike) for x in totals)
        level, noise = xp.divide_no_nan(energy, count), xp.divide_no_nan(noise, count)
        power = white_variance(level, noise, xp.maximum(count, 1))
        return power * noise / (power + noise)

    rx = least_error(process.groups[0], [xp.sum(x, axis=2) for x in totals])
    tx = least_error(process.groups[1], [xp.sum(x, axis=1) for x in totals])
    prior = process.prior_variance(theta) * process.beam_gain(theta, groups)[:, None, None]
    rx, tx = rx - xp.mean(prior, axis=2), tx - xp.mean(prior, axis=1)
    return xp.relu(xp.maximum(rx[:, :, None], tx[:, None]))


def still_left(error: Tensor, found: PairedPrediction, alone: PairedPrediction) -> Tensor:
    """Other blocks remove the same share of a kernel's `error` as of the variance `alone`."""
    removed = xp.divide_no_nan(xp.relu(alone.variance - found.variance), alone.variance)
    return error * (1 - xp.stop_gradient(removed))


def jackknife_variance(means: Tensor, sounded: Tensor, noise: Tensor) -> Tensor:
    """From the estimates ``[NUM_FOLDS, ...]`` of kernels that each lacked one fold of the blocks.

    A kernel that has seen a block follows its `sounded` entries, so there `noise` is the most.
    """
    variance = _JACKKNIFE_FACTOR * xp.mean(abs2(means - xp.mean(means, axis=0)), axis=0)
    return xp.stop_gradient(xp.where(sounded, xp.minimum(variance, noise), variance))
