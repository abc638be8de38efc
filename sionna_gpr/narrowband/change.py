"""Notice when a link's statistics jump."""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

_MEMORY = 0.9
_SETTLING = 6.0  # the `mass` that the running mean needs before it is a yardstick
# In standard deviations. The cap and the threshold together take three odd blocks in a row, so
# that one outlier never wipes the memory.
_SLACK, _CAP, _THRESHOLD = 1.0, 4.0, 7.0


class ChangeWatch(NamedTuple):
    """Page's cumulative-sum test for a rise in a statistic of unknown mean and variance."""

    mean: tf.Tensor
    variance: tf.Tensor
    mass: tf.Tensor
    alarm: tf.Tensor

    def after(self, value: tf.Tensor, valid: tf.Tensor) -> tuple[ChangeWatch, tf.Tensor]:
        """The watch after one more `value`, and whether it has just seen a change."""
        settled = self.mass > _SETTLING
        spread = tf.sqrt(self.variance) + 1e-3
        offset = value - self.mean
        offset = tf.where(settled, tf.minimum(offset, _CAP * spread), offset)
        alarm = tf.nn.relu(self.alarm + offset / spread - _SLACK) * tf.cast(settled, value.dtype)
        mass = _MEMORY * self.mass + 1
        # Values that feed the alarm must not also move the yardstick.
        rate = tf.where(alarm > _SLACK, 0.2 / mass, 1 / mass)
        variance = (1 - rate) * (self.variance + rate * tf.square(offset))
        changed = valid & (alarm > _THRESHOLD)
        updated = self.mean + rate * offset, variance, mass, alarm
        fields = (
            tf.where(changed, tf.zeros_like(old), tf.where(valid, new, old))
            for old, new in zip(self, updated, strict=True)
        )
        return ChangeWatch(*fields), changed
