"""OFDM pilot patterns with fewer pilots: thinner combs, or silent antennas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from .._checks import whole_number
from ..arrays import ArrayLike, Geometry, antenna_indices
from ..numerics import phy
from .comb_order import comb_order


class SubsetPilotPattern(PilotPattern):
    """Combs of pilots for the `active` antennas, with data where the others' combs would be.

    Each active antenna has the comb density and the pilot power that it has in Sionna's
    Kronecker pattern. All antennas send data. Use it as ``resource_grid.pilot_pattern``.

    Parameters
    ----------
    resource_grid : ``ResourceGrid``
        Its streams are the transmit antennas.
    active : [num_active], int
        The antennas of each transmitter that send pilots, as from `select_antennas`.
    pilot_ofdm_symbol_indices : list of int
        The OFDM symbols that carry pilots, numbered from 0.
    spacing : int, optional
        Subcarriers between two pilots of one antenna; by default the number of all streams.
        It need not divide the number of subcarriers. Raising it saves pilots far more cheaply
        than silencing antennas does, while delays stay under
        ``1 / (spacing * subcarrier_spacing)``.
    tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas, optional
        With it, the antennas take their combs in the order that best resolves longer delays.
        Without it, in the order of `active`.
    seed : int
        Fixes the QPSK pilot symbols.
    precision : "single" or "double", optional
        By default that of `resource_grid`.

    Examples
    --------
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> from sionna_gpr import SubsetPilotPattern
    >>> grid = ResourceGrid(14, 48, 30e3, num_streams_per_tx=4)
    >>> grid.pilot_pattern = SubsetPilotPattern(grid, range(4), [2, 11], spacing=8)
    >>> int(grid.num_pilot_symbols)  # half of what the Kronecker pattern takes
    48
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        active: Any,
        pilot_ofdm_symbol_indices: Sequence[int],
        *,
        spacing: int | None = None,
        tx_array: ArrayLike | None = None,
        seed: int = 0,
        precision: str | None = None,
    ) -> None:
        num_tx, num_streams = resource_grid.num_tx, resource_grid.num_streams_per_tx
        num_symbols = resource_grid.num_ofdm_symbols
        num_subcarriers = int(resource_grid.num_effective_subcarriers)
        antennas = antenna_indices(active, num_streams)
        given, last = pilot_ofdm_symbol_indices, num_symbols - 1
        symbols = sorted({whole_number("pilot symbol index", t, 0, last) for t in given})
        if not symbols:
            raise ValueError("`pilot_ofdm_symbol_indices` is empty. Name at least one symbol.")
        num_combs = num_tx * len(antennas)
        if num_combs > num_subcarriers:
            raise ValueError(
                f"{num_combs} antennas send pilots, but there are only {num_subcarriers} "
                "subcarriers. Use fewer active antennas or a wider grid."
            )
        spacing = num_tx * num_streams if spacing is None else spacing
        spacing = min(whole_number("spacing", spacing, num_combs), num_subcarriers)
        offsets = np.arange(num_combs) * spacing // num_combs  # each comb's first subcarrier
        if tx_array is not None:
            geometry = Geometry.of(tx_array, "tx_array")
            if geometry.num_ant != num_streams:
                raise ValueError(
                    f"`tx_array` has {geometry.num_ant} antennas, but each transmitter has "
                    f"{num_streams} streams. If streams are layers or beams, leave it out."
                )
            antennas = comb_order(geometry, antennas, offsets[: len(antennas)] / spacing)

        rng = np.random.default_rng(whole_number("seed", seed, 0))
        values = np.zeros((num_tx, num_streams, num_symbols, num_subcarriers), complex)
        for comb, (tx, k) in enumerate(np.ndindex(num_tx, len(antennas))):
            subcarriers = np.arange(offsets[comb], num_subcarriers, spacing)
            quadrants = rng.integers(4, size=(len(symbols), len(subcarriers)))
            qpsk = np.exp(0.5j * np.pi * (quadrants + 0.5))
            elements = np.ix_(np.array(symbols), subcarriers)
            values[tx, antennas[k]][elements] = np.sqrt(num_tx * num_streams) * qpsk
        used = np.any(values != 0, axis=(0, 1))
        # Sionna's own normalisation would divide a silent antenna's pilots by zero.
        super().__init__(
            np.broadcast_to(used, values.shape).copy(),
            values[..., used],
            normalize=False,
            precision=precision or resource_grid.precision,
            **phy.placed_like(resource_grid),
        )
