"""Predict a wideband channel from its last few soundings.

1. Undo each sounding's own phase and timing, if it has them (`alignment.py`). Take those since the
   link's last jump to angle and delay, where a bin holds few paths (`bins.py`).
2. Give each strong bin a Doppler spectrum: an average over the bank (`bin_spectra.py`), which
   MacKay's fixed point then refines. Weak bins share the mean spectrum.
3. Predict each bin with the Wiener filter of its spectrum (`wiener.py`).
4. Take the predictions back to antennas and subcarriers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Geometry
from ...gp.data import Pilots
from ...gp.presence import presence
from ...numerics import (
    TINIEST,
    TINY,
    Scale,
    Tensor,
    abs2,
    held_fixed,
    in_chunks,
    in_precision,
    rearrange,
    scaled,
    xp,
)
from ...numerics.batching import in_parts
from ..shared.fading.spells import SpellFinder
from .alignment import aligned
from .bin_spectra import SpectrumAveraging
from .bins import NUM_GRIDS, Bins
from .lines import Lines
from .soundings import Soundings
from .wiener import Wiener

# This fraction of the bins, the strongest, get a spectrum each, and the others the mean of those. A
# third would gain 0.4 dB at 20 dB SNR, for four times the time.
_STRONG, _LEAST_STRONG = 1 / 12, 256
# Steps of MacKay's fixed point and the weight of its prior, as in the OFDM layer. Chosen on CDL and
# UMa at 10 and 30 km/h, where they gain 0.3 dB at 0 dB SNR and 2 dB at 20. More steps overfit at 0.
_STEPS, _PRIOR_SAMPLES = 2, 0.4
# On noise alone, the strong bins gain up to this many nats by being picked, times the cube root of
# the number of bins. Fitted to 50 to 800 bins.
_OVERFIT = 1.8
_LEAST_NOISE = 1e-7  # times the channel's power; nominal


class Spectra(NamedTuple):
    """The result of step 2, as powers of `Lines`."""

    of_strong: Tensor  # [batch, strong bins, lines], over the noise
    mean: Tensor  # [batch, 1, lines], which sums to 1
    alias_factors: Tensor  # of `BinSpectra`
    evidence: Tensor  # likewise


class Forecast:
    """The whole predictor. `horizons` are in periods after the last sounding."""

    def __init__(
        self,
        rx: Geometry,
        tx: Geometry,
        schedule: np.ndarray,
        num_subcarriers: int,
        horizons: np.ndarray,
    ) -> None:
        self._schedule, self._find_spells = schedule, SpellFinder(schedule)
        self._soundings = soundings = Soundings(rx, tx, schedule)
        self._bins, lines = Bins(soundings.lattice, num_subcarriers), Lines(len(schedule))
        self._averaging = SpectrumAveraging(soundings.times, lines, horizons)
        self._filters = [Wiener(t + 1.0 - len(schedule), horizons, lines) for t in soundings.times]
        count = math.prod(self._bins.shape)
        self._num_strong = min(max(round(_STRONG * count), _LEAST_STRONG), count - 1)
        tones = lines.kernels(np.arange(len(schedule))) / len(schedule) ** 0.5
        # [lines, lines]: near 1 for two lines that the soundings cannot resolve.
        self._line_overlap = np.abs(tones.conj().T @ tones) ** 2

    def __call__(self, z: Tensor, noise: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Predict `h_hat` and `err_var`, ``[batch, horizons, rx_ant, tx_ant, subcarriers]``.

        `z` is ``[batch, soundings, rx_ant, num_active, subcarriers]``. The `noise` and `weight` of
        each sounding are ``[batch, soundings]``.
        """
        entries = 3 * NUM_GRIDS * math.prod(z.shape[1:])  # the bins, sorted, and their predictions
        return in_chunks(lambda links: self._predict(*links), (z, noise, weight), entries)

    def _predict(self, z: Tensor, noise: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        real, soundings = noise.dtype, self._soundings
        z, noise, weight = in_precision((z, noise, weight), xp.float64)
        z, noise, is_aligned = aligned(z, noise, weight, self._schedule)
        z, weight, may_have_jumped = self._last_spell(z, noise, weight)
        noise = noise + _LEAST_NOISE * Scale.of(z, noise).power[:, None] + TINIEST
        # A lost sounding is one of huge noise. If all are lost, they show only that all is quiet.
        noise = noise / xp.maximum(weight + 1 - xp.max(weight, axis=1, keepdims=True), TINY)
        scale = Scale(xp.stop_gradient(xp.min(noise, axis=1)))  # the least noise becomes the unit
        z, noise = scale.shrink(z), scale.shrink(noise)

        # 1. The bins, the strongest first.
        x = self._bins.of(soundings.series(z))
        snr = self._bin_snr(xp.stop_gradient(x), xp.stop_gradient(noise))
        order = xp.argsort(snr, descending=True)
        sizes = [self._num_strong, -1]
        x = xp.take_each(x, order)
        strong, weak = xp.split(x, sizes, axis=1)
        strong_snr, weak_snr = xp.split(xp.take_each(snr, order), sizes, axis=1)
        strong, weak = soundings.by_group(strong), soundings.by_group(weak)
        noises = [xp.take(noise, times, axis=1) for times in soundings.times]

        # 2. Their spectra.
        spectra = self._learn_spectra(strong, noises, strong_snr)

        # 3. Each group of draws has its own filter.
        means, variances = [], []
        for k, wiener in enumerate(self._filters):
            mean, variance = _of_group(wiener, strong[k], weak[k], noises[k], spectra, weak_snr)
            means.append(mean)
            variances.append(variance)

        # 4. Back to the channel, as the mean over the grids of bins.
        mean = xp.take_each(xp.concat(means, axis=2), xp.argsort(order))
        grids = self._bins.channels(rearrange(mean, "b bin draw horizon -> b bin (draw horizon)"))
        h_hat, err_var = soundings.channels(xp.mean(grids, axis=1), variances, xp.mean(snr, axis=1))
        overfit = _OVERFIT * (snr.shape[1] / NUM_GRIDS) ** (1 / 3)
        present = presence(spectra.evidence / NUM_GRIDS - overfit, math.prod(z.shape[1:]))
        h_hat = scaled(h_hat, present[:, None, None, None, None])
        # Aligned antennas that did not sound last have an unknown phase against those that did.
        apart = xp.asarray(~np.isin(range(h_hat.shape[3]), self._schedule[-1]))
        doubt = xp.astype(is_aligned[:, None] & apart | may_have_jumped[:, None], xp.float64)
        err_var = err_var + 2 * doubt[:, None, None, :, None] * xp.stop_gradient(abs2(h_hat))
        return in_precision(scale.restore(h_hat), real), xp.astype(scale.restore(err_var), real)

    def _last_spell(self, z: Tensor, noise: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
        """Count a glitch as lost, and also all soundings before the link's last jump.

        The third result marks the links that end in a glitch, which may be a jump after all.
        """
        chains = rearrange(z, "b sounding rx port f -> b sounding (rx f) port")
        spells = self._find_spells(Pilots(chains, noise, weight, active=None))
        last = xp.argmax(spells.weight * (1 + xp.arange(z.shape[1], weight.dtype)), axis=1)
        kept = xp.where(
            xp.equal(spells.number, xp.take_each(spells.number, last)[:, None]), weight, 0
        )
        return scaled(z, kept[..., None, None, None]), kept, kept[:, -1] < weight[:, -1]

    def _bin_snr(self, x: Tensor, noise: Tensor) -> Tensor:
        """Each bin's SNR, ``[batch, bins]``. A sounding weighs the inverse square of its noise."""
        precision = xp.take(1 / noise, self._soundings.time_of_series, axis=1)
        count = xp.sum(xp.square(precision), axis=1)
        energy = (abs2(x) @ xp.square(precision)[..., None])[..., 0]
        excess = (energy - xp.sum(precision, axis=1, keepdims=True)) / count[:, None]
        return self._bins.snr(excess, count)

    def _learn_spectra(self, series: list[Tensor], noises: list[Tensor], snr: Tensor) -> Spectra:
        """The spectra of the strong bins, from each group's `series` and noise."""
        series, noises = held_fixed((tuple(series), tuple(noises)))
        spectra, alias_factors, evidence = self._averaging(series, noises, snr)
        weight = (snr / (1 + snr))[:, None]
        mean_spectrum = weight @ spectra / xp.sum(weight, axis=2, keepdims=True)
        start, entries = (series, snr[..., None] * spectra), len(self._schedule) ** 2
        power = in_parts(lambda part: self._refined(*part, noises), start, entries)
        return held_fixed(Spectra(power, mean_spectrum, alias_factors, evidence))

    def _refined(self, series: list[Tensor], power: Tensor, noises: list[Tensor]) -> Tensor:
        for _ in range(_STEPS):
            groups = zip(self._filters, series, noises, strict=True)
            terms = [wiener.observed_and_expected(x, noise, power) for wiener, x, noise in groups]
            observed, expected = map(sum, zip(*terms, strict=True))
            # MacKay's fixed point is power <- power * observed / expected. That ratio is shrunk
            # towards 1 where the data determine few parameters: MacKay's gamma, summed over the
            # lines that cannot be resolved from this one.
            gamma = (power * expected) @ xp.asarray(self._line_overlap)
            weighted_ratio = gamma * xp.divide_no_nan(observed, expected)
            power = power * (weighted_ratio + _PRIOR_SAMPLES) / (gamma + _PRIOR_SAMPLES)
        return power


def _of_group(
    wiener: Wiener, strong: Tensor, weak: Tensor, noise: Tensor, spectra: Spectra, weak_snr: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean ``[batch, bins, draws, horizons]``, and the mean variance ``[batch, horizons]``."""
    aliases, (draws, n) = spectra.alias_factors, strong.shape[2:]
    entries = max(n, aliases.shape[1])  # of a series, or of its predictions

    def each(part: tuple[Tensor, Tensor]) -> list[Tensor]:
        return wiener.predict_each(part[0], noise, part[1], aliases)

    def shared(part: tuple[Tensor, Tensor]) -> list[Tensor]:
        return wiener.predict_shared(part[0], noise, spectra.mean, part[1], aliases)

    of_strong = in_parts(each, (strong, spectra.of_strong), n * entries)
    of_weak = in_parts(shared, (weak, weak_snr), draws * entries)
    mean, variance = (xp.concat(x, axis=1) for x in zip(of_strong, of_weak, strict=True))
    return mean, xp.mean(xp.relu(variance), axis=1)
