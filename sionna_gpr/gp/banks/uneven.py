"""The likelihood of every Doppler kernel, for samples whose times are known only at run time.

The formula is that of `bank.py`, with one factorisation for each series and shape in place of its
tables. A batch element is a set of independent series that have one Doppler kernel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics import Tensor, rearrange, xp
from .doppler import DopplerBank


class Series(NamedTuple):
    """Vectors ``x ~ CN(0, G K G + I)`` with ``G = diag(gain)``. A gain of 0 is a missing sample."""

    times: Tensor  # [batch, series, n], whole numbers
    gain: Tensor  # [batch, series, n], the root of each sample's SNR
    scatter: Tensor  # [batch, series, n, n], the mean of x x^H
    count: Tensor  # [batch, series], the independent vectors behind that mean


def log_likelihood(bank: DopplerBank, series: Series, span: int) -> tuple[Tensor, Tensor]:
    """The log likelihood ``[batch, shapes, shifts]`` of the `series` under each kernel of `bank`.

    The second result is the effective degrees of freedom of the first shape, ``[batch]``.
    No two times of a series differ by `span` or more.
    """
    n, lags = series.times.shape[2], np.arange(span)
    lag = series.times[..., None] - series.times[:, :, None]
    distance = xp.abs(lag)
    shapes = xp.take(bank.shapes(lags), distance)
    shapes = rearrange(shapes, "batch ... shape -> batch shape ...")
    snr = series.gain[..., None] * series.gain[:, :, None]
    # A triangular root with C^-1 = root^T root, so that its diagonal gives the determinant.
    root = xp.inverse_root(shapes * snr[:, None] + xp.eye(n, xp.float64))
    inverse, weight = xp.matmul(root, root, transpose_a=True), series.count[:, None, :, None]
    log_det = -2 * xp.sum(weight * xp.log(xp.diagonal(root)), axis=[2, 3])
    dof = xp.sum(weight * (1 - xp.diagonal(inverse[:, :1])), axis=[1, 2, 3])

    # The lags d and -d give conjugate terms, so the positive ones count twice.
    multiplicity = xp.astype(xp.sign(lag) + 1, xp.float64) * series.count[..., None, None]
    at_lag = rearrange(xp.one_hot(distance, span, xp.float64), "b ... lag -> b (...) lag")

    def by_lag(scatter: Tensor) -> Tensor:
        terms = (multiplicity * scatter)[:, None] * inverse
        return rearrange(terms, "batch shape ... -> batch shape (...)") @ at_lag

    real, imag = by_lag(xp.real(series.scatter)), by_lag(xp.imag(series.scatter))
    tones = bank.tones(lags)
    fit = real @ xp.asarray(tones.real) + imag @ xp.asarray(tones.imag)
    return -fit - log_det[..., None], dof
