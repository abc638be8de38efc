"""Where a process is observed, and the distinct lags between those places."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

_DECIMALS = 6  # coordinates closer than this are one place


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
        exact = mismatch.min(axis=1).max() < 1e-9 and len(set(image)) == len(self)
        return image if exact else None


@dataclass(frozen=True, eq=False)
class Pairs:
    """All pairs of two point sets, reduced to their ``L`` distinct lags."""

    lag: Mapping[str, np.ndarray]  # axis -> [L]
    groups: np.ndarray  # [L, 2], the gain groups of the two points
    index: np.ndarray | tf.Tensor  # [..., n, m], the lag of each pair

    @classmethod
    def between(cls, rows: Points, cols: Points) -> Pairs:
        shape = len(rows), len(cols)
        lag = {axis: (x[:, None] - cols.coords[axis]).ravel() for axis, x in rows.coords.items()}
        groups = np.stack(np.meshgrid(rows.group, cols.group, indexing="ij"), -1).reshape(-1, 2)
        key = np.zeros(len(groups), np.int64)
        for column in (*lag.values(), *groups.T):
            values, code = np.unique(np.round(column, _DECIMALS), return_inverse=True)
            _, first, key = np.unique(
                key * len(values) + code, return_index=True, return_inverse=True
            )
        distinct = {axis: x[first] for axis, x in lag.items()}
        return cls(distinct, groups[first], key.reshape(shape).astype(np.int32))

    def __len__(self) -> int:
        return len(self.groups)

    def select(self, rows: tf.Tensor | None, cols: tf.Tensor) -> Pairs:
        """Keep some rows (None: all) and columns, which may be known only at run time."""
        index = self.index if rows is None else tf.gather(self.index, rows)
        return replace(self, index=tf.gather(index, cols, axis=1))

    def lags(self, axes: tuple[str, ...]) -> np.ndarray:
        """The lags along `axes`, ``[L, len(axes)]``."""
        return np.stack([self.lag[axis] for axis in axes], axis=-1)

    def along(self, axes: tuple[str, ...]) -> Pairs:
        """The lags that differ along `axes`. Their `index` gives the one of each of these."""
        rounded = np.round(self.lags(axes), _DECIMALS) + 0.0
        _, first, index = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        lag = {axis: self.lag[axis][first] for axis in axes}
        return Pairs(lag, self.groups[first], index.ravel().astype(np.int32))

    def coincide(self, ignoring: tuple[str, ...] = ()) -> np.ndarray:
        """Which lags are zero on every axis that is not ignored, ``[L]``."""
        apart = np.zeros(len(self), bool)
        for axis, lag in self.lag.items():
            apart |= (np.abs(lag) > 1e-9) & (axis not in ignoring)
        return ~apart

    def expand(self, table: tf.Tensor) -> tf.Tensor:
        """Lay a value per lag ``[L, lanes]`` out as matrices ``[lanes, ..., n, m]``."""
        entries = tf.transpose(tf.gather(table, tf.reshape(self.index, [-1])))
        return tf.reshape(entries, [-1, *self.index.shape])

    def collect(self, matrices: tf.Tensor) -> tf.Tensor:
        """Sum matrices over the pairs of each lag: the adjoint of `expand`."""
        entries = tf.transpose(tf.reshape(matrices, [-1, int(np.prod(self.index.shape))]))
        return tf.math.unsorted_segment_sum(entries, tf.reshape(self.index, [-1]), len(self))
