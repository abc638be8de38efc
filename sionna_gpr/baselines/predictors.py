"""The predictor's rivals, in NumPy. Each maps its `z` to ``[B, rx, tx, subcarriers]``.

The two that filter do so in the predictor's own bins of angle and delay, on its four grids.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Geometry
from ..numerics import xp
from ..prediction.bins import Bins
from ..prediction.soundings import Soundings

# Prony's order, the diagonal loading of its fit in units of the noise, and the power over the noise
# below which a bin is dropped. They are the best of a search on CDL and UMa at 0 dB SNR.
_ORDER, _LOADING, _GATE = 3, 0.3, 2.2


class Rivals:
    def __init__(self, rx: Geometry, tx: Geometry, schedule: np.ndarray, width: int) -> None:
        self._schedule, self._num_tx_ant = schedule, tx.num_ant
        self._soundings = Soundings(rx, tx, schedule)
        self._bins = Bins(self._soundings.lattice, width)

    def _in_bins(self, z: np.ndarray) -> list[np.ndarray]:
        """``[B, bins, draws, n]`` for each group of antennas."""
        x = self._bins.of(self._soundings.series(xp.asarray(z, xp.complex128)))
        return [xp.to_numpy(group) for group in self._soundings.by_group(x)]

    def _channel(self, groups: list[np.ndarray]) -> np.ndarray:
        mean = xp.mean(self._bins.channels(xp.asarray(np.concatenate(groups, axis=2))), axis=1)
        zeros = xp.zeros([len(mean), 1], xp.float64)
        h_hat, _ = self._soundings.channels(mean, [zeros] * len(groups), zeros[:, 0])
        return xp.to_numpy(h_hat)[:, 0]

    def last_estimate(self, z: np.ndarray, *_: Any) -> np.ndarray:
        """Each antenna's last sounding: least squares, held."""
        h_hat = np.zeros((len(z), z.shape[2], self._num_tx_ant, z.shape[4]), z.dtype)
        for k, active in enumerate(self._schedule):
            h_hat[:, :, active] = z[:, k]
        return h_hat

    def wiener(self, z: np.ndarray, no: float, clean: np.ndarray, gram: np.ndarray) -> np.ndarray:
        """With each bin's true power, from `z` without noise, and the link's true correlation.

        That is ``gram [B, soundings + 1, soundings + 1]``, whose last row is the horizon's.
        """
        power = np.concatenate([np.mean(abs(x) ** 2, axis=3) for x in self._in_bins(clean)], axis=2)
        power, found = power.mean(axis=2)[..., None, None], []
        for x, times in zip(self._in_bins(z), self._soundings.times, strict=True):
            values, basis = np.linalg.eigh(gram[:, times[:, None], times])
            gain = power / (power * np.maximum(values, 0)[:, None, None] + no)
            ahead = gram[:, -1:, times] @ basis
            found.append(np.sum(x @ basis.conj()[:, None] * gain * ahead[:, None], axis=3))
        return self._channel(found)

    def prony(self, z: np.ndarray, no: float, periods: int) -> np.ndarray:
        """Linear prediction in each bin (Yin et al., 2020), if all antennas always sound."""
        (x,) = self._in_bins(z)
        order = min(_ORDER, x.shape[3] // 2)
        rows = np.lib.stride_tricks.sliding_window_view(x, order + 1, axis=3)
        rows = rows.reshape(*x.shape[:2], 1, -1, order + 1)  # a bin's draws share their taps
        before, after = rows[..., :-1], rows[..., -1:]
        adjoint = before.conj().swapaxes(-1, -2)
        loading = _LOADING * no * rows.shape[3] * np.eye(order)
        taps = np.linalg.solve(adjoint @ before + loading, adjoint @ after)[..., 0]
        kept = np.mean(abs(x) ** 2, axis=(2, 3))[..., None] > _GATE * no
        for _ in range(periods):
            x = np.concatenate([x, np.sum(taps * x[..., -order:], axis=3, keepdims=True)], axis=3)
        return self._channel([x[..., -1] * kept])
