"""Doppler spectra as powers on a grid of lines, in cycles per period.

The kernel of the powers ``p`` is ``k(d) = p_rest + sum_f p_f sinc(d / N) exp(j 2 pi f d)``: each of
the ``N`` lines is flat over its cell, and one more stands for a channel at rest.
"""

from __future__ import annotations

import numpy as np

from ...gp.banks.doppler import DopplerBank

_PER_SOUNDING = 8  # lines; the bank has half as many shifts, and more of those gain nothing
_RAYS = 512  # of equal power, whose histogram stands for a continuous spectrum


class Lines:
    """The grid: `count` lines over one cycle per period, and then the line of a channel at rest."""

    def __init__(self, num_soundings: int) -> None:
        self.count = _PER_SOUNDING * max(num_soundings, 4)
        self.frequencies = np.r_[np.fft.fftfreq(self.count), 0]

    def kernels(self, lags: np.ndarray) -> np.ndarray:
        """The kernel of each line at unit power, ``[..., lines]``, at ``lags [...]`` in periods."""
        width = np.r_[np.full(self.count, 1 / self.count), 0]
        lags = lags[..., None]
        return np.sinc(width * lags) * np.exp(2j * np.pi * self.frequencies * lags)

    def of_bank(self, bank: DopplerBank) -> np.ndarray:
        """Each spectrum of the `bank` as powers of lines, ``[shapes * shifts, lines]``."""
        # Jakes' model: rays from all around have the shifts f_max cos(angle), and f_max is sqrt(2)
        # times the rms spread. The shape with jitter is white, so its rays cover a cycle evenly.
        cosines = np.cos(np.pi * (np.arange(_RAYS) + 0.5) / _RAYS)
        rays = bank.shifts[:, None] + 2**0.5 * bank.spread[:, None, None] * cosines
        rays = np.where(bank.jitter[:, None, None] > 0, np.arange(_RAYS) / _RAYS, rays)
        at_rest = ~rays.any(axis=2, keepdims=True)
        lines = np.where(at_rest, self.count, np.round(rays * self.count).astype(int) % self.count)
        counts = [np.bincount(x, minlength=self.count + 1) for x in lines.reshape(-1, _RAYS)]
        return np.array(counts) / _RAYS
