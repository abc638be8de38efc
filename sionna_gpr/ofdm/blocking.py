"""Turn down interferers that are far stronger than the channel, for a first look at a slot.

Timing, scale and the start of the search are read from the pilots' moments, which such an
interferer would dominate. The search and the estimate use the pilots as they are.
"""

from __future__ import annotations

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, psd_eigh, scaled
from .comb import Comb

# A direction holds channel if its squared correlation between neighbouring pilots is this many
# times what noise gives, as happens by chance in 1 of 400 cases.
_SIGNIFICANCE = 6.0
# Any other is turned down if it has this many times the power of the channel's strongest, and is
# left with this share of it. Nominal: the search copes with interferers up to about 10 dB.
_TOO_STRONG, _LEFT = 4.0, 0.1


def blocking_matrix(z: Tensor, comb: Comb) -> Tensor:
    """A matrix for each ``z [B, num_rx_ant, n]`` to pass through; usually the identity."""
    z, pairs = xp.stop_gradient(z), comb.pairs(comb.spacing)
    count = max(len(pairs[0]), 1)
    power, directions = psd_eigh(xp.matmul(z, z, adjoint_b=True) / z.shape[2])
    beams = xp.matmul(directions, z, adjoint_a=True)
    first, second = (xp.take(beams, x, axis=2) for x in pairs)
    correlation = abs2(xp.sum(second * xp.conj(first), axis=2) / count)
    coherent = correlation * count > _SIGNIFICANCE * xp.square(power)
    channel = xp.sqrt(xp.max(xp.where(coherent, correlation, 0), axis=1, keepdims=True))
    blocked = ~coherent & (power > _TOO_STRONG * channel) & (channel > 0)
    loss = xp.where(blocked, 1 - xp.sqrt(xp.divide_no_nan(_LEFT * channel, power)), 0)
    removed = xp.matmul(scaled(directions, loss[:, None]), directions, adjoint_b=True)
    return xp.eye(z.shape[1], z.dtype) - removed
