"""The linear maps between a slot's pilots, a channel, and a transmitter's observations of it.

On the resource elements ``e`` of a tile, a stream sends the code ``c_e`` and is despread with the
weights ``w_e``. `index_tables.py` has the shapes. All results are in double precision.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....numerics import Tensor, phasor, xp
from ..reading.comb import Comb
from ..reading.despreading import Observations
from ..reading.grid import PilotGrid
from .index_tables import IndexTables

# The cover codes of two streams coincide if their delays differ by a period of the comb. So streams
# are nulled as if at most this many periods apart, where zero forcing triples the noise.
_MOST_APART = 0.6


class Reception:
    """The maps for a group of alike transmitters, whose observations are `members`.

    The other arguments are those of `IndexTables`. `codes` come from `observations.codes`.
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
        self._tables = IndexTables(self.observations, combs, grid, elements, shape)
        self.symbols = self._tables.symbols  # on which the methods below take a channel
        places = self._tables.places.reshape(len(members), -1)
        self.stage = _stages(places, bool(self.observations.scrambled.any()))

    def weights(self, codes: Tensor, delays: Tensor) -> Tensor:
        """Despreading weights ``[B, N, tile]``, given the mean ``delays [B, streams of the grid]``.

        A delay ``tau``, in cycles per subcarrier, makes a code arrive as ``c_e exp(-j 2 pi tau f)``
        at ``f`` subcarriers from the tile's centre. The weights are zero-forcing for those codes.
        """
        from_centre = self._tables.from_centre
        if not from_centre.any():
            return self.observations.weights(codes)[None]
        delays = xp.take(delays, np.maximum(self.observations.partners, 0), axis=1)
        wanted, most = delays[..., :1], _MOST_APART / self._spacing
        delays = xp.clip(delays, wanted - most, wanted + most)
        cycles = -delays[..., None] * xp.asarray(from_centre[:, None])
        return self.observations.weights(codes * phasor(cycles))

    def despread(self, arrived: Tensor, weights: Tensor) -> Tensor:
        """The observations ``sum_e w_e y_e`` of what has `arrived` on the pilots."""
        tables = self._tables
        return tables.sum_to_observations(tables.pilots_on_tiles(arrived) * weights[:, None])

    def despread_alone(self, h: Tensor, codes: Tensor, weights: Tensor) -> Tensor:
        """The observations ``sum_e w_e c_e h_e`` of `h`, without noise or other streams."""
        tiles = self._tables.channel_on_tiles(h) * (codes[:, 0] * weights)[:, None]
        return self._tables.sum_to_observations(tiles)

    def at_centres(self, h: Tensor) -> Tensor:
        """The channel `h` at the centre of each tile, which is what the kernel models."""
        tables = self._tables
        weighted = tables.channel_on_nodes(h) * xp.asarray(tables.node_weights)
        return tables.sum_to_observations(weighted)

    def delivered(self, h: Tensor, codes: Tensor) -> Tensor:
        """What arrives on the pilots through `h`: ``c_e h_e``, summed over the members' streams."""
        return self._tables.sum_to_pilots(self._tables.channel_on_tiles(h) * codes[:, 0])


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
