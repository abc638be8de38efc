"""The prior over frequency: a delay profile, its first arrival, and precoding sub-bands.

Delays are in cycles per subcarrier: seconds times the subcarrier spacing, or fractions of a symbol.
The constants were chosen on the random links, and on the thin combs of `benchmark combs`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from ....gp.banks.bank import log_gaussian
from ....gp.banks.spectra import Spectrum
from ....gp.kernels.points import Pairs
from ....numerics import TINY, Tensor, as_complex, xp
from ..reading.layout import Layout

# The grid has three delays in each resolution cell of a predicting window, within these limits on
# their number. With only one, a path between two of them costs up to 4 dB.
_PER_CELL, _NUM_DELAYS = 3, (512, 2048)
_SPAN = (-0.65, 2.35)  # of the grid, in periods of the comb
# Delays in seconds hold for these subcarrier spacings in Hz. Any other was chosen for other delays,
# as under water, and gets the fractions of a symbol that the nearest of these has.
_CELLULAR = 15e3, 120e3
# Exponential profiles: their rms spreads in seconds, and the prior weight of each.
_SCATTERED = np.array([10, 25, 50, 100, 190, 340, 600, 1100]) * 1e-9, 1.0
_WITH_LINE_OF_SIGHT = np.array([100, 400, 1500]) * 1e-9, 0.4
_IN_SUB_BANDS = np.array([40, 150, 500]) * 1e-9, 0.02
_KEPT = 0.1  # of the correlation across sub-bands, so that a refinement can go either way
# Two more profiles reach across the comb's period: their rms spreads in periods, and their weight.
# Without them, only sub-bands could explain a strong and very late echo.
_WIDE = np.array([0.1, 0.25]), 0.1
_LINE_OF_SIGHT = 0.92  # its fraction of the power: a K factor of 11 dB
# Real profiles have heavier tails. This fraction of the power falls off with the fourth power of
# delay, and before the first arrival also by e in `_PRECURSOR` periods. It lets a refinement find
# any echo, and says which of its aliases is the likelier.
_TAIL, _PRECURSOR = 3e-3, 0.04
# This fraction of links arrives at zero, within so many seconds rms. The others are spread over
# `_UNSYNCHRONISED` periods rms, which gives the alias of a third of a period a probability of 1e-5.
_SYNCHRONISED, _UNSYNCHRONISED = (0.7, 40e-9), 0.12
_OVERFLOW = 0.05  # the relative power that starts one, and two, periods late where a comb can tell


class DelayPrior:
    """The bank of delay hypotheses: each shape of profile, starting at each of the `arrivals`.

    `log_prior` is ``[shapes, arrivals]``, and the spectrum's atoms are the `delays`. `hertz` is the
    subcarrier spacing. `limits` are the earliest and latest possible delay, or infinite if unknown.
    """

    def __init__(self, layout: Layout, hertz: float, limits: tuple[float, float]) -> None:
        hertz = float(np.clip(hertz, *_CELLULAR))
        self._period, self._limits, self._bands = 1 / layout.comb.spacing, limits, layout.sub_bands
        self._centre = float(np.clip(0, *limits))
        self.delays = self._grid(layout)
        self.size, self.step = len(self.delays), self.delays[1] - self.delays[0]

        # An arrival further out is an alias of one that is nearer.
        known = np.isfinite(limits[0])
        latest = np.inf if known else -_SPAN[0] * self._period
        self.num_arrivals = int(np.sum(self.delays - self._centre <= latest))
        self.arrivals = self.delays[: self.num_arrivals]
        log_arrival = self._log_arrival_prior(hertz)
        # Streams with cyclic shifts are moved to this arrival, behind which a profile has room.
        self.reference = int(np.argmax(self._log_possible(self.arrivals) if known else log_arrival))

        spread, direct, band, weight = np.array(self._list_shapes(hertz)).T[..., None]
        weight = weight[:, 0] / weight.sum()
        self.log_prior = np.log(weight)[:, None] + log_arrival
        self._profiles = self._profiles_of(hertz * spread, direct, layout.shuffled)
        self._band_powers = (1 - _KEPT) * np.eye(len(self._bands) + 1)[band[:, 0].astype(int)]
        self._band_powers[:, 0] += _KEPT

        # The prior mean of the spectrum is the mean profile convolved with the arrival's prior.
        aperture, arrival = layout.aperture, np.fft.fft(np.exp(log_arrival), self.size)
        mean = np.fft.ifft(arrival * np.fft.fft(weight @ self._profiles)).real
        self.spectra = {"delay": Spectrum(("subcarrier",), self._tones, mean, aperture)}
        if self._bands:
            prior = weight @ self._band_powers
            self.spectra["sub_bands"] = Spectrum(self._bands, self._same_band, prior, aperture)

    def _log_arrival_prior(self, hertz: float) -> np.ndarray:
        """A mixture of two Gaussians over the `arrivals`: synchronised links, and all others."""
        distance = self.arrivals - self._centre
        if np.isfinite(self._limits[0]):
            wide = min(np.ptp(self._limits), self._period) / 2
        else:
            wide = _UNSYNCHRONISED * self._period
            # Near half a period, early and late are equally likely. Beyond, the nearer alias is
            # soon far likelier, or every large offset would be hedged.
            edges = self._period * np.array([[0, 0.46, 0.54, 0.6], [0, 0.5, 0.5, 0.8]])
            distance = np.interp(np.abs(distance), *edges)
        fraction, seconds = _SYNCHRONISED
        narrow, possible = max(seconds * hertz, self.step / 2), self._log_possible(self.arrivals)
        synchronised = np.log(fraction) + log_gaussian(distance, narrow, possible)
        others = np.log(1 - fraction) + log_gaussian(distance, wide, possible)
        return np.logaddexp(synchronised, others)

    def _list_shapes(self, hertz: float) -> list[tuple]:
        """Each profile's rms spread in seconds, line of sight, sub-bands and prior weight.

        `direct` is the fraction of its power in a line of sight. `band` is 0 without sub-bands, or
        else which of the layout's sizes, from 1.
        """

        def family(spreads: Any, weight: float, direct: float = 0.0, band: int = 0) -> list[tuple]:
            return [(spread, direct, band, weight) for spread in spreads]

        shapes = family(*_SCATTERED) + family(*_WITH_LINE_OF_SIGHT, direct=_LINE_OF_SIGHT)
        shapes += family(_WIDE[0] * self._period / hertz, weight=_WIDE[1])
        for k in range(len(self._bands)):
            shapes += family(*_IN_SUB_BANDS, band=k + 1)
        return shapes

    def _grid(self, layout: Layout) -> np.ndarray:
        """The delays of the atoms. They span at most a symbol, beyond which they would repeat."""
        span = min(np.ptp(_SPAN) * self._period, 1.0)
        first = self._centre + max(_SPAN[0] * self._period, -0.5)
        if np.isfinite(self._limits[0]):
            span = min(max(span, 1.2 * np.ptp(self._limits)), 1.0)
            first = (sum(self._limits) - span) / 2
        widest = max(kind.observed.extent("subcarrier") for kind in layout.predicting)
        beyond = np.ptp(layout.subcarriers) - np.ptp(layout.comb.subcarrier)  # the pilots' band
        widest = max(widest, _PER_CELL * beyond)
        size = next_fast_len(int(np.clip(_PER_CELL * widest * span, *_NUM_DELAYS)), real=True)
        # A period is a whole number of steps, so that aliases have the very same likelihood.
        step = self._period / max(np.floor(size * self._period / span), 1)
        return step * (np.round(first / step) + np.arange(size))

    @property
    def _excess(self) -> np.ndarray:
        """Delays after the first arrival, in the order of an FFT. The last sixth come before it."""
        early = self.size // 6
        return self.step * np.roll(np.arange(self.size) - early, -early)

    def _profiles_of(self, spread: np.ndarray, direct: np.ndarray, overflow: bool) -> np.ndarray:
        """The power ``[shapes, delays]`` at each `_excess` delay."""
        excess = self._excess
        # The exponential profile is integrated over the cell of each delay.
        start, end = (np.maximum(excess + x * self.step, 0) / spread for x in (-0.5, 0.5))
        power = (1 - direct) * (np.exp(-start) - np.exp(-end)) + direct * (excess == 0)
        tail = (1 + (excess / np.maximum(1.5 * spread, _PRECURSOR * self._period)) ** 2) ** -2
        tail = tail * np.exp(np.minimum(excess, 0) / (_PRECURSOR * self._period))
        power = power + _TAIL * tail / tail.sum(axis=1, keepdims=True)
        if overflow:
            steps = round(self._period / self.step)
            power = power + _OVERFLOW * (np.roll(power, steps, 1) + np.roll(power, 2 * steps, 1))
        return power / power.sum(axis=1, keepdims=True)

    def _log_possible(self, delays: np.ndarray) -> np.ndarray:
        """A log prior that is 0 within the limits, and rules out all other `delays`."""
        earliest, latest = self._limits
        return -1e3 * ((delays < earliest - self.step) | (delays > latest + self.step))

    def log_cyclic_shift(self, delays: np.ndarray) -> np.ndarray:
        """The log prior of a shifted arrival: flat over about a period, and more often early."""
        return self._log_possible(delays) - (2 * (delays - self._centre) / self._period + 0.3) ** 4

    def _tones(self, pairs: Pairs) -> np.ndarray:
        return np.exp(-2j * np.pi * pairs.lag["subcarrier"][:, None] * self.delays)

    def _same_band(self, pairs: Pairs) -> np.ndarray:
        """1 for the whole band, and for each size of sub-band whether a pair lies in one."""
        same = [pairs.lag[axis] == 0 for axis in self._bands]
        return np.stack([np.ones(len(pairs)), *same], axis=1) + 0j

    def shapes(self, pairs: Pairs) -> np.ndarray:
        """Each shape's kernel at the lags of `pairs`, ``[L, shapes]``, for an arrival at zero."""
        lags, index = np.unique(pairs.lag["subcarrier"], return_inverse=True)
        smooth = np.exp(-2j * np.pi * np.outer(lags, self._excess)) @ self._profiles.T
        return smooth[index] * (self._same_band(pairs) @ self._band_powers.T)

    def _within_limits(self, power: Tensor) -> Tensor:
        """Power outside the limits moves to its nearest alias within them, if it has one."""
        periods = round(self._period / self.step) * np.array([0, -1, 1, -2, 2])
        aliases = np.clip(np.arange(self.size)[:, None] + periods, 0, self.size - 1)
        possible = self._log_possible(self.delays[:, None] + self.step * periods) == 0
        target = aliases[range(self.size), possible.argmax(axis=1)]
        kept = xp.asarray(possible.any(axis=1, keepdims=True) + TINY)
        return xp.segment_sum(power * kept, target, self.size)

    def split_among_aliases(self, power: Tensor, like: Tensor) -> Tensor:
        """Sum the spectrum `power` over each set of aliases, and split it as `like` is split."""
        steps, like = round(self._period / self.step), like + TINY
        alias = np.arange(self.size) % steps
        folded, total = (xp.take(xp.segment_sum(x, alias, steps), alias) for x in (power, like))
        return folded * like / total

    def mean(self, probability: Tensor) -> dict[str, Tensor]:
        """The posterior mean of the spectra, from the ``probability [batch, shapes, arrivals]``.

        The delay spectrum is taken as the mean profile convolved with the arrival's posterior.
        """
        shape, arrival = xp.sum(probability, axis=2), xp.sum(probability, axis=1)
        arrival = xp.pad(arrival, [[0, 0], [0, self.size - self.num_arrivals]])
        profile = shape @ xp.asarray(self._profiles)
        # For real sequences, conj(ifft) is the FFT up to a scale, which the normalisation removes.
        product = xp.ifft(as_complex(arrival)) * xp.ifft(as_complex(profile))
        power = xp.matrix_transpose(xp.relu(xp.real(xp.ifft(xp.conj(product)))))
        if np.isfinite(self._limits[0]):
            power = self._within_limits(power)
            anywhere = xp.asarray(np.exp(self._log_possible(self.delays))[:, None])
            power = power + _TAIL * xp.sum(power, axis=0) * anywhere / xp.sum(anywhere)
        bands = xp.matrix_transpose(shape @ xp.asarray(self._band_powers))
        found = {"delay": power / xp.sum(power, axis=0), "sub_bands": bands}
        return {name: found[name] for name in self.spectra}
