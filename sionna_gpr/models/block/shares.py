"""Share an estimate among the components of a separable kernel, and read each share.

The kernel is a prior: its weights pair every arrival with every departure, and a wide component may
hold a sharp wave. With ``K_p`` the part of one side's kernel ``K`` that component ``p`` gives, the
matrices ``A_p = K^-1/2 K_p K^-1/2`` are positive and sum to the identity. So they split ``h``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...arrays import Geometry
from ...gp.kernels.points import SAME_PLACE, Points
from ...gp.separable import ROUNDING
from ...numerics import TINY, Tensor, in_chunks, in_precision, phasor, rearrange, scaled, xp
from ...numerics.linalg import psd_eigh

Named = Mapping[str, Tensor]


def as_received(named: Named, h: Tensor, arrays: Sequence[Geometry]) -> Named:
    """The hyperparameters ``[B, components]``, with the directions and widths of the shares of `h`.

    It adds "received_power", ``[B, arrivals * departures]``: ``tr(h^H A_p h B_q^T) / N``.
    """
    rx, tx = arrays[0].points("rx"), arrays[1].points("tx")
    keys = [f"{axis}_{x}" for axis in (*rx.coords, *tx.coords) for x in ("mu", "v")]

    def of_blocks(inputs: tuple[Tensor, Named]) -> Named:
        h, given = in_precision(inputs, xp.float64)
        arriving = _shares(given, "rx", rx) @ h[:, None]
        departing = _shares(given, "tx", tx) @ xp.matrix_transpose(h)[:, None]
        pair = (
            rearrange(arriving, "b p r t -> b p (r t)"),
            rearrange(departing, "b q t r -> b q (r t)"),
        )
        energy = rearrange(xp.relu(xp.real(xp.matmul(*pair, adjoint_b=True))), "b p q -> b (p q)")
        moments = _moments(given, arriving, h, rx)
        moments |= _moments(given, departing, xp.matrix_transpose(h), tx)
        return moments | {"received_power": energy / (len(rx) * len(tx))}

    kernel = {key: named[key] for key in (*keys, "rx_weight", "tx_weight")}
    found = in_chunks(
        of_blocks, (h, kernel), named["rx_weight"].shape[1] * (len(rx) + len(tx)) ** 2
    )
    return {**named, **{key: xp.astype(x, named["alpha"].dtype) for key, x in found.items()}}


def _shares(named: Named, side: str, points: Points) -> Tensor:
    """The matrices ``A_p`` of one `side`, ``[B, components, antennas, antennas]``."""
    cycles = decay = 0
    for axis, x in points.coords.items():
        lag = xp.asarray(np.subtract.outer(x, x))
        cycles = cycles + named[f"{axis}_mu"][..., None, None] * lag
        decay = decay + named[f"{axis}_v"][..., None, None] * 2 * (np.pi * lag) ** 2
    parts = scaled(phasor(cycles), named[f"{side}_weight"][..., None, None] * xp.exp(-decay))
    values, basis = psd_eigh(xp.sum(parts, axis=1))
    root = xp.matmul(scaled(basis, xp.rsqrt(values + ROUNDING)[:, None]), basis, adjoint_b=True)
    return root[:, None] @ parts @ root[:, None]


def _moments(named: Named, shares: Tensor, h: Tensor, points: Points) -> dict[str, Tensor]:
    """Pulse-pair estimates from ``shares [B, components, antennas, any]``, where a lattice allows.

    Neighbours ``d`` apart along an axis have the correlation ``exp(j 2 pi mu d - 2 pi^2 v d^2)``.
    A share is correlated with the whole of `h`, so that a part of a wave has that wave's direction.
    """
    lags, found = {axis: np.subtract.outer(x, x) for axis, x in points.coords.items()}, {}
    scatter = xp.matmul(shares, h[:, None], adjoint_b=True)
    scatter = scatter + xp.adjoint(scatter)
    for axis, lag in lags.items():
        along = sum(map(np.abs, lags.values())) < lag + SAME_PLACE
        if (step := lag[along & (lag > SAME_PLACE)].min(initial=np.inf)) < np.inf:
            pairs = along & (np.abs(lag - step) < SAME_PLACE)
            ends = np.diag(pairs.sum(axis=0) + pairs.sum(axis=1)) / 2
            product, power = (xp.sum(scatter * xp.asarray(x + 0j), [2, 3]) for x in (pairs, ends))
            mu = named[f"{axis}_mu"]  # of the aliases, the one nearest to this is taken
            found[f"{axis}_mu"] = mu + xp.angle(product * phasor(-mu * step)) / (2 * np.pi * step)
            decay = -xp.log(xp.divide_no_nan(xp.abs(product), xp.abs(power)) + TINY)
            found[f"{axis}_v"] = xp.relu(decay) / (2 * (np.pi * step) ** 2)
    return found
