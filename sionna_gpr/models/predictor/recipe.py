"""From soundings to the channel at each horizon."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Geometry
from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, in_precision
from ...numerics.scaling import Scale
from .bin_spectra import Averaging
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
_LEAST_NOISE = 1e-7  # times the channel's power; nominal
_LOST = 1e12  # the factor on the noise of a lost sounding, which is all zeros; nominal
_CHUNK_ENTRIES = 300_000  # of all grids' soundings; it bounds memory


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
        self._soundings = soundings = Soundings(rx, tx, schedule)
        self._bins, lines = Bins(soundings.lattice, num_subcarriers), Lines(len(schedule))
        self._averaging = Averaging(soundings.times, lines, horizons)
        self._filters = [Wiener(t + 1.0 - len(schedule), horizons, lines) for t in soundings.times]
        count = math.prod(self._bins.shape)
        self._num_strong = min(max(round(_STRONG * count), _LEAST_STRONG), count - 1)
        tones = lines.kernels(np.arange(len(schedule))) / len(schedule) ** 0.5
        # [lines, lines]: near 1 for two lines that the soundings cannot resolve.
        self._line_overlap = np.abs(tones.conj().T @ tones) ** 2

    def __call__(self, z: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Predict `h_hat` and `err_var`, ``[batch, horizons, rx_ant, tx_ant, subcarriers]``.

        `z` is ``[batch, soundings, rx_ant, num_active, subcarriers]``, and its `noise`
        ``[batch, soundings]``.
        """
        chunk = max(_CHUNK_ENTRIES // (NUM_GRIDS * math.prod(z.shape[1:])), 1)
        return xp.map_chunks(self._predict, [z, noise], (z.dtype, noise.dtype), chunk)

    def _predict(self, z: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        real, soundings = noise.dtype, self._soundings
        z, noise = in_precision(z, xp.float64), xp.astype(noise, xp.float64)
        noise = noise + _LEAST_NOISE * Scale.of(z, noise).power[:, None] + 1e-100
        received = xp.any(xp.not_equal(z, 0), axis=[2, 3, 4])
        noise = noise * xp.where(received, 1 + 0 * noise, _LOST)
        # From here on, the least noise of any sounding is the unit of power.
        scale = Scale(xp.stop_gradient(xp.min(noise, axis=1)))
        x, noise = self._bins.of(soundings.series(scale.shrink(z))), scale.shrink(noise)

        snr = self._bin_snr(xp.stop_gradient(x), xp.stop_gradient(noise))
        mean, variances = self._predict_bins(x, noise, snr)

        grids = self._bins.channels(xp.reshape(mean, [-1, snr.shape[1], math.prod(mean.shape[2:])]))
        h_hat, err_var = soundings.channels(xp.mean(grids, axis=1), variances, xp.mean(snr, axis=1))
        return in_precision(scale.restore(h_hat), real), xp.astype(scale.restore(err_var), real)

    def _bin_snr(self, x: Tensor, noise: Tensor) -> Tensor:
        """Each bin's SNR, ``[batch, bins]``. A sounding weighs the inverse square of its noise."""
        precision = xp.take(1 / noise, self._soundings.time_of_series, axis=1)
        count = xp.sum(xp.square(precision), axis=1)
        energy = (abs2(x) @ xp.square(precision)[..., None])[..., 0]
        excess = (energy - xp.sum(precision, axis=1, keepdims=True)) / count[:, None]
        return self._bins.snr(excess, count)

    def _predict_bins(self, x: Tensor, noise: Tensor, snr: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Filter each strong bin with a spectrum learned for it, and the weak with their mean.

        Returns the mean ``[batch, bins, draws, horizons]``, and each group's variance
        ``[batch, horizons]``, averaged over the bins.
        """
        soundings, order = self._soundings, xp.argsort(snr, descending=True)
        strong, weak = xp.split(xp.take_each(x, order), [self._num_strong, -1], axis=1)
        strong_snr, weak_snr = xp.split(xp.take_each(snr, order), [self._num_strong, -1], axis=1)
        strong, weak = soundings.by_group(strong), soundings.by_group(weak)
        noises = [xp.take(noise, times, axis=1) for times in soundings.times]
        power, mean_spectrum, alias_factors = self._learn_spectra(strong, noises, strong_snr)

        means, variances = [], []
        for k, wiener in enumerate(self._filters):
            strong_mean, strong_variance = wiener.predict_each(
                strong[k], noises[k], power=power, alias_factors=alias_factors
            )
            weak_mean, weak_variance = wiener.predict_shared(
                weak[k],
                noises[k],
                spectrum=mean_spectrum,
                snr=weak_snr,
                alias_factors=alias_factors,
            )
            means.append(xp.concat([strong_mean, weak_mean], axis=1))
            variance = xp.relu(xp.concat([strong_variance, weak_variance], axis=1))
            variances.append(xp.mean(variance, axis=1))
        return xp.take_each(xp.concat(means, axis=2), xp.argsort(order)), variances

    def _learn_spectra(self, series: list[Tensor], noises: list[Tensor], snr: Tensor) -> tuple:
        """The powers of the strong bins' lines, their mean spectrum, and the alias factors."""
        series, noises = xp.map_nest(xp.stop_gradient, (tuple(series), tuple(noises)))
        spectra, alias_factors = self._averaging(series, noises, snr)
        weight = (snr / (1 + snr))[:, None]
        mean_spectrum = weight @ spectra / xp.sum(weight, axis=2, keepdims=True)
        power = snr[..., None] * spectra
        for _ in range(_STEPS):
            groups = zip(self._filters, series, noises, strict=True)
            terms = [wiener.observed_and_expected(x, noise, power) for wiener, x, noise in groups]
            observed, expected = map(sum, zip(*terms, strict=True))
            # MacKay's fixed point is power <- power * observed / expected. That ratio is shrunk
            # towards 1 where the data determine few parameters: MacKay's gamma, summed over the
            # lines that cannot be resolved from this one.
            gamma = (power * expected) @ xp.asarray(self._line_overlap)
            weighted_ratio = gamma * observed / (expected + 1e-300)
            power = power * (weighted_ratio + _PRIOR_SAMPLES) / (gamma + _PRIOR_SAMPLES)
        return xp.map_nest(xp.stop_gradient, (power, mean_spectrum, alias_factors))
