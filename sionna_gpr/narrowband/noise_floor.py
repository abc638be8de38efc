"""Measure white noise as the floor of the data's eigenvalues, with no model of the arrays.

A matrix ``[m, n]`` of rank ``r`` plus noise leaves ``(m - r)(n - r)`` degrees of freedom of noise
alone, whose eigenvalues end at the Marchenko-Pastur edge. Whatever is spatially white counts as
noise, so each unfolding of the blocks into matrices gives an upper bound, and the least is best.
"""

from __future__ import annotations

from ..numerics import Tensor, xp
from ..numerics.linalg import in_precision, psd_eigh, scaled

# Nominal. A floor with fewer degrees of freedom is uncertain by more than 1 dB, and is not used.
_LEAST_FREEDOM = 16.0
_EIGENGAP = 2.0  # times the edge of the eigenvalues below; nominal


def noise_floor(z: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each pool's noise variance, and whether it is a clear floor.

    In ``z [B, G, D, num_rx_ant, num_active]``, blocks of one group share their antennas.
    ``weight [B, G, D]`` is 1, or 0 for a place to ignore. A floor is clear if some eigenvalues rise
    above it, and several lie on it.
    """
    real, (groups, depth, num_rx, num_active) = weight.dtype, z.shape[1:]
    weight = xp.astype(weight, xp.float64)
    z = scaled(in_precision(xp.stop_gradient(z), xp.float64), weight[..., None, None])
    counts, size = xp.sum(weight, axis=2), num_rx * num_active
    by_rx = xp.reshape(
        xp.permute_dims(z, [0, 3, 1, 2, 4]), [-1, num_rx, groups * depth * num_active]
    )
    by_tx = xp.reshape(xp.permute_dims(z, [0, 1, 4, 2, 3]), [-1, num_active, depth * num_rx])
    floors = [
        _floor(by_rx, num_active * xp.sum(counts, axis=1, keepdims=True)),
        _floor(by_tx, num_rx * counts),
        _floor(xp.matrix_transpose(xp.reshape(z, [-1, depth, size])), counts),
        _floor(
            xp.reshape(z, [-1, num_rx, num_active]),
            num_active * xp.reshape(weight, [-1, groups * depth]),
        ),
    ]
    energy, freedom, clear = (xp.stack(x, axis=1) for x in zip(*floors, strict=True))
    level = xp.divide_no_nan(energy, freedom)
    usable = freedom >= xp.minimum(xp.max(freedom, axis=1, keepdims=True), _LEAST_FREEDOM)
    # One standard error is added for the choice, lest the least certain win by chance.
    bound = xp.where(usable, level * (1 + xp.rsqrt(freedom + 1e-9)), float("inf"))
    best = xp.argmin(bound, axis=1)
    return xp.astype(xp.take_each(level, best), real), xp.take_each(clear, best)


def _floor(matrices: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
    """The floors' energy and degrees of freedom, summed over each pool's matrices.

    ``columns [B, matrices of a pool]`` counts those of each that are not ignored.
    """
    rows, wide = matrices.shape[1], matrices.shape[1] <= matrices.shape[2]
    gram = xp.matmul(matrices, matrices, adjoint_a=not wide, adjoint_b=wide)
    values = xp.sort(psd_eigh(gram)[0], descending=True)
    ranks = xp.arange(values.shape[1], values.dtype)
    m, n = rows - ranks, xp.relu(xp.reshape(columns, [-1, 1]) - ranks)
    rest = xp.flip(xp.cumulative_sum(xp.flip(values, axis=1), axis=1), axis=1)
    edge = xp.divide_no_nan(rest, m * n) * xp.square(xp.sqrt(m) + xp.sqrt(n))
    rank = xp.argmax(xp.astype(values <= edge, xp.int32), axis=1)
    # In a small matrix the signal's own eigenvalues can pass for a floor, so also look for a gap.
    gap = (values[:, :-1] > _EIGENGAP * edge[:, 1:]) & (m * n >= _LEAST_FREEDOM / 2)[:, 1:]
    below = xp.pad(xp.astype(gap, xp.int32), [[0, 0], [1, 0]]) * xp.arange(values.shape[1])
    rank = xp.maximum(rank, xp.max(below, axis=1))
    energy, freedom, flat = (xp.take_each(x, rank) for x in (rest, m * n, xp.minimum(m, n)))
    clear = xp.astype((rank > 0) & (flat > 1), freedom.dtype) * freedom
    energy, freedom, clear = (
        xp.sum(xp.reshape(x, [-1, columns.shape[1]]), axis=1) for x in (energy, freedom, clear)
    )
    return energy, freedom, 2 * clear > freedom
