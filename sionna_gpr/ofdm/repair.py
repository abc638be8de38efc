"""Fall back on linear interpolation where a stationary kernel plainly fails.

A channel can change abruptly at a few subcarriers: at Wi-Fi's tone rotation, or at the edges of a
band that was sampled without guards. That leaves a residual which is far from white over the band.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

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

    def outliers(self, residual: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The part of each column of `_rows` that is local channel, and its power."""

        def local(power: tf.Tensor) -> tf.Tensor:
            power = tf.reduce_mean(tf.stop_gradient(power), axis=1) / self._noise_gain
            return tf.reduce_mean(tf.gather(power, self._neighbours, axis=1), axis=-1)

        # Channel is coherent from symbol to symbol; a narrowband interferer is not.
        by_symbol, count = tf.gather(residual, self._rows, axis=2), len(self._rows)
        mean = tf.reduce_mean(by_symbol, axis=2)
        incoherent = tf.reduce_mean(abs2(by_symbol - mean[:, :, None]), axis=2) / max(count - 1, 1)
        power = local(abs2(mean))
        usual = tf.maximum(tf.sort(power)[:, power.shape[1] // 2, None], local(incoherent))
        excess = tf.nn.relu(power - _OUTLIER * usual)
        part = scaled(mean, tf.math.divide_no_nan(excess, power)[:, None])
        return part, excess[:, None] * self._noise_gain

    def rest(self, residual: tf.Tensor) -> tf.Tensor:
        """What is left for another kernel to explain."""
        column = np.argsort(self._rows.ravel()) % self._rows.shape[1]
        return residual - tf.gather(self.outliers(residual)[0], column, axis=2)

    def interpolated(self, x: tf.Tensor) -> tf.Tensor:
        """Either of the `outliers` over the band, ``[lanes, ..., 1, streams, subcarriers]``."""
        (_, members, *size), (rows, n) = self._ends.shape, x.shape[1:]
        x = tf.transpose(tf.reshape(x, [-1, members, rows, n]), [0, 2, 1, 3])
        ends = self._ends + n * np.arange(members)[:, None, None]
        x = tf.gather(tf.reshape(x, [-1, rows, members * n]), ends, axis=2)
        x = tf.reduce_sum(scaled(x, tf.constant(self._shares)), axis=2)
        return tf.reshape(tf.transpose(x, [0, 2, 1, 3, 4]), [-1, rows, 1, *size])
