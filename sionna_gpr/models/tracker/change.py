"""Detect a jump in a link's statistics."""

from __future__ import annotations

from typing import NamedTuple

from ...numerics import Tensor, xp

# The reference mean and variance are running means over about ten blocks. Nominal.
_FORGETTING = 0.9
_WARM_UP = 6.0  # the effective number of blocks behind the reference before the test starts
_ALERT_RATE = 0.2  # how much slower the reference adapts while the sum is rising
# In standard deviations. A block adds at most _CLIP - _DRIFT = 3 to the sum, so the threshold takes
# three unusual blocks in a row, and one outlier never clears the tracker's memory.
_DRIFT, _CLIP, _THRESHOLD = 1.0, 4.0, 7.0


class ChangeDetector(NamedTuple):
    """Page's cumulative-sum test for a rise in a statistic of unknown mean and variance."""

    mean: Tensor
    variance: Tensor
    num_values: Tensor  # the effective number of values behind that mean and variance
    cusum: Tensor

    def after(self, value: Tensor, valid: Tensor) -> tuple[ChangeDetector, Tensor]:
        """The detector after one more `value`, and whether that completes a change.

        A change resets the detector. A value that is not `valid` leaves it as it was.
        """
        settled = self.num_values > _WARM_UP
        spread = xp.sqrt(self.variance) + 1e-3
        offset = value - self.mean
        offset = xp.where(settled, xp.minimum(offset, _CLIP * spread), offset)
        cusum = xp.relu(self.cusum + offset / spread - _DRIFT) * xp.astype(settled, value.dtype)
        count = _FORGETTING * self.num_values + 1
        # Values that raise the sum must not also drag the reference along.
        rate = xp.where(cusum > _DRIFT, _ALERT_RATE / count, 1 / count)
        variance = (1 - rate) * (self.variance + rate * xp.square(offset))
        changed = valid & (cusum > _THRESHOLD)
        updated = ChangeDetector(self.mean + rate * offset, variance, count, cusum)
        kept = xp.map_nest(lambda new, old: xp.where(valid, new, old), updated, self)
        return xp.map_nest(lambda x: xp.where(changed, 0, x), kept), changed
