"""From soundings to the channel at each horizon."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Geometry
from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, in_precision
from ..numerics.scaling import Scale
from .bin_spectra import Averaging
from .bins import NUM_GRIDS, Bins
from .lines import Lines
from .soundings import Soundings
from .wiener import Wiener

# This share of the bins gets spectra of their own, and the others the mean of those. A third would
# gain 0.4 dB at 20 dB SNR, for four times the time.
_STRONG, _LEAST_STRONG = 1 / 12, 256
# Of MacKay's fixed point, as in the OFDM layer. Chosen on CDL and UMa at 10 and 30 km/h, where they
# gain 0.3 dB at 0 dB SNR and 2 dB at 20. More steps overfit at the former.
_STEPS, _PRIOR_SAMPLES = 2, 0.4
_LEAST_NOISE, _LOST = 1e-7, 1e12  # times the channel's power, and times the noise; nominal
_CHUNK_ENTRIES = 300_000  # of all grids' soundings; it bounds memory


class Forecast:
    """`horizons` are in periods after the last sounding."""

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
        self._cell = np.abs(tones.conj().T @ tones) ** 2  # how far the soundings confuse two lines

    def __call__(self, z: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """From ``z [B, soundings, rx, num_active, subcarriers]`` and ``noise [B, soundings]``."""
        chunk = max(_CHUNK_ENTRIES // (NUM_GRIDS * math.prod(z.shape[1:])), 1)
        return xp.map_chunks(self._predict, [z, noise], (z.dtype, noise.dtype), chunk)

    def _predict(self, z: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        real, soundings = noise.dtype, self._soundings
        z, noise = in_precision(z, xp.float64), xp.astype(noise, xp.float64)
        # From here on, the least noise is the unit of power. A sounding of zeros was lost.
        noise = noise + _LEAST_NOISE * Scale.of(z, noise).power[:, None] + 1e-100
        noise = noise * xp.where(xp.any(xp.not_equal(z, 0), axis=[2, 3, 4]), 1 + 0 * noise, _LOST)
        scale = Scale(xp.stop_gradient(xp.min(noise, axis=1)))
        x, noise = self._bins.of(soundings.series(scale.shrink(z))), scale.shrink(noise)

        snr = self._powers(xp.stop_gradient(x), xp.stop_gradient(noise))
        order = xp.argsort(snr, descending=True)
        strong, weak = xp.split(xp.take_each(x, order), [self._num_strong, -1], axis=1)
        strong_snr, weak_snr = xp.split(xp.take_each(snr, order), [self._num_strong, -1], axis=1)
        strong, weak = soundings.by_group(strong), soundings.by_group(weak)
        noises = [xp.take(noise, times, axis=1) for times in soundings.times]
        power, usual, aliases = self._spectra(strong, noises, strong_snr)

        means, variances = [], []
        for wiener, *group in zip(self._filters, strong, weak, noises, strict=True):
            each = wiener.each(group[0], group[2], power, aliases)
            shared = wiener.shared(group[1], group[2], usual, weak_snr, aliases)
            means.append(xp.concat([each[0], shared[0]], axis=1))
            variances.append(xp.mean(xp.relu(xp.concat([each[1], shared[1]], axis=1)), axis=1))
        mean = xp.take_each(xp.concat(means, axis=2), xp.argsort(order))
        grids = self._bins.channels(xp.reshape(mean, [-1, snr.shape[1], math.prod(mean.shape[2:])]))
        h_hat, err_var = soundings.channels(xp.mean(grids, axis=1), variances, xp.mean(snr, axis=1))
        return in_precision(scale.restore(h_hat), real), xp.astype(scale.restore(err_var), real)

    def _powers(self, x: Tensor, noise: Tensor) -> Tensor:
        """Of each bin. A sounding counts with the inverse square of its noise."""
        precision = xp.take(1 / noise, self._soundings.time_of_series, axis=1)
        count = xp.sum(xp.square(precision), axis=1)
        energy = (abs2(x) @ xp.square(precision)[..., None])[..., 0]
        excess = (energy - xp.sum(precision, axis=1, keepdims=True)) / count[:, None]
        return self._bins.powers(excess, count)

    def _spectra(self, series: list[Tensor], noises: list[Tensor], snr: Tensor) -> tuple:
        """The powers of the strong bins' lines, their mean spectrum, and `Averaged.aliases`."""
        series, noises = xp.map_nest(xp.stop_gradient, (tuple(series), tuple(noises)))
        spectra, aliases = self._averaging(series, noises, snr)
        weight = (snr / (1 + snr))[:, None]
        usual = weight @ spectra / xp.sum(weight, axis=2, keepdims=True)
        power = snr[..., None] * spectra
        for _ in range(_STEPS):
            groups = zip(self._filters, series, noises, strict=True)
            terms = [wiener.seen_and_expected(x, noise, power) for wiener, x, noise in groups]
            q, d = map(sum, zip(*terms, strict=True))
            gamma = (power * d) @ xp.asarray(self._cell)
            power = power * (gamma * q / (d + 1e-300) + _PRIOR_SAMPLES) / (gamma + _PRIOR_SAMPLES)
        return xp.map_nest(xp.stop_gradient, (power, usual, aliases))
