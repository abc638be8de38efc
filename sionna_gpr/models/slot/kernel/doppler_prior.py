"""The prior on the Doppler bank for the pilots of an OFDM slot.

Lags count symbols, so frequencies are in cycles per symbol. The constants were chosen on the random
links, and on still links with adjacent pilot symbols. Those that were varied by a factor of 2 moved
the random links' mean at low SNR by under 0.05 dB.
"""

from __future__ import annotations

import numpy as np

from ....gp.banks.bank import log_gaussian
from ....gp.banks.doppler import DopplerBank
from ....gp.banks.spectra import Spectrum
from ....gp.kernels.points import Pairs, Points
from ....numerics import Tensor, xp

_NUM_SPREADS, _NUM_SHIFTS = 21, 97
_AT_REST = 0.25  # the probability that is set aside for a spread of zero
# Pilots are laid out for the motion that they must follow. If they span the whole slot, spreads of
# this many times the typical one are common; if they lie side by side, only the typical one is.
_REACH = 12.0
_SHIFT_PER_SPREAD = 0.4  # scatterers on one side shift the spectrum
_OSCILLATOR = 0.02  # the probability of a frequency offset, or of jitter between adjacent symbols
_OFFSET = 0.02  # its rms: 600 Hz at a subcarrier spacing of 30 kHz
# The probability of any other phase noise. Two distant symbols cannot tell it from Doppler, so more
# would blur every slow link; tracking pilots outweigh it at once.
_RARE = 1e-5
_PHASE_NOISE = np.radians([0.5, 1.1, 2.4, 5.5])  # rms, as a jitter or as each step of a walk


def on_symbols(symbols: np.ndarray) -> Points:
    """The points in time at which a Doppler kernel is evaluated."""
    return Points({"symbol": symbols}, np.zeros(len(symbols), int))


class DopplerPrior:
    """The Doppler bank for pilots on the symbols `times`, with ``log_prior [shapes, shifts]``.

    `typical` is a typical rms spread. `limits` bound the shift, and are infinite if it is unknown.
    Each hypothesis is one atom of `spectrum`. A `coarse` bank has every fourth shape.
    """

    def __init__(
        self,
        times: np.ndarray,
        num_symbols: int,
        typical: float,
        limits: tuple[float, float],
        coarse: bool = False,
    ) -> None:
        gap = float(np.diff(times).min(initial=num_symbols))
        scale = typical * (1 + _REACH * (np.ptp(times) / num_symbols) ** 2)
        fastest = min(max(3 * scale, 0.5 / num_symbols), 0.5 / gap)
        step = 4 if coarse else 1
        spreads = fastest * np.linspace(0, 1, _NUM_SPREADS)[::step] ** 3  # dense at walking speeds
        phase_noise = _PHASE_NOISE[step - 1 :: step]
        # The prior on the spread is half a Gaussian of that scale, and a mass at zero.
        moving = np.exp(-((spreads / scale) ** 2) / 2) + _RARE
        mass = (1 - _AT_REST) * moving / moving.sum() + _AT_REST * (spreads == 0)

        # Each row is a shape: its spread, walk, jitter and probability.
        rows = [(spread, 0, 0, p) for spread, p in zip(spreads, mass, strict=True)]
        rows += [(0, x, 0, _RARE) for x in phase_noise]
        rows += [(0, 0, x, _OSCILLATOR if gap == 1 else _RARE) for x in phase_noise]
        spread, walk, jitter, mass = np.array(rows).T

        centre, self.shifts, cells = _shift_grid(gap, limits)
        self._bank = DopplerBank(spread=spread, walk=walk, jitter=jitter, shifts=self.shifts)
        # The prior on the shift mixes two Gaussians: for motion, and for an oscillator's offset.
        distance, log_cell = self.shifts - centre, np.log(cells)
        motion_rms = _SHIFT_PER_SPREAD * spread[:, None] + cells.min() / 4
        from_motion = log_gaussian(distance, motion_rms, log_cell)
        # Within a given range, any offset is as likely as another.
        offset_rms = np.ptp(limits) if np.isfinite(limits[0]) else _OFFSET
        from_offset = log_gaussian(distance, offset_rms, log_cell)
        p_offset = _OSCILLATOR if centre == 0 else 1 - _RARE
        log_shift = np.logaddexp(np.log1p(-p_offset) + from_motion, np.log(p_offset) + from_offset)
        self.log_prior = np.log(mass / mass.sum())[:, None] + log_shift
        prior = np.exp(self.log_prior).ravel()
        self.spectrum = Spectrum(("symbol",), self._atoms, prior=prior, aperture=on_symbols(times))

    def shapes(self, pairs: Pairs) -> np.ndarray:
        """The kernel of each shape at the lags of `pairs`, without a shift: ``[L, shapes]``."""
        return self._bank.shapes(pairs.lag["symbol"])

    def mean_gram(self, probability: Tensor, size: int) -> Tensor:
        """The mean kernel among `size` symbols, under a ``probability [batch, shapes, shifts]``."""
        table = self._bank.mean_kernel(probability, np.arange(1 - size, size))
        return xp.take(table, np.arange(size)[:, None] - np.arange(size) + size - 1, axis=1)

    def _atoms(self, pairs: Pairs) -> np.ndarray:
        tones = self._bank.tones(pairs.lag["symbol"])
        return (self.shapes(pairs)[..., None] * tones[:, None]).reshape(len(pairs), -1)


def _shift_grid(gap: float, limits: tuple[float, float]) -> tuple[float, np.ndarray, np.ndarray]:
    """The likeliest shift, all that are tried, and the size of each one's cell.

    Pilots `gap` symbols apart fix a shift only up to ``1 / gap``. The grid repeats with that
    period, so that all aliases within the limits have the same likelihood.
    """
    # Beyond a tenth of a cycle per symbol, subcarriers are no longer orthogonal.
    low, high = limits if np.isfinite(limits[0]) else np.array([-1, 1]) * min(0.5 / gap, 0.1)
    centre = 0.0 if low <= 0 <= high else (low + high) / 2
    reach = min(0.5 / gap, max(high - centre, centre - low))
    grid = (2 * np.arange(_NUM_SHIFTS) + 1 - _NUM_SHIFTS) / _NUM_SHIFTS
    grid = reach * (np.sinh(5 * grid) / np.sinh(5) if centre == 0 else grid)  # dense near rest
    periods = np.arange(np.round((low - centre) * gap), np.round((high - centre) * gap) + 1)
    shifts = np.ravel(centre + grid + periods[:, None] / gap)
    inside = (low <= shifts) & (shifts <= high)
    return centre, shifts[inside], np.tile(np.gradient(grid), len(periods))[inside]
