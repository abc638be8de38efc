"""The exact likelihood of every kernel in a bank, at every shift.

A hypothesis is a shape ``r(d)`` times a shift ``exp(j 2 pi f d)``. With ``C = snr K_r + I``,

    log p(x | r, f) = -sum_d exp(j 2 pi f d) sum_{a - b = d} conj(x_a) (C^-1)_ab x_b - log det C

So one inverse serves all shifts of a shape, and the shifts are a Fourier transform over the lag.
A batch element is one set of data that is scored, such as one transmitter in one slot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics import Tensor, rearrange, scaled, xp
from ...numerics.linalg import psd_eigh
from ..kernels.points import Pairs

_CLASS_EDGES = 4.0 ** np.arange(-1, 12)  # of SNR, 6 dB apart; they bound the work
# No real channel is in the bank, and on a large slot the likelihood would still be sure of one
# hypothesis. It is tempered to at most this many degrees of freedom. Flat from 30 to 150 on the
# slots of `benchmark links`; without it, those above 10 dB SNR lose 0.25 dB.
_MOST_DOF = 100.0
_MOST_TABULATED = 1_500_000  # entries of all eigenvectors' outer products; it bounds memory


class Samples(NamedTuple):
    """Vectors ``x ~ CN(0, snr K + I)``, in classes of about one `snr`."""

    scatter: Tensor  # [batch, classes, stacked streams, n, n], the sum of x x^H
    count: Tensor  # [batch, classes], over all streams
    snr: Tensor  # [batch, classes]

    @classmethod
    def of(cls, x: Tensor, snr: Tensor) -> Samples:
        """Sort the vectors ``x [batch, m, draws, n]`` into classes by their ``snr [batch, m]``."""
        (_, m, draws, n), classes = x.shape, len(_CLASS_EDGES) + 1
        if m <= classes:
            scatter = xp.matmul(x, xp.conj(x), transpose_a=True)
            return cls(scatter[:, :, None], 0 * snr + draws, snr)
        place = xp.sum(xp.astype(snr[..., None] > xp.asarray(_CLASS_EDGES), xp.int32), axis=2)
        member = xp.one_hot(place, classes, snr.dtype)
        outer = xp.sum(x[..., None] * xp.conj(x)[..., None, :], axis=2)
        outer = rearrange(outer, "batch m a b -> batch m (a b)")
        scatter = xp.matmul(xp.astype(member, x.dtype), outer, transpose_a=True)
        count = xp.sum(member, axis=1)
        mean = xp.divide_no_nan(xp.sum(member * snr[..., None], axis=1), count)
        scatter = rearrange(scatter, "batch class (a b) -> batch class 1 a b", b=n)
        return cls(scatter, draws * count, mean)


class BankScores(NamedTuple):
    """The tempered log likelihood is the `fit` of all streams, less `log_det`."""

    fit: Tensor  # [batch, streams, shapes, shifts], the term -x^H C^-1 x
    log_det: Tensor  # [batch, shapes, 1]
    dof: Tensor  # [batch, shapes], the effective degrees of freedom tr(I - C^-1) of all samples
    tempering: Tensor  # [batch, 1, 1], the factor on the exact log likelihood


class Bank:
    """Scores the kernels ``shapes [L, K]``, each shifted along `axis` by all of `shifts`.

    The shapes are given at the ``L`` lags of `pairs`. ``stream [stacked streams, n]`` numbers the
    parts of the data that each get a separate fit. ``noise_gain [n]`` is each point's noise.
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
        self._whitening = np.outer(gain, gain) ** -0.5
        self._grams = shapes.T[:, self._pairs.index] * self._whitening
        values, vectors = np.linalg.eigh(self._grams + 0j)
        self._system = np.maximum(values, 0)[None], vectors[None]

        # The lags d and -d give conjugate terms, so the positive ones count twice.
        lag = np.round(self._pairs.lag[axis][self._pairs.index].ravel(), 6)
        self._entries = np.flatnonzero(lag >= 0)
        lags, which = np.unique(lag[self._entries], return_inverse=True)
        # Entries are summed into one bin for each stream and lag.
        self._bins = (stream[:, self._entries // n] * len(lags) + which).ravel()
        self._sizes = int(stream.max()) + 1, len(lags)
        tones = np.exp(2j * np.pi * np.outer(lags, shifts)) * np.where(lags > 0, -2, -1)[:, None]
        self._tones = np.vstack([tones.real, -tones.imag])

        self._outer = None  # the eigenvectors' outer products u_i u_i^H, if they fit in memory
        if values.size * len(self._entries) <= _MOST_TABULATED:
            rows, columns = np.divmod(self._entries, n)
            outer = (vectors[:, rows] * vectors[:, columns].conj()).swapaxes(1, 2)
            self._outer = np.concatenate([outer.real, outer.imag], axis=2)

    def evidence(self, samples: Samples, multiplier: Tensor | None = None) -> BankScores:
        """The likelihood of the `samples` under every shape and shift.

        If the kernel has further learned parts, ``multiplier [L, batch]`` multiplies every shape.
        """
        if multiplier is None:
            values, vectors = map(xp.asarray, self._system)
        else:
            grams = scaled(self._pairs.expand(multiplier)[:, None], xp.asarray(self._grams))
            values, vectors = psd_eigh(grams)
        precision = 1 / (1 + samples.snr[..., None, None] * values[:, None])

        def over_samples(x: Tensor) -> Tensor:
            return xp.sum(samples.count[..., None] * xp.sum(x, axis=3), axis=1)

        log_det, dof = over_samples(-xp.log(precision)), over_samples(1 - precision)
        factor = tempering(dof[:, :1, None])

        scatter = self._of_entries(scaled(xp.conj(samples.scatter), xp.asarray(self._whitening)))
        if multiplier is None and self._outer is not None:
            inverse = self._from_table(precision)
        else:
            weighted = scaled(vectors[:, None], precision[..., None, :])
            inverse = self._of_entries(xp.matmul(weighted, vectors[:, None], adjoint_b=True))
        sums = scaled(self._sums_by_lag(inverse, scatter), factor[..., None])
        fit = xp.matmul(xp.concat([xp.real(sums), xp.imag(sums)], axis=3), xp.asarray(self._tones))
        return BankScores(fit=fit, log_det=log_det[..., None] * factor, dof=dof, tempering=factor)

    def _of_entries(self, matrices: Tensor) -> Tensor:
        """The entries of ``matrices [batch, classes, any, n, n]`` whose lag is zero or more."""
        return xp.take(rearrange(matrices, "... a b -> ... (a b)"), self._entries, axis=3)

    def _from_table(self, precision: Tensor) -> Tensor:
        """``C^-1 = sum_i precision_i u_i u_i^H`` as one real product, which is far faster."""
        by_shape = rearrange(precision, "batch snr shape i -> shape (batch snr) i")
        inverse = xp.complex(*xp.split(by_shape @ xp.asarray(self._outer), 2, axis=2))
        pattern = "shape (batch snr) entry -> batch snr shape entry"
        return rearrange(inverse, pattern, snr=precision.shape[1])

    def _sums_by_lag(self, inverse: Tensor, scatter: Tensor) -> Tensor:
        """Sum ``inverse * scatter`` by lag and over classes: ``[batch, streams, shapes, lags]``."""
        streams, lags = self._sizes
        products = xp.sum(scaled(scatter[:, :, None], inverse[:, :, :, None]), axis=1)
        products = rearrange(products, "batch shape stacked entry -> (stacked entry) batch shape")
        sums = xp.segment_sum(products, self._bins, streams * lags)
        return rearrange(sums, "(stream lag) batch shape -> batch stream shape lag", lag=lags)


def tempering(dof: Tensor, most: float | None = None) -> Tensor:
    """The factor on a log likelihood that brings its `dof` degrees of freedom below `most`."""
    most = most or _MOST_DOF
    return most / (most + dof)


def probabilities(log_weight: Tensor) -> Tensor:
    """Normalise ``log_weight [batch, shapes, shifts]`` to probabilities over all hypotheses."""
    flat = xp.softmax(rearrange(log_weight, "batch shape shift -> batch (shape shift)"))
    return rearrange(flat, "batch (shape shift) -> batch shape shift", shift=log_weight.shape[2])


def log_gaussian(x: np.ndarray, std: np.ndarray | float, log_cell: np.ndarray) -> np.ndarray:
    """The log probabilities of a Gaussian on the grid `x`, with cells of log size `log_cell`."""
    log_p = log_cell - (x / std) ** 2 / 2
    return log_p - np.logaddexp.reduce(log_p, axis=-1, keepdims=True)
