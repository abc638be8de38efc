"""The *role* of an array's axis says what it counts. Matrices and OFDM grids share these words.

How the roles are guessed differs: see `choose_reading.py` and `grids/axis_words.py`.
"""

from __future__ import annotations

import re

import numpy as np

from .tree import joined

RX, TX, BLOCK = "rx", "tx", "block"  # of channel matrices
SUBCARRIER, SYMBOL, PORT, SLOT = "subcarrier", "symbol", "port", "slot"  # with RX, of grids
PARTS = "complex"  # a real array's axis of real and imaginary parts
Roles = tuple[str, ...]


def axis_names(axes: str) -> list[str]:
    """The words of the `axes` that a user typed."""
    return re.findall(r"\w+|\.\.\.", axes.lower())


def axes_of(roles: Roles, *wanted: str) -> list[int]:
    """The axes that have the `wanted` roles, in the order of those."""
    return [axis for role in wanted for axis, x in enumerate(roles) if x == role]


def whole_shape(shape: tuple[int, ...], roles: Roles) -> tuple[int, ...] | None:
    """`shape` with the trailing ones that MATLAB drops, or None if an axis has no role."""
    whole = shape + (1,) * (len(roles) - len(shape))
    return whole if len(whole) == len(roles) else None


def without_parts(roles: Roles) -> Roles:
    """The roles of the axes that `with_parts_joined` leaves."""
    return tuple(role for role in roles if role != PARTS)


def with_parts_joined(data: np.ndarray, roles: Roles) -> np.ndarray:
    """`data` as a complex array."""
    return joined(*np.moveaxis(data, roles.index(PARTS), 0)) if PARTS in roles else data
