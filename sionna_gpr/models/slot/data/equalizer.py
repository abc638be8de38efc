"""LMMSE equalisation with soft cancellation, of ``y = C x + CN(0, noise I)``.

Given symbols ``x ~ CN(m, diag(v))``, their posterior is Gaussian:

    covariance = (C^H C / noise + diag(1 / v))^-1
    mean = m + covariance C^H (y - C m) / noise

Without a stream's own prior, what remains is ``x_hat = x + CN(0, 1 / snr)``. The matrices are tiny
and many, so their axes come first, and each operation runs along the resource elements.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics import TINY, Tensor, abs2, as_complex, in_precision, scaled, xp

_ROUNDING = 1e-6  # of a channel's power; as noise, it keeps single precision from showing


class Gaussian(NamedTuple):
    """A belief about a channel or about symbols."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def unit(cls, like: Tensor) -> Gaussian:
        """Symbols of which nothing is known but their power."""
        return cls(as_complex(xp.zeros_like(like)), xp.ones_like(like))


class Equalized(NamedTuple):
    """Each field has the shape of the symbols, unless stated."""

    x_hat: Tensor
    snr: Tensor
    mean: Tensor
    coupling: Tensor  # [B, j, s, ...], by how much stream j's mean follows the value of stream s
    gain: Tensor  # the squared norm of a stream's channel
    noise: Tensor  # [B, 1, ...]
    log_det: Tensor  # [B, 1, ...], of the inverse covariance

    def log_evidence(self, power: float) -> Tensor:
        """``log(pi p(x_hat))`` for Gaussian symbols of this `power`."""
        variance = power + 1 / self.snr
        return -abs2(self.x_hat) / variance - xp.log(variance)


def received(channel: Tensor, x: Tensor) -> Tensor:
    """``C x``."""
    return xp.sum(channel * x[:, :, None], axis=1)


def equalize(y: Tensor, channel: Tensor, noise: Tensor, x: Gaussian) -> Equalized:
    """`noise` is ``[B, 1, symbols, subcarriers]``, and `x` the prior."""
    adjoint, real = xp.conj(channel), noise.dtype
    columns = [xp.sum(adjoint * c[:, None], axis=2) for c in xp.unstack(channel, axis=1)]
    gram, matched = xp.stack(columns, axis=2), xp.sum(adjoint * y[:, None], axis=2)
    gain = _diagonal(gram)
    noise = noise + _ROUNDING * xp.sum(gain, axis=1, keepdims=True)
    innovation = scaled(matched - xp.sum(gram * x.mean[:, None], axis=2), 1 / noise)

    gram, precision = in_precision((scaled(gram, 1 / noise[:, None]), 1 / x.variance), xp.float64)
    eye = xp.asarray(np.eye(gram.shape[1])[..., None, None])
    covariance, log_det = _inverse(gram + as_complex(eye * precision[:, None]))
    variance = _diagonal(covariance)
    snr = xp.maximum(1 / variance - precision, TINY)
    covariance, variance, snr, log_det = in_precision((covariance, variance, snr, log_det), real)
    step = xp.sum(covariance * innovation[:, None], axis=2)
    x_hat = x.mean + scaled(step, 1 / (variance * snr))
    coupling = scaled(covariance, 1 / variance[:, None])
    return Equalized(x_hat, snr, x.mean + step, coupling, gain, noise, log_det)


def _diagonal(matrices: Tensor) -> Tensor:
    return xp.stack([xp.real(matrices[:, k, k]) for k in range(matrices.shape[1])], axis=1)


def _inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and log determinant of positive definite ``[B, n, n, ...]``, by Gauss-Jordan.

    The diagonal is first scaled to 1. Otherwise a step would find ``1 / pivot`` by cancellation.
    """
    root = xp.rsqrt(_diagonal(matrices))
    scale = root[:, None] * root[:, :, None]
    matrices, log_det = scaled(matrices, scale), -2 * xp.sum(xp.log(root), axis=1, keepdims=True)
    for k, unit in enumerate(np.eye(matrices.shape[1], dtype=complex)[..., None, None]):
        row, column = matrices[:, k] + xp.asarray(unit), matrices[:, :, k] - xp.asarray(unit)
        pivot = xp.real(matrices[:, k, k, None])
        matrices = matrices - column[:, :, None] * scaled(row, 1 / pivot)[:, None]
        log_det = log_det + xp.log(pivot)
    return scaled(matrices, scale), log_det
