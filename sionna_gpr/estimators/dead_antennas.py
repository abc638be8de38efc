"""Replace the pilots of a dead or copied antenna by what its neighbours predict.

Noise makes exact zeros and exact copies impossible, so such an antenna is a *suspect*. Left in, it
would break the array's geometry for all the others. The columns of a block are taken as draws from

    C = A diag(p) A^H + white I + diag(q)

where ``A`` holds steering vectors on a grid, and ``q`` is zero but for the suspects. Sparse
Bayesian learning finds the powers. Of two equal antennas, the original then ends with ``q`` near 0.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Geometry
from ..numerics import (
    TINIEST,
    Tensor,
    abs2,
    as_complex,
    in_chunks,
    in_precision,
    iterate,
    phasor,
    scaled,
    xp,
)
from ..numerics.linalg import psd_inverse

# Grid points for each beamwidth, and steps. Half as many lose 0.3 to 5 dB on three paths.
_OVERSAMPLING, _STEPS = 8, 60
# These bound the time. One dead antenna among more than so many costs little.
_MOST_ANTENNAS, _MOST_DIRECTIONS = 256, 4096
_RANGE = 1e6  # a dead antenna's q over the block's power, and that power over the least `white`


def restored(z: Tensor, array: Geometry, antennas: Tensor) -> tuple[Tensor, Tensor]:
    """``z [B, n, m]`` from ``antennas [B or 1, n]``, and the variance ``[B, n]`` that it gains."""
    unchanged = z, xp.zeros_like(xp.real(z[..., 0]))
    if not 1 < z.shape[1] <= _MOST_ANTENNAS:
        return unchanged
    dead = xp.all(xp.equal(z, 0), axis=2)
    suspect = dead | _has_twin(z)
    # With more suspects than sound antennas, it is a lost block or one without noise.
    few = 2 * xp.sum(xp.astype(suspect, xp.int32), axis=1, keepdims=True) <= z.shape[1]
    inputs = z, suspect & few, dead & few, antennas
    entries = z.shape[1] * len(_directions(array))
    return xp.cond(
        xp.any(suspect & few),
        lambda: in_chunks(lambda x: _predicted(*x, array), inputs, entries),
        lambda: unchanged,
    )


def _has_twin(z: Tensor) -> Tensor:
    """The rows that equal another. Sorted by their first entry, those are next to each other."""
    order = xp.argsort(xp.real(z[..., 0]) + np.pi * xp.imag(z[..., 0]))
    rows = xp.take_each(z, order, axis=1)
    same = [xp.all(xp.equal(rows, xp.roll(rows, shift, 1)), axis=2) for shift in (1, -1)]
    return xp.take_each(same[0] | same[1], xp.argsort(order), axis=1)


def _directions(array: Geometry) -> np.ndarray:
    """A grid of spatial frequencies, ``[directions, 2]``."""
    beams = 1 + np.ptp(array.positions, axis=0)  # that each axis resolves
    oversampling = min(_OVERSAMPLING, (_MOST_DIRECTIONS / beams.prod()) ** 0.5)
    counts = np.where(beams > 1, np.ceil(oversampling * beams), 1)
    return np.reshape(np.meshgrid(*(np.arange(n) / n - 0.5 for n in counts)), (2, -1)).T


def _predicted(
    z: Tensor, suspect: Tensor, dead: Tensor, antennas: Tensor, array: Geometry
) -> tuple[Tensor, Tensor]:
    waves = phasor(xp.take(array.positions, antennas) @ xp.asarray(_directions(array).T))
    second = xp.take(np.array(array.polarization, bool), antennas)[..., None]
    steering = xp.concat([xp.where(second == x, waves, 0) for x in {False, array.dual}], axis=2)
    x = in_precision(xp.stop_gradient(z), xp.float64)
    power = xp.mean(abs2(x), axis=[1, 2])[:, None] + TINIEST
    x = scaled(x, xp.rsqrt(power)[..., None])

    def precision(p: Tensor, white: Tensor, q: Tensor) -> Tensor:
        own = xp.from_diagonal(white + 1 / _RANGE + xp.where(dead, _RANGE, q))
        paths = xp.matmul(scaled(steering, p[:, None]), steering, adjoint_b=True)
        return psd_inverse(paths + as_complex(own))

    def step(powers: tuple, _: Tensor) -> tuple:
        """The power of each vector ``a`` is multiplied by ``|a^H C^-1 x|^2 / a^H C^-1 a``."""
        (p, white, q), inverse = powers, precision(*powers)
        weights = inverse @ x
        seen = xp.mean(abs2(xp.matmul(steering, weights, adjoint_a=True)), axis=2)
        p = p * seen / xp.sum(xp.real(xp.conj(steering) * (inverse @ steering)), axis=1)
        seen, expected = xp.mean(abs2(weights), axis=2), xp.real(xp.diagonal(inverse))
        white = white * (xp.sum(seen, axis=1) / xp.sum(expected, axis=1))[:, None]
        return p, white, q * seen / expected

    ones = xp.ones_like(power)
    flat = xp.tile(ones, [1, steering.shape[2]]) / steering.shape[2]
    powers = iterate(step, (flat, ones, xp.astype(suspect, ones.dtype)), range(_STEPS))
    # Take out the posterior mean ``q C^-1 x`` of each suspect's own part.
    q, inverse = xp.where(dead, _RANGE, powers[2]), precision(*powers)
    wrong = scaled(inverse @ x, (q * xp.sqrt(power))[..., None])
    variance = power * xp.relu(q - xp.square(q) * xp.real(xp.diagonal(inverse)))
    return z - xp.astype(wrong, z.dtype), xp.astype(variance, xp.real_dtype(z.dtype))
