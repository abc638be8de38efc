"""Choose among an array's readings: from the lengths of its axes, or from the user's `axes`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from itertools import groupby

from .._errors import StudyError
from .readings import Reading, Size, readings
from .roles import BLOCK, PARTS, RX, TX, Roles, axis_names, whole_shape
from .tree import Stored

_LISTED = 8  # readings in a message


def inferred_reading(stored: Stored, size: Size, what: str) -> Reading:
    """The reading that the lengths of the axes point to.

    It must be the only one in the default order, or the only conventional one. There is a warning
    if it is implausible or if another has its blocks on other axes, and an error if both hold.
    """
    found = _distinct(readings(stored, size))
    in_order = [x for x in found if x.is_in_default_order]
    conventional = [x for x in in_order if x.is_conventional]
    is_one_matrix = any(x.complex_roles == (RX, TX) for x in conventional)
    # Networks take real and imaginary parts as channels, so those often come before the antennas.
    parts_elsewhere = any(x.has_rx_first and x.is_plausible and not x.has_parts_last for x in found)
    if parts_elsewhere or not (len(in_order) == 1 or len(conventional) == 1 or is_one_matrix):
        raise _must_state_axes(stored, found, what)

    best = in_order[0]
    others = [x for x in found if x.has_parts_last and _block_mask(x) != _block_mask(best)]
    if others and not best.is_plausible:
        raise _must_state_axes(stored, found, what)
    if others or not best.is_plausible:
        choices = " or ".join(f"'{reading}'" for reading in others[:_LISTED])
        caveat = f"It could also be {choices}" if others else "That order is unusual"
        warnings.warn(
            f"{what} has shape {list(stored.shape)}, and is read as {best.describe()}. {caveat}. "
            "State `axes` to settle it.",
            stacklevel=2,
        )
    return best


def stated_reading(axes: str, stored: Stored, size: Size, what: str) -> Reading:
    """The reading that the user's `axes` describe.

    They may leave out axes of length 1, and one name may stand for several adjacent axes.
    """
    roles = tuple(word if word in (RX, TX, PARTS) else BLOCK for word in axis_names(axes))
    if roles.count(RX) != 1 or roles.count(TX) != 1 or roles.count(PARTS) > 1:
        raise StudyError(
            f"`axes` must name rx and tx, and complex at most once, as in 'rx,tx,block' or "
            f"'packet,subcarrier,rx,tx', but is '{axes}'."
        )
    if not stored.is_complex and PARTS not in roles:
        roles = *roles, PARTS
    if literal := _literal_reading(roles, stored, size):
        return literal

    # Compare without the axes of length 1.
    found = list(readings(stored, size))
    single_antennas = [role for role, n in zip((RX, TX), size, strict=True) if n == 1]
    squeezed = tuple(role for role in roles if role not in single_antennas)
    matches = [x for x in found if x.squeezed_roles == squeezed]
    if not matches and len(roles) < len(stored.shape):
        # One name may stand for several block axes, or the array's may all have length 1.
        accepted = _without_repeats(squeezed), [role for role in squeezed if role != BLOCK]
        matches = [x for x in found if _without_repeats(x.squeezed_roles) in accepted]
    matches = _distinct(matches)
    if len(matches) == 1:
        return matches[0]
    raise _must_state_axes(stored, matches or _distinct(found), what, axes)


def _literal_reading(roles: Roles, stored: Stored, size: Size) -> Reading | None:
    """The reading with exactly these `roles`, if they name every axis and fit its length."""
    shape, wanted = whole_shape(stored.shape, roles), {RX: size[0], TX: size[1], PARTS: 2}
    if shape is None or (PARTS in roles) == stored.is_complex:
        return None
    fits = all(wanted.get(role, n) == n for role, n in zip(roles, shape, strict=True))
    return Reading(roles, shape) if fits else None


def _distinct(found: Iterable[Reading]) -> list[Reading]:
    """The readings that give different matrices, the likeliest first."""

    def likeliest_first(x: Reading) -> tuple:
        rx, tx = x.antenna_axes
        return not x.is_in_default_order, x.convention, len(x.roles), tx < rx, abs(tx - rx)

    first: dict[Roles, Reading] = {}
    for reading in sorted(found, key=likeliest_first):
        first.setdefault(reading.squeezed_roles, reading)
    return list(first.values())


def _block_mask(reading: Reading) -> list[bool]:
    """Which axes count blocks. That is the same for a square matrix and its transpose."""
    return [role == BLOCK for role in reading.squeezed_roles]


def _without_repeats(roles: Roles) -> list[str]:
    """``block,block,rx,tx,block`` becomes ``block,rx,tx,block``."""
    return [role for role, _ in groupby(roles)]


def _must_state_axes(stored: Stored, found: list[Reading], what: str, axes: str = "") -> StudyError:
    cause = (
        f"which '{axes}' does not describe" if axes else "so the order of its axes must be stated"
    )
    options = " or ".join(f"'{reading}'" for reading in found[:_LISTED])
    more = f"\n  - and {len(found) - _LISTED} more" * (len(found) > _LISTED)
    details = "".join(f"\n  - {reading.describe()}" for reading in found[:_LISTED])
    return StudyError(
        f"{what} has shape {list(stored.shape)}, {cause}. Set `axes` to {options}:{details}{more}"
    )
