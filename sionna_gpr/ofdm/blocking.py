"""Turn down interferers that are far stronger than the channel, for a first look at a slot.

Timing, scale and the start of the search are read from the pilots' moments, which such an
interferer would dominate. The search and the estimate use the pilots as they are.
"""

from __future__ import annotations

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, psd_eigh, scaled
from .comb import Comb
from .disturbance import Disturbance, noise_floor

# An interferer in the empty elements is in the pilots too if its power in the two differs by less
# than this factor. Otherwise it avoids the pilots, or is the channel's own leak. Nominal.
_ALIKE = 8.0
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


def blocking_matrix(z: Tensor, comb: Comb, empty: Tensor, noise: Tensor) -> Tensor:
    """A matrix for each ``z [B, num_rx_ant, n]`` to pass through; usually the identity.

    ``empty [B, num_rx_ant, m]`` is what arrives where no stream sends; there may be none.
    """
    z = xp.stop_gradient(z)
    if not empty.shape[2]:
        return _against_incoherent(z, comb)
    first = _against_empty(z, comb, empty, xp.stop_gradient(noise))
    return _against_incoherent(first @ z, comb) @ first


def _turning_down(directions: Tensor, loss: Tensor) -> Tensor:
    removed = xp.matmul(scaled(directions, loss[:, None]), directions, adjoint_b=True)
    return xp.eye(directions.shape[1], directions.dtype) - removed


def _against_empty(z: Tensor, comb: Comb, empty: Tensor, noise: Tensor) -> Tensor:
    """Brings what the pilots share with the empty elements down to the noise."""
    floor = noise_floor(xp.mean(noise, 1, keepdims=True) + 0 * noise, xp.mean(abs2(z), axis=[1, 2]))
    sample = xp.matmul(empty, empty, adjoint_b=True) / empty.shape[2]
    found = Disturbance.of(sample, xp.zeros_like(floor[:, :1]) + empty.shape[2], floor)
    power = xp.mean(abs2(xp.matmul(found.vectors, z, adjoint_a=True)), axis=2)
    expected = float(comb.noise_gain.mean()) * found.floor * found.excess
    shared = (power < _ALIKE * expected) & (expected < _ALIKE * power)
    loss = 1 - xp.sqrt(xp.min(found.excess, axis=1, keepdims=True) / found.excess)
    return _turning_down(found.vectors, xp.where(shared, loss, 0))


def _against_incoherent(z: Tensor, comb: Comb) -> Tensor:
    """Turns down strong directions that have no correlation from pilot to pilot."""
    across = comb.pairs(comb.spacing)
    if z.shape[1] == 1 or len(across[0]) < _FEWEST_PAIRS:
        return xp.eye(z.shape[1], z.dtype) + 0 * z[:, :1, :1]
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
    return _turning_down(directions, loss)
