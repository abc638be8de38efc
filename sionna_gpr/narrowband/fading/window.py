"""Consecutive blocks of one link."""

from __future__ import annotations

from typing import NamedTuple

from ...gp.beams import Beams
from ...numerics import Tensor, xp
from ...numerics.linalg import as_complex

# The blocks that inform one another. Time and memory for each block grow with it, and a still link
# gains 3 dB from twice as many.
WINDOW = 64


class Window(NamedTuple):
    """In double precision, at about unit power."""

    z: Tensor  # [lanes, W, num_rx_ant, num_active]
    active: Tensor  # [lanes, W, num_active]
    noise: Tensor  # [lanes, W], above zero
    received: Tensor  # [lanes, W], 1, or 0 for a block that was lost

    def most_sounded(self, beams: Beams, num_tx_ant: int, count: int) -> Tensor:
        """The `count` antennas, or beams, that have sent the most pilots, ``[lanes, count]``."""
        size = num_tx_ant if beams.codebook is None else len(beams.codebook)
        uses = xp.one_hot(self.active, size, xp.float64) * self.received[..., None, None]
        return xp.astype(xp.top_k(xp.sum(uses, axis=[1, 2]), min(count, size))[1], xp.int32)

    def along_time(self, ports: Tensor) -> tuple[Tensor, Tensor]:
        """The pilots ``[lanes, n, W, num_chains]`` of antennas or beams, and 1 where any are."""
        places = xp.equal(self.active[..., None], ports[:, None, None])
        places = xp.astype(places, xp.float64) * self.received[..., None, None]
        z = xp.permute_dims(self.z @ as_complex(places), [0, 3, 1, 2])
        return z, xp.matrix_transpose(xp.sum(places, axis=2))
