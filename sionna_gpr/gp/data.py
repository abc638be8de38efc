"""What goes into a regression, and what comes out of it."""

from __future__ import annotations

from typing import NamedTuple

from ..numerics import Scale, Tensor


class Pilots(NamedTuple):
    """The pilots of some blocks. The leading axes are ``[blocks]``, or ``[links, blocks]``."""

    z: Tensor  # [..., num_chains, num_active]
    noise: Tensor  # [...], the variance of each entry; None where a model is to learn it
    weight: Tensor  # [...], how much each block counts: 1, or 0 if it was lost
    active: Tensor  # [..., num_active], the ports that sent them; a first axis of 1 serves all

    def shrunk(self, scale: Scale) -> Pilots:
        """The same pilots and noise, brought to unit power by `scale`."""
        return self._replace(z=scale.shrink(self.z), noise=scale.shrink(self.noise))


class Summary(NamedTuple):
    """Each block's posterior in short, and how well its pilots are explained."""

    mean: Tensor  # [..., num_rx_ant, num_tx_ant]
    variance: Tensor  # [..., num_rx_ant, num_tx_ant]
    log_likelihood: Tensor  # [...]
    dof: Tensor  # [...]
