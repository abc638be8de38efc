"""Find the cluster that a paired kernel lacks most, and give it the weakest component's place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics import Tensor, xp
from ..kernels import Candidates, SpectralMixture
from ..optimizer import Search

# The log likelihood, in nats, that a new cluster must add. Nominal: odds of 20 to 1.
_LEAST_GAIN = 3.0


class Cluster(NamedTuple):
    mu: Tensor  # [axes, lanes]
    power: Tensor  # [lanes]
    gain: Tensor  # [lanes], in log likelihood


@dataclass(frozen=True)
class ClusterSearch:
    """A candidate pairs one of `rx` with one of `tx`. Theta is that of a `PairedProcess`."""

    mixture: SpectralMixture
    rx: Candidates
    tx: Candidates

    def strongest(self, seen: Tensor, expected: Tensor, count: Tensor) -> Cluster:
        """Where ``count [lanes]`` blocks exceed the model most.

        `seen` and `expected` are the lag sums ``[L, lanes]`` of ``q q^H`` and ``C^-1`` over them.
        For a rank-one cluster, with ``r`` the ratio of seen to expected whitened power, the best
        power is ``(r - 1) count / expected`` and it gains ``count (r - 1 - log r)`` nats.
        """
        rx, tx = (xp.complex(*side.values(count.dtype)) for side in (self.rx, self.tx))

        def spectrum(sums: Tensor) -> Tensor:  # tr(M K) for each candidate's K
            sums = xp.reshape(xp.adjoint(sums), [-1, rx.shape[1], tx.shape[1]])
            traces = xp.real(xp.matmul(xp.matmul(rx, sums), tx, transpose_b=True))
            return xp.reshape(traces, [-1, rx.shape[0] * tx.shape[0]])

        expected = xp.maximum(spectrum(expected), 1e-12)
        ratio = spectrum(seen) / expected
        peak = xp.argmax(ratio, axis=1)
        excess = xp.relu(xp.take_each(ratio, peak) - 1)
        picks = (self.rx, peak // tx.shape[0]), (self.tx, peak % tx.shape[0])
        return Cluster(
            mu=xp.concat([xp.take(xp.asarray(x.mu, count.dtype), k, axis=1) for x, k in picks], 0),
            power=xp.minimum(excess * count / xp.take_each(expected, peak), 1.0),
            gain=count * (excess - xp.log1p(excess)),
        )

    def added(self, search: Search, cluster: Cluster, allowed: Tensor) -> tuple[Search, Tensor]:
        """The search with `cluster`, where that pays, and which entries of theta it has taken."""
        theta, order, size = search.theta, self.mixture.order, len(self.mixture.variables)
        log_power = self.mixture.unpack(theta[1 : 1 + size])[0][0] + theta[0]
        pays = (cluster.gain > _LEAST_GAIN) & (cluster.power > xp.exp(xp.min(log_power, axis=0)))
        moved = allowed & pays & xp.equal(xp.arange(order)[:, None], xp.argmin(log_power, axis=0))

        ones = xp.ones_like(log_power)[None]
        v = xp.asarray(np.r_[self.rx.v, self.tx.v][:, None, None], theta.dtype)
        fresh = self.mixture.pack(ones, cluster.mu[:, None] * ones, v * ones)
        padding = [[1, theta.shape[0] - size - 1], [0, 0]]
        taken = xp.pad(xp.tile(moved, [size // order, 1]), padding)
        rest = xp.where(taken, xp.pad(fresh, padding), theta)[1 + order :]

        log_power = xp.where(moved, xp.log(cluster.power + 1e-30), log_power)
        log_alpha = xp.logsumexp(log_power, axis=0, keepdims=True)
        theta = xp.concat([log_alpha, log_power - log_alpha, rest], axis=0)
        return Search(theta, *(xp.where(taken, 0, x) for x in search[1:])), taken
