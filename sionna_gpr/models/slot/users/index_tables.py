"""The indexing between a slot's pilots, the channels of alike transmitters, and their observations.

The transmitters are the *members* of one group. Three arrangements are in use:

    pilots        [B, num_rx_ant, elements]                           what arrives in each slot
    observations  [batch, num_rx_ant, n]                              with batch = B * members
    channel       [batch, num_rx_ant, symbols, streams, subcarriers]  on the pilots' symbols only

Between them, ``N = members * n`` lists the observations of one member after another.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....numerics import Tensor, in_precision, rearrange, xp
from ..reading.comb import Comb, nearest_index
from ..reading.despreading import Observations
from ..reading.grid import RESOURCE_BLOCK, PilotGrid

_NODES = 6  # subcarriers that interpolate a tile's centre; good to -80 dB at a tenth of a symbol


class IndexTables:
    """Finds each observation's tile among the pilots and in a channel.

    `observations` are those of all members, and `combs` has each member's. `elements` are the
    resource elements with pilots, and `shape` is that of one member's channel on all symbols.
    """

    def __init__(
        self,
        observations: Observations,
        combs: Sequence[Comb],
        grid: PilotGrid,
        elements: np.ndarray,
        shape: tuple[int, ...],
    ) -> None:
        self._num_members = num_members = len(combs)
        _, num_symbols, num_streams, width = shape

        # The coordinates of each resource element of each tile, [N, tile] or [N, 1].
        member = np.repeat(range(num_members), len(combs[0].stream))[:, None]
        stream = np.tile(combs[0].stream, num_members)[:, None]
        centre = np.concatenate([comb.subcarrier for comb in combs])[:, None]
        symbol, subcarrier = np.divmod(observations.elements, width)
        self.from_centre = grid.subcarriers[subcarrier] - centre  # [N, tile], in subcarriers
        # The channel's symbols that have pilots. A static channel has only symbol 0.
        self.symbols, symbol = np.unique(symbol % num_symbols, return_inverse=True)

        # Indices into a channel that is flattened from [members, symbols, streams, subcarriers].
        symbol = member * len(self.symbols) + symbol.reshape(subcarrier.shape)
        row_start = (symbol * num_streams + stream) * width
        self._tiles = row_start + subcarrier

        # A centre is interpolated over subcarriers, and averaged over the first and last symbol.
        nodes, weights = _interpolation(grid.subcarriers, centre)
        ends = row_start[:, [0, -1]] if np.ptp(row_start, axis=1).any() else row_start[:, :1]
        self._nodes = (ends[..., None] + nodes[:, None]).reshape(len(row_start), -1)
        self.node_weights = np.tile(weights, ends.shape[1]) / ends.shape[1] + 0j

        self.places = np.searchsorted(elements, observations.elements)  # [N, tile], in the pilots
        unpadded = np.where(observations.used, self.places, -1)
        self._senders = _inverse_table(unpadded.ravel(), len(elements))

    def pilots_on_tiles(self, pilots: Tensor) -> Tensor:
        """What arrives on each observation's tile, ``[B, num_rx_ant, N, tile]``."""
        return xp.take(pilots, self.places, axis=2)

    def channel_on_tiles(self, h: Tensor) -> Tensor:
        """The channel on each observation's tile, ``[B, num_rx_ant, N, tile]``."""
        return self._channel_at(h, self._tiles)

    def channel_on_nodes(self, h: Tensor) -> Tensor:
        """The channel at the nodes that interpolate each centre, ``[B, num_rx_ant, N, nodes]``."""
        return self._channel_at(h, self._nodes)

    def _channel_at(self, h: Tensor, index: np.ndarray) -> Tensor:
        h = rearrange(h, "(slot member) rx ... -> slot rx (member ...)", member=self._num_members)
        return in_precision(xp.take(h, index, axis=2), xp.float64)

    def sum_to_observations(self, x: Tensor) -> Tensor:
        """Sum ``x [B, num_rx_ant, N, any]`` over its last axis, and arrange it as observations."""
        pattern = "slot rx (member n) -> (slot member) rx n"
        return rearrange(xp.sum(x, axis=3), pattern, member=self._num_members)

    def sum_to_pilots(self, tiles: Tensor) -> Tensor:
        """Add up the entries of ``tiles [B, num_rx_ant, N, tile]`` on each resource element."""
        flat = rearrange(tiles, "slot rx observation tile -> slot rx (observation tile)")
        flat = xp.pad(flat, [[0, 0], [0, 0], [0, 1]])  # a zero, for the table's padding
        return sum([xp.take(flat, entries, axis=2) for entries in self._senders])


def _interpolation(subcarriers: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Lagrange interpolation at the subcarriers ``at [N, 1]``.

    The nodes stay within one resource block, since a precoder may change between blocks.
    """
    nearest = nearest_index(subcarriers, at)
    if np.array_equal(subcarriers[nearest], at):
        return nearest, np.ones(at.shape)
    count, block = min(_NODES, len(subcarriers)), nearest - nearest % RESOURCE_BLOCK
    first = np.clip(nearest + 1 - count // 2, block, block + RESOURCE_BLOCK - count)
    nodes = np.minimum(first, len(subcarriers) - count) + np.arange(count)
    vandermonde = (subcarriers[nodes] - at)[:, None] ** np.arange(count)[:, None]
    return nodes, np.linalg.inv(vandermonde)[..., 0]


def _inverse_table(places: np.ndarray, size: int) -> np.ndarray:
    """A table ``[rows, size]`` whose column k lists every i with ``places[i] == k``.

    Short columns are padded with ``len(places)``. Negative places are left out.
    """
    order = np.argsort(places, kind="stable")
    order = order[places[order] >= 0]
    rank = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    table = np.full((rank.max() + 1, size), len(places))
    table[rank, places[order]] = order
    return table
