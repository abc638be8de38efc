"""Noise and interference: white over resource elements, but not always over antennas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..numerics.linalg import abs2, psd_eigh, scaled
from .comb import Comb


class Disturbance(NamedTuple):
    """The covariance ``F^1/2 V diag(excess) V^H F^1/2``, where ``F = diag(floor)``."""

    floor: tf.Tensor  # [B, num_rx_ant]
    excess: tf.Tensor  # [B, num_rx_ant], each at least 1
    vectors: tf.Tensor  # [B, num_rx_ant, num_rx_ant]

    @classmethod
    def of(cls, sample: tf.Tensor, count: tf.Tensor, floor: tf.Tensor) -> Disturbance:
        """Shrink a `sample` covariance of `count` ``[B, 1]`` vectors to white noise plus spikes.

        Sampling spreads even white noise's eigenvalues widely, and whitening with those would cost
        an undisturbed link dearly. So only eigenvalues beyond that spread are kept, each an
        interferer, and the others are replaced by their mean, or by the floor.
        """
        unit = tf.math.rsqrt(floor)
        values, vectors = psd_eigh(scaled(sample, unit[:, None] * unit[..., None]))
        size, ascending = floor.shape[1], tf.sort(values)
        rank = np.arange(1.0, size + 1)
        # The mean of the smallest k. Each larger one has taken a sample's worth of their power.
        white = tf.cumsum(ascending, axis=1) / rank * count / tf.maximum(count - (size - rank), 1)
        white = tf.where(count > size - rank + 1, white, white[:, -1:])
        white = tf.where(white > upper_bound(1.0, rank * count), white, 1)
        below = tf.concat([white[:, :1], white[:, :-1]], axis=1)
        plausible = ascending <= below * largest_noise_eigenvalue(rank, count)
        last = tf.argmax(tf.where(plausible, rank, 0), axis=1)[:, None]
        level, edge = (tf.gather(x, last, batch_dims=1) for x in (white, ascending))
        return cls(floor, tf.where(values > edge, tf.maximum(values, level), level), vectors)

    @property
    def level(self) -> tf.Tensor:
        """The variance of the white part, ``[B]``."""
        return tf.reduce_mean(self.floor, axis=1) * tf.reduce_min(self.excess, axis=1)

    def at_least(self, level: tf.Tensor) -> Disturbance:
        least = level / tf.reduce_mean(self.floor, axis=1)
        return self._replace(excess=tf.maximum(self.excess, least[:, None]))

    def _power(self, exponent: float) -> tf.Tensor:
        stretched = scaled(self.vectors, self.excess[:, None] ** exponent)
        return tf.matmul(stretched, self.vectors, adjoint_b=True)

    def whitening(self) -> tf.Tensor:
        """``W`` with ``W R W^H = I``. Without an excess, it only scales each antenna."""
        return scaled(self._power(-0.5), tf.math.rsqrt(self.floor)[:, None])

    def whitening_to_level(self) -> tf.Tensor:
        """``W`` with ``W R W^H = level I``."""
        return scaled(self.whitening(), tf.sqrt(self.level)[:, None, None])

    def variances(self) -> tf.Tensor:
        """At each antenna, ``[B, num_rx_ant]``."""
        return self.floor * tf.reduce_sum(abs2(self.vectors) * self.excess[:, None], axis=2)

    def covariance(self) -> tf.Tensor:
        root = tf.sqrt(self.floor)
        return scaled(self._power(1), root[:, None] * root[..., None])


def largest_noise_eigenvalue(size: np.ndarray | float, count: tf.Tensor) -> tf.Tensor:
    """What a sample covariance of white noise at unit power exceeds in 1 of 500 cases.

    It is the edge of the Marchenko-Pastur law, plus one unit of its Tracy-Widom fluctuation.
    """
    roots = size**0.5 + tf.sqrt(count)
    return (roots**2 + roots * (size**-0.5 + tf.math.rsqrt(count)) ** (1 / 3)) / count


def upper_bound(power: tf.Tensor | float, count: tf.Tensor) -> tf.Tensor:
    """Three standard errors above the mean `power` of `count` samples."""
    return power * (1 + 3 * tf.math.rsqrt(count))


def noise_floor(no: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
    """``no [B, num_rx_ant]``, kept clear of zero and of the rounding error of `power` ``[B]``."""
    return no + 1e-6 * tf.reduce_mean(no, 1, keepdims=True) + 1e-10 * power[:, None] + 1e-100


class QuietDelays:
    """Combinations of neighbouring pilots that hold next to no channel.

    Of each run of a dozen pilots, they are the third that a Gaussian delay profile excites least.
    Its mean and rms width are `spread` periods of the comb: a wide one tolerates late echoes, and a
    narrow one has a deeper null at the first arrival.
    """

    def __init__(self, comb: Comb, spread: float) -> None:
        rows = [row for row in comb.rows() if len(row) >= 4]
        runs = [run for row in rows for run in np.array_split(row, max(len(row) // 12, 1))]
        width = max(map(len, runs), default=1)
        places, weights = [np.zeros((0, width), int)], [np.zeros((0, width), complex)]
        for run in runs:
            lag = spread * (comb.subcarrier[run, None] - comb.subcarrier[run]) / comb.spacing
            unit = comb.noise_gain[run] ** -0.5
            gram = np.exp(-2 * (np.pi * lag) ** 2 - 2j * np.pi * lag) * np.outer(unit, unit)
            quiet = np.linalg.eigh(gram)[1][:, : len(run) // 3].conj().T * unit
            weights.append(np.pad(quiet, [(0, 0), (0, width - len(run))]))
            places.append(np.tile(np.resize(run, width), (len(quiet), 1)))
        self._places, self._weights = np.concatenate(places), np.concatenate(weights)
        self.subcarrier = comb.subcarrier[self._places].mean(axis=1)  # of each sample

    def samples(self, z: tf.Tensor) -> tf.Tensor:
        """Draws ``[B, num_rx_ant, m]`` of the disturbance, from ``z [B, num_rx_ant, n]``."""
        return tf.reduce_sum(tf.gather(z, self._places, axis=2) * self._weights, axis=-1)

    def disturbance(self, z: tf.Tensor, floor: tf.Tensor) -> tuple[Disturbance, tf.Tensor]:
        """A first reading, and a ceiling ``[B]`` on the mean power over `floor`."""
        samples, count = self.samples(z), tf.zeros_like(floor[:, :1]) + max(len(self._places), 1)
        sample = scaled(tf.matmul(samples, samples, adjoint_b=True), 1 / count[..., None])
        power = tf.reduce_mean(tf.math.real(tf.linalg.diag_part(sample)) / floor, axis=1)
        ceiling = upper_bound(power, count[:, 0]) + (1e-9 if len(self._places) else np.inf)
        return Disturbance.of(sample, count, floor), ceiling
