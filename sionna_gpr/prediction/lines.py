"""Doppler spectra as powers on a grid of lines, in cycles per period.

The kernel of the powers ``p`` is ``k(d) = p_rest + sum_f p_f sinc(d / N) exp(j 2 pi f d)``: each of
the ``N`` lines is flat over its cell, and one more stands for a channel at rest.
"""

from __future__ import annotations

import numpy as np

from ..gp.banks.doppler import DopplerBank

_PER_SOUNDING = 8  # lines; the bank has half as many shifts, and more of those gain nothing


class Lines:
    def __init__(self, num_soundings: int) -> None:
        self.count = _PER_SOUNDING * max(num_soundings, 4)
        self.frequencies = np.r_[np.fft.fftfreq(self.count), 0]  # the last is that at rest

    def kernels(self, lags: np.ndarray) -> np.ndarray:
        """Of each line, ``[..., lines]``."""
        width = np.r_[np.full(self.count, 1 / self.count), 0]
        lags = lags[..., None]
        return np.sinc(width * lags) * np.exp(2j * np.pi * self.frequencies * lags)

    def of_bank(self, bank: DopplerBank) -> np.ndarray:
        """The powers ``[shapes * shifts, lines]`` of its Jakes spectra, and of white ones."""
        headings = np.cos(np.pi * (np.arange(512) + 0.5) / 512)
        rays = bank.shifts[:, None] + 2**0.5 * bank.spread[:, None, None] * headings
        rays = np.where(bank.jitter[:, None, None] > 0, np.arange(512) / 512, rays)
        at_rest = ~rays.any(axis=2, keepdims=True)
        lines = np.where(at_rest, self.count, np.round(rays * self.count).astype(int) % self.count)
        counts = [np.bincount(x, minlength=self.count + 1) for x in lines.reshape(-1, 512)]
        return np.array(counts) / 512
