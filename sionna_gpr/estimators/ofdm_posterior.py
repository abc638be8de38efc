"""The posterior over an OFDM slot's channel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..models.slot.reading.grid import RESOURCE_BLOCK, PilotGrid
from ..numerics import Tensor, abs2, in_chunks, in_precision, rearrange, xp
from ..numerics.records import rebuildable
from .inputs import Blocks

_OVERSAMPLING = 4  # of a delay profile


@rebuildable
class DelayProfile(NamedTuple):
    """The power delay profile of each transmitter's estimated channel."""

    delay: np.ndarray  # [num_delays], seconds
    power: Tensor  # [batch_size, num_rx, num_tx, num_delays]


class OFDMPosterior:
    """The posterior over a slot's channel, from ``OFDMGPRChannelEstimator.posterior(y, no)``.

    The delays and Doppler frequencies are moments of this slot's `mean`. So they vary with its
    fading, and miss what noise hides. With one pilot symbol, Doppler is the layer's prior.

    Attributes
    ----------
    mean : [batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx, ...], complex
        The layer's `h_hat`. Its last axes are ``num_ofdm_symbols, num_effective_subcarriers``.
    variance : the shape of `mean`, float
        The layer's `err_var`.
    noise_covariance : [batch_size, num_rx, num_rx_ant, num_rx_ant], complex
        The covariance of noise and interference on a resource element. It is learned, so it passes
        no gradient.
    snr : [batch_size, num_rx, num_tx], float
        A transmitter's power at a receive antenna over that of noise and interference, as a linear
        ratio. Each of its streams is taken to send at unit power.
    mean_delay : [batch_size, num_rx, num_tx], float
        The mean delay, in seconds.
    delay_spread : [batch_size, num_rx, num_tx], float
        The rms delay spread, in seconds.
    doppler_shift : [batch_size, num_rx, num_tx], float
        The mean Doppler shift, in Hz.
    doppler_spread : [batch_size, num_rx, num_tx], float
        The rms Doppler spread, in Hz.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import OFDMGPRChannelEstimator, resource_grid_from_pilots
    >>> pilots = np.zeros((1, 1, 14, 24), complex)
    >>> pilots[..., [2, 11], ::2] = 1
    >>> grid = resource_grid_from_pilots(pilots, 30e3)
    >>> y = np.ones((1, 1, 2, 14, 24), np.complex64)  # a flat channel into two antennas
    >>> posterior = OFDMGPRChannelEstimator(grid, (1, 2)).posterior(y, 0.01)
    >>> round(float(posterior.snr[0, 0, 0]), -1)
    100.0
    """

    def __init__(
        self, blocks: Blocks, results: tuple[Tensor, ...], grid: PilotGrid, doppler_spread: float
    ) -> None:
        self.mean, self.variance, self.noise_covariance = map(blocks.restore, results)
        self._blocks, self._grid = blocks, grid
        self._h, variance, covariance = in_precision(results, xp.float64)
        power = xp.sum(xp.mean(abs2(self._h) + variance, axis=[1, 4, 5]), axis=2)
        noise = xp.mean(xp.real(xp.diagonal(covariance)), 1, keepdims=True)
        self.snr = self._restore(xp.divide_no_nan(power, noise))

        # A precoder may change between resource blocks, so no pair straddles two of them.
        adjacent = np.flatnonzero(np.diff(grid.subcarriers) == 1)
        adjacent = adjacent[adjacent % RESOURCE_BLOCK != RESOURCE_BLOCK - 1]
        centre, spread = _moments(self._h, adjacent, axis=5)
        self.mean_delay = self._restore(-centre / grid.spacing)
        self.delay_spread = self._restore(spread / grid.spacing)

        symbols = np.flatnonzero(grid.by_stream.any(axis=(0, 2)))
        centre, spread = _moments(self._h, np.arange(symbols[0], symbols[-1]), axis=4)
        from_prior = float(len(symbols) == 1)
        self.doppler_shift = self._restore(centre / grid.symbol_duration)
        spread = spread / grid.symbol_duration + from_prior * doppler_spread
        self.doppler_spread = self._restore(spread)

    def _restore(self, x: Tensor) -> Tensor:
        return self._blocks.restore(xp.astype(x, self.variance.dtype))

    @xp.entry_point
    def delay_profile(self) -> DelayProfile:
        """The power of `mean` over delay, up to half a symbol either way; it sums to that power.

        A Hann window holds the sidelobes down, so the resolution is two over the bandwidth.
        """
        grid, size = self._grid, _OVERSAMPLING * self._grid.fft_size
        window = np.hanning(np.ptp(grid.subcarriers) + 3)[1:-1]
        window = window[grid.subcarriers - grid.subcarriers[0]]
        # Each bin of the oversampled FFT takes its subcarrier, or else the zero padded on below.
        source = np.full(size, len(window))
        source[grid.subcarriers] = range(len(window))
        window = xp.asarray(window / np.linalg.norm(window), self._h.dtype)
        h = xp.pad(self._h * window, [[0, 0]] * 5 + [[0, 1]])

        def of_antennas(h: Tensor) -> Tensor:
            taps = xp.ifft(xp.take(h, source, axis=-1))
            return size * xp.sum(xp.mean(abs2(taps), axis=4), axis=3)

        by_antenna = rearrange(h, "slot ant ... -> ant slot ...")
        power = xp.mean(in_chunks(of_antennas, by_antenna, entries=None), axis=0)
        delay = np.fft.fftshift(np.fft.fftfreq(size, grid.spacing))
        return DelayProfile(delay, self._restore(xp.roll(power, size // 2, axis=-1)))


def _moments(h: Tensor, first: np.ndarray, axis: int) -> tuple[Tensor, Tensor]:
    """Mean and rms width of each transmitter's spectrum along `axis`, in cycles per step.

    Neighbours have the correlation ``exp(j 2 pi mean - 2 pi^2 width^2)`` (pulse-pair estimation).
    `first` indexes the earlier one of each pair.
    """
    earlier, later = (xp.take(h, first + step, axis=axis) for step in (0, 1))
    correlation = xp.sum(later * xp.conj(earlier), axis=[1, 3, 4, 5])
    power = xp.sum((abs2(earlier) + abs2(later)) / 2, axis=[1, 3, 4, 5])
    # This is exp(2 pi^2 width^2) - 1.
    decorrelation = xp.relu(xp.divide_no_nan(power, xp.abs(correlation)) - 1)
    return xp.angle(correlation) / (2 * np.pi), xp.sqrt(xp.log1p(decorrelation) / 2) / np.pi
