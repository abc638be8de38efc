"""The posterior of QAM symbols, each seen as ``x_hat = x + CN(0, 1 / snr)``.

A square QAM is two PAMs, so 256-QAM takes 2 x 16 terms. Probabilities have two more axes after the
streams: the PAM, and its level.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from sionna.phy.mapping import pam_gray

from ....numerics import Tensor, rearrange, xp

# Log odds beyond these say no more. Infinite LLRs would give NaN, and tiny weights are slow.
_SUREST = 40


class SoftSymbols(NamedTuple):
    """Moments under the posterior."""

    mean: Tensor
    variance: Tensor
    doubt: Tensor  # the variance of conj(x) (x_hat - x)
    log_evidence: Tensor  # log(pi p(x_hat))


class Constellations:
    """Sionna's QAM of ``num_bits [streams]``, on the resource elements where `is_data` holds."""

    def __init__(self, num_bits: np.ndarray, is_data: np.ndarray) -> None:
        most = int(num_bits.max()) // 2  # bits of a PAM
        self.num_llrs = 2 * most * int(is_data.sum())
        # Level m has the binary digits of m. A smaller PAM ignores the last, and so repeats.
        self._bits = np.arange(2**most)[:, None] >> np.arange(most) & 1
        levels = np.array([[pam_gray(b[: n // 2]) for b in self._bits] for n in num_bits])
        self._levels = levels / np.sqrt(2 * np.mean(levels**2, axis=1, keepdims=True))
        self.margin = np.min(self._levels**2, axis=1)  # the squared distance to a wrong decision
        # Where each bit's LLR lies among all streams'. A zero after each stream serves the rest.
        n, bit = num_bits[:, None, None, None], np.arange(2 * most)[:, None, None]
        place = n * (np.cumsum(is_data).reshape(is_data.shape) - 1) + bit
        place = np.where(is_data & (bit < n), place, self.num_llrs)
        self._place = place + (self.num_llrs + 1) * np.arange(len(n)).reshape(n.shape)

    def log_prior(self, llr: Tensor) -> Tensor:
        """Each level's, from ``llr [B, streams, num_llrs]``."""
        llr = xp.pad(xp.clip(llr, -_SUREST, _SUREST), [[0, 0], [0, 0], [0, 1]])
        llr = xp.take(rearrange(llr, "b stream n -> b (stream n)"), self._place, axis=1)
        llr = rearrange(llr, "b stream (bit pam) t k -> b stream pam 1 bit t k", pam=2)
        log_odds = xp.sum(llr * xp.asarray(self._bits[..., None, None], llr.dtype), axis=4)
        return log_odds - xp.logsumexp(log_odds, axis=3, keepdims=True)

    def posterior(self, x_hat: Tensor, snr: Tensor, log_prior: Tensor | None) -> SoftSymbols:
        log_prior = -math.log(len(self._bits)) if log_prior is None else log_prior
        levels = xp.asarray(self._levels[:, None, :, None, None], snr.dtype)
        seen = xp.stack([xp.real(x_hat), xp.imag(x_hat)], axis=2)
        error = seen[:, :, :, None] - levels
        log_weight = log_prior - snr[:, :, None, None] * xp.square(error)
        largest = xp.stop_gradient(xp.max(log_weight, axis=3))
        weight = xp.exp(xp.maximum(log_weight - largest[:, :, :, None], -_SUREST))
        total = xp.sum(weight, axis=3)

        def moments(x: Tensor) -> tuple[Tensor, Tensor]:
            mean = xp.sum(weight * x, axis=3) / total
            return mean, xp.sum(weight * xp.square(x - mean[:, :, :, None]), axis=3) / total

        mean, variance = moments(levels)
        # With x = a + jb, conj(x) (x_hat - x) is a (Re x_hat - a + j Im x_hat), and the like for b.
        doubt = moments(levels * error)[1] + variance * xp.square(xp.flip(seen, 2))
        return SoftSymbols(
            mean=xp.complex(mean[:, :, 0], mean[:, :, 1]),
            variance=xp.sum(variance, axis=2),
            doubt=xp.sum(doubt, axis=2),
            log_evidence=xp.sum(largest + xp.log(total), axis=2) + xp.log(snr),
        )
