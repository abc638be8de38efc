"""The posterior over an OFDM slot's channel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.signal import get_window

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, in_precision
from ..ofdm.reading.grid import PilotGrid
from .inputs import Blocks

_OVERSAMPLING = 4  # of a delay profile


class DelayProfile(NamedTuple):
    delay: np.ndarray  # [num_delays], seconds
    power: Tensor  # [batch_size, num_rx, num_tx, num_delays]


class OFDMPosterior:
    """What `OFDMGPRChannelEstimator` believes about a slot. Get one from its ``posterior(y, no)``.

    Attributes
    ----------
    mean, variance
        The layer's `h_hat` and `err_var`.
    noise_covariance : [batch_size, num_rx, num_rx_ant, num_rx_ant]
        Of noise and interference on a resource element. It is learned, so it passes no gradient.
    snr : [batch_size, num_rx, num_tx]
        Linear: a transmitter's power at an antenna, with unit power in each stream, over theirs.
    mean_delay, delay_spread : [batch_size, num_rx, num_tx], seconds
    doppler_shift, doppler_spread : [batch_size, num_rx, num_tx], Hz
        Spreads are rms. All four are moments of this slot's `mean`, so they vary with its fading,
        and miss what noise hides. With one pilot symbol, Doppler is the layer's prior.
    """

    def __init__(
        self, blocks: Blocks, results: tuple[Tensor, ...], grid: PilotGrid, doppler_spread: float
    ) -> None:
        self.mean, self.variance, self.noise_covariance = map(blocks.restore, results)
        self._blocks, self._grid = blocks, grid
        self._h, variance, covariance = (in_precision(x, xp.float64) for x in results)
        power = xp.sum(xp.mean(abs2(self._h) + variance, axis=[1, 4, 5]), axis=2)
        noise = xp.mean(xp.real(xp.diagonal(covariance)), 1, keepdims=True)
        self.snr = self._restore(xp.divide_no_nan(power, noise))

        # A precoder may change between resource blocks, so no pair straddles two of them.
        adjacent = np.flatnonzero(np.diff(grid.subcarriers) == 1)
        turn, spread = _moments(self._h, adjacent[adjacent % 12 != 11], axis=5)
        self.mean_delay = self._restore(-turn / grid.spacing)
        self.delay_spread = self._restore(spread / grid.spacing)

        symbols = np.flatnonzero(grid.by_stream.any(axis=(0, 2)))
        turn, spread = _moments(self._h, np.arange(symbols[0], symbols[-1]), axis=4)
        unseen = float(len(symbols) == 1)
        self.doppler_shift = self._restore(turn / grid.symbol_duration)
        self.doppler_spread = self._restore(spread / grid.symbol_duration + unseen * doppler_spread)

    def _restore(self, x: Tensor) -> Tensor:
        return self._blocks.restore(xp.astype(x, self.variance.dtype))

    @xp.entry_point
    def delay_profile(self) -> DelayProfile:
        """The power of `mean` over delay, up to half a symbol either way; it sums to that power.

        A Hann taper holds the sidelobes down, so the resolution is two over the bandwidth.
        """
        grid, size = self._grid, _OVERSAMPLING * self._grid.fft_size
        taper = get_window("hann", np.ptp(grid.subcarriers) + 3, fftbins=False)[1:-1]
        taper = taper[grid.subcarriers - grid.subcarriers[0]]
        source = np.full(size, len(taper))
        source[grid.subcarriers] = range(len(taper))
        taper = xp.asarray(taper / np.linalg.norm(taper), self._h.dtype)
        h = xp.pad(self._h * taper, [[0, 0]] * 5 + [[0, 1]])

        def of_antenna(h: Tensor) -> Tensor:
            taps = xp.ifft(xp.take(h, source, axis=-1))
            return size * xp.sum(xp.mean(abs2(taps), axis=3), axis=2)

        power = xp.map_rows(of_antenna, [xp.permute_dims(h, [1, 0, 2, 3, 4, 5])], xp.float64)
        power = xp.roll(xp.mean(power, axis=0), size // 2, axis=-1)
        return DelayProfile(
            np.fft.fftshift(np.fft.fftfreq(size, grid.spacing)), self._restore(power)
        )


def _moments(h: Tensor, first: np.ndarray, axis: int) -> tuple[Tensor, Tensor]:
    """Mean and rms width of each transmitter's spectrum along `axis`, in cycles per step.

    Neighbours have the correlation ``exp(j 2 pi mean - 2 pi^2 width^2)`` (pulse-pair estimation).
    """
    earlier, later = (xp.take(h, first + step, axis=axis) for step in (0, 1))
    correlation, power = (
        xp.sum(x, axis=[1, 3, 4, 5])
        for x in (later * xp.conj(earlier), (abs2(earlier) + abs2(later)) / 2)
    )
    loss = xp.relu(xp.divide_no_nan(power, xp.abs(correlation)) - 1)
    return xp.angle(correlation) / (2 * np.pi), xp.sqrt(xp.log1p(loss) / 2) / np.pi
