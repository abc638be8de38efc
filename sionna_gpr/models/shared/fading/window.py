"""Consecutive blocks of one link."""

from __future__ import annotations

from typing import NamedTuple

from ....gp.beams import Beams
from ....numerics import Tensor, xp
from ....numerics.linalg import as_complex

# The blocks that inform one another. Time and memory for each block grow with it, and a still link
# gains 3 dB from twice as many.
WINDOW = 64


class Window(NamedTuple):
    """The pilots of ``W`` consecutive blocks, in double precision and at about unit power.

    A batch element is one such stretch of a link. A *port* is a transmit antenna, or a beam.
    """

    z: Tensor  # [batch, W, num_rx_ant, num_active]
    active: Tensor  # [batch, W, num_active]
    noise: Tensor  # [batch, W], above zero
    received: Tensor  # [batch, W], 1, or 0 for a block that was lost

    def most_sounded(self, beams: Beams, num_tx_ant: int, count: int) -> Tensor:
        """The `count` antennas, or beams, that have sent the most pilots, ``[batch, count]``."""
        size = num_tx_ant if beams.codebook is None else len(beams.codebook)
        uses = xp.one_hot(self.active, size, xp.float64) * self.received[..., None, None]
        return xp.astype(xp.top_k(xp.sum(uses, axis=[1, 2]), min(count, size))[1], xp.int32)

    def along_time(self, ports: Tensor) -> tuple[Tensor, Tensor]:
        """The time series ``[batch, n, W, num_chains]`` of the pilots of ``ports [batch, n]``.

        Also returns ``[batch, n, W]``: 1 where a port sounded in a received block, or else 0.
        """
        selection = xp.equal(self.active[..., None], ports[:, None, None])
        selection = xp.astype(selection, xp.float64) * self.received[..., None, None]
        z = xp.permute_dims(self.z @ as_complex(selection), [0, 3, 1, 2])
        return z, xp.matrix_transpose(xp.sum(selection, axis=2))
