"""The exact likelihood of every kernel in a bank, at every shift.

A hypothesis is a shape ``r(d)`` times a shift ``exp(j 2 pi f d)``. With ``C = snr K_r + I``,

    log p(x | r, f) = -sum_d exp(j 2 pi f d) sum_{a - b = d} conj(x_a) (C^-1)_ab x_b - log det C

So one inverse serves all shifts of a shape, and the shifts are a Fourier transform over the lag.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import psd_eigh, scaled
from ..kernels.points import Pairs

_CLASS_EDGES = 4.0 ** np.arange(-1, 12)  # of SNR, 6 dB apart; they bound the work
# No real channel is in the bank, and on a large slot the likelihood would still be sure of one
# hypothesis. It is tempered to at most this many degrees of freedom. Flat from 30 to 150 on the
# sweep; without it, links above 10 dB SNR lose 0.25 dB.
_MOST_FREEDOM = 100.0
_MOST_TABULATED = 1_500_000  # entries of all eigenvectors' outer products; it bounds memory


class Samples(NamedTuple):
    """Vectors ``x ~ CN(0, snr K + I)``, in classes of about one `snr`."""

    scatter: Tensor  # [lanes, classes, stacked streams, n, n], the sum of x x^H
    count: Tensor  # [lanes, classes], over all streams
    snr: Tensor  # [lanes, classes]

    @classmethod
    def of(cls, x: Tensor, snr: Tensor) -> Samples:
        """From ``x [lanes, m, draws, n]`` and ``snr [lanes, m]``."""
        (_, m, draws, n), classes = x.shape, len(_CLASS_EDGES) + 1
        if m <= classes:
            scatter = xp.matmul(x, xp.conj(x), transpose_a=True)
            return cls(scatter[:, :, None], 0 * snr + draws, snr)
        place = xp.sum(xp.astype(snr[..., None] > xp.asarray(_CLASS_EDGES), xp.int32), axis=2)
        member = xp.one_hot(place, classes, snr.dtype)
        outer = xp.reshape(xp.sum(x[..., None] * xp.conj(x)[..., None, :], axis=2), [-1, m, n * n])
        scatter = xp.matmul(xp.astype(member, x.dtype), outer, transpose_a=True)
        count = xp.sum(member, axis=1)
        mean = xp.divide_no_nan(xp.sum(member * snr[..., None], axis=1), count)
        return cls(xp.reshape(scatter, [-1, classes, 1, n, n]), draws * count, mean)


class Evidence(NamedTuple):
    """The tempered log likelihood is the `fit` of all streams, less `log_det`."""

    fit: Tensor  # [lanes, streams, shapes, shifts]
    log_det: Tensor  # [lanes, shapes, 1]
    freedom: Tensor  # [lanes, shapes], the degrees of freedom that each would take from the data
    temper: Tensor  # [lanes, 1, 1], the factor on the exact log likelihood


class Bank:
    """``shapes [L, K]`` at the lags of `pairs`, each shifted along `axis` by all of `shifts`.

    ``stream [stacked streams, n]`` numbers the parts of the data whose fit is wanted apart.
    """

    def __init__(
        self,
        pairs: Pairs,
        shapes: np.ndarray,
        axis: str,
        shifts: np.ndarray,
        stream: np.ndarray | None = None,
        noise_gain: np.ndarray | None = None,
    ) -> None:
        self._pairs, n = pairs, len(pairs.index)
        stream = np.zeros((1, n), int) if stream is None else stream
        gain = np.ones(n) if noise_gain is None else noise_gain
        self._whitening = np.outer(gain, gain) ** -0.5 + 0j
        self._grams = shapes.T[:, self._pairs.index] * self._whitening
        values, vectors = np.linalg.eigh(self._grams)
        self._system = np.maximum(values, 0)[None], vectors[None] + 0j

        # The lags d and -d give conjugate terms, so the positive ones count twice.
        lag = np.round(self._pairs.lag[axis][self._pairs.index].ravel(), 6)
        self._entries = np.flatnonzero(lag >= 0)
        lags, which = np.unique(lag[self._entries], return_inverse=True)
        self._bins = (stream[:, self._entries // n] * len(lags) + which).ravel()
        self._sizes = int(stream.max()) + 1, len(lags)
        tones = np.exp(2j * np.pi * np.outer(lags, shifts)) * np.where(lags > 0, -2, -1)[:, None]
        self._tones = np.vstack([tones.real, -tones.imag])

        self._outer = None
        if values.size * len(self._entries) <= _MOST_TABULATED:
            rows, columns = np.divmod(self._entries, n)
            outer = (vectors[:, rows] * vectors[:, columns].conj()).swapaxes(1, 2)
            self._outer = np.concatenate([outer.real, outer.imag], axis=2)

    def evidence(self, samples: Samples, times: Tensor | None = None) -> Evidence:
        """If the kernel has further learned parts, every shape is `times` those, ``[L, lanes]``."""
        if times is None:
            values, vectors = map(xp.asarray, self._system)
        else:
            values, vectors = psd_eigh(self._pairs.expand(times)[:, None] * xp.asarray(self._grams))
        precision = 1 / (1 + samples.snr[..., None, None] * values[:, None])
        log_det, freedom = (
            xp.sum(samples.count[..., None] * xp.sum(x, axis=3), axis=1)
            for x in (-xp.log(precision), 1 - precision)
        )
        temper = tempering(freedom[:, :1, None])

        scatter = self._of_entries(xp.conj(samples.scatter) * xp.asarray(self._whitening))
        if times is None and self._outer is not None:
            inverse = self._from_table(precision)
        else:
            left = scaled(vectors[:, None], precision[..., None, :])
            inverse = self._of_entries(xp.matmul(left, vectors[:, None], adjoint_b=True))
        sums = scaled(self._sums_by_lag(inverse, scatter), temper[..., None])
        fit = xp.matmul(xp.concat([xp.real(sums), xp.imag(sums)], axis=3), xp.asarray(self._tones))
        return Evidence(fit, log_det[..., None] * temper, freedom, temper)

    def _of_entries(self, matrices: Tensor) -> Tensor:
        """``[lanes, classes, any, n, n]`` at the pairs with a lag of zero or more."""
        flat = xp.reshape(matrices, [-1, *matrices.shape[1:3], self._whitening.size])
        return xp.take(flat, self._entries, axis=3)

    def _from_table(self, precision: Tensor) -> Tensor:
        """``C^-1 = sum_i precision_i u_i u_i^H`` as one real product, which is far faster."""
        _, classes, count, n = precision.shape
        by_shape = xp.permute_dims(xp.reshape(precision, [-1, count, n]), [1, 0, 2])
        parts = xp.permute_dims(by_shape @ xp.asarray(self._outer), [1, 0, 2])
        inverse = xp.complex(*xp.split(parts, 2, axis=2))
        return xp.reshape(inverse, [-1, classes, count, len(self._entries)])

    def _sums_by_lag(self, inverse: Tensor, scatter: Tensor) -> Tensor:
        """Of their products, over all classes: ``[lanes, streams, shapes, lags]``."""
        count = len(self._grams)
        products = xp.sum(inverse[:, :, :, None] * scatter[:, :, None], axis=1)
        products = xp.matrix_transpose(xp.reshape(products, [-1, len(self._bins)]))
        sums = xp.segment_sum(products, self._bins, self._sizes[0] * self._sizes[1])
        return xp.permute_dims(xp.reshape(sums, [*self._sizes, -1, count]), [2, 0, 3, 1])


def tempering(freedom: Tensor, most: float | None = None) -> Tensor:
    """The factor on a log likelihood that leaves it at `most` so many degrees of `freedom`."""
    most = most or _MOST_FREEDOM
    return most / (most + freedom)


def probabilities(log_weight: Tensor) -> Tensor:
    """Of all hypotheses ``[lanes, shapes, shifts]``."""
    _, shapes, shifts = log_weight.shape
    flat = xp.softmax(xp.reshape(log_weight, [-1, shapes * shifts]))
    return xp.reshape(flat, [-1, shapes, shifts])


def log_gaussian(x: np.ndarray, std: np.ndarray | float, log_cell: np.ndarray) -> np.ndarray:
    """The log probabilities of a Gaussian on the grid `x`, whose cells have the sizes given."""
    log_p = log_cell - (x / std) ** 2 / 2
    return log_p - np.logaddexp.reduce(log_p, axis=-1, keepdims=True)
