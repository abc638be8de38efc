"""The predictors to compare `GPRChannelPredictor` with, in NumPy.

The two that filter do so in the predictor's own bins of angle and delay, on its four grids.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Geometry
from ..models.predictor.bins import Bins
from ..models.predictor.soundings import Soundings
from ..numerics import xp

# Prony's order, the diagonal loading of its fit in units of the noise, and the power over the noise
# below which a bin is dropped. They are the best of a search on CDL and UMa at 0 dB SNR.
_ORDER, _LOADING, _GATE = 3, 0.3, 2.2


class BaselinePredictors:
    """Three baseline predictors for one `schedule`, on `width` subcarriers.

    Each maps ``z [batch, soundings, num_rx_ant, num_active, subcarriers]`` to the channel at one
    horizon, ``[batch, num_rx_ant, num_tx_ant, subcarriers]``. A batch element is one link.
    """

    def __init__(self, rx: Geometry, tx: Geometry, schedule: np.ndarray, width: int) -> None:
        self._schedule, self._num_tx_ant = schedule, tx.num_ant
        self._soundings = Soundings(rx, tx, schedule)
        self._bins = Bins(self._soundings.lattice, width)

    def _in_bins(self, z: np.ndarray) -> list[np.ndarray]:
        """Take `z` to angle and delay: one ``[batch, bins, draws, n]`` for each group of draws."""
        x = self._bins.of(self._soundings.series(xp.asarray(z, xp.complex128)))
        return [xp.to_numpy(group) for group in self._soundings.by_group(x)]

    def _channel(self, groups: list[np.ndarray]) -> np.ndarray:
        """Take each group's prediction ``[batch, bins, draws]`` back, and average the grids."""
        mean = xp.mean(self._bins.channels(xp.asarray(np.concatenate(groups, axis=2))), axis=1)
        zeros = xp.zeros([len(mean), 1], xp.float64)
        h_hat, _ = self._soundings.channels(mean, [zeros] * len(groups), zeros[:, 0])
        return xp.to_numpy(h_hat)[:, 0]

    def last_estimate(self, z: np.ndarray) -> np.ndarray:
        """Hold each antenna's last least-squares estimate."""
        h_hat = np.zeros((len(z), z.shape[2], self._num_tx_ant, z.shape[4]), z.dtype)
        for k, active in enumerate(self._schedule):
            h_hat[:, :, active] = z[:, k]
        return h_hat

    def wiener(self, z: np.ndarray, no: float, clean: np.ndarray, gram: np.ndarray) -> np.ndarray:
        """A Wiener filter that is told each bin's power and the link's correlation in time.

        The powers come from `clean`, which is `z` without noise. The correlation is
        ``gram [batch, soundings + 1, soundings + 1]``, whose last row is the horizon's.
        """
        power = np.concatenate([np.mean(abs(x) ** 2, axis=3) for x in self._in_bins(clean)], axis=2)
        power, predictions = power.mean(axis=2)[..., None, None], []
        for x, times in zip(self._in_bins(z), self._soundings.times, strict=True):
            # power c (power K + no I)^-1 x, in the eigenbasis of K.
            values, basis = np.linalg.eigh(gram[:, times[:, None], times])
            gain = power / (power * np.maximum(values, 0)[:, None, None] + no)
            cross = gram[:, -1:, times] @ basis
            predictions.append(np.sum(x @ basis.conj()[:, None] * gain * cross[:, None], axis=3))
        return self._channel(predictions)

    def prony(self, z: np.ndarray, no: float, periods: int) -> np.ndarray:
        """Prony's linear prediction in each bin (Yin et al., 2020), whole `periods` ahead.

        It needs all antennas to sound every time.
        """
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
