"""Measure white noise as the floor of the data's eigenvalues, with no model of the arrays.

A matrix ``[m, n]`` of rank ``r`` plus noise leaves ``(m - r)(n - r)`` degrees of freedom of noise
alone, whose eigenvalues end at the Marchenko-Pastur edge. Whatever is spatially white counts as
noise, so each unfolding of the blocks into matrices gives an upper bound, and the least is best.
"""

from __future__ import annotations

from ...numerics import TINY, Tensor, in_precision, rearrange, scaled, xp
from ...numerics.linalg import psd_eigh

# Nominal. A floor with fewer degrees of freedom is uncertain by more than 1 dB, and is not used.
_LEAST_DOF = 16.0
_EIGENGAP = 2.0  # an eigenvalue this many times the edge of all smaller ones is signal; nominal


def noise_floor(z: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each pool's noise variance, and whether its floor is resolved from the signal.

    In ``z [B, G, D, num_rx_ant, num_active]``, blocks of one group share their antennas.
    ``weight [B, G, D]`` is 1, or 0 for a block to ignore. A floor is resolved if some eigenvalues
    rise above it, and several lie on it. Otherwise it may be scattering.
    """
    real, weight = weight.dtype, xp.astype(weight, xp.float64)
    z = scaled(in_precision(xp.stop_gradient(z), xp.float64), weight[..., None, None])
    floors = [_floor(matrices, columns) for matrices, columns in _unfoldings(z, weight)]
    energy, dof, resolved = (xp.stack(x, axis=1) for x in zip(*floors, strict=True))
    variance = xp.divide_no_nan(energy, dof)
    usable = dof >= xp.minimum(xp.max(dof, axis=1, keepdims=True), _LEAST_DOF)
    # One standard error is added for the choice, lest the least certain win by chance.
    bound = xp.where(usable, variance * (1 + xp.rsqrt(dof + TINY)), float("inf"))
    best = xp.argmin(bound, axis=1)
    return xp.astype(xp.take_each(variance, best), real), xp.take_each(resolved, best)


def _unfoldings(z: Tensor, weight: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Four ways to arrange pools as matrices, each with the arguments of `_floor`."""
    num_rx, num_active = z.shape[3:]
    in_group = xp.sum(weight, axis=2)
    columns = {
        "pool rx (g d tx)": num_active * xp.sum(in_group, axis=1, keepdims=True),
        "(pool g) tx (d rx)": num_rx * in_group,
        "(pool g) (rx tx) d": in_group,
        "(pool g d) rx tx": num_active * rearrange(weight, "pool g d -> pool (g d)"),
    }
    return [(rearrange(z, f"pool g d rx tx -> {layout}"), n) for layout, n in columns.items()]


def _floor(matrices: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Select each matrix's rank, and take the eigenvalues beyond it as noise.

    ``columns [B, matrices of a pool]`` counts the columns of each that are not ignored. For each
    pool, it returns the noise's energy, its degrees of freedom, and whether most of those are from
    resolved floors.
    """
    rows, wide = matrices.shape[1], matrices.shape[1] <= matrices.shape[2]
    gram = xp.matmul(matrices, matrices, adjoint_a=not wide, adjoint_b=wide)
    values = xp.sort(psd_eigh(gram)[0], descending=True)
    # At each candidate rank, the noise is a matrix [m, n] that has all the remaining energy.
    ranks = xp.arange(values.shape[1], values.dtype)
    count = rearrange(columns, "pool matrix -> (pool matrix) 1")
    # A few eigenvalues of zero are dead or copied antennas, which have no say on the noise.
    live = xp.sum(xp.astype(values > TINY * values[:, :1], values.dtype), axis=1, keepdims=True)
    dead = xp.relu(xp.minimum(count, rows) - live)
    dead = xp.where(dead <= live, dead, 0)
    m, n = xp.relu(rows - dead - ranks), xp.relu(count - ranks)
    energies = xp.flip(xp.cumulative_sum(xp.flip(values, axis=1), axis=1), axis=1)
    edge = xp.divide_no_nan(energies, m * n) * xp.square(xp.sqrt(m) + xp.sqrt(n))
    rank = _selected_rank(
        values, edge, dof=m * n * xp.astype((dead <= 0) | (ranks < live), m.dtype)
    )

    energy, dof, on_floor = (xp.take_each(x, rank) for x in (energies, m * n, xp.minimum(m, n)))
    resolved_dof = xp.astype((rank > 0) & (on_floor > 1), dof.dtype) * dof
    by_pool = rearrange((energy, dof, resolved_dof), "(pool k) -> pool k", k=columns.shape[1])
    energy, dof, resolved_dof = (xp.sum(x, axis=1) for x in by_pool)
    return energy, dof, 2 * resolved_dof > dof


def _selected_rank(values: Tensor, edge: Tensor, dof: Tensor) -> Tensor:
    """The least rank at which the next eigenvalue is within the noise's Marchenko-Pastur `edge`.

    In a small matrix the signal's eigenvalues can pass for a floor. So if there is an eigengap
    further down, with enough degrees of freedom beyond it, the last such gap sets the rank.
    """
    by_edge = xp.argmax(xp.astype(values <= edge, xp.int32), axis=1)
    gap = (values[:, :-1] > _EIGENGAP * edge[:, 1:]) & (dof >= _LEAST_DOF / 2)[:, 1:]
    by_gap = xp.pad(xp.astype(gap, xp.int32), [[0, 0], [1, 0]]) * xp.arange(values.shape[1])
    return xp.maximum(by_edge, xp.max(by_gap, axis=1))
