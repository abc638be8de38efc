"""Share each learned delay cluster among the aliases that a comb cannot tell apart.

The likelihood of one stream's pilots is the same for a delay and for that delay plus a period. The
channel between the pilots is not. A kernel with all aliases, each at its prior probability, hedges
the estimate there and puts the doubt into `err_var`. Delays are in periods, from the first arrival.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..gp.kernels import SpectralMixture
from ..numerics import Tensor, xp

# Echoes trail the first arrival about this many times further than precursors lead it, so the two
# readings are equally likely at 0.75 periods late and 0.25 early. The odds go with this power of
# the distances, which leaves 1 in 10^5 of doubt at 0.1 periods early. Both are nominal.
_LATE_OVER_EARLY, _SHARPNESS = 3.0, 10.0
# Power found this late is taken for the tail of an exponential profile, which goes on past the
# period. Later than that, it may be a precursor.
_TAIL = (0.5, 0.8)
# The power beyond the period, over the lowest density within it. It is 0.4 for the tails of a
# sinc pulse, and the rms spread, 0.15 to 0.3, for an exponential profile that fills the period.
_VALLEY = 0.3
_MOST_OVERFLOW = 0.2  # that of an exponential profile with an rms spread of 0.6 periods
_RANGE_EDGE = 0.003  # beyond `delay_range`, a delay's probability falls by e in this distance
_PERIODS = np.array([-1.0, 0, 1])[:, None, None]  # by which the aliases are later


class DelayPrior(NamedTuple):
    """Each field is ``[lanes]``."""

    earliest: Tensor
    latest: Tensor
    share: Tensor  # of the channel's power that this kernel describes; others have the rest


class Aliases:
    """A delay kernel with three components for each of `learned`: early, late, and later still."""

    def __init__(self, learned: SpectralMixture, spacing: float) -> None:
        self._learned, self._spacing = learned, spacing
        self.kernel = learned.resized(3 * learned.order, limit=3 / spacing)

    def unfold(self, theta: Tensor, prior: DelayPrior) -> Tensor:
        """The theta of `kernel`, from that of the learned one."""
        log_pi, mu, v = self._learned.unpack(theta)
        late = xp.remainder(-mu * self._spacing, 1)
        odds = _SHARPNESS * xp.log((late + 1e-9) / (_LATE_OVER_EARLY * (1 - late) + 1e-9))
        early, on_time = -xp.softplus(-odds), -xp.softplus(odds)
        overflow = _overflow(prior.share * xp.exp(log_pi), late, xp.sqrt(v) * self._spacing)
        # What overflows from an early component lands on its late reading.
        shares = xp.exp(early), xp.exp(on_time)
        shares = xp.stack(
            [
                shares[0] * (1 - overflow),
                shares[0] * overflow + shares[1] * (1 - overflow),
                shares[1] * overflow,
            ],
            axis=1,
        )
        delays = late[:, None] + xp.asarray(_PERIODS)
        outside = xp.relu(xp.maximum(prior.earliest - delays, delays - prior.latest))
        shares = xp.log_softmax(xp.log(shares + 1e-12) - outside / _RANGE_EDGE, axis=1)
        rows = log_pi[:, None] + shares, -delays / self._spacing, xp.stack([v] * 3, axis=1)
        return self.kernel.pack(*(xp.reshape(x, [1, self.kernel.order, -1]) for x in rows))


def _overflow(pi: Tensor, delay: Tensor, spread: Tensor) -> Tensor:
    """The share of the power that is more than a period late, ``[1, 1, lanes]``."""
    begin, end = (
        xp.erf((edge - delay + xp.asarray(_PERIODS)) / (2**0.5 * spread)) for edge in _TAIL
    )
    tail = xp.sum(pi * (end - begin) / 2, axis=[0, 1], keepdims=True)
    # An exponential profile with the overflow r has (r^0.5 - r^0.8) / (1 - r) of its power there:
    # about r^0.55.
    exponential = xp.relu(tail) ** 1.8
    # Where no delay is empty, the lowest density is that of tails which cross from both sides.
    distance = (xp.asarray(np.linspace(-1, 1.95, 60)[:, None, None]) - delay) / spread
    density = xp.sum(pi * xp.exp(-(distance**2) / 2) / spread, axis=1) / (2 * np.pi) ** 0.5
    valley = xp.min(xp.sum(xp.reshape(density, [3, 20, -1]), axis=0), axis=0)
    return xp.minimum(xp.maximum(exponential, _VALLEY * valley), _MOST_OVERFLOW)
