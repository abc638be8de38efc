"""Consecutive blocks of one link."""

from __future__ import annotations

from typing import NamedTuple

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

    def by_antenna(self, num_tx_ant: int) -> tuple[Tensor, Tensor]:
        """Pilots ``[lanes, num_tx_ant, W, num_rx_ant]``, and 1 where there are any, or else 0."""
        places = xp.one_hot(self.active, num_tx_ant, xp.float64) * self.received[..., None, None]
        z = xp.permute_dims(self.z @ as_complex(places), [0, 3, 1, 2])
        return z, xp.matrix_transpose(xp.sum(places, axis=2))
