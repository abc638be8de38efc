"""Find spurs before there is an estimate, which would otherwise bend itself around them.

Strong ones differ from both of their neighbours by far more than neighbours usually do. A weaker
one shows against a linear predictor from four neighbours, which is fitted to the slot itself.
"""

from __future__ import annotations

import numpy as np

from ....numerics import Tensor, abs2, rearrange, scaled, xp
from ....numerics.linalg import loaded_inverse, median
from ..reading.comb import Comb
from .outliers import OUTLYING, Outliers

_RUN = 5  # observations, of which four predict the fifth


def first_spurs(outliers: Outliers, z: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The part of ``z [batch, num_rx_ant, n]`` to leave out, and what of it is sure to be a spur.

    At a band's ends, the channel itself may bend as much. `noise` is ``[batch, num_rx_ant]``.
    """
    by_symbol = outliers.by_symbol(z)
    before, after = (by_symbol - xp.take(by_symbol, x, axis=3) for x in outliers.neighbours.T)
    nearer = xp.sum(abs2(before) - abs2(after), axis=[1, 2], keepdims=True) < 0
    # A tracking pilot has no neighbours near enough to tell.
    difference = scaled(xp.where(nearer, before, after), xp.asarray(1.0 * outliers.in_comb))
    spurs = scaled(difference, outliers.spur_fraction(difference, noise)[:, None, None])
    if len(runs := _runs(outliers.places, outliers.in_comb)) > _RUN:
        spurs = spurs + _weak_spur(xp.stop_gradient(by_symbol - spurs), runs, outliers.places)
    inside = np.isin(range(len(outliers.in_comb)), runs.reshape(-1, _RUN)[:, _RUN // 2])
    return outliers.in_order(spurs), outliers.in_order(scaled(spurs, xp.asarray(1.0 * inside)))


def _runs(comb: Comb, in_comb: np.ndarray) -> np.ndarray:
    """All runs ``[runs, _RUN]`` of evenly spaced neighbours in one stream and symbol."""
    rows = [row for row in comb.rows() if in_comb[row[0]]]
    runs = [row[k : k + _RUN] for row in rows for k in range(len(row) - _RUN + 1)]
    return np.array([x for x in runs if np.allclose(np.diff(comb.subcarrier[x], 2), 0)])


def _weak_spur(z: Tensor, runs: np.ndarray, places: Comb) -> Tensor:
    """The error on the worst predicted subcarrier of ``z [batch, rx, symbols, places]``, if a spur.

    It is one if it stands out, and if the runs that hold it no longer do once it is taken out. A
    jump of the channel fails the second test.
    """
    middle, at = _RUN // 2, xp.asarray(places.subcarrier[runs])

    def in_runs(z: Tensor) -> Tensor:
        return rearrange(xp.take(z, runs, axis=3), "b rx symbol run k -> b (rx symbol) run k")

    def errors(z: Tensor, fitted_to: Tensor) -> Tensor:
        """Of predicting each run's middle, ``[batch, rx * symbols, runs]``."""
        samples = rearrange(fitted_to, "b any run k -> b (any run) k")
        inverse = loaded_inverse(xp.matmul(samples, xp.conj(samples), transpose_a=True))
        taps = inverse[:, middle] / inverse[:, middle, middle, None]
        return xp.sum(in_runs(z) * taps[:, None, None], axis=3)

    worst = xp.argmax(xp.sum(abs2(errors(z, in_runs(z))), axis=1), axis=1)
    hit = xp.astype(xp.equal(at, xp.take(at[:, middle], worst)[:, None, None]), xp.float64)
    spoilt = xp.max(hit, axis=2)
    others = scaled(in_runs(z), 1 - spoilt[:, None, :, None])
    found = scaled(errors(z, others), hit[:, None, :, middle])
    found = xp.segment_sum(rearrange(found, "b any run -> run b any"), runs[:, middle], z.shape[3])
    spur = rearrange(found, "place b (rx symbol) -> b rx symbol place", rx=z.shape[1])
    left = xp.sum(abs2(errors(z - spur, others)), axis=1)
    usual = xp.maximum(median(left)[:, 0], xp.max(left * spoilt, axis=1))
    return xp.where_batch(xp.sum(abs2(spur), axis=[1, 2, 3]) > OUTLYING * usual, spur, 0.0)
