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
    """Methods take a ``residual [B, num_rx_ant, n]`` of the observations on `comb`."""

    def __init__(self, comb: Comb, num_streams: int, subcarriers: np.ndarray) -> None:
        self._rows = rows = comb.by_symbol()
        stream, place = comb.stream[rows[0]], comb.subcarrier[rows[0]]
        self._noise_gain, reach = comb.noise_gain[rows[0]], len(set(stream))
        around = np.arange(len(place))[:, None] + np.arange(-reach, reach + 1)
        self._neighbours = np.clip(around, 0, len(place) - 1)
        self._ends = np.zeros((num_streams, 1, len(subcarriers), 2), int)
        self._shares = np.zeros(self._ends.shape)
        for s in set(stream):
            own = np.flatnonzero(stream == s)
            at = np.interp(subcarriers, place[own], range(len(own)))
            self._ends[s] = own[np.c_[np.floor(at), np.ceil(at)].astype(int)]
            self._shares[s] = np.c_[1 - at % 1, at % 1]

    def _outliers(self, residual: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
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
        return residual - tf.gather(self._outliers(residual)[0], column, axis=2)

    def correction(self, residual: tf.Tensor) -> list[tf.Tensor]:
        """What to add to the channel and to its variance, ``[B, ..., streams, 1, subcarriers]``."""
        ends = (tf.gather(x, self._ends, axis=2) for x in self._outliers(residual))
        return [tf.reduce_sum(scaled(x, tf.constant(self._shares)), axis=-1) for x in ends]
