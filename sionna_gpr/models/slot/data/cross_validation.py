"""Where there are data, and whether learning from them has helped. Both go by the evidence."""

from __future__ import annotations

import numpy as np

from ....numerics import Tensor, abs2, xp
from ..reading.grid import RESOURCE_BLOCK
from .equalizer import Equalized, received
from .symbols import Constellations

_AS_STATED = 5  # the log odds that the data are as the user states them; nominal
_OUTLIER = 10  # the most log odds that one element adds, lest a spur decide; nominal
# An interferer's direction passes for the channel's, unless the constellation shows too. So the fit
# of Gaussian data adds at most these log odds. With 10, one stronger than the user costs 4 dB.
_WITHOUT_CONSTELLATION = 2
# A conflict with the pilots counts once in the stated noise, and this many times more in
# interference, whose power is uneven. With 1, a strong one costs a single antenna 0.9 dB.
_IN_INTERFERENCE = 4


def log_likelihood(y: Tensor, channel: Tensor, seen: Equalized) -> Tensor:
    """``log CN(y; 0, C C^H + noise I)`` up to a constant, where `seen` had the unit prior."""
    misfit = xp.sum(abs2(y - received(channel, seen.mean)), axis=1, keepdims=True) / seen.noise
    misfit = misfit + xp.sum(abs2(seen.mean), axis=1, keepdims=True)
    return -misfit - seen.log_det - y.shape[1] * xp.log(seen.noise)


def occupancy(y: Tensor, of_data: Tensor, is_data: Tensor) -> Tensor:
    """The probability that an element's resource block, subcarrier and symbol are not empty.

    `of_data` is the `log_likelihood` under the pilots' estimate.
    """
    odds = _bounded(of_data + xp.sum(abs2(y), axis=1, keepdims=True)) * is_data
    by_subcarrier = xp.matrix_transpose(xp.sum(odds, axis=[1, 2]))
    block = np.arange(y.shape[3]) // RESOURCE_BLOCK
    by_block = xp.take(xp.segment_sum(by_subcarrier, block, int(block[-1]) + 1), block)
    in_band = xp.sigmoid(xp.matrix_transpose(xp.minimum(by_block, by_subcarrier)) + _AS_STATED)
    in_band = in_band[:, None, None]
    return in_band * xp.sigmoid(xp.sum(odds * in_band, axis=3, keepdims=True) + _AS_STATED)


def constellation_odds(
    old: Equalized, new: Equalized, qams: list[Constellations], log_prior: Tensor, usable: Tensor
) -> Tensor:
    """The log odds ``[B]`` of the stated QAM under the `new` estimate, against any under the `old`.

    No element's estimate has seen that element, so this is a cross-validation. The first of `qams`
    is the stated one, and the others are sparser. A denser one would look Gaussian.
    """

    def against_gaussian(seen: Equalized, qam: Constellations, log_prior: Tensor | None) -> Tensor:
        odds = qam.posterior(seen.x_hat, seen.snr, log_prior).log_evidence - seen.log_evidence(1)
        return xp.sum(xp.maximum(odds, -_OUTLIER) * usable, axis=[2, 3])

    before, after = (against_gaussian(seen, qams[0], log_prior) for seen in (old, new))
    empty = xp.sum(_bounded(old.log_evidence(0) - old.log_evidence(1)) * usable, axis=[2, 3])
    sparser = [against_gaussian(old, qam, None) - _AS_STATED for qam in qams[1:]]
    plain = xp.maximum(before, -_AS_STATED)  # the stated QAM, or else Gaussian data
    rivals = xp.max(xp.stack([plain, empty - _AS_STATED, *sparser]), axis=0)
    odds = xp.sum(after - rivals, axis=1)
    # A wrong gain maps a sparser QAM onto the stated one, which only the old estimate can show.
    return xp.min(xp.stack([odds, *(xp.min(plain - x, axis=1) for x in sparser)]), axis=0)


def acceptance(odds: Tensor, rise: Tensor, at_pilots: list[Tensor], stated: Tensor) -> Tensor:
    """The probability ``[B]`` that the new estimate is the better one, from `constellation_odds`.

    `rise` is that of each element's `log_likelihood`. `at_pilots` has how far the estimate has
    moved, its old error and its new one, each times the pilots' precision. It conflicts with the
    pilots if it has moved by more than its old error. In interference, the limit is the fall in the
    error. `no` explains the fraction `stated` of the disturbance.
    """
    of_fit = xp.minimum(xp.sum(_bounded(rise), axis=[1, 2, 3]), _WITHOUT_CONSTELLATION)
    (moved, old, new), foreign = (xp.sum(x, axis=[1, 2, 3]) for x in at_pilots), xp.relu(1 - stated)
    conflict = xp.relu(moved - old + foreign * new)
    return xp.sigmoid(odds + of_fit - (1 + _IN_INTERFERENCE * foreign) * conflict)


def _bounded(odds: Tensor) -> Tensor:
    return xp.clip(odds, -_OUTLIER, _OUTLIER)
