"""Antennas that lie on several axes of an array, such as rows, columns and polarisations."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from .roles import PARTS, RX, TX, axis_names
from .tree import Stored

_SIDES = (RX, TX)


def _axes_of_side(words: list[str], side: str) -> list[int]:
    """The axes that are called ``tx``, say, or else ``tx1``, ``tx2``, ...; the slowest first."""
    if repeated := [axis for axis, word in enumerate(words) if word == side]:
        return repeated
    number_of = {
        axis: int(word.removeprefix(side))
        for axis, word in enumerate(words)
        if re.fullmatch(rf"{side}\d+", word)
    }
    return sorted(number_of, key=lambda axis: -number_of[axis])


@dataclass(frozen=True)
class AntennaAxes:
    """Merges all rx axes into one, and all tx axes into one, each in the place of its first.

    Along axes that are all called ``tx``, the last runs fastest, as along those of blocks. Of
    ``tx1``, ``tx2`` and so on, the lowest number does, as in MATLAB's ``reshape``. For example,
    ``tx1,rx,tx2,block`` has the names ``tx,rx,block`` and the sources ``(2, 0), (1,), (3,)``.
    """

    names: tuple[str, ...]  # of the merged axes
    sources: tuple[tuple[int, ...], ...]  # the stored axes in each of those, the slowest first

    @classmethod
    def of(cls, axes: str | None) -> AntennaAxes | None:
        """The merger that the user's `axes` ask for, or None if there is nothing to merge."""
        words = axis_names(axes or "")
        by_place: dict[int, tuple[str, tuple[int, ...]]] = {
            axis: (word, (axis,)) for axis, word in enumerate(words)
        }
        for side in _SIDES:
            if source := _axes_of_side(words, side):
                for axis in source:
                    del by_place[axis]
                by_place[min(source)] = side, tuple(source)
        merged = [by_place[place] for place in sorted(by_place)]
        names, sources = tuple(name for name, _ in merged), tuple(source for _, source in merged)
        return None if list(names) == words else cls(names, sources)

    @property
    def _order(self) -> list[int]:
        """The permutation of the named axes after which a reshape merges them."""
        return [axis for source in self.sources for axis in source]

    def _whole_shape(self, stored: Stored) -> tuple[int, ...]:
        """The stored shape with any trailing axes of length 1, which MATLAB drops."""
        return stored.shape + (1,) * (len(self._order) - len(stored.shape))

    def _names_all(self, stored: Stored) -> bool:
        """Whether every axis has a name. A last one of real and imaginary parts needs none."""
        ends_in_parts = stored.shape[-1:] == (2,) and not stored.is_complex
        return len(stored.shape) <= len(self._order) + ends_in_parts

    def fits(self, stored: Stored, size: tuple[int, int]) -> bool:
        """Whether `stored`, once merged, holds matrices of this `size`."""
        lengths = dict(zip(self.names, self.merged(stored).shape, strict=False))
        return self._names_all(stored) and tuple(map(lengths.get, _SIDES)) == size

    def merged(self, stored: Stored) -> Stored:
        """`stored` with one axis for each name, followed by any axes that have none."""
        whole, num_named = self._whole_shape(stored), len(self._order)
        lengths = [math.prod(whole[axis] for axis in source) for source in self.sources]
        shape = *lengths, *whole[num_named:]
        order = *self._order, *range(num_named, len(whole))
        return replace(
            stored,
            shape=shape,
            read=lambda: stored.read().reshape(whole).transpose(order).reshape(shape),
        )

    def split(self, data: np.ndarray, stored: Stored) -> np.ndarray:
        """The inverse of `merged`, for complex data.

        If `data` has more transmit antennas than were sounded, they stay on one axis.
        """
        whole = self._whole_shape(stored)
        named = zip(self.names, self.sources, strict=True)
        sources = [source for name, source in named if name != PARTS]
        lengths: dict[int, int] = {}  # by stored axis, in the order in which `data` holds them
        for source, size in zip(sources, data.shape, strict=True):
            if math.prod(whole[axis] for axis in source) == size:
                lengths |= {axis: whole[axis] for axis in source}
            else:
                lengths[min(source)] = size
        return data.reshape([*lengths.values()]).transpose(np.argsort([*lengths]))
