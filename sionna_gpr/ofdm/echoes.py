"""Look for delays at which a kernel leaves power unexplained, and move a component there."""

from __future__ import annotations

import math

import numpy as np
import tensorflow as tf
from scipy.stats import gamma

from ..gp.kernels import SpectralMixture
from ..numerics.linalg import abs2

_FALSE_ALARM = 0.002  # that noise alone gives a peak, as in the test for a direction
# A component gives way if the others make up more than this share of the spectrum at its centre.
_REDUNDANT = 0.5


class EchoFinder:
    """A matched filter for each delay, over a window's points.

    They belong to `stream` and lie at `position`, in spacings of the comb. Delays are in periods.
    """

    def __init__(self, stream: np.ndarray, position: np.ndarray) -> None:
        self._resolution = 1 / (np.ptp(position) + 1)
        bins = 2 * math.ceil(1 / self._resolution)
        self._delays = (np.arange(bins) - bins // 4) / bins
        member = stream[:, None] == np.unique(stream)
        self.num_streams = member.shape[1]
        self._length = member.sum(axis=0).mean()
        responses = np.exp(-2j * np.pi * position[:, None, None] * self._delays)
        self.atoms = (responses * (member / np.sqrt(member.sum(axis=0)))[..., None]).reshape(
            len(stream), -1
        )

    def profile(self, energy: tf.Tensor) -> tf.Tensor:
        """``[B, ..., atoms]``, summed to ``[B, delays]``."""
        rows = energy.shape[1:].num_elements() // len(self._delays)
        return tf.reduce_sum(tf.reshape(energy, [-1, rows, len(self._delays)]), axis=1)

    def threshold(self, looks: int) -> float:
        """What the profile of `looks` windows of white noise rarely exceeds, over its mean."""
        terms = looks * self.num_streams
        return float(gamma.isf(_FALSE_ALARM / len(self._delays), terms) / terms)

    def has_peak(self, white: tf.Tensor) -> tf.Tensor:
        """Whether ``white [B, looks, n]``, of unit noise, has a delay that stands out."""
        profile = self.profile(abs2(white @ self.atoms.conj()))
        terms = white.shape[1] * self.num_streams
        return tf.reduce_max(profile, axis=1) > terms * self.threshold(white.shape[1])

    def relocate(
        self, kernel: SpectralMixture, spacing: float, theta: tf.Tensor, power: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Move the most redundant component to the peak of ``power [B, delays]``, if there is one.

        `power` is the matched filters' unexplained output over the channel's variance. Returns the
        new theta, and which of its entries moved.
        """
        log_pi, mu, v = kernel.unpack(theta)
        width2 = v[0] + (0.4 * self._resolution / spacing) ** 2
        density = tf.exp(log_pi[0] - tf.square(mu[0, :, None] - mu[0]) / (2 * width2)) / tf.sqrt(
            width2
        )
        own = tf.exp(log_pi[0]) / tf.sqrt(width2) / tf.reduce_sum(density, axis=1)
        peak = tf.reduce_max(power, axis=1) / self._length
        moved = tf.range(kernel.order)[:, None] == tf.argmin(own, output_type=tf.int32)
        moved &= (own < 1 - _REDUNDANT) & (peak > 0)
        delay = tf.gather(self._delays, tf.argmax(power, axis=1))
        logit = tf.math.log(peak + 1e-30) + tf.reduce_logsumexp(theta[: kernel.order], axis=0)
        fresh = logit, -delay / spacing, 0 * peak + (0.25 * self._resolution / spacing) ** 2
        moved = tf.tile(moved, [3, 1])
        return tf.where(moved, kernel.pack(*(x + 0 * v for x in fresh)), theta), moved
