"""Whiten a slot with the disturbance that an estimate leaves of its pilots."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from ..numerics.linalg import abs2, in_precision, phasor, scaled
from .comb import Comb
from .despreading import despread
from .disturbance import Disturbance, QuietDelays, noise_floor
from .grid import PilotGrid
from .timing import TimingFinder

# An interferer's channel changes over the band, so each sub-band gets its own covariance, from at
# least this many samples for each antenna, and this many in all. With 3 for each antenna, sampling
# would cost 1.7 dB if nothing were shrunk. Chosen for SINR on CDL-C interferers at 4 to 16
# antennas.
_SAMPLES_PER_ANTENNA, _LEAST_SAMPLES = 4, 32
# An estimate that leaves less than this share of the stated noise has absorbed the disturbance.
_ABSORBED = 0.25


class SlotWhitening:
    """Finds ``W [B, sub-bands, num_rx_ant, num_rx_ant]``, which makes the disturbance white.

    It reads the resource elements that no stream uses for data, with and without pilots. LS passes
    through its pilots and leaves nothing of them; then their quiet delays stand in.
    """

    def __init__(self, grid: PilotGrid, reserved: np.ndarray) -> None:
        self._grid, self.elements = grid, np.flatnonzero(reserved)
        seen = despread(grid.by_stream)
        self.suits = lambda pilots: seen.suit(pilots, grid.by_stream)
        self._sent = grid.by_stream.any(axis=0).ravel()[self.elements]
        self._seen = seen = seen[np.flatnonzero(np.isin(seen.elements, self.elements).all(axis=1))]
        self._comb = comb = Comb.of(seen, seen.stream, grid)
        self._quiet = QuietDelays(comb)
        self._timing = TimingFinder(comb, len(grid.by_stream), (-np.inf, np.inf))
        # The effective subcarrier of each sample: the residual's, then the quiet delays'.
        quiet = np.searchsorted(grid.subcarriers, self._quiet.subcarrier)
        self._subcarrier = np.r_[self.elements % len(grid.subcarriers), quiet]

    def sub_bands(self, num_rx_ant: int) -> np.ndarray:
        """The sub-band of each effective subcarrier."""
        width = len(self._grid.subcarriers)
        count = len(self.elements) // max(_SAMPLES_PER_ANTENNA * num_rx_ant, _LEAST_SAMPLES)
        return np.arange(width) * np.clip(count, 1, max(width // 12, 1)) // width

    def disturbance(
        self, y: tf.Tensor, h_hat: tf.Tensor, no: tf.Tensor, pilots: tf.Tensor
    ) -> Disturbance:
        """``B * sub-bands`` of them, from `y` and ``h_hat [B, num_rx_ant, streams, elements]``."""
        y, h_hat, no = (in_precision(tf.stop_gradient(x), tf.float64) for x in (y, h_hat, no))
        residual = y - tf.reduce_sum(h_hat * tf.gather(pilots, self.elements, axis=1), axis=2)
        floor = noise_floor(no, tf.reduce_mean(abs2(y), axis=[1, 2]))
        left = tf.gather(abs2(residual) / floor[..., None], np.flatnonzero(self._sent), axis=2)
        absorbed = (tf.reduce_mean(left, axis=[1, 2]) < _ABSORBED)[:, None]
        num_quiet = len(self._quiet.subcarrier)
        usable = tf.where(
            absorbed,
            np.r_[~self._sent, np.ones(num_quiet)],
            np.r_[np.ones(len(self._sent)), np.zeros(num_quiet)],
        )
        samples = tf.concat([residual, self._quiet_samples(y, floor, pilots)], axis=2)

        size = y.shape[1]
        band = self.sub_bands(size)
        members = [np.flatnonzero(band[self._subcarrier] == k) for k in range(band[-1] + 1)]
        most = max(map(len, members))
        places = np.array([np.resize(own, most) for own in members])
        usable = tf.gather(usable, places, axis=1) * (np.arange(most) < np.c_[[*map(len, members)]])
        samples = scaled(tf.gather(samples, places, axis=2), usable[:, None])
        samples = tf.reshape(tf.transpose(samples, [0, 2, 1, 3]), [-1, size, most])
        count = tf.maximum(tf.reshape(tf.reduce_sum(usable, axis=2), [-1, 1]), 1)
        sample = scaled(tf.matmul(samples, samples, adjoint_b=True), 1 / count[..., None])
        return Disturbance.of(sample, count, tf.repeat(floor, len(members), axis=0))

    def _quiet_samples(self, y: tf.Tensor, floor: tf.Tensor, pilots: tf.Tensor) -> tf.Tensor:
        comb, tiles = self._comb, np.searchsorted(self.elements, self._seen.elements)
        z = tf.reduce_sum(
            tf.gather(y, tiles, axis=2) * self._seen.weights(self._seen.codes(pilots)), axis=-1
        )
        offset = tf.gather(self._timing(z, floor).offset, comb.stream, axis=1)
        return self._quiet.samples(z * phasor(offset * comb.subcarrier / comb.spacing)[:, None])
