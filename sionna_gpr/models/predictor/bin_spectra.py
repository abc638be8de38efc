"""Average each bin's Doppler spectrum over the bank, under a prior that the bins learn together.

The bank's hypotheses are Jakes spectra of several spreads, and a white one, each at every shift.
The terminal's speed sets a largest Doppler shift ``v``. Given that, a bin's shift is uniform within
``+-v``, and its spread is a fraction of ``v``. Averaged over the posterior of ``v``, this is the
first prior, which expectation maximisation then fits to the link. Shifts that differ by whole
cycles per period are aliases, which the soundings cannot tell apart. They keep the odds that ``v``
gave them, so the prediction hedges between them and its variance shows it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...gp.banks.bank import Bank, Samples, tempering
from ...gp.banks.doppler import WHITE, DopplerBank
from ...gp.banks.uneven import Series, log_likelihood
from ...gp.kernels.points import Pairs, Points
from ...numerics import TINY, Tensor, abs2, as_complex, rearrange, scaled, xp
from ...numerics.batching import in_parts
from .lines import Lines

# In cycles per period: the rms spreads of the Jakes shapes, and the largest shifts `v`. Six spreads
# lose 0.2 dB, and fourteen gain nothing.
_SPREADS = np.array([0, 0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.22, 0.3])
_SPEEDS = np.array([0.002, 0.02, 0.04, 0.08, 0.14, 0.22, 0.33, 0.5, 0.7, 1.0, 1.5, 2.5])
_ALIASES = np.arange(-3, 4)  # the whole cycles that a shift up to the largest `v` can hide
# The next three were chosen on CDL and UMa, to tell 30 km/h from 60 and 120 between two soundings.
_FRACTION, _FRACTION_STD = 0.25, 0.8  # a bin's spread over `v` is log-normal, with this median
# Soundings are meant to follow the channel, so each doubling of `v` past 1/2 costs this many nats.
_SPEED_PENALTY = 1.5
_CLUSTERS = 20.0  # the most bins that count as independent evidence about `v`
_OSCILLATOR = 0.02  # the chance of a shift that no motion explains; nominal
_EM_STEPS, _PRIOR_BINS = 2, 16.0  # results are flat from 1 to 8 steps, and from 4 to 16 bins
_MOST_BINS = 2**14  # that the prior is learned from; this bounds the memory, and is nominal


class BinSpectra(NamedTuple):
    """The posterior mean of each bin's spectrum, and what its lines' aliases do to a prediction.

    A line at ``f`` may really be at ``f + m``, for a whole ``m``. That multiplies its kernel by
    ``exp(j 2 pi m horizon)``, and `alias_factors` is the mean of this over ``m``. It is 1 at whole
    periods.
    """

    spectra: Tensor  # [batch, bins, lines], each sums to 1
    alias_factors: Tensor  # [batch, horizons, lines]
    evidence: Tensor  # [batch], the log likelihood ratio of these bins against noise alone


def _shift_prior(frequencies: np.ndarray) -> np.ndarray:
    """``P(shift = frequency + alias | v)``, ``[speeds, frequencies, aliases]``."""
    cell, unfolded = np.diff(np.unique(frequencies)).min(), frequencies[:, None] + _ALIASES
    # The fraction of each frequency's cell that lies within +-v.
    inside = np.clip((_SPEEDS[:, None, None] - np.abs(unfolded)) / cell + 0.5, 0, 1)
    inside = inside / inside.sum(axis=(1, 2), keepdims=True)
    return (1 - _OSCILLATOR) * inside + _OSCILLATOR * (_ALIASES == 0) / len(frequencies)


def _hypothesis_prior(shifts: np.ndarray) -> np.ndarray:
    """``P(shape, shift | v)`` over the bank, ``[speeds, shapes * shifts]``."""
    # The narrowest shape takes all the spreads below it, and the white one all above.
    edges = np.r_[TINY, 0.004, np.sqrt(_SPREADS[1:-1] * _SPREADS[2:]), 0.35, np.inf]
    below = ndtr(np.log(edges / (_FRACTION * _SPEEDS[:, None])) / _FRACTION_STD)
    of_shape, of_shift = np.diff(below) + 1e-3, _shift_prior(shifts).sum(axis=2)
    prior = of_shape[..., None] * of_shift[:, None]
    return prior.reshape(len(_SPEEDS), -1) / prior.sum(axis=(1, 2))[:, None]


def _tabulated(bank: DopplerBank, times: np.ndarray) -> Bank:
    """The `bank` with tables for series that are sampled at these `times`."""
    points = Points({"time": 1.0 * times}, 0 * times)
    pairs = Pairs.between(points, points)
    return Bank(pairs, bank.shapes(pairs.lag["time"]), "time", bank.shifts)


class SpectrumAveraging:
    """Bayesian model averaging over the bank. `times` has the soundings ``[n]`` of each group."""

    def __init__(self, times: Sequence[np.ndarray], lines: Lines, horizons: np.ndarray) -> None:
        self._bank = bank = DopplerBank(
            spread=np.r_[_SPREADS, 0],
            walk=np.zeros(len(_SPREADS) + 1),
            jitter=np.r_[np.zeros(len(_SPREADS)), WHITE],  # the last shape is the white one
            shifts=np.fft.fftfreq(lines.count // 2),
        )
        self._times, self._tables = times, [_tabulated(bank, x) for x in times]
        self._spectra = lines.of_bank(bank)
        self._prior = _hypothesis_prior(bank.shifts)
        self._log_speed_prior = -_SPEED_PENALTY * np.maximum(np.log2(_SPEEDS / 0.5), 0)

        # Sums over each line's aliases m, of P(line, m | v) and of that times the alias's phasor.
        line_prior = _shift_prior(lines.frequencies)
        phasors = np.exp(2j * np.pi * np.outer(_ALIASES, horizons))
        self._line_prior = line_prior.sum(axis=2)  # [speeds, lines]
        self._phasor_sums = np.moveaxis(line_prior @ phasors, 2, 1).reshape(len(_SPEEDS), -1)

    def __call__(
        self, series: Sequence[Tensor], noises: Sequence[Tensor], snr: Tensor
    ) -> BinSpectra:
        """Average the spectra of bins with the given ``snr [batch, bins]``.

        Each group has its `series` ``[batch, bins, draws, n]`` and its noise ``[batch, n]``.
        """

        def likelihoods(part: tuple[Sequence[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
            """Each bin's likelihoods over their sum, and the logarithm of that sum."""
            groups, snr = enumerate(zip(part[0], noises, strict=True)), part[1]
            logs = sum(self._log_likelihood(k, x, noise, snr) for k, (x, noise) in groups)
            logs = rearrange(logs, "(b bin) shape shift -> b bin (shape shift)", bin=snr.shape[1])
            return xp.softmax(logs), xp.logsumexp(logs, axis=2)

        entries = len(self._bank.spread) * max(map(len, self._times)) ** 2
        stride = -(-snr.shape[1] // _MOST_BINS)
        sample = xp.map_nest(lambda x: x[:, ::stride], (series, snr))
        likelihood, log_sum = in_parts(likelihoods, sample, entries)
        weight = stride * (snr / (1 + snr))[:, None, ::stride]  # strong bins say the most

        speed = self._speed_posterior(likelihood, weight)
        prior = first_prior = speed @ xp.asarray(self._prior)
        for _ in range(_EM_STEPS):
            # The new prior is the weighted sum of the bins' posteriors, plus the first prior with
            # the weight of `_PRIOR_BINS` bins. Its scale cancels, so it is not normalised.
            evidence = xp.matmul(prior, likelihood, transpose_b=True)
            prior = prior * ((weight / evidence) @ likelihood) + _PRIOR_BINS * first_prior

        def averaged(likelihood: Tensor, log_sum: Tensor) -> tuple[Tensor, Tensor]:
            """Each bin's mean spectrum, and its log evidence."""
            spectra = (likelihood * prior) @ xp.asarray(self._spectra)
            evidence = log_sum + xp.log(xp.sum(likelihood * first_prior, axis=2))
            return spectra / xp.sum(spectra, axis=2, keepdims=True), evidence

        if stride == 1:
            spectra, evidence = averaged(likelihood, log_sum)
        else:
            spectra, evidence = in_parts(
                lambda x: averaged(*likelihoods(x)), (series, snr), entries
            )
        return BinSpectra(spectra, self._alias_factors(speed), xp.sum(evidence, axis=1))

    def _speed_posterior(self, likelihood: Tensor, weight: Tensor) -> Tensor:
        """``P(v | all bins)``, ``[batch, 1, speeds]``.

        It is tempered, so that all bins say no more than a few independent clusters would.
        """
        by_speed = weight @ xp.log(xp.matmul(likelihood, xp.asarray(self._prior), transpose_b=True))
        temper = _CLUSTERS / (_CLUSTERS + xp.sum(weight, axis=2, keepdims=True))
        return xp.softmax(temper * by_speed + xp.asarray(self._log_speed_prior))

    def _alias_factors(self, speed: Tensor) -> Tensor:
        """``E[exp(j 2 pi m horizon) | line]`` under the posterior `speed`."""
        line_prior = as_complex(speed @ xp.asarray(self._line_prior))
        sums = as_complex(speed) @ xp.asarray(self._phasor_sums)
        lines = line_prior.shape[2]
        return rearrange(sums, "b 1 (horizon line) -> b horizon line", line=lines) / line_prior

    def _log_likelihood(self, group: int, x: Tensor, noise: Tensor, snr: Tensor) -> Tensor:
        """One group's tempered log likelihoods over noise's, ``[batch * bins, shapes, shifts]``.

        The tables hold only if all soundings have the same noise variance.
        """
        (_, bins, draws, _), times = x.shape, self._times[group]
        gain = xp.repeat(xp.rsqrt(noise), bins, axis=0)[:, None]
        x, snr = rearrange((x, snr), "b bin ... -> (b bin) 1 ...")
        x = scaled(x, gain[:, None])
        energy = xp.sum(abs2(x), axis=[2, 3])[..., None]

        def tabulated() -> Tensor:
            samples = Samples.of(x, snr * xp.square(gain[..., 0]))
            scores = self._tables[group].evidence(samples)
            return scores.fit[:, 0] - scores.log_det + scores.tempering * energy

        def uneven() -> Tensor:
            series = Series(
                times=xp.asarray(times, xp.int32) + xp.zeros_like(gain, xp.int32),
                gain=gain * xp.sqrt(snr)[..., None],
                scatter=xp.matmul(x, xp.conj(x), transpose_a=True) / draws,
                count=0 * snr + draws,
            )
            evidence, dof = log_likelihood(self._bank, series, int(times[-1]) + 1)
            return (evidence + energy) * tempering(dof)[:, None, None]

        return xp.cond(xp.all(xp.equal(noise, noise[:, :1])), tabulated, uneven)
