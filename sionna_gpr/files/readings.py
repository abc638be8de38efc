"""The ways to read an array as a stack of ``rx x tx`` matrices.

A *reading* gives each axis a role: ``rx``, ``tx``, ``block`` or, in a real array, ``complex`` for
the real and imaginary parts. An array ``[4, 8, 8]`` has two readings as 4 x 8 matrices,
``rx,tx,block`` and ``rx,block,tx``. `choose_reading.py` decides between them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from .roles import BLOCK, PARTS, RX, TX, Roles, axes_of, with_parts_joined, without_parts
from .tree import Stored, without_ones

Size = tuple[int, int]  # of a matrix: rx by tx

# The conventional orders of axes, the likeliest first.
_CONVENTIONS = (
    (RX, TX),  # one matrix
    (BLOCK, RX, TX),  # NumPy's
    (RX, TX, BLOCK),  # MATLAB's
    (BLOCK, BLOCK, RX, BLOCK, TX, BLOCK, BLOCK),  # Sionna's OFDM channel
)


@dataclass(frozen=True)
class Reading:
    """The role of each axis. All the ``block`` axes fold into one, the last running fastest."""

    roles: Roles
    shape: tuple[int, ...]  # with any trailing axes of length 1, which MATLAB drops

    def __str__(self) -> str:
        return ",".join(self.roles)

    @property
    def block_shape(self) -> tuple[int, ...]:
        return tuple(n for n, role in zip(self.shape, self.roles, strict=True) if role == BLOCK)

    @property
    def complex_roles(self) -> Roles:
        """The roles of the axes that remain once real and imaginary parts are joined."""
        return without_parts(self.roles)

    @property
    def antenna_axes(self) -> list[int]:
        """The rx axis and the tx axis of the complex array."""
        return axes_of(self.complex_roles, RX, TX)

    @property
    def squeezed_roles(self) -> Roles:
        """The roles without axes of length 1. Readings that agree here give the same matrices."""
        return tuple(role for n, role in zip(self.shape, self.roles, strict=True) if n != 1)

    @property
    def convention(self) -> int:
        """Its index in `_CONVENTIONS`, or their number if it follows none."""
        return (*_CONVENTIONS, self.complex_roles).index(self.complex_roles)

    @property
    def is_conventional(self) -> bool:
        return self.convention < len(_CONVENTIONS)

    @property
    def has_parts_last(self) -> bool:
        """Whether real and imaginary parts are on the last axis, if they are on any."""
        return PARTS not in self.squeezed_roles[:-1]

    @property
    def has_rx_first(self) -> bool:
        return [role for role in self.squeezed_roles if role in (RX, TX)] != [TX, RX]

    @property
    def is_in_default_order(self) -> bool:
        """Whether rx comes before tx, and any parts come last. Other orders must be stated."""
        return self.has_rx_first and self.has_parts_last

    @property
    def is_plausible(self) -> bool:
        """Whether it is conventional, or at least has no axis between those of the antennas."""
        places = [k for k, role in enumerate(self.squeezed_roles) if role in (RX, TX)]
        return self.is_conventional or len(places) < 2 or places[1] == places[0] + 1

    def per_block(self, values: np.ndarray) -> np.ndarray:
        """One of `values` for each block, ``[blocks]``.

        They must broadcast to the complex array, or lie along block axes that their lengths
        identify. Otherwise it raises a `ValueError`.
        """
        if values.ndim == len(self.complex_roles) > 2:
            with suppress(ValueError):
                one_per_block = self.unfold(np.empty((math.prod(self.block_shape), 1, 1), bool))
                return np.broadcast_to(values, one_per_block.shape).ravel()
        shape, values = without_ones(self.block_shape), values.squeeze()
        if len(shape) == 1:
            values = values.ravel().squeeze()
        matches = [
            axes
            for axes in combinations(range(len(shape)), values.ndim)
            if tuple(shape[k] for k in axes) == values.shape
        ]
        if len(matches) != 1:
            raise ValueError(f"{values.shape} lies along {shape} in {len(matches)} ways.")
        aligned = values.reshape([n if k in matches[0] else 1 for k, n in enumerate(shape)])
        return np.broadcast_to(aligned, shape).ravel()

    def fold(self, data: np.ndarray) -> np.ndarray:
        """The stored array as complex matrices ``[blocks, rx, tx]``."""
        data = with_parts_joined(data.reshape(self.shape), self.roles)
        data = np.moveaxis(data, self.antenna_axes, [-2, -1])
        return data.reshape(math.prod(self.block_shape), *data.shape[-2:])

    def unfold(self, matrices: np.ndarray) -> np.ndarray:
        """The inverse of `fold`, for complex data and matrices of any size."""
        data = matrices.reshape(*self.block_shape, *matrices.shape[1:])
        return np.moveaxis(data, [-2, -1], self.antenna_axes)

    def describe(self) -> str:
        rx, tx = (self.roles.index(role) + 1 for role in (RX, TX))
        return f"'{self}': {math.prod(self.block_shape)} blocks, rx on axis {rx}, tx on axis {tx}"


def readings(stored: Stored, size: Size) -> Iterator[Reading]:
    """Every way in which `stored` holds complex matrices of this `size`."""
    wanted = {RX: size[0], TX: size[1]} | ({} if stored.is_complex else {PARTS: 2})
    lengths = [*stored.shape, 1, 1]  # MATLAB drops the last axes if they have one antenna
    candidates = [axis for axis, n in enumerate(lengths) if n in wanted.values()]
    for axes in permutations(candidates, len(wanted)):
        if [lengths[axis] for axis in axes] == [*wanted.values()]:
            role_of = dict(zip(axes, wanted, strict=True))
            ndim = max(len(stored.shape), max(axes) + 1)
            roles = tuple(role_of.get(axis, BLOCK) for axis in range(ndim))
            yield Reading(roles, tuple(lengths[:ndim]))
