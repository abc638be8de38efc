"""What pilots measure of a channel ``h``: ``z = Q h F^T``, plus white noise.

The rows of ``F`` are the transmit beams that send pilots, and those of ``Q`` are orthonormal
receive beams, one for each *chain*. A single antenna is a beam too: a row of the identity.

As vectors, that is ``z = M h``. A channel is always flattened row by row, into ``N`` entries, and a
block's ``P`` pilots are listed port by port.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..numerics import Tensor, abs2, rearrange, xp
from ..numerics.linalg import times


@dataclass(frozen=True, eq=False)
class Beams:
    """All that a link can measure. None stands for the antennas themselves."""

    codebook: np.ndarray | None = None  # [num_beams, num_tx_ant], of unit mean squared norm
    combiner: np.ndarray | None = None  # [num_chains, num_rx_ant]: Q

    @property
    def are_antennas(self) -> bool:
        return self.codebook is None and self.combiner is None

    def num_ports(self, num_tx_ant: int) -> int:
        return num_tx_ant if self.codebook is None else len(self.codebook)

    def weights(self, active: Tensor, num_tx_ant: int) -> Tensor:
        """``F``: the rows `active` of the codebook, in double precision."""
        if self.codebook is None:
            return xp.one_hot(active, num_tx_ant, xp.complex128)
        return xp.take(self.codebook, active)

    def sensing(self, active: Tensor, num_tx_ant: int) -> SensingMatrix:
        """What is measured by each of some sets of ports, ``active [sets, num_active]``."""
        return SensingMatrix(
            rx=None if self.combiner is None else xp.asarray(self.combiner)[None],
            tx=self.weights(active, num_tx_ant),
            antennas=active if self.are_antennas else None,
        )


ANTENNAS = Beams()


class SensingMatrix(NamedTuple):
    """The matrix ``M`` of each of some sets of ports. None stands for the identity.

    Applied to channels, each batch element has its own set, unless there is only one. Applied to
    covariances, every set meets every link's.
    """

    rx: Tensor | None = None  # Q, [1, num_chains, num_rx_ant]
    tx: Tensor | None = None  # F, [sets, num_active, num_tx_ant]
    antennas: Tensor | None = None  # [sets, num_active], if M only picks entries: the fast case

    @property
    def is_identity(self) -> bool:
        return self.rx is None and self.tx is None

    def of_powers(self) -> SensingMatrix:
        """``|M|^2`` entry by entry, which does to independent variances what ``M`` does."""
        return SensingMatrix(*(x if x is None else abs2(x) for x in (self.rx, self.tx)))

    def of_rx(self, x: Tensor) -> Tensor:
        """``Q x``: responses ``[batch, ..., num_rx_ant]`` as the chains measure them."""
        return _each_times(x, self.rx, transpose_b=True)

    def of_tx(self, x: Tensor) -> Tensor:
        """``F x``: responses ``[batch, ..., num_tx_ant]`` as the beams measure them."""
        return _each_times(x, self.tx, transpose_b=True)

    def back_rx(self, x: Tensor) -> Tensor:
        """``Q^H x``, the adjoint of `of_rx`."""
        return x if self.rx is None else _each_times(x, xp.conj(self.rx))

    def back_tx(self, x: Tensor) -> Tensor:
        """``F^H x``, the adjoint of `of_tx`."""
        return x if self.tx is None else _each_times(x, xp.conj(self.tx))

    def apply(self, h: Tensor) -> Tensor:
        """``Q h F^T``, for channels ``h [batch, ..., num_rx_ant, num_tx_ant]``."""
        z = self.of_tx(h)
        return z if self.rx is None else xp.matmul(xp.astype(self.rx[0], z.dtype), z)

    def adjoint(self, z: Tensor) -> Tensor:
        """``Q^H z conj(F)``, the adjoint of `apply`."""
        if self.rx is not None:
            z = xp.matmul(xp.astype(self.rx[0], z.dtype), z, adjoint_a=True)
        return self.back_tx(z)

    def cross(self, covariance: Tensor) -> Tensor:
        """``M K``, ``[links, sets, P, N]``, for a channel of ``covariance [links, N, N]``."""
        if self.antennas is not None:
            return xp.take(covariance, self._entries(covariance.shape[1]), axis=1)
        return xp.matrix_transpose(self._of_rows(xp.matrix_transpose(covariance)[:, None]))

    def gram(self, covariance: Tensor) -> Tensor:
        """``M K M^H [links, sets, P, P]``: the covariance of the pilots, without their noise."""
        if self.antennas is None:
            return xp.conj(self._of_rows(xp.conj(self.cross(covariance))))
        size = covariance.shape[1]
        entries = self._entries(size)
        places = size * entries[..., None] + entries[:, None]
        return xp.take(rearrange(covariance, "link a b -> link (a b)"), places, axis=1)

    def gram_adjoint(self, matrices: Tensor) -> Tensor:
        """The sum of ``M^H W M`` over the sets, ``[links, N, N]``: the adjoint of `gram`."""
        assert self.tx is not None
        beams, ports = xp.astype(self.tx, matrices.dtype), self.tx.shape[1]
        # F on the right, and then on the left, in a product that also sums over the sets.
        x = rearrange(matrices, "link set (p c) (q d) -> link set (p c d) q", p=ports, q=ports)
        chains = {"c": matrices.shape[2] // ports, "d": matrices.shape[2] // ports}
        x = rearrange(xp.matmul(x, beams), "link set (p c d) u -> link (set p) (c d u)", **chains)
        x = xp.matmul(rearrange(beams, "set p t -> (set p) t"), x, adjoint_a=True)
        x = self.back_rx(rearrange(x, "link t (c d u) -> link t d u c", **chains))
        x = self.back_rx(xp.conj(rearrange(x, "link t d u r -> link r t u d")))
        return xp.conj(rearrange(x, "link r t u s -> link (r t) (s u)"))

    def _entries(self, size: int) -> Tensor:
        """Where each pilot lies among the `size` entries of the channel, ``[sets, P]``."""
        assert self.tx is not None
        assert self.antennas is not None
        row_starts = xp.asarray(np.arange(0, size, self.tx.shape[2]), self.antennas.dtype)
        return rearrange(self.antennas[..., None] + row_starts, "set port rx -> set (port rx)")

    def _of_rows(self, x: Tensor) -> Tensor:
        """``M`` times each row of ``x [links, sets or 1, rows, N]``."""
        assert self.tx is not None
        rows, num_tx = x.shape[2], self.tx.shape[2]
        x = rearrange(x, "link set row (rx tx) -> link set (row rx) tx", tx=num_tx)
        x = times(x, self.tx, transpose_b=True)
        x = self.of_rx(rearrange(x, "link set (row rx) port -> link set row port rx", row=rows))
        return rearrange(x, "link set row port chain -> link set row (port chain)")


def _each_times(x: Tensor, matrices: Tensor | None, **flips: bool) -> Tensor:
    """The vectors ``x [batch, ..., n]`` times each batch element's matrix, or the only one."""
    if matrices is None:
        return x
    if matrices.shape[0] == 1:  # one large product is faster
        return times(x, matrices[0], **flips)
    return times(x, matrices[(slice(None), *[None] * (x.ndim - 3))], **flips)
