"""A kernel over all entries of a channel, as groups of pilots see it through their beams."""

from __future__ import annotations

from ...gp.beams import Beams
from ...gp.kernels.points import Pairs
from ...numerics import Tensor, xp


class ThroughBeams:
    """Stands in for `Pairs` where group ``g`` measures ``M h``, with ``M = Q (x) F[active[g]]``.

    `every` pairs all entries of the channel with each other, and ``active [G, num_active]`` is each
    group's beams. A batch element is one link.
    """

    def __init__(
        self, every: Pairs, shape: tuple[int, int], beams: Beams, active: Tensor, both: bool
    ) -> None:
        self._every, self._shape, self._beams, self._both = every, shape, beams, both
        self._weights = beams.weights(active, shape[1])

    def _rows(self, x: Tensor) -> Tensor:
        """``M x`` for ``x [batch, G or 1, N, columns]``."""
        _, groups, _, columns = x.shape
        x = self._beams.receive(xp.reshape(x, [-1, groups, *self._shape, columns]), axis=2)
        x = xp.matmul(xp.astype(self._weights, x.dtype)[:, None], x)
        return xp.reshape(x, [-1, x.shape[1], x.shape[2] * x.shape[3], columns])

    def expand(self, table: Tensor) -> Tensor:
        """``M K M^H`` if `both` sides are pilots, or else ``K M^H``, from the lags of ``K``."""
        cross = xp.adjoint(self._rows(self._every.expand(table)))
        return self._rows(cross) if self._both else cross

    def collect(self, matrices: Tensor) -> Tensor:
        """The lag sums of ``M^H W M`` over all groups: the adjoint of `expand`."""
        (groups, count, num_tx), size = self._weights.shape, matrices.shape[2]
        weights, chains = xp.astype(self._weights, matrices.dtype), size // count
        # The transmit beams: first on the right, then on the left, which also sums the groups.
        x = xp.matmul(xp.reshape(matrices, [-1, groups, size * chains, count]), weights)
        x = xp.reshape(x, [-1, groups, chains, count, chains * num_tx])
        x = xp.reshape(xp.permute_dims(x, [0, 2, 1, 3, 4]), [-1, groups * count, chains * num_tx])
        x = xp.matmul(xp.reshape(weights, [-1, num_tx]), x, adjoint_a=True)
        x = xp.reshape(x, [-1, chains, num_tx, chains, num_tx])
        if (combiner := self._beams.combiner) is not None:
            back = Beams(None, combiner.conj().T)
            x = back.receive(back.receive(x, axis=1), axis=3, conjugate=True)
        return self._every.collect(x)
