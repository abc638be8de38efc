"""The linear maps between a slot's pilots, a channel, and a transmitter's observations of it.

On the resource elements ``e`` of a tile, a stream sends the code ``c_e`` and is despread with the
weights ``w_e``. All results are in double precision. The transmitters are the *members* of one
group, and three arrangements are in use:

    pilots        [B, num_rx_ant, elements]                           what arrives in each slot
    observations  [batch, num_rx_ant, n]                              with batch = B * members
    channel       [batch, num_rx_ant, symbols, streams, subcarriers]  on the pilots' symbols only

Between them, ``N = members * n`` lists the observations of one member after another.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....numerics import Tensor, in_precision, phasor, rearrange, xp
from ..reading.comb import Comb, nearest_index
from ..reading.despreading import Observations
from ..reading.grid import RESOURCE_BLOCK, PilotGrid

# The cover codes of two streams coincide if their delays differ by a period of the comb. So streams
# are nulled as if at most this many periods apart, where zero forcing triples the noise.
_MOST_APART = 0.6
_NODES = 6  # subcarriers that interpolate a tile's centre; good to -80 dB at a tenth of a symbol


class Reception:
    """The maps for a group of alike transmitters, whose observations are `members`.

    `combs` has each member's comb. `elements` are the resource elements with pilots, and `shape` is
    that of one member's channel on all symbols. `codes` come from `observations.codes`.
    """

    def __init__(
        self,
        members: Sequence[Observations],
        combs: Sequence[Comb],
        grid: PilotGrid,
        elements: np.ndarray,
        shape: tuple[int, ...],
    ) -> None:
        self.observations, self._spacing = Observations.joined(members), combs[0].spacing
        self._count, self._num_elements = len(members), len(elements)
        _, num_symbols, num_streams, width = shape

        # The coordinates of each resource element of each tile, [N, tile] or [N, 1].
        member = np.repeat(range(self._count), len(combs[0].stream))[:, None]
        stream = np.tile(combs[0].stream, self._count)[:, None]
        centre = np.concatenate([comb.subcarrier for comb in combs])[:, None]
        symbol, subcarrier = np.divmod(self.observations.elements, width)
        self._from_centre = grid.subcarriers[subcarrier] - centre  # [N, tile], in subcarriers
        # The methods take a channel on the symbols with pilots. A static one has only symbol 0.
        self.symbols, symbol = np.unique(symbol % num_symbols, return_inverse=True)

        # Indices into a channel that is flattened from [members, symbols, streams, subcarriers].
        symbol = member * len(self.symbols) + symbol.reshape(subcarrier.shape)
        row_start = (symbol * num_streams + stream) * width
        self._tiles = row_start + subcarrier

        # A centre is interpolated over subcarriers, and averaged over the first and last symbol.
        nodes, weights = _interpolation(grid.subcarriers, centre)
        ends = row_start[:, [0, -1]] if np.ptp(row_start, axis=1).any() else row_start[:, :1]
        self._nodes = (ends[..., None] + nodes[:, None]).reshape(len(row_start), -1)
        self._node_weights = np.tile(weights, ends.shape[1]) / ends.shape[1] + 0j

        self._places = np.searchsorted(elements, self.observations.elements)  # in the pilots
        places = self._places.reshape(self._count, -1)
        self.stage = _stages(places, bool(self.observations.scrambled.any()))

    def weights(self, codes: Tensor, delays: Tensor) -> Tensor:
        """Despreading weights ``[B, N, tile]``, given the mean ``delays [B, streams of the grid]``.

        A delay ``tau``, in cycles per subcarrier, makes a code arrive as ``c_e exp(-j 2 pi tau f)``
        at ``f`` subcarriers from the tile's centre. The weights are zero-forcing for those codes.
        """
        if not self._from_centre.any():
            return self.observations.weights(codes)[None]
        delays = xp.take(delays, np.maximum(self.observations.partners, 0), axis=1)
        wanted, most = delays[..., :1], _MOST_APART / self._spacing
        delays = xp.clip(delays, wanted - most, wanted + most)
        cycles = -delays[..., None] * xp.asarray(self._from_centre[:, None])
        return self.observations.weights(codes * phasor(cycles))

    def despread(self, arrived: Tensor, weights: Tensor) -> Tensor:
        """The observations ``sum_e w_e y_e`` of what has `arrived` on the pilots."""
        return self._summed(xp.take(arrived, self._places, axis=2) * weights[:, None])

    def despread_alone(self, h: Tensor, codes: Tensor, weights: Tensor) -> Tensor:
        """The observations ``sum_e w_e c_e h_e`` of `h`, without noise or other streams."""
        return self._summed(self._channel_at(h, self._tiles) * (codes[:, 0] * weights)[:, None])

    def at_centres(self, h: Tensor) -> Tensor:
        """The channel `h` at the centre of each tile, which is what the kernel models."""
        return self._summed(self._channel_at(h, self._nodes) * xp.asarray(self._node_weights))

    def delivered(self, h: Tensor, codes: Tensor) -> Tensor:
        """What arrives on the pilots through `h`: ``c_e h_e``, summed over the members' streams."""
        tiles = self._channel_at(h, self._tiles) * codes[:, 0]  # a tile's padding has a code of 0
        entries = rearrange(tiles, "slot rx observation tile -> (observation tile) slot rx")
        arrived = xp.segment_sum(entries, self._places.ravel(), self._num_elements)
        return rearrange(arrived, "element slot rx -> slot rx element")

    def _channel_at(self, h: Tensor, index: np.ndarray) -> Tensor:
        """The channel at each observation's tile or nodes, ``[B, num_rx_ant, N, any]``."""
        h = rearrange(h, "(slot member) rx ... -> slot rx (member ...)", member=self._count)
        return in_precision(xp.take(h, index, axis=2), xp.float64)

    def _summed(self, x: Tensor) -> Tensor:
        """Sum ``x [B, num_rx_ant, N, any]`` over its last axis, and arrange it as observations."""
        pattern = "slot rx (member n) -> (slot member) rx n"
        return rearrange(xp.sum(x, axis=3), pattern, member=self._count)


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


def _stages(places: np.ndarray, scrambled: bool) -> np.ndarray:
    """The stage of a sweep in which each member is updated, by greedy graph colouring.

    Members that send on the same `places` and differ only by scrambling get different stages. If
    they were updated at once, each would explain the same residual, and they would not converge.
    """
    stage = np.zeros(len(places), np.int32)
    for k in range(len(places) if scrambled else 0):
        taken = [stage[j] for j in range(k) if np.isin(places[k], places[j]).any()]
        stage[k] = np.setdiff1d(range(k + 1), taken)[0]
    return stage
