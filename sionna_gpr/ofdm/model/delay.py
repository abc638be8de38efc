"""The prior over frequency: a delay profile, its first arrival, and precoding sub-bands.

Delays are in cycles per subcarrier: seconds times the subcarrier spacing. The constants were chosen
on the sweep with seed 0, and on the thin combs of `benchmark combs`.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import next_fast_len

from ...gp.banks.bank import log_gaussian
from ...gp.banks.spectra import Spectrum
from ...gp.kernels.points import Pairs
from ...numerics import Tensor, xp
from ...numerics.linalg import as_complex
from ..reading.layout import Layout

# The grid has three delays in each resolution cell of a predicting window, within these limits on
# their number. With only one, a path between two of them costs up to 4 dB.
_PER_CELL, _NUM_DELAYS = 3, (512, 2048)
_SPAN = (-0.65, 2.35)  # of the grid, in periods of the comb
# Exponential profiles: their rms spreads in seconds, and the prior weight of each.
_SCATTERED = np.array([10, 25, 50, 100, 190, 340, 600, 1100]) * 1e-9, 1.0
_WITH_LINE_OF_SIGHT = np.array([100, 400, 1500]) * 1e-9, 0.4
_IN_SUB_BANDS = np.array([40, 150, 500]) * 1e-9, 0.02
# One more profile fills the comb's period, whatever that is in seconds: its rms spread in periods,
# and its weight. Without it, only sub-bands could explain a strong and very late echo.
_WIDE = 0.25, 0.1
_LINE_OF_SIGHT = 0.92  # its share of the power: a K factor of 11 dB
# Real profiles have heavier tails. This share of the power falls off with the fourth power of
# delay, and before the first arrival also by e in `_PRECURSOR` periods. It lets a refinement find
# any echo, and says which of its aliases is the likelier.
_TAIL, _PRECURSOR = 3e-3, 0.04
# This share of links arrives at zero, within so many seconds rms. The others are spread over
# `_UNSYNCHRONISED` periods rms, which leaves the alias of a third of a period a chance of 1e-5.
_SYNCHRONISED, _UNSYNCHRONISED = (0.7, 40e-9), 0.12
_OVERFLOW = 0.05  # the share that starts one, and two, periods late where a comb can tell


class DelayPrior:
    """`limits` are the earliest and latest possible delay, and infinite if they are not known."""

    def __init__(self, layout: Layout, hertz: float, limits: tuple[float, float]) -> None:
        self._period, self._limits, self._bands = 1 / layout.comb.spacing, limits, layout.sub_bands
        self._centre = float(np.clip(0, *limits))
        self.delays = self._grid(layout)
        self.size, self.step = len(self.delays), self.delays[1] - self.delays[0]

        # An arrival further out is an alias of one that is nearer.
        known, away = np.isfinite(limits[0]), self.delays - self._centre
        self.num_arrivals = int(np.sum(away <= (np.inf if known else -_SPAN[0] * self._period)))
        self.arrivals, away = self.delays[: self.num_arrivals], away[: self.num_arrivals]
        anywhere = (
            min(np.ptp(limits), self._period) / 2 if known else _UNSYNCHRONISED * self._period
        )
        (share, seconds), possible = _SYNCHRONISED, self._log_possible(self.arrivals)
        if not known:  # near half a period, early and late are equally likely
            edges = self._period * np.array([[0, 0.46, 0.54, 1], [0, 0.5, 0.5, 1]])
            away = np.interp(np.abs(away), *edges)
        log_arrival = np.logaddexp(
            np.log(share) + log_gaussian(away, max(seconds * hertz, self.step / 2), possible),
            np.log(1 - share) + log_gaussian(away, anywhere, possible),
        )
        # Streams with cyclic shifts are moved to this arrival, behind which a profile has room.
        self.reference = int(np.argmax(possible if known else log_arrival))

        # Each row is a shape: its spread, line of sight, kind of sub-band (0: none) and weight.
        families = [(_SCATTERED, 0.0, 0), (_WITH_LINE_OF_SIGHT, _LINE_OF_SIGHT, 0)]
        families += [((np.array([_WIDE[0] * self._period / hertz]), _WIDE[1]), 0.0, 0)]
        families += [(_IN_SUB_BANDS, 0, k + 1) for k in range(len(self._bands))]
        rows = [(s, *kind, weight) for (spreads, weight), *kind in families for s in spreads]
        spread, direct, band, weight = np.array(rows).T[..., None]
        weight = weight[:, 0] / weight.sum()
        self.log_prior = np.log(weight)[:, None] + log_arrival
        self._profiles = self._profiles_of(hertz * spread, direct, layout.comb.is_shuffled())
        # Sub-bands keep a tenth of their correlation, so that a refinement can go either way.
        self._band_shares = 0.9 * np.eye(len(self._bands) + 1)[band[:, 0].astype(int)]
        self._band_shares[:, 0] += 0.1

        aperture, arrival = layout.aperture, np.fft.fft(np.exp(log_arrival), self.size)
        mean = np.fft.ifft(arrival * np.fft.fft(weight @ self._profiles)).real
        self.spectra = {"delay": Spectrum(("subcarrier",), self._tones, mean, aperture)}
        if self._bands:
            prior = weight @ self._band_shares
            self.spectra["sub_bands"] = Spectrum(self._bands, self._same_band, prior, aperture)

    def _grid(self, layout: Layout) -> np.ndarray:
        """Delays a whole symbol apart are alike on every subcarrier, so it spans at most that."""
        span = min(np.ptp(_SPAN) * self._period, 1.0)
        first = self._centre + max(_SPAN[0] * self._period, -0.5)
        if np.isfinite(self._limits[0]):
            span = min(max(span, 1.2 * np.ptp(self._limits)), 1.0)
            first = (sum(self._limits) - span) / 2
        widest = max(kind.observed.extent("subcarrier") for kind in layout.predicting)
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
        earliest, latest = self._limits
        return -1e3 * ((delays < earliest - self.step) | (delays > latest + self.step))

    def log_cyclic_shift(self, delays: np.ndarray) -> np.ndarray:
        """The prior of one stream's own arrival: flat over about a period, and more often early."""
        return self._log_possible(delays) - (2 * (delays - self._centre) / self._period + 0.3) ** 4

    def _tones(self, pairs: Pairs) -> np.ndarray:
        return np.exp(-2j * np.pi * pairs.lag["subcarrier"][:, None] * self.delays)

    def _same_band(self, pairs: Pairs) -> np.ndarray:
        """1 for the whole band, and for each size of sub-band whether a pair lies in one."""
        same = [pairs.lag[axis] == 0 for axis in self._bands]
        return np.stack([np.ones(len(pairs)), *same], axis=1) + 0j

    def shapes(self, pairs: Pairs) -> np.ndarray:
        """``[L, shapes]``, for a first arrival at zero."""
        lags, index = np.unique(pairs.lag["subcarrier"], return_inverse=True)
        smooth = np.exp(-2j * np.pi * np.outer(lags, self._excess)) @ self._profiles.T
        return smooth[index] * (self._same_band(pairs) @ self._band_shares.T)

    def _within_limits(self, power: Tensor) -> Tensor:
        """Power outside the limits moves to its nearest alias within them, if it has one."""
        periods = round(self._period / self.step) * np.array([0, -1, 1, -2, 2])
        aliases = np.clip(np.arange(self.size)[:, None] + periods, 0, self.size - 1)
        possible = self._log_possible(self.delays[:, None] + self.step * periods) == 0
        target = aliases[range(self.size), possible.argmax(axis=1)]
        kept = xp.asarray(possible.any(axis=1, keepdims=True) + 1e-12)
        return xp.segment_sum(power * kept, target, self.size)

    def unfolded(self, power: Tensor, like: Tensor) -> Tensor:
        """The delay spectrum `power`, shared among each delay's aliases as the one `like` is."""
        steps, like = round(self._period / self.step), like + 1e-14
        alias = np.arange(self.size) % steps
        folded, total = (xp.take(xp.segment_sum(x, alias, steps), alias) for x in (power, like))
        return folded * like / total

    def mean(self, probability: Tensor) -> dict[str, Tensor]:
        """The mean profile convolved with the arrivals, from ``[lanes, shapes, arrivals]``."""
        shape, arrival = xp.sum(probability, axis=2), xp.sum(probability, axis=1)
        arrival = xp.pad(arrival, [[0, 0], [0, self.size - self.num_arrivals]])
        profile = shape @ xp.asarray(self._profiles)
        product = xp.ifft(as_complex(arrival)) * xp.ifft(as_complex(profile))
        power = xp.matrix_transpose(xp.relu(xp.real(xp.ifft(xp.conj(product)))))
        if np.isfinite(self._limits[0]):
            power = self._within_limits(power)
        bands = xp.matrix_transpose(shape @ xp.asarray(self._band_shares))
        found = {"delay": power / xp.sum(power, axis=0), "sub_bands": bands}
        return {name: found[name] for name in self.spectra}
