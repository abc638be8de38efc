"""Where a process is observed, and the distinct lags between those places."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...numerics import Tensor, rearrange, repeated_to, xp

_DECIMALS = 6
SAME_PLACE = 10**-_DECIMALS  # coordinates closer than this are one place


@dataclass(frozen=True, eq=False)
class Points:
    """Points with named coordinates, each ``[n]``. Points of one `group` share a gain."""

    coords: Mapping[str, np.ndarray]
    group: np.ndarray

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, index: np.ndarray) -> Points:
        return Points({axis: x[index] for axis, x in self.coords.items()}, self.group[index])

    @property
    def num_groups(self) -> int:
        return int(self.group.max()) + 1

    def extent(self, axis: str) -> float:
        return float(np.ptp(self.coords[axis]))

    def mirror(self) -> np.ndarray | None:
        """Index of each point's image through the centre, or None if one has no image."""
        x = np.stack(list(self.coords.values()), axis=-1)
        x = x - x.mean(axis=0)
        mismatch = np.abs(x[:, None] + x[None]).max(axis=-1)
        image = mismatch.argmin(axis=1)
        exact = mismatch.min(axis=1).max() < SAME_PLACE and len(set(image)) == len(self)
        return image if exact else None


def _distinct_rows(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The index and the inverse that ``np.unique(axis=0)`` gives for a table of rounded `columns`.

    Each column refines an integer key, so only flat arrays are sorted.
    """
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, code = np.unique(np.round(column, _DECIMALS), return_inverse=True)
        _, first, key = np.unique(key * len(values) + code, return_index=True, return_inverse=True)
    return first, key


@dataclass(frozen=True, eq=False)
class Pairs:
    """All pairs of ``n`` row points and ``m`` column points, reduced to their ``L`` distinct lags.

    A kernel is evaluated once for each lag, and `expand` then fills its Gram matrix. Pairs in
    different gain groups count as different lags.
    """

    lag: Mapping[str, np.ndarray]  # axis -> [L]
    groups: np.ndarray  # [L, 2], the gain groups of the two points
    index: np.ndarray | Tensor  # [..., n, m], the lag of each pair

    @classmethod
    def between(cls, rows: Points, cols: Points) -> Pairs:
        pairs = cls.among([(rows, cols)])
        return replace(pairs, index=pairs.index[0])

    @classmethod
    def among(cls, sets: Sequence[tuple[Points, Points]]) -> Pairs:
        """The pairs of several equally large ``(rows, cols)``. `index` is ``[sets, n, m]``."""
        shape = len(sets), *map(len, sets[0])
        lag = {
            axis: np.ravel([rows.coords[axis][:, None] - cols.coords[axis] for rows, cols in sets])
            for axis in sets[0][0].coords
        }
        meshes = [np.meshgrid(rows.group, cols.group, indexing="ij") for rows, cols in sets]
        groups: np.ndarray = np.moveaxis(np.array(meshes), 1, -1).reshape(-1, 2)
        first, index = _distinct_rows([*lag.values(), *groups.T])
        distinct = {axis: x[first] for axis, x in lag.items()}
        return cls(distinct, groups[first], index.reshape(shape).astype(np.int32))

    def __len__(self) -> int:
        return len(self.groups)

    def select(self, rows: Tensor | None, cols: Tensor) -> Pairs:
        """Keep each block's own ``rows [blocks, n]`` (None: all) and ``cols [blocks, m]``."""
        index = xp.take(np.transpose(self.index), cols)  # [blocks, m, all rows]
        index = index if rows is None else xp.take_each(index, rows, axis=2)
        return _PairsOfEachBlock(self.lag, self.groups, xp.matrix_transpose(index))

    def lags(self, axes: tuple[str, ...]) -> np.ndarray:
        """The lags along `axes`, ``[L, len(axes)]``."""
        return np.stack([self.lag[axis] for axis in axes], axis=-1)

    def along(self, axes: tuple[str, ...], by_group: bool = False) -> Pairs:
        """The lags that are still distinct on `axes` alone, or also `by_group`.

        The result's ``index [L]`` maps each of the present lags to one of those.
        """
        first, index = _distinct_rows([*self.lags(axes).T, *(self.groups.T if by_group else ())])
        lag = {axis: self.lag[axis][first] for axis in axes}
        return Pairs(lag, self.groups[first], index.astype(np.int32))

    def coincide(self, ignoring: tuple[str, ...] = ()) -> np.ndarray:
        """Which lags are zero on every axis that is not ignored, ``[L]``."""
        apart = np.zeros(len(self), bool)
        for axis, lag in self.lag.items():
            apart |= (np.abs(lag) > SAME_PLACE) & (axis not in ignoring)
        return ~apart

    def expand(self, table: Tensor) -> Tensor:
        """Lay a value per lag ``[L, batch]`` out as matrices ``[batch, ..., n, m]``."""
        return rearrange(xp.take(table, self.index), "... batch -> batch ...")

    def expand_by_member(self, table: Tensor, count: int) -> Tensor:
        """`expand`, where each batch element needs the matrices of only some of `among`'s sets.

        The sets are `count` equal parts, one after another. Batch element ``b`` gets part
        ``b % count``, so the result is ``[batch, sets / count, n, m]``.
        """
        rows = rearrange(table, "lag (slot member) -> (lag member) slot", member=count)
        index = self.index.reshape(count, -1, *self.index.shape[1:])  # [member, set, n, m]
        entries = xp.take(rows, index * count + np.arange(count)[:, None, None, None])
        return rearrange(entries, "member ... slot -> (slot member) ...")

    def collect(self, matrices: Tensor) -> Tensor:
        """Sum matrices over the pairs of each lag: the adjoint of `expand`."""
        entries = rearrange(matrices, "batch ... -> (...) batch")
        return xp.segment_sum(entries, rearrange(xp.asarray(self.index), "... -> (...)"), len(self))


class _PairsOfEachBlock(Pairs):
    """Pairs whose ``index [blocks, n, m]`` differs from block to block, as the antennas hop.

    A batch holds several starts of each block, and the block runs fastest.
    """

    def _places(self, batch_size: int | Tensor) -> Tensor:
        """Where each entry of each matrix lies in a flattened table ``[L, batch]``."""
        index = repeated_to(batch_size, self.index)
        return index * batch_size + xp.arange(batch_size)[:, None, None]

    def expand(self, table: Tensor) -> Tensor:
        values = rearrange(table, "lag batch -> (lag batch)")
        return xp.take(values, self._places(xp.shape(table)[1]))

    def collect(self, matrices: Tensor) -> Tensor:
        batch_size = xp.shape(matrices)[0]
        entries, places = rearrange((matrices, self._places(batch_size)), "... -> (...)")
        sums = xp.segment_sum(entries, places, len(self) * batch_size)
        return rearrange(sums, "(lag batch) -> lag batch", lag=len(self))
