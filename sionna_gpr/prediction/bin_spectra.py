"""Average each bin's Doppler spectrum over the bank, under a prior that the bins learn together.

The terminal's speed sets a largest shift ``v``. Given that, a bin's shift is uniform within
``+-v``, and its spread is a fraction of ``v``. The posterior of ``v`` is the first prior, which
expectation maximisation then fits to this link. Shifts that the soundings cannot tell apart keep
the odds that ``v`` gave them, so the prediction hedges between them and its variance shows it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..gp.banks.bank import Bank, Samples, tempering
from ..gp.banks.doppler import WHITE, DopplerBank
from ..gp.banks.uneven import Series, log_likelihood
from ..gp.kernels.points import Pairs, Points
from ..numerics import Tensor, xp
from ..numerics.linalg import as_complex, scaled
from .lines import Lines

# In cycles per period: the rms spreads of the Jakes shapes, and the largest shifts `v`. Six spreads
# lose 0.2 dB, and fourteen gain nothing.
_SPREADS = np.array([0, 0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.22, 0.3])
_SPEEDS = np.array([0.002, 0.02, 0.04, 0.08, 0.14, 0.22, 0.33, 0.5, 0.7, 1.0, 1.5, 2.5])
_ALIASES = np.arange(-3, 4)  # whole cycles that cover those
# The next three were chosen on CDL and UMa, to tell 30 km/h from 60 and 120 between two soundings.
_FRACTION, _FRACTION_STD = 0.25, 0.8  # a bin's spread over `v` is log-normal, with this median
_FAST = 1.5  # soundings are meant to follow the channel: nats against each doubling of `v` past 1/2
_CLUSTERS = 20.0  # the most independent bins that speak about `v`
_OSCILLATOR = 0.02  # the chance of a shift that no motion explains; nominal
_EM_STEPS, _PRIOR_BINS = 2, 16.0  # flat from 1 to 8 steps, and from 4 to 16 bins


class Averaged(NamedTuple):
    spectra: Tensor  # [B, bins, lines], each sums to 1
    aliases: Tensor  # [B, horizons, lines], the mean of exp(j 2 pi m horizon) over their aliases m


def _shares(frequencies: np.ndarray) -> np.ndarray:
    """``[speeds, frequencies, aliases]``: of each cell, within a speed's largest shift."""
    cell, unfolded = np.diff(np.unique(frequencies)).min(), frequencies[:, None] + _ALIASES
    inside = np.clip((_SPEEDS[:, None, None] - np.abs(unfolded)) / cell + 0.5, 0, 1)
    inside = inside / inside.sum(axis=(1, 2), keepdims=True)
    return (1 - _OSCILLATOR) * inside + _OSCILLATOR * (_ALIASES == 0) / len(frequencies)


class Averaging:
    """For groups of antennas that were sounded at `times`, each ``[n]``."""

    def __init__(self, times: Sequence[np.ndarray], lines: Lines, horizons: np.ndarray) -> None:
        spread, zeros = np.r_[_SPREADS, 0], np.zeros(len(_SPREADS) + 1)
        jitter, shifts = np.r_[zeros[1:], WHITE], np.fft.fftfreq(lines.count // 2)
        bank, self._banks = DopplerBank(spread, zeros, jitter, shifts), []
        for own in times:
            points = Points({"time": 1.0 * own}, 0 * own)
            pairs = Pairs.between(points, points)
            self._banks.append(Bank(pairs, bank.shapes(pairs.lag["time"]), "time", shifts))
        self._bank, self._times, self._spectra = bank, times, lines.of_bank(bank)

        # The narrowest shape takes all the spreads below it, and the white one all above.
        edges = np.r_[1e-9, 0.004, np.sqrt(_SPREADS[1:-1] * _SPREADS[2:]), 0.35, 1e9]
        below = ndtr(np.log(edges / (_FRACTION * _SPEEDS[:, None])) / _FRACTION_STD)
        prior = (np.diff(below) + 1e-3)[..., None] * _shares(shifts).sum(axis=2)[:, None]
        self._prior = prior.reshape(len(_SPEEDS), -1) / prior.sum(axis=(1, 2))[:, None]
        self._log_speed = -_FAST * np.maximum(np.log2(_SPEEDS / 0.5), 0)
        shares = _shares(lines.frequencies)
        self._folded = shares.sum(axis=2)
        phases = np.exp(2j * np.pi * np.outer(_ALIASES, horizons))
        self._turned = np.moveaxis(shares @ phases, 2, 1).reshape(len(_SPEEDS), -1)

    def _log_likelihood(self, group: int, x: Tensor, noise: Tensor, snr: Tensor) -> Tensor:
        """``[B * bins, shapes, shifts]``. Only for noise that never changes are there tables."""
        (_, bins, draws, n), times = x.shape, self._times[group]
        gain = xp.repeat(xp.rsqrt(noise), bins, axis=0)[:, None]
        x, snr = scaled(xp.reshape(x, [-1, 1, draws, n]), gain[:, None]), xp.reshape(snr, [-1, 1])

        def tabulated() -> Tensor:
            samples = Samples.of(x, snr * xp.square(gain[..., 0]))
            fit, log_det, *_ = self._banks[group].evidence(samples)
            return fit[:, 0] - log_det

        def uneven() -> Tensor:
            series = Series(
                times=xp.asarray(times, xp.int32) + xp.zeros_like(gain, xp.int32),
                gain=gain * xp.sqrt(snr)[..., None],
                scatter=xp.matmul(x, xp.conj(x), transpose_a=True) / draws,
                count=0 * snr + draws,
            )
            evidence, freedom = log_likelihood(self._bank, series, int(times[-1]) + 1)
            return evidence * tempering(freedom)[:, None, None]

        return xp.cond(xp.all(xp.equal(noise, noise[:, :1])), tabulated, uneven)

    def __call__(self, series: Sequence[Tensor], noises: Sequence[Tensor], snr: Tensor) -> Averaged:
        """From each group's ``[B, bins, draws, n]`` and noise ``[B, n]``, and ``snr [B, bins]``."""
        bins, groups = snr.shape[1], enumerate(zip(series, noises, strict=True))
        evidence = sum(self._log_likelihood(k, x, noise, snr) for k, (x, noise) in groups)
        likelihood = xp.softmax(xp.reshape(evidence, [-1, bins, len(self._spectra)]))

        # Strong bins say the most, but all together no more than a few independent clusters would.
        weight = (snr / (1 + snr))[:, None]
        by_speed = weight @ xp.log(xp.matmul(likelihood, xp.asarray(self._prior), transpose_b=True))
        temper = _CLUSTERS / (_CLUSTERS + xp.sum(weight, axis=2, keepdims=True))
        speed = xp.softmax(temper * by_speed + xp.asarray(self._log_speed))
        prior = first = speed @ xp.asarray(self._prior)
        for _ in range(_EM_STEPS):
            evidence = xp.matmul(prior, likelihood, transpose_b=True)
            prior = prior * ((weight / evidence) @ likelihood) + _PRIOR_BINS * first
        spectra = (likelihood * prior) @ xp.asarray(self._spectra)

        folded = as_complex(speed @ xp.asarray(self._folded))
        turned = as_complex(speed) @ xp.asarray(self._turned)
        aliases = xp.reshape(turned, [-1, turned.shape[2] // folded.shape[2], folded.shape[2]])
        return Averaged(spectra / xp.sum(spectra, axis=2, keepdims=True), aliases / folded)
