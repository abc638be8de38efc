"""The Wiener filter along time, for antennas that were sounded at the same times.

With the Doppler spectrum ``p`` of a bin, its kernel ``k`` and ``C = K + diag(noise)``:

    mean = c C^-1 x        variance = k(0) - c C^-1 c^H        where c = k(horizon - times)
"""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, abs2, as_complex, rearrange, scaled, xp
from ...numerics.linalg import psd_eigh, psd_inverse
from .lines import Lines


class Wiener:
    """The filter of one group. Its `times` and `horizons` count from the last sounding.

    Methods take ``x [batch, bins, draws, n]``, its ``noise [batch, n]``, and the `alias_factors` of
    `BinSpectra`. They predict a mean ``[batch, bins, draws, horizons]`` and a variance
    ``[batch, bins, horizons]``.
    """

    def __init__(self, times: np.ndarray, horizons: np.ndarray, lines: Lines) -> None:
        lags, index = np.unique(times[:, None] - times, return_inverse=True)
        self._n, self._index = len(times), index.reshape(len(times), -1)
        self._at_lags = lines.kernels(lags).T
        self._at_horizons = lines.kernels(horizons[:, None] - times)  # [horizons, n, lines]

    def _gram(self, power: Tensor) -> Tensor:
        """``K [batch, bins, n, n]``, from the lines' ``power [batch, bins, lines]``."""
        return xp.take(as_complex(power) @ xp.asarray(self._at_lags), self._index, axis=2)

    def _cross(self, power: Tensor, alias_factors: Tensor) -> Tensor:
        """Each horizon's covariance ``c`` with the soundings, ``[batch, bins, horizons, n]``."""
        table = xp.asarray(self._at_horizons) * alias_factors[:, :, None]
        table = rearrange(table, "b horizon n line -> b (horizon n) line")
        cross = xp.matmul(as_complex(power), table, transpose_b=True)
        return rearrange(cross, "b bin (horizon n) -> b bin horizon n", n=self._n)

    def _covariance(self, power: Tensor, noise: Tensor) -> Tensor:
        return self._gram(power) + as_complex(xp.from_diagonal(noise))[:, None]

    def observed_and_expected(self, x: Tensor, noise: Tensor, power: Tensor) -> list[Tensor]:
        """The two terms of the log likelihood's gradient by each line's power.

        For a line with the Gram matrix ``A``, they are ``x^H C^-1 A C^-1 x`` and its expectation
        ``tr(C^-1 A)``. Both are summed over the draws, and are ``[batch, bins, lines]``.
        """
        inverse = psd_inverse(self._covariance(power, noise))
        weighted = xp.matmul(inverse, x, transpose_b=True)
        table = xp.asarray(self._at_lags.conj().T)

        def trace_with_lines(matrices: Tensor) -> Tensor:
            entries = rearrange(matrices, "b bin s t -> (s t) b bin")
            by_lag = xp.segment_sum(entries, self._index.ravel(), self._at_lags.shape[1])
            return xp.relu(xp.real(rearrange(by_lag, "lag b bin -> b bin lag") @ table))

        observed = trace_with_lines(xp.matmul(weighted, weighted, adjoint_b=True))
        return [observed, x.shape[2] * trace_with_lines(inverse)]

    def predict_each(
        self, x: Tensor, noise: Tensor, power: Tensor, alias_factors: Tensor
    ) -> list[Tensor]:
        """Predict bins that each have a spectrum, ``power [batch, bins, lines]``."""
        root = xp.inverse_root(self._covariance(power, noise))  # C^-1 = root^H root
        projection = xp.matmul(self._cross(power, alias_factors), root, adjoint_b=True)
        mean = xp.matmul(x, projection @ root, transpose_b=True)
        return [mean, xp.sum(power, axis=2, keepdims=True) - xp.sum(abs2(projection), axis=3)]

    def predict_shared(
        self, x: Tensor, noise: Tensor, spectrum: Tensor, snr: Tensor, alias_factors: Tensor
    ) -> list[Tensor]:
        """Predict bins that have one ``spectrum [batch, 1, lines]``, times ``snr [batch, bins]``.

        Once the noise is whitened, one eigendecomposition diagonalises the ``C`` of every bin.
        """
        # Gradients reach the noise as a whole. Its ratios between soundings are held fixed.
        least_noise = xp.min(noise, axis=1, keepdims=True)
        gain = xp.stop_gradient(xp.sqrt(least_noise / noise))
        gram = scaled(self._gram(spectrum)[:, 0], gain[:, None] * gain[..., None])
        values, basis = psd_eigh(gram)
        basis = scaled(basis, gain[..., None])
        projection = self._cross(spectrum, alias_factors)[:, 0] @ basis
        weight = snr[..., None] / (snr[..., None] * values[:, None] + least_noise[..., None])

        # All draws of all bins are the rows of one matrix, which makes two large products.
        rotated = rearrange(x, "b bin draw n -> b (bin draw) n") @ xp.conj(basis)
        weighted = scaled(rotated, xp.repeat(weight, x.shape[2], axis=1))
        mean = xp.matmul(weighted, projection, transpose_b=True)
        mean = rearrange(mean, "b (bin draw) horizon -> b bin draw horizon", draw=x.shape[2])
        explained = xp.matmul(weight, abs2(projection), transpose_b=True)
        return [mean, snr[..., None] * (1 - explained)]
