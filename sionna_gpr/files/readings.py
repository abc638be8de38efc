"""Which axes of an array are the antennas."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, groupby, permutations

import numpy as np

from .._errors import StudyError
from .antenna_axes import axis_names
from .tree import Stored, joined

Size = tuple[int, int]  # of a matrix: rx by tx

# Layouts that settle a choice between readings: NumPy's, MATLAB's and that of Sionna's tensors.
_USUAL = (
    ("rx", "tx"),
    ("block", "rx", "tx"),
    ("rx", "tx", "block"),
    ("block", "block", "rx", "block", "tx", "block", "block"),
)
_PARTS = "complex"  # the role of an axis that holds the real and the imaginary part
_LISTED = 8  # readings in a message


@dataclass(frozen=True)
class Reading:
    """The role of each axis. All the ``block`` axes fold into one, the last running fastest."""

    roles: tuple[str, ...]
    shape: tuple[int, ...]  # with any trailing axes of length 1, which MATLAB drops

    def __str__(self) -> str:
        return ",".join(self.roles)

    @property
    def block_shape(self) -> tuple[int, ...]:
        return tuple(n for n, role in zip(self.shape, self.roles, strict=True) if role == "block")

    @property
    def _complex_roles(self) -> tuple[str, ...]:
        return tuple(role for role in self.roles if role != _PARTS)

    @property
    def _antenna_axes(self) -> list[int]:
        return [self._complex_roles.index(role) for role in ("rx", "tx")]

    @property
    def _essence(self) -> tuple[str, ...]:
        """Readings that differ only in axes of length 1 give the same matrices."""
        return tuple(role for n, role in zip(self.shape, self.roles, strict=True) if n != 1)

    @property
    def _rank(self) -> int:
        """Its place among the usual layouts; beyond them if it is none."""
        return (*_USUAL, self._complex_roles).index(self._complex_roles)

    @property
    def _is_plain(self) -> bool:
        """Whether rx comes before tx, and any parts are on the last axis."""
        named = [role for role in self._essence if role in ("rx", "tx")]
        return named != ["tx", "rx"] and _PARTS not in self._essence[:-1]

    @property
    def is_natural(self) -> bool:
        """Whether the antennas' axes adjoin, or lie as in Sionna's tensors."""
        places = [k for k, role in enumerate(self._essence) if role in ("rx", "tx")]
        return self._rank < len(_USUAL) or len(places) < 2 or places[1] == places[0] + 1

    def per_block(self, values: np.ndarray) -> np.ndarray:
        """``[blocks]``, from values that broadcast to the complex data, or that lie along block
        axes which their lengths identify. A `ValueError` if they do neither."""
        if values.ndim == len(self._complex_roles) > 2:
            with suppress(ValueError):
                one = self.unfold(np.empty((math.prod(self.block_shape), 1, 1), bool))
                return np.broadcast_to(values, one.shape).ravel()
        shape, values = [n for n in self.block_shape if n != 1], values.squeeze()
        if len(shape) == 1:
            values = values.ravel().squeeze()
        (fitting,) = (
            [n if k in axes else 1 for k, n in enumerate(shape)]
            for axes in combinations(range(len(shape)), values.ndim)
            if tuple(shape[k] for k in axes) == values.shape
        )
        return np.broadcast_to(values.reshape(fitting), shape).ravel()

    def fold(self, data: np.ndarray) -> np.ndarray:
        """``[blocks, rx, tx]``."""
        data = data.reshape(self.shape)
        if _PARTS in self.roles:
            data = joined(*np.moveaxis(data, self.roles.index(_PARTS), 0))
        data = np.moveaxis(data, self._antenna_axes, [-2, -1])
        return data.reshape(math.prod(self.block_shape), *data.shape[-2:])

    def unfold(self, matrices: np.ndarray) -> np.ndarray:
        """The inverse of `fold`, for complex data and matrices of any size."""
        data = matrices.reshape(*self.block_shape, *matrices.shape[1:])
        return np.moveaxis(data, [-2, -1], self._antenna_axes)

    def describe(self) -> str:
        rx, tx = (self.roles.index(role) + 1 for role in ("rx", "tx"))
        return f"'{self}': {math.prod(self.block_shape)} blocks, rx on axis {rx}, tx on axis {tx}"


def readings(stored: Stored, size: Size) -> Iterator[Reading]:
    """Every way in which `stored` holds complex matrices of this `size`."""
    wanted = {"rx": size[0], "tx": size[1]} | ({} if stored.is_complex else {_PARTS: 2})
    lengths = [*stored.shape, 1, 1]
    axes = [k for k, n in enumerate(lengths) if n in wanted.values()]
    for places in permutations(axes, len(wanted)):
        if [lengths[k] for k in places] == [*wanted.values()]:
            rank, role = (
                max(len(stored.shape), max(places) + 1),
                dict(zip(places, wanted, strict=True)),
            )
            yield Reading(tuple(role.get(k, "block") for k in range(rank)), tuple(lengths[:rank]))


def _distinct(found: Iterator[Reading] | Sequence[Reading]) -> list[Reading]:
    """One of each kind, the likeliest first."""

    def oddness(reading: Reading) -> tuple:
        rx, tx = reading._antenna_axes
        return not reading._is_plain, reading._rank, len(reading.roles), tx < rx, abs(tx - rx)

    first: dict[tuple[str, ...], Reading] = {}
    for reading in sorted(found, key=oddness):
        first.setdefault(reading._essence, reading)
    return list(first.values())


def evident_reading(stored: Stored, size: Size, what: str) -> Reading:
    """The only reading; or with a warning, the only one that people are likely to have saved."""
    found = _distinct(readings(stored, size))
    plain = [reading for reading in found if reading._is_plain]
    usual = [reading for reading in plain if reading._rank < len(_USUAL)]
    if len(plain) != 1 and (not usual or (len(usual) > 1 and usual[0]._rank > 0)):
        raise _open_choice(stored, found, what)

    def blocks(reading: Reading) -> list[bool]:  # the same for a square matrix and its transpose
        return [role == "block" for role in reading._essence]

    best = plain[0]
    others = [x for x in found if blocks(x) != blocks(best) and _PARTS not in x._essence[:-1]]
    if others and not best.is_natural:
        raise _open_choice(stored, found, what)
    if others or not best.is_natural:
        choices = " or ".join(f"'{reading}'" for reading in others[:_LISTED])
        doubt = f"It could also be {choices}" if others else "That order is unusual"
        warnings.warn(
            f"{what} has shape {list(stored.shape)}, and is read as {best.describe()}. {doubt}. "
            "State `axes` to settle it.",
            stacklevel=2,
        )
    return best


def stated_reading(axes: str, stored: Stored, size: Size, what: str) -> Reading:
    """`axes` may leave out axes of length 1, and one name may stand for several that adjoin."""
    roles = tuple(word if word in ("rx", "tx", _PARTS) else "block" for word in axis_names(axes))
    if roles.count("rx") != 1 or roles.count("tx") != 1 or roles.count(_PARTS) > 1:
        raise StudyError(
            f"`axes` must name rx and tx, and complex at most once, as in 'rx,tx,block' or "
            f"'packet,subcarrier,rx,tx', but is '{axes}'."
        )
    if not stored.is_complex and _PARTS not in roles:
        roles = *roles, _PARTS
    found, extra = list(readings(stored, size)), len(roles) - len(stored.shape)
    shape, wanted = stored.shape + (1,) * extra, {"rx": size[0], "tx": size[1], _PARTS: 2}
    if (
        extra >= 0
        and (_PARTS in roles) != stored.is_complex
        and all(wanted.get(role, n) == n for role, n in zip(roles, shape, strict=True))
    ):
        return Reading(roles, shape)

    dropped = [role for role, n in zip(("rx", "tx"), size, strict=True) if n == 1]
    essence = tuple(role for role in roles if role not in dropped)
    matches = [x for x in found if x._essence == essence] or [
        x for x in found if extra < 0 and _runs(x._essence) in (_runs(essence), _antennas(essence))
    ]
    if len(matches := _distinct(matches)) == 1:
        return matches[0]
    raise _open_choice(stored, matches or _distinct(found), what, axes)


def _runs(roles: tuple[str, ...]) -> list[str]:
    return [role for role, _ in groupby(roles)]


def _antennas(roles: tuple[str, ...]) -> list[str]:
    return [role for role in roles if role != "block"]


def _open_choice(stored: Stored, found: list[Reading], what: str, axes: str = "") -> StudyError:
    cause = (
        f"which '{axes}' does not describe" if axes else "so the order of its axes must be stated"
    )
    options = " or ".join(f"'{reading}'" for reading in found[:_LISTED])
    more = f"\n  - and {len(found) - _LISTED} more" * (len(found) > _LISTED)
    details = "".join(f"\n  - {reading.describe()}" for reading in found[:_LISTED])
    return StudyError(
        f"{what} has shape {list(stored.shape)}, {cause}. Set `axes` to {options}:{details}{more}"
    )
