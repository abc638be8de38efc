"""Read pilots that are saved as a grid, as MATLAB's `refGrid` is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._errors import StudyError
from ..roles import PARTS, PORT, RX, SLOT, SUBCARRIER, SYMBOL, Roles, axes_of, whole_shape
from ..tree import joined, without_ones
from .axis_words import matlab_roles, stated_roles
from .lookup import NamedArray
from .pilot_entries import MAX_PORTS, Reference
from .received import GridAxes


def from_grid(
    pilots: NamedArray, axes: GridAxes, stated: str | None, slot_length: int | None
) -> Reference:
    """Read a grid of pilots, in the first order of axes that matches the received grid's `axes`."""
    stored = pilots.stored
    num_subcarriers, num_symbols = axes.count(SUBCARRIER), axes.count(SYMBOL)
    orders = [stated_roles(stated, "--pilot-axes", PORT)] if stated else _likely_roles(pilots, axes)
    for roles in orders:
        if (shape := whole_shape(stored.shape, roles)) is None:
            continue
        pilot_axes = GridAxes(roles, shape, had_parts=PARTS in roles)
        slots = without_ones(pilot_axes.lengths(SLOT))
        if (
            pilot_axes.count(SUBCARRIER) == num_subcarriers
            and pilot_axes.count(SYMBOL) in (num_symbols, slot_length)
            and slots in ([], without_ones(axes.lengths(SLOT)))
            and pilot_axes.count(PORT) <= MAX_PORTS
            and pilot_axes.lengths(PARTS) in ((), (0 if stored.is_complex else 2,))
        ):
            break
    else:
        raise StudyError(
            f"{pilots} has shape {list(stored.shape)}, and must match the received grid: "
            f"{num_subcarriers} subcarriers x {num_symbols} symbols x up to {MAX_PORTS} ports, and "
            f"{axes.count(SLOT)} slots if it differs between them. If its axes are in another "
            "order, give --pilot-axes, as in port,symbol,subcarrier. If it holds one slot that a "
            "longer grid repeats, give --symbols-per-slot."
        )
    data = pilots.read().reshape(shape)
    data = data.transpose(axes_of(roles, PARTS, SLOT, PORT, SYMBOL, SUBCARRIER))
    data = joined(*data) if pilot_axes.had_parts else data
    if stored.cell_axes:  # an empty member is read as all NaN, and has no pilots
        data = np.where(np.isnan(data).all(axis=(-2, -1), keepdims=True), 0, data)
    if not stated and not slots and 1 < pilot_axes.count(PORT) == axes.count(SLOT):
        _refuse_slots_as_ports(data.reshape(axes.count(SLOT), -1), pilots)
    where, num_slot_axes = np.nonzero(data), len(pilot_axes.lengths(SLOT))

    def flat(indices: tuple[np.ndarray, ...], role: str) -> np.ndarray:
        """One index over all axes of this `role`; zero if there are none."""
        return np.ravel_multi_index(indices, pilot_axes.lengths(role)) if indices else 0 * where[0]

    return Reference(
        grid=flat(where[:num_slot_axes], SLOT),
        port=flat(where[num_slot_axes:-2], PORT),
        symbol=where[-2],
        subcarrier=where[-1],
        value=data[where],
        num_ports=pilot_axes.count(PORT),
        num_symbols=pilot_axes.count(SYMBOL),
        per_grid=bool(slots),
    )


def _refuse_slots_as_ports(ports: np.ndarray, pilots: NamedArray) -> None:
    """For as many ``ports [ports, elements]`` as slots. True ports have orthogonal pilots."""
    gram = np.abs(ports @ ports.conj().T)
    if np.max(gram - np.diag(np.diag(gram))) > 1e-3 * gram.max():
        raise StudyError(
            f"{pilots} has shape {list(pilots.stored.shape)}, where the {len(ports)} could count "
            "ports or slots. Say which with --pilot-axes, as in subcarrier,symbol,slot or "
            "port,symbol,subcarrier."
        )


def _likely_roles(pilots: NamedArray, axes: GridAxes) -> Iterator[Roles]:
    """The orders of axes that a grid of pilots may have, the likeliest first.

    They are the received grid's, with ports for its antennas; that without slots; that without
    slots and ports; and MATLAB's. For a cell, MATLAB's comes first.
    """
    stored = pilots.stored
    parts = (PARTS,) * (axes.had_parts and not stored.is_complex and stored.shape[-1:] == (2,))
    ndim = len(stored.shape) - len(parts)
    if parts and ndim - stored.cell_axes == 2:
        raise StudyError(
            f"{pilots} is real, and its last axis could hold two ports, or the real and the "
            "imaginary part. Say which with --pilot-axes, as in subcarrier,symbol,complex."
        )
    alike = tuple(PORT if role == RX else role for role in axes.roles)
    orders = [tuple(x for x in alike if x not in gone) for gone in ((), (SLOT,), (SLOT, PORT))]
    orders = [roles for roles in orders if len(roles) == ndim]
    matlab = matlab_roles(ndim, stored.cell_axes, PORT)[: max(ndim, 2)]
    for roles in [matlab, *orders] if stored.cell_axes else [*orders, matlab]:
        yield (*roles, *parts)
