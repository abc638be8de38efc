"""From a kernel's value at each lag to covariances of a channel and of its pilots, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...gp.beams import SensingMatrix
from ...gp.kernels.points import Pairs, Points
from ...numerics import Tensor, rearrange, xp

_MAX_LAGS = 2**22  # no lattice within the other limits reaches it


class _ThroughBeams(NamedTuple):
    """Stands in for the `Pairs` of pilots that are no single entries of the channel."""

    entries: Pairs  # of all entries with each other
    sensing: SensingMatrix

    def expand(self, table: Tensor) -> Tensor:
        return self.sensing.gram(self.entries.expand(table))

    def collect(self, matrices: Tensor) -> Tensor:
        return self.entries.collect(self.sensing.gram_adjoint(matrices))


class ChannelLags:
    """The ``L`` distinct lags between a channel's entries: each receive lag with each transmit lag.

    A *table* ``[L, links]`` has a kernel's value at each of `pairs`.
    """

    def __init__(self, rx: Points, tx: Points) -> None:
        self.sides = rx_pairs, tx_pairs = Pairs.between(rx, rx), Pairs.between(tx, tx)
        if (lags := len(rx_pairs) * len(tx_pairs)) > _MAX_LAGS:
            raise ValueError(
                f"These arrays have {lags:,} distinct pairs of antennas, and a shared kernel is "
                f"limited to {_MAX_LAGS:,}. Give them as lattices, or use `GPRChannelEstimator`."
            )
        r, t = np.indices([len(rx_pairs), len(tx_pairs)]).reshape(2, -1)
        rx_lag = {axis: x[r] for axis, x in rx_pairs.lag.items()}
        tx_lag = {axis: x[t] for axis, x in tx_pairs.lag.items()}
        groups = rx_pairs.groups[r] * tx.num_groups + tx_pairs.groups[t]
        self.pairs = Pairs(rx_lag | tx_lag, groups, index=r[:0])  # `_with` fills in the index

    def knowable(self, subsets: np.ndarray) -> np.ndarray:
        """``[L]``: 1 where a transmit lag is a sum of lags within the `subsets`, and otherwise 0.

        All aliases of a direction agree at the former, and cancel each other at the latter.
        """
        rx, tx = self.sides
        known = np.isin(range(len(tx)), tx.index[subsets[..., None], subsets[:, None]])
        known[np.diag(tx.index)] = True
        while True:
            part = connected_components(known[tx.index], directed=False)[1]
            implied = np.isin(range(len(tx)), tx.index[part[:, None] == part])
            if np.array_equal(implied, known):
                return np.tile(1.0 * known, len(rx))
            known = implied

    def _with(self, tx_lags: Tensor, layout: str) -> Pairs:
        """The pairs of all receive antennas ``r, s`` with the ``tx_lags [set, t, u]``."""
        rx, tx = self.sides
        index = tx_lags[..., None, None] + xp.asarray(rx.index * len(tx))
        return replace(self.pairs, index=rearrange(index, f"set t u r s -> {layout}"))

    def _of_entries(self) -> Pairs:
        return self._with(xp.asarray(self.sides[1].index[None]), "(set r t) (s u)")

    def of_pilots(self, sensing: SensingMatrix) -> Pairs | _ThroughBeams:
        """What expands a table to the pilots' covariance ``M K M^H``, ``[links, sets, P, P]``."""
        if (antennas := sensing.antennas) is None:
            return _ThroughBeams(self._of_entries(), sensing)
        tx_lags = xp.take_each(xp.take(self.sides[1].index, antennas), antennas, axis=2)
        return self._with(tx_lags, "set (t r) (u s)")

    def cross(self, table: Tensor, sensing: SensingMatrix) -> Tensor:
        """The pilots' covariance with the channel, ``M K``: ``[links, sets, P, N]``."""
        if sensing.antennas is None:
            return sensing.cross(self.covariance(table))
        tx_lags = xp.take(self.sides[1].index, sensing.antennas)
        return self._with(tx_lags, "set (t r) (s u)").expand(table)

    def covariance(self, table: Tensor) -> Tensor:
        """The channel's covariance ``K``, ``[links, N, N]``."""
        return self._of_entries().expand(table)

    def variance(self, table: Tensor) -> Tensor:
        """Its diagonal, as ``[links, num_rx_ant, num_tx_ant]``."""
        rx, tx = (np.diag(side.index) for side in self.sides)
        diagonal = replace(self.pairs, index=rx[:, None] * len(self.sides[1]) + tx)
        return diagonal.expand(xp.real(table))
