"""The Wiener filter along time, for antennas that were sounded at the same times.

With the Doppler spectrum ``p`` of a bin, its kernel ``k`` and ``C = K + diag(noise)``:

    mean = k(horizon - times) C^-1 x        variance = k(0) - k(horizon - times) C^-1 k(...)^H
"""

from __future__ import annotations

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, as_complex, psd_eigh, scaled
from .lines import Lines


def _real_product(real: Tensor, table: np.ndarray) -> Tensor:
    """``real @ table`` for a complex `table`, at half the cost."""
    parts = real @ xp.asarray(np.hstack([table.real, table.imag]))
    return xp.complex(*xp.split(parts, 2, axis=-1))


class Wiener:
    """Methods take ``x [B, bins, draws, n]`` and its ``noise [B, n]``.

    Predictions are a mean ``[B, bins, draws, horizons]`` and a variance ``[B, bins, horizons]``.
    `times` and `horizons` count from the last sounding.
    """

    def __init__(self, times: np.ndarray, horizons: np.ndarray, lines: Lines) -> None:
        lags, index = np.unique(times[:, None] - times, return_inverse=True)
        self._n, self._index = len(times), index.reshape(len(times), -1)
        self._at_lags = lines.kernels(lags).T
        self._at_times = lines.kernels(times[:, None] - times).reshape(-1, len(lines.frequencies))
        self._ahead = lines.kernels(horizons[:, None] - times)  # [horizons, n, lines]

    def _gram(self, power: Tensor) -> Tensor:
        return xp.take(_real_product(power, self._at_lags), self._index, axis=2)

    def _cross(self, power: Tensor, aliases: Tensor) -> Tensor:
        """``[B, bins, horizons, n]``."""
        horizons, n, lines = self._ahead.shape
        table = xp.reshape(xp.asarray(self._ahead) * aliases[:, :, None], [-1, horizons * n, lines])
        cross = xp.matmul(as_complex(power), table, transpose_b=True)
        return xp.reshape(cross, [-1, power.shape[1], horizons, n])

    def _root(self, power: Tensor, noise: Tensor) -> Tensor:
        return xp.inverse_root(self._gram(power) + as_complex(xp.from_diagonal(noise))[:, None])

    def seen_and_expected(self, x: Tensor, noise: Tensor, power: Tensor) -> list[Tensor]:
        """MacKay's ``q = x^H C^-1 A C^-1 x`` and ``d = tr(C^-1 A)``, for each line's kernel A."""
        root = self._root(power, noise)
        inverse = xp.matmul(root, root, adjoint_a=True)
        weighted = xp.matmul(inverse, x, transpose_b=True)
        table = xp.asarray(np.vstack([self._at_times.real, self._at_times.imag]))

        def matched(matrices: Tensor) -> Tensor:
            flat = xp.reshape(matrices, [-1, x.shape[1], self._n**2])
            return xp.relu(xp.concat([xp.real(flat), xp.imag(flat)], axis=2) @ table)

        return [
            matched(xp.matmul(weighted, weighted, adjoint_b=True)),
            x.shape[2] * matched(inverse),
        ]

    def each(self, x: Tensor, noise: Tensor, power: Tensor, aliases: Tensor) -> list[Tensor]:
        """Each bin has its own spectrum, ``power [B, bins, lines]``."""
        root = self._root(power, noise)
        projection = xp.matmul(self._cross(power, aliases), root, adjoint_b=True)
        mean = xp.matmul(x, projection @ root, transpose_b=True)
        return [mean, xp.sum(power, axis=2, keepdims=True) - xp.sum(abs2(projection), axis=3)]

    def shared(
        self, x: Tensor, noise: Tensor, spectrum: Tensor, snr: Tensor, aliases: Tensor
    ) -> list[Tensor]:
        """All have one ``spectrum [B, 1, lines]``, each times its ``snr [B, bins]``."""
        # Gradients reach the noise as a whole. Its ratios between soundings are held fixed.
        level = xp.min(noise, axis=1, keepdims=True)
        gain = xp.stop_gradient(xp.sqrt(level / noise))
        gram = scaled(self._gram(spectrum)[:, 0], gain[:, None] * gain[..., None])
        values, basis = psd_eigh(gram)
        basis = scaled(basis, gain[..., None])
        projection = self._cross(spectrum, aliases)[:, 0] @ basis
        weight = snr[..., None] / (snr[..., None] * values[:, None] + level[..., None])

        _, bins, draws, n = x.shape
        x = xp.reshape(xp.reshape(x, [-1, bins * draws, n]) @ xp.conj(basis), [-1, bins, draws, n])
        x = xp.reshape(scaled(x, weight[:, :, None]), [-1, bins * draws, n])
        mean = xp.matmul(x, projection, transpose_b=True)
        explained = xp.matmul(weight, abs2(projection), transpose_b=True)
        return [
            xp.reshape(mean, [-1, bins, draws, mean.shape[2]]),
            snr[..., None] * (1 - explained),
        ]
