"""How fast a link fades: the posterior over the Doppler bank, in cycles per block.

Two views of the blocks give evidence, and their log likelihoods are added.

- Each antenna's own pilots along time. They need no kernel in space, and are exact at any SNR. But
  an antenna that sounds every n-th block cannot tell Doppler shifts ``1 / n`` apart.
- The estimates of the whole channel that each block gives alone. They are rough, but have no gaps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...gp.banks.bank import log_gaussian, probabilities, tempering
from ...gp.banks.doppler import WHITE, DopplerBank
from ...gp.banks.uneven import Series, log_likelihood
from ...gp.beams import Beams
from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, scaled
from .window import WINDOW, Window

# Independent blocks, rest, and Jakes spectra from one that a window hardly tells from rest to one
# that fills the band. Every third also comes with a random walk, which gives it skirts.
_SPREADS = np.geomspace(2e-4, 0.3, 24)
_WALKS = np.sqrt(0.05 * _SPREADS[1::3])
_BANK = DopplerBank(
    spread=np.r_[0, 0, _SPREADS, _SPREADS[1::3]],
    walk=np.r_[0, 0, 0 * _SPREADS, _WALKS],
    jitter=np.r_[WHITE, 0, 0 * _SPREADS, 0 * _WALKS],
    shifts=np.fft.fftfreq(4 * WINDOW),
)
_INDEPENDENT = 0  # the shape's place
_MASS = np.r_[0.7, 0.05, np.full(len(_BANK.spread) - 2, 0.25 / (len(_BANK.spread) - 2))]
# As in a slot, the shift is mostly a part of the spread. But a line of sight, or an oscillator, may
# put it anywhere.
_SHIFT_PER_SPREAD, _ANYWHERE = 1.0, 0.05
# The most antennas that give evidence, and the samples of each series. They bound the time; twice
# the samples gain 0.1 dB.
_ANTENNAS, _SAMPLES = 8, 16
# Each view's likelihood is tempered to at most so many degrees of freedom.
_EXACT = 200.0  # flat from 100 to 300
# The second view rests on the spatial kernel, which a still link overfits. At 10, that made one
# still link in eight look like its alias.
_ROUGH = 3.5
_ROUGH_SNR = 3.0  # the most that an estimate in the second view is trusted with; nominal
_WEAKEST = 0.3  # a correlation of use; it is above the prior's own 0.25, so it takes evidence


def _log_prior() -> np.ndarray:
    width = _SHIFT_PER_SPREAD * _BANK.spread[:, None] + 1e-4
    near = np.exp(log_gaussian(_BANK.shifts, width, 0 * _BANK.shifts))
    return np.log(_MASS[:, None] * ((1 - _ANYWHERE) * near + _ANYWHERE / len(_BANK.shifts)))


_LOG_PRIOR = _log_prior()


class Fading(NamedTuple):
    """The posterior mean of the kernel along time."""

    kernel: Tensor  # [lanes, WINDOW + 1], at the lags 0, 1, ...
    shift: Tensor  # [lanes], its mean Doppler shift
    spread: Tensor  # [lanes], rms


def is_slow(kernel: Tensor) -> Tensor:
    """Whether any two blocks are alike enough to help each other, under ``kernel [..., lags]``."""
    return xp.max(abs2(kernel[..., 1:]), axis=-1) > _WEAKEST**2


def learned_fading(
    window: Window,
    estimates: Tensor,
    errors: Tensor,
    covariance: Tensor,
    beams: Beams,
    segments: int = 1,
) -> Fading:
    """From the blocks' own ``estimates [lanes, W, rx, tx]``, and their summed variances `errors`.

    Each link has `segments` lanes in a row, and one spatial ``covariance [links, N, N]``.
    """
    window, estimates, errors, covariance = xp.map_nest(
        xp.stop_gradient, (window, estimates, errors, covariance)
    )
    # The mean squared correlation of two coefficients says how few are really independent.
    power = xp.real(xp.diagonal(covariance))
    overlap = xp.mean(abs2(covariance), axis=[1, 2]) / xp.square(xp.mean(power, axis=1))
    overlap = xp.repeat(overlap, segments, axis=0)
    views = [
        _of_antennas(window, overlap, window.most_sounded(beams, estimates.shape[3], _ANTENNAS)),
        _of_estimates(window, estimates, errors, overlap),
    ]

    def of_link(x: Tensor) -> Tensor:
        return xp.reshape(x, [-1, segments * x.shape[1], *x.shape[2:]])

    log_posterior = xp.asarray(_LOG_PRIOR)
    for view, most in zip(views, (_EXACT, _ROUGH), strict=True):
        evidence, freedom = log_likelihood(_BANK, xp.map_nest(of_link, view), WINDOW)
        log_posterior = log_posterior + evidence * tempering(freedom, most)[:, None, None]
    probability = probabilities(log_posterior)
    return Fading(_BANK.mean_kernel(probability, np.arange(WINDOW + 1)), *_moments(probability))


def _of_antennas(window: Window, overlap: Tensor, chosen: Tensor) -> Series:
    """The last soundings of the `chosen` antennas or beams."""
    z, sounded = window.along_time(chosen)
    (_, _, length, num_rx_ant), num_active = z.shape, window.active.shape[2]
    energy = xp.sum(xp.mean(abs2(z), axis=3) - sounded * window.noise[:, None], axis=2)
    power = xp.relu(energy) / (xp.sum(sounded, axis=2) + 1e-9)

    n, series = min(_SAMPLES, length), chosen.shape[1]
    gain = sounded * xp.rsqrt(window.noise)[:, None]
    times = xp.top_k(xp.reshape(sounded * (1 + xp.arange(length, xp.float64)), [-1, length]), n)[1]
    gain = xp.take_each(xp.reshape(gain, [-1, length]), times)
    x = scaled(xp.take_each(xp.reshape(z, [-1, length, num_rx_ant]), times), gain[..., None])
    scatter = xp.matmul(x, x, adjoint_b=True) / num_rx_ant
    gain = xp.reshape(gain, [-1, series, n]) * xp.sqrt(power)[..., None]

    snr = xp.sum(xp.square(gain), axis=[1, 2]) / (xp.sum(xp.sign(gain), axis=[1, 2]) + 1e-9)
    together = num_rx_ant * min(num_active, series)
    count = num_rx_ant / (1 + (together - 1) * overlap * xp.square(snr / (1 + snr)))
    return Series(
        times=xp.reshape(xp.astype(times, xp.int32), [-1, series, n]),
        gain=gain,
        scatter=xp.reshape(scatter, [-1, series, n, n]),
        count=count[:, None] + 0 * power,
    )


def _of_estimates(window: Window, estimates: Tensor, errors: Tensor, overlap: Tensor) -> Series:
    """Runs of consecutive blocks, each scaled to the SNR that its `errors` suggest."""
    _, length, *shape = estimates.shape
    n = min(_SAMPLES, length)
    runs = length - n * np.arange(1, min(length // n, 4) + 1)[:, None] + np.arange(n)
    x = xp.take(xp.reshape(estimates, [-1, length, shape[0] * shape[1]]), runs, axis=1)
    received = xp.take(window.received, runs, axis=1)
    explained, error = (
        xp.sum(received * y, axis=2, keepdims=True) + 1e-30
        for y in (xp.sum(abs2(x), axis=3), xp.take(errors, runs, axis=1))
    )
    snr = 1 / (error / explained + 1 / _ROUGH_SNR)
    unit = (1 + snr) * xp.sum(received, axis=2, keepdims=True) / explained
    x = scaled(x, (received * xp.sqrt(unit))[..., None])
    count = 1 / (overlap + 1 / (window.z.shape[2] * window.z.shape[3]))
    return Series(
        times=xp.arange(n) + xp.zeros_like(received, xp.int32),
        gain=received * xp.sqrt(snr),
        scatter=xp.matmul(x, x, adjoint_b=True),
        count=count[:, None] + 0 * snr[..., 0],
    )


def _moments(probability: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of the spectrum. That of independent blocks is flat."""
    white = np.arange(len(_BANK.spread))[:, None] == _INDEPENDENT
    shift = np.where(white, 0, _BANK.shifts)
    variance = np.where(white, 1 / 12, _BANK.spread[:, None] ** 2)
    mean, square = (
        xp.sum(probability * xp.asarray(x), axis=[1, 2]) for x in (shift, shift**2 + variance)
    )
    return mean, xp.sqrt(xp.relu(square - xp.square(mean)))
