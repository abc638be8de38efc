"""Screen the pilots for what no channel can have caused, before any model sees them."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.optimize import brentq

from ..numerics import TINIEST, Tensor, abs2, as_complex, in_precision, scaled, xp
from ..numerics.linalg import psd_eigh, psd_inverse

_FALSE_ALARM = 1e-8  # the chance that a set of Rayleigh samples has one that counts as wild
_SHRINKAGE = 0.01  # the white part of a sample covariance, over its mean power; nominal
# A channel may be this much stronger than its pilots, where the beams point away from it. Nominal.
_MOST_HIDDEN = 30.0


@cache
def _wild_ratio(size: int, rank: int) -> float:
    """What the largest of `size` exponentials, over that of this `rank`, exceeds by false alarm.

    By Renyi's representation, a ratio ``T`` has at most the chance
    ``(rank - 1) prod_{j = rank .. size} j / (j + T - 1)``.
    """
    j = np.arange(rank, size + 1)
    limit = np.log((rank - 1) / _FALSE_ALARM)
    return float(brentq(lambda t: np.log1p((t - 1) / j).sum() - limit, 1, 1 / _FALSE_ALARM**2))


def is_wild(z: Tensor, margin: float = 1.0) -> Tensor:
    """The few entries that are far larger than the others on the last axis, by a further `margin`.

    Those entries must be alike, as the antennas of one array or the subcarriers of one antenna are.
    """
    size, power = z.shape[-1], abs2(in_precision(xp.stop_gradient(z), xp.float64))
    rank = min(1 + int(size**0.25), size)
    if rank < 2:
        return power < 0
    usual = xp.top_k(power, rank)[0][..., -1:]
    return (power > margin * _wild_ratio(size, rank) * usual) & (usual > 0)


def imputed(z: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Fill in the `missing` entries of ``z [B, rows, n]``, and give the mean variance that adds.

    Each is predicted from the rest of its row, by the sample covariance of the whole rows.
    """
    x = xp.where(missing, 0, in_precision(xp.stop_gradient(z), xp.float64))
    absent = xp.astype(missing, xp.float64)
    whole = 1 - xp.max(absent, axis=2, keepdims=True)
    power = xp.mean(abs2(x), axis=[1, 2], keepdims=True) + TINIEST
    # A white prior counts as a part of one more row.
    prior = as_complex(power * xp.eye(z.shape[2], xp.float64))
    precision = psd_inverse(
        xp.matmul(scaled(x, whole), x, adjoint_a=True) + _SHRINKAGE * z.shape[1] * prior
    )
    own = xp.real(xp.diagonal(precision))[:, None]
    x = x - scaled(x @ precision, absent / own)
    # The rest of the row is a fair test of that covariance, and gives its scale.
    misfit = xp.mean(abs2(x @ precision) / own, axis=2, keepdims=True)
    variance = xp.mean(absent * xp.minimum(misfit / own, 2 * power), axis=[1, 2])
    return xp.where(missing, xp.astype(x, z.dtype), z), xp.astype(variance, xp.real_dtype(z.dtype))


def unexplained_noise(z: Tensor, beams: Tensor) -> Tensor:
    """The least noise variance ``[B]`` that pilots through ``beams [B or 1, n, num_tx_ant]`` have.

    Beams that are nearly dependent have combinations of next to no gain. What the pilots
    ``z [B, num_chains, n]`` hold there, beyond what a likely channel gives, is their error.
    """
    gains, basis = psd_eigh(xp.matmul(beams, beams, adjoint_b=True))
    z = in_precision(xp.stop_gradient(z), xp.float64)
    seen = xp.mean(abs2(z @ xp.conj(basis)), axis=1)
    likely = _MOST_HIDDEN * gains * xp.mean(seen, axis=1, keepdims=True)
    weak = xp.astype(_MOST_HIDDEN * gains < 1, xp.float64)
    return xp.divide_no_nan(xp.sum(weak * xp.relu(seen - likely), axis=1), xp.sum(weak, axis=1))
