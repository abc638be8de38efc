"""Let each coordinate of the eigenbasis have more or less power than the kernel gives it.

A separable kernel gives every direction the same delays. A real channel does not: a faint echo
comes from elsewhere than the line of sight. So a coordinate with the kernel's variance ``v`` gets
the variance ``s v``, and the factor ``s`` is averaged over. It is shared by the Doppler modes and
streams of one direction and delay. Its prior is learned over the slot by expectation maximisation.
"""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, xp

# The factors and their prior, which counts as `_PRIOR_SAMPLES` coordinates. Nominal. They gain
# 0.1 dB on the sweep's average, and up to 1.7 dB beside a line of sight.
_FACTORS = np.array([1 / 10, 1, 4, 30, 3000])
_PRIOR = np.array([0.12, 0.835, 0.04, 0.0049, 0.0001])
_PRIOR_SAMPLES, _EM_STEPS = 10.0, 4


def rescaled(snr: Tensor, energy: Tensor, draws: np.ndarray, antennas: int) -> list[Tensor]:
    """The one factor that gives the averaged mean, and the variance that the average adds.

    All tensors are ``[lanes, kinds of window, outer coordinates, n]``. `snr` is the kernel's
    variance and `energy` the data's mean over ``draws [kinds]`` windows, both over the noise. The
    added variance is over the kernel's.
    """
    _, kinds, rows, n = snr.shape
    factor, prior = (xp.asarray(x.reshape(-1, 1, 1, 1, 1)) for x in (_FACTORS, _PRIOR))
    shape = [-1, 1, kinds, antennas, rows // antennas, n]
    snr, energy = xp.reshape(snr, shape), xp.reshape(energy, shape)
    precision = 1 / (1 + factor * snr)
    log_likelihood = xp.sum(xp.log(precision) - energy * precision, axis=4, keepdims=True)
    likelihood = xp.softmax(log_likelihood * xp.asarray(1.0 * draws[:, None, None, None]), axis=1)

    # Coordinates far below the noise say nothing of the prior, and would only slow its learning.
    telling, weights = 1 - 1 / (1 + 2 * xp.max(snr, axis=4, keepdims=True)), prior
    for _ in range(_EM_STEPS):
        probability = _normalised(likelihood * weights)
        counts = xp.sum(probability * telling, axis=[2, 3, 4, 5], keepdims=True)
        weights = counts + _PRIOR_SAMPLES * prior

    each = _normalised(likelihood * weights) * precision
    rejected, gain = xp.sum(each, axis=1), xp.sum(each * factor, axis=1)
    spread = xp.relu(xp.sum(each * xp.square(factor) * precision, axis=1) - xp.square(gain))
    results = gain / rejected, spread * (snr * energy)[:, 0]
    return [xp.reshape(x, [-1, kinds, rows, n]) for x in results]


def _normalised(x: Tensor) -> Tensor:
    return x / xp.sum(x, axis=1, keepdims=True)
