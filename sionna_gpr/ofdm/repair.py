"""Fall back on linear interpolation where a stationary kernel plainly fails.

A channel can change abruptly at a few subcarriers: at Wi-Fi's tone rotation, or at the edges of a
band that was sampled without guards. That leaves a residual which is far from white over the band.
"""

from __future__ import annotations

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, scaled
from .comb import Comb

# The residual counts as channel where its local power is above this many times the median. The mean
# of three samples of white noise is that high at 1 in 6,000 places.
_OUTLIER = 5.0


class LocalRepair:
    """Methods take a ``residual [lanes, num_rx_ant, n]`` of the observations on `comb`.

    Lanes take turns among the rows of `subcarriers`, which are where to interpolate.
    """

    def __init__(self, comb: Comb, num_streams: int, subcarriers: np.ndarray) -> None:
        self._rows = rows = comb.by_symbol()
        stream, place = comb.stream[rows[0]], comb.subcarrier[rows[0]]
        self._noise_gain, reach = comb.noise_gain[rows[0]], len(set(stream))
        around = np.arange(len(place))[:, None] + np.arange(-reach, reach + 1)
        self._neighbours = np.clip(around, 0, len(place) - 1)
        self._ends = np.zeros((2, len(subcarriers), num_streams, subcarriers.shape[1]), int)
        self._shares = np.zeros(self._ends.shape)
        for s in set(stream):
            own = np.flatnonzero(stream == s)
            at = np.interp(subcarriers, place[own], range(len(own)))
            self._ends[:, :, s] = own[np.array([np.floor(at), np.ceil(at)], int)]
            self._shares[:, :, s] = 1 - at % 1, at % 1

    def outliers(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The part of each column of `_rows` that is local channel, and its power."""
        gain = xp.asarray(self._noise_gain)

        def local(power: Tensor) -> Tensor:
            power = xp.mean(xp.stop_gradient(power), axis=1) / gain
            return xp.mean(xp.take(power, self._neighbours, axis=1), axis=-1)

        # Channel is coherent from symbol to symbol; a narrowband interferer is not.
        by_symbol, count = xp.take(residual, self._rows, axis=2), len(self._rows)
        mean = xp.mean(by_symbol, axis=2)
        incoherent = xp.mean(abs2(by_symbol - mean[:, :, None]), axis=2) / max(count - 1, 1)
        power = local(abs2(mean))
        usual = xp.maximum(xp.sort(power)[:, power.shape[1] // 2, None], local(incoherent))
        excess = xp.relu(power - _OUTLIER * usual)
        part = scaled(mean, xp.divide_no_nan(excess, power)[:, None])
        return part, excess[:, None] * gain

    def rest(self, residual: Tensor) -> Tensor:
        """What is left for another kernel to explain."""
        column = np.argsort(self._rows.ravel()) % self._rows.shape[1]
        return residual - xp.take(self.outliers(residual)[0], column, axis=2)

    def interpolated(self, x: Tensor) -> Tensor:
        """Either of the `outliers` over the band, ``[lanes, ..., 1, streams, subcarriers]``."""
        (_, members, *size), (rows, n) = self._ends.shape, x.shape[1:]
        x = xp.permute_dims(xp.reshape(x, [-1, members, rows, n]), [0, 2, 1, 3])
        ends = self._ends + n * np.arange(members)[:, None, None]
        x = xp.take(xp.reshape(x, [-1, rows, members * n]), ends, axis=2)
        x = xp.sum(scaled(x, xp.asarray(self._shares)), axis=2)
        return xp.reshape(xp.permute_dims(x, [0, 2, 1, 3, 4]), [-1, rows, 1, *size])
