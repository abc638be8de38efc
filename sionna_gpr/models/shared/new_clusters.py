"""Find the cluster that a paired kernel lacks most, and let it replace the weakest component.

A batch element is one link.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...gp.kernels.peaks import PeakGrid
from ...gp.kernels.spectral_mixture import SpectralMixture
from ...gp.optimizer import Search
from ...numerics import TINY, Tensor, rearrange, xp

# The log likelihood, in nats, that a new cluster must add. Nominal: odds of 20 to 1.
_LEAST_GAIN = 3.0


class Cluster(NamedTuple):
    """A proposal for a new component of the kernel."""

    mu: Tensor  # [axes, batch]
    power: Tensor  # [batch]
    gain: Tensor  # [batch], the log likelihood that it would add


@dataclass(frozen=True)
class ClusterSearch:
    """A candidate pairs one of `rx` with one of `tx`. Theta is that of a `PairedProcess`."""

    mixture: SpectralMixture
    rx: PeakGrid
    tx: PeakGrid

    def strongest(self, observed: Tensor, expected: Tensor, count: Tensor) -> Cluster:
        """The candidate in whose direction ``count [batch]`` blocks exceed the model most.

        With the model's covariance ``C`` of the pilots and ``q = C^-1 z``, `observed` and
        `expected` are the lag sums ``[L, batch]`` of ``q q^H`` and of its mean ``C^-1``, over those
        blocks. For a rank-one cluster, with ``r`` the ratio of observed to expected whitened power,
        the best power is ``(r - 1) count / expected`` and it gains ``count (r - 1 - log r)`` nats.
        """
        rx = xp.complex(*self.rx.values(count.dtype))
        tx = xp.concat(self.tx.values(count.dtype), axis=1)  # real and imaginary parts

        def spectrum(sums: Tensor) -> Tensor:  # tr(M K) for each candidate's K
            sums = rearrange(xp.conj(sums), "(rx tx) link -> link rx tx", rx=rx.shape[1])
            half = xp.matmul(rx, sums)
            # Only the real part of its product with `tx` is needed, which takes half the work.
            traces = xp.matmul(xp.concat([xp.real(half), -xp.imag(half)], 2), tx, transpose_b=True)
            return rearrange(traces, "link arrival departure -> link (arrival departure)")

        expected = xp.maximum(spectrum(expected), TINY)
        ratio = spectrum(observed) / expected
        peak = xp.argmax(ratio, axis=1)
        excess = xp.relu(xp.take_each(ratio, peak) - 1)
        rx_mu = xp.take(xp.asarray(self.rx.mu, count.dtype), peak // tx.shape[0], axis=1)
        tx_mu = xp.take(xp.asarray(self.tx.mu, count.dtype), peak % tx.shape[0], axis=1)
        return Cluster(
            mu=xp.concat([rx_mu, tx_mu], axis=0),
            power=xp.minimum(excess * count / xp.take_each(expected, peak), 1.0),
            gain=count * (excess - xp.log1p(excess)),
        )

    def added(self, search: Search, cluster: Cluster, allowed: Tensor) -> tuple[Search, Tensor]:
        """The search with `cluster` for its weakest component, if that is `allowed` and a gain.

        Also returns a mask of the rows of theta that were replaced. Those rows are ``log alpha``,
        a logit for each component, the components' means and variances, and then any gains.
        """
        theta, order, size = search.theta, self.mixture.order, len(self.mixture.variables)
        log_power = self.mixture.unpack(theta[1 : 1 + size])[0][0] + theta[0]  # [order, batch]
        better = (cluster.gain > _LEAST_GAIN) & (cluster.power > xp.exp(xp.min(log_power, axis=0)))
        weakest = xp.equal(xp.arange(order)[:, None], xp.argmin(log_power, axis=0))
        replaced = allowed & better & weakest

        # Pack a mixture in which every component is the new cluster, and take the replaced one's.
        ones = xp.ones_like(log_power)[None]
        v = xp.asarray(np.r_[self.rx.v, self.tx.v][:, None, None], theta.dtype)
        fresh = self.mixture.pack(ones, cluster.mu[:, None] * ones, v * ones)
        padding = [[1, theta.shape[0] - size - 1], [0, 0]]
        rows = xp.pad(xp.tile(replaced, [size // order, 1]), padding)
        after_logits = xp.where(rows, xp.pad(fresh, padding), theta)[1 + order :]

        # The other components keep their powers, so alpha and all logits change.
        log_power = xp.where(replaced, xp.log(cluster.power + TINY), log_power)
        log_alpha = xp.logsumexp(log_power, axis=0, keepdims=True)
        theta = xp.concat([log_alpha, log_power - log_alpha, after_logits], axis=0)
        moments = [xp.where(rows, 0, x) for x in search[1:]]  # Adam restarts in those rows
        return Search(theta, *moments), rows
