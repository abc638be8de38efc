"""Let each coordinate of the eigenbasis have more or less power than the kernel gives it.

A separable kernel gives every direction the same delays. A real channel does not: a faint echo
comes from elsewhere than the line of sight. So a coordinate with the kernel's variance ``v`` gets
the variance ``s v``, and the factor ``s`` is averaged over. It is shared by the Doppler modes and
streams of one direction and delay. Its prior is learned over the slot by expectation maximisation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics import Tensor, rearrange, xp

# The factors and their prior, which counts as `_PRIOR_SAMPLES` coordinates. Nominal. They gain
# 0.1 dB on the random links, and up to 1.7 dB beside a line of sight.
_FACTORS = np.array([1 / 10, 1, 4, 30, 3000])
_PRIOR = np.array([0.12, 0.835, 0.04, 0.0049, 0.0001])
_PRIOR_SAMPLES, _EM_STEPS = 10.0, 4


class Tails(NamedTuple):
    """What the average over ``s`` comes to in each coordinate."""

    factor: Tensor  # the one ``s`` that gives the averaged mean
    variance: Tensor  # that the average adds, over the kernel's variance


def averaged_tails(snr: Tensor, energy: Tensor, draws: np.ndarray, antennas: int) -> Tails:
    """Average over the factor ``s``.

    In units of the noise, a coordinate is ``x ~ CN(0, 1 + s snr)``. Given the factor ``s``, its
    posterior mean is ``s snr x / (1 + s snr)``. The one factor with the same mean as the average
    over ``s`` is ``E[s / (1 + s snr)] / E[1 / (1 + s snr)]``. The added variance is that of the
    mean over ``s``.

    All tensors are ``[batch, kinds of window, outer coordinates, n]``. `snr` is the kernel's
    variance, and `energy` the mean of ``|x|^2`` over ``draws [kinds]`` windows.
    """
    factor, prior = (xp.asarray(x.reshape(-1, 1, 1, 1, 1)) for x in (_FACTORS, _PRIOR))
    # The new axis is that of the factors. The coordinates along `shared` have one in common.
    apart = "batch kind (rx shared) n -> batch 1 kind rx shared n"
    snr, energy = rearrange((snr, energy), apart, rx=antennas)
    precision = 1 / (1 + factor * snr)
    log_likelihood = xp.sum(xp.log(precision) - energy * precision, axis=4, keepdims=True)
    likelihood = xp.softmax(log_likelihood * xp.asarray(1.0 * draws[:, None, None, None]), axis=1)

    # Coordinates far below the noise say nothing of the prior, and would only slow its learning.
    informative, weights = 1 - 1 / (1 + 2 * xp.max(snr, axis=4, keepdims=True)), prior
    for _ in range(_EM_STEPS):
        probability = _normalised(likelihood * weights)
        counts = xp.sum(probability * informative, axis=[2, 3, 4, 5], keepdims=True)
        weights = counts + _PRIOR_SAMPLES * prior

    weighted = _normalised(likelihood * weights) * precision
    mean_precision, gain = xp.sum(weighted, axis=1), xp.sum(weighted * factor, axis=1)
    mean_square_gain = xp.sum(weighted * xp.square(factor) * precision, axis=1)
    gain_variance = xp.relu(mean_square_gain - xp.square(gain))
    tails = Tails(gain / mean_precision, gain_variance * (snr * energy)[:, 0])
    return rearrange(tails, "batch kind rx shared n -> batch kind (rx shared) n")


def _normalised(x: Tensor) -> Tensor:
    return x / xp.sum(x, axis=1, keepdims=True)
