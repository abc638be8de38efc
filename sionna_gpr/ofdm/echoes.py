"""Look for delays at which a kernel leaves power unexplained, and move a component there."""

from __future__ import annotations

import math

import numpy as np
import tensorflow as tf
from scipy.stats import gamma

from ..gp.kernels import SpectralMixture
from ..numerics.linalg import abs2, in_precision
from .comb import Comb

_FALSE_ALARM = 0.002  # that noise alone gives a peak, as in the test for a direction
# The rest are nominal. A component moves only for a peak of twice that threshold, and only if the
# others make up over half of the spectrum at its centre.
_MARGIN, _REDUNDANT = 2.0, 0.5
# The rms width of a resolution cell, and of a component that has just moved, in resolutions.
_CELL_WIDTH, _NEW_WIDTH = 0.4, 0.25


class EchoFinder:
    """A matched filter for each stream and delay, over the observations `window` of `comb`.

    The variables of the delay `kernel` begin at `first_row` of theta.
    """

    def __init__(
        self, comb: Comb, window: np.ndarray, kernel: SpectralMixture, first_row: int
    ) -> None:
        self._kernel, self._first_row = kernel, first_row
        stream, subcarrier = comb.stream[window], comb.subcarrier[window]
        self._resolution = 1 / (np.ptp(subcarrier) + comb.spacing)
        bins = 2 * math.ceil(np.ptp(subcarrier) / comb.spacing + 1)
        self._mu = -(np.arange(bins) - bins // 4) / (bins * comb.spacing)
        member = stream[:, None] == np.unique(stream)
        self._num_streams, self._length = member.shape[1], member.sum(axis=0).mean()
        atoms = np.exp(2j * np.pi * subcarrier[:, None, None] * self._mu)
        atoms = atoms * (member / np.sqrt(member.sum(axis=0)))[..., None]
        self._atoms = atoms.reshape(len(window), -1)

    def _profile(self, energy: tf.Tensor) -> tf.Tensor:
        """``[B, ..., atoms]``, summed to ``[B, delays]``."""
        rows = energy.shape[1:].num_elements() // len(self._mu)
        return tf.reduce_sum(tf.reshape(energy, [-1, rows, len(self._mu)]), axis=1)

    def _threshold(self, terms: int) -> float:
        """What no delay's sum of `terms` of unit noise exceeds, but for a false alarm."""
        return float(gamma.isf(_FALSE_ALARM / len(self._mu), terms))

    def has_peak(self, white: tf.Tensor) -> tf.Tensor:
        """Whether ``white [B, ..., n, windows]``, of unit noise, has a delay that stands out."""
        rows = _as_rows(tf.linalg.matrix_transpose(white))
        profile = self._profile(abs2(rows @ self._atoms.conj()))
        return tf.reduce_max(profile, axis=1) > self._threshold(rows.shape[1] * self._num_streams)

    def unexplained(
        self, columns: tf.Tensor, rejected: tf.Tensor, basis: tf.Tensor, noise: tf.Tensor
    ) -> tf.Tensor:
        """The significant power of each delay outside a kernel, ``[B, delays]``.

        ``columns [B, ..., n, draws]`` are in its `basis`, times ``rejected [B, ..., n]``. They are
        about as strong as the noise, so single precision will do.
        """
        columns, basis = (in_precision(x, tf.float32) for x in (columns, basis))
        atoms = tf.matmul(basis, tf.constant(self._atoms[None], basis.dtype), adjoint_a=True)
        rows = _as_rows(tf.linalg.matrix_transpose(columns))
        seen = tf.cast(self._profile(abs2(rows @ tf.math.conj(atoms))), noise.dtype)
        free = tf.reduce_sum(
            tf.reshape(
                tf.square(rejected), [-1, rows.shape[1] // columns.shape[-1], rows.shape[2]]
            ),
            1,
            keepdims=True,
        )
        looks = self._profile(free @ tf.cast(abs2(atoms), noise.dtype)) * columns.shape[-1]
        looks, terms = looks + 1e-300, rows.shape[1] * self._num_streams
        # An echo stands out from the other delays; a misfit at a few subcarriers does not.
        usual = tf.reduce_sum(looks * tf.math.log(seen / looks + 1e-300), axis=1)
        level = tf.maximum(noise, tf.exp(usual / tf.reduce_sum(looks, axis=1)))
        # Delays inside the kernel have few looks left, so all get the threshold of the freest.
        limit = _MARGIN * self._threshold(terms) / terms * level * tf.reduce_max(looks, axis=1)
        return tf.nn.relu(seen - limit[:, None]) / (terms * self._length)

    def relocate(self, theta: tf.Tensor, power: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Move the most redundant component to the peak of ``power [B, delays]``, if it has one.

        `power` is relative to the channel's. Returns the new theta, and which of its entries moved.
        """
        kernel = self._kernel
        before, own, after = tf.split(theta, [self._first_row, len(kernel.variables), -1])
        log_pi, mu, v = kernel.unpack(own)
        width = tf.sqrt(v[0] + (_CELL_WIDTH * self._resolution) ** 2)
        height = tf.exp(log_pi[0]) / width
        spectrum = height * tf.exp(-tf.square((mu[0, :, None] - mu[0]) / width) / 2)
        share = height / tf.reduce_sum(spectrum, axis=1)
        peak = tf.reduce_max(power, axis=1)
        moved = tf.range(kernel.order)[:, None] == tf.argmin(share, output_type=tf.int32)
        moved = tf.tile(moved & (share < 1 - _REDUNDANT) & (peak > 0), [3, 1])

        logit = tf.math.log(peak + 1e-30) + tf.reduce_logsumexp(own[: kernel.order], axis=0)
        fresh = (
            logit,
            tf.gather(self._mu, tf.argmax(power, 1)),
            (_NEW_WIDTH * self._resolution) ** 2,
        )
        own = tf.where(moved, kernel.pack(*(tf.zeros_like(v) + x for x in fresh)), own)
        moved = tf.pad(moved, [[self._first_row, after.shape[0]], [0, 0]])
        return tf.concat([before, own, after], axis=0), moved


def _as_rows(x: tf.Tensor) -> tf.Tensor:
    return tf.reshape(x, [-1, x.shape[1:-1].num_elements(), x.shape[-1]])
