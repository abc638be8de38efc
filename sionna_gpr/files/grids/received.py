"""The received grid, with the axes that its file gives it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._errors import StudyError
from ..._limits import MAX_ANTENNAS
from ..antenna_axes import AntennaAxes
from ..roles import (
    PARTS,
    PORT,
    RX,
    SLOT,
    SUBCARRIER,
    SYMBOL,
    Roles,
    axes_of,
    whole_shape,
    with_parts_joined,
    without_parts,
)
from .axis_words import matlab_roles, stated_roles
from .lookup import RX_GRID, NamedArray, is_called


@dataclass(frozen=True)
class GridAxes:
    """The role and length of each axis of the complex grid. It always has one for the antennas."""

    roles: Roles
    shape: tuple[int, ...]
    had_parts: bool  # whether the file has real and imaginary parts on an axis

    def lengths(self, role: str) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in axes_of(self.roles, role))

    def count(self, role: str) -> int:
        return math.prod(self.lengths(role))

    def with_ports(self, num_ports: int) -> GridAxes:
        """The axes of the channel, whose ports follow the antennas."""
        at = self.roles.index(RX) + 1
        roles, shape = list(self.roles), list(self.shape)
        roles.insert(at, PORT)
        shape.insert(at, num_ports)
        return GridAxes(tuple(roles), tuple(shape), had_parts=False)

    def in_sionnas_order(self, data: np.ndarray) -> np.ndarray:
        """A view ``[slot axes, rx, (port,) symbol, subcarrier]`` of `data`."""
        return data.transpose(axes_of(self.roles, SLOT, RX, PORT, SYMBOL, SUBCARRIER))

    def __str__(self) -> str:
        return ",".join(self.roles)


def read_received(grid: NamedArray, axes: str | None) -> tuple[GridAxes, np.ndarray]:
    """The grid's axes, and its complex data in that order."""
    if merger := AntennaAxes.of(axes):  # antennas that lie on several axes
        grid, axes = grid._replace(stored=merger.merged(grid.stored)), ",".join(merger.names)
    roles = _roles(grid, axes)
    shape = whole_shape(grid.stored.shape, roles)
    if shape is None or (PARTS in roles and shape[roles.index(PARTS)] != 2):
        raise StudyError(
            f"{grid} has shape {list(grid.stored.shape)}, which '{','.join(roles)}' does not "
            "describe. Name every axis in --axes."
        )
    if 0 in shape:
        raise StudyError(f"{grid} is empty. Save the received grid itself.")
    data, had_parts = with_parts_joined(grid.read().reshape(shape), roles), PARTS in roles
    roles = without_parts(roles)
    if RX not in roles:
        at = max(axes_of(roles, SUBCARRIER, SYMBOL)) + 1
        data, roles = np.expand_dims(data, at), (*roles[:at], RX, *roles[at:])
    found = GridAxes(roles, data.shape, had_parts)
    if found.count(RX) > MAX_ANTENNAS:
        raise StudyError(
            f"{grid} is read as '{found}', which gives it {found.count(RX)} antennas; the limit is "
            f"{MAX_ANTENNAS}. If that axis counts something else, say so with --axes."
        )
    return found, data


def _roles(grid: NamedArray, axes: str | None) -> Roles:
    """The role of each stored axis: as the user states them in `axes`, or else as in MATLAB."""
    stored = grid.stored
    stated = stated_roles(axes, "--axes", RX) if axes else None
    if stated and PARTS in stated:
        if stored.is_complex:
            raise StudyError(f"{grid} is complex already. Leave '{PARTS}' out of --axes.")
        return stated
    if not stored.is_complex and stored.shape[-1:] != (2,):
        raise StudyError(
            f"{grid} must be complex, but is real. Name its two parts as --variable A+B, or "
            "stack them on a last axis of 2."
        )
    if not (stored.is_complex or stated) and 2 in stored.shape[stored.cell_axes : -1]:
        raise StudyError(
            f"{grid} is real, with shape {list(stored.shape)}, so its two parts may lie on more "
            "than one axis. State which, as in --axes subcarrier,symbol,rx,complex."
        )
    ndim = len(stored.shape) - (not stored.is_complex)
    roles = stated or matlab_roles(ndim, stored.cell_axes, RX)
    if not stated:
        _refuse_if_transposed(grid, ndim)
    return roles if stored.is_complex else (*roles[:ndim], PARTS)


def _is_a_frame(symbols: int, subcarriers: int) -> bool:
    """Whether that is 5 or more slots by 4 or more resource blocks, and only that way round."""
    whole_slots = symbols % 14 == 0 and symbols >= 5 * 14
    whole_blocks = subcarriers % 12 == 0 and subcarriers >= 4 * 12
    could_be_subcarriers = symbols % 12 == 0
    return whole_slots and whole_blocks and not could_be_subcarriers


def _refuse_if_transposed(grid: NamedArray, ndim: int) -> None:
    """Refuse a grid whose first axis seems too short for the subcarriers.

    NumPy's users often put symbols first, and pilots in the same order would not reveal it.
    """
    lengths = grid.stored.shape[grid.stored.cell_axes : ndim]
    if len(lengths) >= 2:
        subcarriers, symbols = lengths[:2]
        # One resource block, or a long grid, has fewer subcarriers than symbols. That is believed
        # only under MATLAB's name.
        is_long = is_called(grid.name, RX_GRID) and (subcarriers == 12 or subcarriers > 14)
        is_wide_enough = (subcarriers >= symbols or is_long) and subcarriers != 14
        if is_wide_enough and not _is_a_frame(symbols=subcarriers, subcarriers=symbols):
            return
    raise StudyError(
        f"{grid} has shape {list(grid.stored.shape)}, which is unlike MATLAB's subcarriers x "
        "symbols x antennas. State the order of its axes, as in --axes subcarrier,symbol,rx or "
        "--axes slot,rx,symbol,subcarrier."
    )
