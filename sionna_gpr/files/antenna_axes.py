"""Antennas that lie on several axes of an array, such as rows, columns and polarisations."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from .tree import Stored

_SIDES = ("rx", "tx")


def axis_names(axes: str) -> list[str]:
    return re.findall(r"\w+|\.\.\.", axes.lower())


@dataclass(frozen=True)
class AntennaAxes:
    """Merges each side's axes into one, in the place of the first.

    Along axes that are all called ``tx``, the last runs fastest, as along those of blocks. Of
    ``tx1``, ``tx2`` and so on, the lowest number does, as in MATLAB's ``reshape``.
    """

    names: tuple[str, ...]  # of the merged axes
    parts: tuple[tuple[int, ...], ...]  # the stored axes in each of those, the slowest first

    @classmethod
    def of(cls, axes: str | None) -> AntennaAxes | None:
        """None if `axes` has no more than a plain ``rx`` and ``tx``."""
        words = axis_names(axes or "")
        merged: dict[int, tuple] = {k: (word, (k,)) for k, word in enumerate(words)}
        for side in _SIDES:
            places = [k for k, word in enumerate(words) if word == side]
            if not places:
                ranks = {k: x[2:] for k, x in enumerate(words) if re.fullmatch(rf"{side}\d+", x)}
                places = sorted(ranks, key=lambda k: -int(ranks[k]))
            if places:
                merged = {k: x for k, x in merged.items() if k not in places}
                merged[min(places)] = side, tuple(places)
        names, parts = ([merged[k][field] for k in sorted(merged)] for field in (0, 1))
        return None if names == words else cls(tuple(names), tuple(parts))

    @property
    def _order(self) -> list[int]:
        return [axis for part in self.parts for axis in part]

    def _whole_shape(self, stored: Stored) -> tuple[int, ...]:
        """With any trailing axes of length 1, which MATLAB drops."""
        return stored.shape + (1,) * (len(self._order) - len(stored.shape))

    def _names_all(self, stored: Stored) -> bool:
        """Whether every axis has a name. A last one of real and imaginary parts needs none."""
        return len(stored.shape) <= len(self._order) + (
            stored.shape[-1:] == (2,) and not stored.is_complex
        )

    def fits(self, stored: Stored, size: tuple[int, int]) -> bool:
        """Whether `stored` then holds matrices of this `size`."""
        lengths = dict(zip(self.names, self.merged(stored).shape, strict=False))
        return self._names_all(stored) and tuple(map(lengths.get, _SIDES)) == size

    def merged(self, stored: Stored) -> Stored:
        whole, count = self._whole_shape(stored), len(self._order)
        shape = *(math.prod(whole[axis] for axis in part) for part in self.parts), *whole[count:]
        order = *self._order, *range(count, len(whole))
        return replace(
            stored,
            shape=shape,
            read=lambda: stored.read().reshape(whole).transpose(order).reshape(shape),
        )

    def split(self, data: np.ndarray, stored: Stored) -> np.ndarray:
        """The inverse of `merged`, for complex data.

        If `data` has more transmit antennas than were sounded, they stay on one axis.
        """
        whole, lengths = self._whole_shape(stored), dict[int, int]()
        parts = [
            part for name, part in zip(self.names, self.parts, strict=True) if name != "complex"
        ]
        for part, size in zip(parts, data.shape, strict=True):
            same = math.prod(whole[axis] for axis in part) == size
            lengths |= {axis: whole[axis] for axis in part} if same else {min(part): size}
        return data.reshape([*lengths.values()]).transpose(np.argsort([*lengths]))
