"""Turn down interferers that are far stronger than the channel, for a first look at a slot.

Timing, scale and the start of the search are read from the pilots' moments, which such an
interferer would dominate. The search and the estimate use the pilots as they are.
"""

from __future__ import annotations

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, psd_eigh, scaled
from .comb import Comb

# A direction holds channel if its squared correlation between neighbouring pilots, in frequency or
# in time, is so many times what noise gives. Between these bounds, that is a correlation of a half.
# They are passed by chance in 1 of 400 and 1 of 160,000 cases.
_SIGNIFICANCE = (6.0, 12.0)
# With fewer pairs of neighbours, a channel with late echoes fails that test and would be blocked.
# Two of 200 random links showed it.
_FEWEST_PAIRS = 20
# Any other direction is turned down if it has this many times the power of the channel's strongest,
# and is left with this share of it. Nominal: the search copes with interferers up to about 10 dB.
_TOO_STRONG, _LEFT = 4.0, 0.1


def blocking_matrix(z: Tensor, comb: Comb) -> Tensor:
    """A matrix for each ``z [B, num_rx_ant, n]`` to pass through; usually the identity."""
    z, across = xp.stop_gradient(z), comb.pairs(comb.spacing)
    identity = xp.eye(z.shape[1], z.dtype) + 0 * z[:, :1, :1]
    if z.shape[1] == 1 or len(across[0]) < _FEWEST_PAIRS:
        return identity
    power, directions = psd_eigh(xp.matmul(z, z, adjoint_b=True) / z.shape[2])
    beams = xp.matmul(directions, z, adjoint_a=True)

    def coherent_power(pairs: np.ndarray) -> Tensor:
        first, second = (xp.take(beams, x, axis=2) for x in pairs)
        correlation = abs2(xp.mean(second * xp.conj(first), axis=2))
        least = float(np.clip(len(pairs[0]) / 4, *_SIGNIFICANCE)) / len(pairs[0])
        return xp.where(correlation > least * xp.square(power), xp.sqrt(correlation), 0)

    coherent = coherent_power(across)
    if len((along := comb.pairs_in_time())[0]):
        coherent = xp.maximum(coherent, coherent_power(along))
    channel = xp.max(coherent, axis=1, keepdims=True)
    blocked = xp.equal(coherent, 0) & (power > _TOO_STRONG * channel) & (channel > 0)
    loss = xp.where(blocked, 1 - xp.sqrt(xp.divide_no_nan(_LEFT * channel, power)), 0)
    return identity - xp.matmul(scaled(directions, loss[:, None]), directions, adjoint_b=True)
