"""How fast a link fades: the posterior over the Doppler bank, in cycles per block.

Two kinds of time series give evidence, and their log likelihoods are added.

- Each antenna's pilots along time. They need no kernel in space, and are exact at any SNR. But
  an antenna that sounds every n-th block cannot tell Doppler shifts ``1 / n`` apart.
- The spatial estimates of the whole channel, block by block. They are rough, but have no gaps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....gp.banks.bank import log_gaussian, probabilities, tempering
from ....gp.banks.doppler import WHITE, DopplerBank
from ....gp.banks.uneven import Series, log_likelihood
from ....gp.beams import Beams
from ....gp.data import Pilots
from ....numerics import TINY, Tensor, abs2, as_complex, held_fixed, rearrange, scaled, xp
from .window import WINDOW, along_time, most_sounded

# The bank's spectra are: independent blocks, a link at rest, and Jakes spectra from one that a
# window hardly tells from rest to one that fills the band. Every third Jakes spectrum is also
# included with a random walk of the phase, which widens its tails.
_SPREADS = np.geomspace(2e-4, 0.3, 24)
_WALKS = np.sqrt(0.05 * _SPREADS[1::3])
_BANK = DopplerBank(
    spread=np.r_[0, 0, _SPREADS, _SPREADS[1::3]],
    walk=np.r_[0, 0, 0 * _SPREADS, _WALKS],
    jitter=np.r_[WHITE, 0, 0 * _SPREADS, 0 * _WALKS],
    shifts=np.fft.fftfreq(4 * WINDOW),
)
_INDEPENDENT = 0  # the index of the spectrum of independent blocks
# The prior probability of each spectrum. The Jakes spectra share what the first two leave.
_FIRST_TWO, _NUM_JAKES = np.array([0.7, 0.05]), len(_BANK.spread) - 2
_MASS = np.r_[_FIRST_TWO, np.full(_NUM_JAKES, (1 - _FIRST_TWO.sum()) / _NUM_JAKES)]
# As in an OFDM slot, the Doppler shift is mostly of the order of the spread. But a line of sight,
# or an oscillator, may put it anywhere, which has this prior probability. Beyond `_SLOW`, its
# density falls with the third power, so that the slowest of some aliases is the likeliest. Nominal.
_SHIFT_PER_SPREAD, _ANYWHERE, _SLOW = 1.0, 0.05, 0.02
# Upper limits on the ports that give evidence, the samples in each series, and the runs of
# estimates in a window. They bound the time; twice the samples gain 0.1 dB.
_ANTENNAS, _SAMPLES, _RUNS = 8, 16, 4
# How much a port's sample is wanted, by the number of later ones. The latest show fast fading, and
# every eighth, fourth and second of the others slow fading.
_AGE = np.arange(WINDOW)
_WORTH = np.where(_AGE < _SAMPLES // 2, 16, np.gcd(_AGE, 8)) + _AGE / WINDOW
# The likelihood of each kind of series is tempered to at most so many degrees of freedom.
_PILOT_DOF = 200.0  # flat from 100 to 300
# The estimates rest on the spatial kernel, which a still link overfits. At 10, that made one still
# link in eight look like its alias.
_ESTIMATE_DOF = 3.5
_ESTIMATE_SNR = 3.0  # the highest SNR that an estimate is credited with; nominal
# The weakest correlation between blocks that is of use. The prior alone gives 0.25, so passing this
# takes evidence.
_WEAKEST = 0.3


def _log_prior() -> np.ndarray:
    width = _SHIFT_PER_SPREAD * _BANK.spread[:, None] + _SPREADS[0] / 2
    near = np.exp(log_gaussian(_BANK.shifts, width, 0 * _BANK.shifts))
    far = np.hypot(_SLOW, _BANK.shifts) ** -3
    return np.log(_MASS[:, None] * ((1 - _ANYWHERE) * near + _ANYWHERE * far / far.sum()))


_LOG_PRIOR = _log_prior()


class Fading(NamedTuple):
    """The posterior mean of the kernel along time. A batch element is one link."""

    kernel: Tensor  # [batch, WINDOW + 1], at the lags 0, 1, ...
    shift: Tensor  # [batch], its mean Doppler shift
    spread: Tensor  # [batch], rms


def is_slow(kernel: Tensor) -> Tensor:
    """Whether any two blocks are alike enough to help each other, under ``kernel [..., lags]``."""
    return xp.max(abs2(kernel[..., 1:]), axis=-1) > _WEAKEST**2


def learned_fading(
    window: Pilots,
    estimates: Tensor,
    errors: Tensor,
    covariance: Tensor,
    beams: Beams,
    segments: int = 1,
) -> Fading:
    """Infer each link's Doppler spectrum from its pilots and its spatial estimates.

    ``estimates [batch, W, rx, tx]`` have the summed variances ``errors [batch, W]``. A link is
    `segments` consecutive batch elements, and has one spatial ``covariance [links, N, N]``.
    """
    window, estimates, errors, covariance = held_fixed((window, estimates, errors, covariance))
    # The mean squared correlation of two coefficients says how few are really independent.
    power = xp.real(xp.diagonal(covariance))
    squared_correlation = xp.mean(abs2(covariance), axis=[1, 2]) / xp.square(xp.mean(power, axis=1))
    squared_correlation = xp.repeat(squared_correlation, segments, axis=0)
    ports = most_sounded(window, beams.num_ports(estimates.shape[3]), _ANTENNAS)
    of_pilots = _pilot_series(window, squared_correlation, ports)
    of_estimates = _estimate_series(window, estimates, errors, squared_correlation)

    def of_link(x: Tensor) -> Tensor:
        return rearrange(x, "(link part) series ... -> link (part series) ...", part=segments)

    log_posterior = xp.asarray(_LOG_PRIOR)
    for series, most_dof in ((of_pilots, _PILOT_DOF), (of_estimates, _ESTIMATE_DOF)):
        evidence, dof = log_likelihood(_BANK, xp.map_nest(of_link, series), WINDOW)
        log_posterior = log_posterior + evidence * tempering(dof, most_dof)[:, None, None]
    probability = probabilities(log_posterior)
    return Fading(_BANK.mean_kernel(probability, np.arange(WINDOW + 1)), *_moments(probability))


def _pilot_series(window: Pilots, squared_correlation: Tensor, ports: Tensor) -> Series:
    """Some soundings of each of the `ports`, in units of their noise."""
    z, sounded = along_time(window, ports)
    (_, num_ports, length, chains), num_active = z.shape, window.active.shape[2]
    energy = xp.sum(xp.mean(abs2(z), axis=3) - sounded * window.noise[:, None], axis=2)
    power = xp.relu(energy) / (xp.sum(sounded, axis=2) + TINY)  # [batch, ports]

    # If a port has too few samples, the rest have a gain of 0.
    later = xp.sum(xp.sign(sounded), 2, keepdims=True) - xp.cumulative_sum(xp.sign(sounded), axis=2)
    worth = xp.sign(sounded) * xp.take(_WORTH, xp.astype(later, xp.int32))
    times = xp.top_k(worth, min(_SAMPLES, length))[1]
    inverse_std = sounded * xp.rsqrt(window.noise)[:, None]
    whitening = xp.one_hot(times, length, xp.float64) * inverse_std[:, :, None]
    x = as_complex(whitening) @ z
    gain = xp.sum(whitening, axis=3) * xp.sqrt(power)[..., None]

    # The effective sample size: m series with the squared correlation c count as
    # m / (1 + (m - 1) c). Noise lowers the correlation of the channels by snr / (1 + snr).
    snr = xp.sum(xp.square(gain), axis=[1, 2]) / (xp.sum(xp.sign(gain), axis=[1, 2]) + TINY)
    in_noise = squared_correlation * xp.square(snr / (1 + snr))
    count = chains / (1 + (chains * min(num_active, num_ports) - 1) * in_noise)
    scatter = xp.matmul(x, x, adjoint_b=True) / chains
    return Series(times, gain, scatter, count=count[:, None] + 0 * power)


def _estimate_series(
    window: Pilots, estimates: Tensor, errors: Tensor, squared_correlation: Tensor
) -> Series:
    """Runs of consecutive spatial estimates, as samples of the channel in noise.

    A run's SNR is its energy over its reported `errors`, up to `_ESTIMATE_SNR`. A `Series` has
    noise of unit power, so each run is scaled to a mean energy of ``1 + snr`` a block. All entries
    of the channel then count as a few independent ones.
    """
    length, pilots_per_block = estimates.shape[1], window.z.shape[2] * window.z.shape[3]
    n = min(_SAMPLES, length)
    firsts = length - n * np.arange(1, min(length // n, _RUNS) + 1)  # the latest run first
    runs, x = firsts[:, None] + np.arange(n), rearrange(estimates, "b time rx tx -> b time (rx tx)")
    x, errors, weight = (xp.take(y, runs, axis=1) for y in (x, errors, window.weight))

    def run_total(y: Tensor | int) -> Tensor:
        return xp.sum(weight * y, axis=2, keepdims=True) + TINY

    energy = run_total(xp.sum(abs2(x), axis=3))
    snr = 1 / (run_total(errors) / energy + 1 / _ESTIMATE_SNR)
    x = scaled(x, (weight * xp.sqrt((1 + snr) * run_total(1) / energy))[..., None])
    independent_entries = 1 / (squared_correlation + 1 / pilots_per_block)
    return Series(
        times=xp.arange(n) + xp.zeros_like(weight, xp.int32),
        gain=weight * xp.sqrt(snr),
        scatter=xp.matmul(x, x, adjoint_b=True),
        count=independent_entries[:, None] + 0 * snr[..., 0],
    )


def _moments(probability: Tensor) -> tuple[Tensor, Tensor]:
    """The mean Doppler shift and the rms spread. Independent blocks have a flat spectrum."""
    white = np.arange(len(_BANK.spread))[:, None] == _INDEPENDENT
    shift = np.where(white, 0, _BANK.shifts)
    variance = np.where(white, 1 / 12, _BANK.spread[:, None] ** 2)
    mean = xp.sum(probability * xp.asarray(shift), axis=[1, 2])
    square = xp.sum(probability * xp.asarray(shift**2 + variance), axis=[1, 2])
    return mean, xp.sqrt(xp.relu(square - xp.square(mean)))
