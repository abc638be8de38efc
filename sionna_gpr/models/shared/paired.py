"""The shared kernel, in which each cluster has its own arrival *and* departure.

``K = alpha sum_q pi_q K_r,q (x) K_t,q`` is a spectral mixture over both arrays' axes at once.
It is no Kronecker product, so it is solved densely, once for each distinct set of ports.
A batch element is one link, at about unit power.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...gp.beams import ANTENNAS, Beams, SensingMatrix
from ...gp.data import Summary
from ...gp.kernels.combinations import Product, Sum
from ...gp.kernels.gains import Gains
from ...gp.kernels.kernel import BaseKernel
from ...gp.kernels.peaks import PeakGrid
from ...gp.kernels.points import Points
from ...gp.kernels.priors import PHYSICAL, direction_axes
from ...gp.kernels.spectral_mixture import SpectralMixture
from ...gp.kernels.unstructured import Unstructured
from ...gp.optimizer import Search, Variable, Variables, ascend
from ...gp.separable import JITTER, LOG_ALPHA, ROUNDING
from ...numerics import (
    TINY,
    DType,
    Scale,
    Tensor,
    abs2,
    as_complex,
    held_fixed,
    in_precision,
    iterate,
    rearrange,
    scaled,
    xp,
)
from ...numerics.linalg import psd_eigh
from .lag_tables import ChannelLags
from .new_clusters import Cluster, ClusterSearch

# Many blocks speak for themselves, so no direction is preferred. They also give sharper peaks, so
# the steps are half those of a single block's search, or less. Nominal.
_CLUSTERS = replace(
    PHYSICAL,
    prefers_broadside=False,
    step_in_beamwidths=PHYSICAL.step_in_beamwidths / 2,
    logit=Variable(-16.0, 2.0, step=0.6),
)
_LOG_ALPHA = replace(LOG_ALPHA, step=0.05)
# Whole matrices in the kernel of unknown arrays, and the most coefficients that they may have.
# Tuned with the priors of `Unstructured`; at 256 coefficients, they overfit 64 blocks by 3 dB.
_PAIRED_RANK, _MOST_PAIRED = 4, 32
_OUTLIERS = 0.1  # of the blocks; misfits that are commoner are a cluster to be learned. Nominal


class BlockGroups(NamedTuple):
    """Blocks, grouped by the ports that sounded them: ``G`` groups of ``D`` blocks."""

    z: Tensor  # [links, G, D, num_chains, num_active]
    noise: Tensor  # [links, G, D]
    weight: Tensor  # [links, G, D], how much each block counts; 0 where there is none
    active: Tensor  # [1, G, num_active]

    def vectors(self) -> Tensor:
        """Each block's pilots as a column, ``[links, G, P, D]``."""
        return rearrange(self.z, "link g d chain port -> link g (port chain) d")


class LearningPlan(NamedTuple):
    """How a search for the shared kernel proceeds."""

    steps: int
    first_rate: float  # in units of each variable's typical step
    last_rate: float
    detect_until: float  # the fraction of the steps in which clusters may be added


class PairedProcess:
    """A Gaussian process with that kernel: how it is learned, and its posterior.

    Theta ``[num_variables, links]`` is ``log alpha``, the mixture's variables, then any gains.
    `aliased` are the subsets of antennas that sound, if they leave the departures ambiguous. The
    kernel is then the mean over those aliases.
    """

    def __init__(
        self,
        rx: Points,
        tx: Points,
        order: int,
        beams: Beams = ANTENNAS,
        aliased: np.ndarray | None = None,
    ) -> None:
        self.shape, self.beams, self.lags = (len(rx), len(tx)), beams, ChannelLags(rx, tx)
        self.num_chains = len(rx) if beams.combiner is None else len(beams.combiner)
        self._knowable = np.ones(1) if aliased is None else self.lags.knowable(aliased)
        self.groups = rx.group, tx.group  # the antennas of one group have the same power
        axes = direction_axes(rx, "rx", _CLUSTERS), direction_axes(tx, "tx", _CLUSTERS)
        self._axes = [*axes[0], *axes[1]]
        self.mixture = SpectralMixture("cluster", self._axes, order, _CLUSTERS.logit)
        self._clusters = ClusterSearch(self.mixture, *map(PeakGrid, axes, self.lags.sides))
        self._factor = factor = _group_kernel(rx, tx)
        self.learns_covariance = not isinstance(factor, Gains | None)
        self.kernel = self.mixture if factor is None else Product(self.mixture, factor)
        self.variables = Variables([_LOG_ALPHA, *self.kernel.variables])

    def sensing(self, active: Tensor) -> SensingMatrix:
        return self.beams.sensing(active, self.shape[1])

    def table(self, theta: Tensor) -> Tensor:
        """The kernel at every distinct lag, ``[L, links]``."""
        alpha = xp.exp(theta[0]) * xp.asarray(self._knowable[:, None], theta.dtype)
        return scaled(self.kernel(theta[1:], self.lags.pairs)[0], alpha)

    def prior(self, theta: Tensor) -> Tensor:
        """The channel's covariance ``[links, N, N]``, in double precision."""
        return self.lags.covariance(self.table(xp.astype(theta, xp.float64)))

    def start(self, dtype: DType, num_links: int | Tensor = 1) -> Search:
        """A flat spectrum: one wide component has all the power, and the others none yet."""
        order = self.mixture.order
        logits = np.r_[0.0, np.full(order - 1, _CLUSTERS.logit.lower)][None, :, None]
        v = np.exp([[axis.log_v.upper] * order for axis in self._axes])[..., None]
        rows = self.mixture.pack(*(xp.asarray(x, dtype) for x in (logits, 0 * v, v)))
        gains = len(self.kernel.variables) - len(self.mixture.variables)
        return Search.at(xp.tile(xp.pad(rows, [[1, gains], [0, 0]]), [1, num_links]))

    def learn(self, search: Search, groups: BlockGroups, plan: LearningPlan) -> Search:
        """Climb the weighted likelihood of all blocks, and add the clusters that are missing."""
        groups = held_fixed(groups)
        pairs = self.lags.of_pilots(self.sensing(groups.active[0]))
        z = scaled(groups.vectors(), xp.sqrt(groups.weight)[:, :, None])
        count = xp.sum(groups.weight, axis=2)
        # A group's mean noise stands for all its blocks', which leaves the fit consistent.
        noise = xp.divide_no_nan(xp.sum(groups.noise * groups.weight, axis=2), count)
        noise = noise + 2 * ROUNDING * z.shape[2]  # covers the Gram matrix's rounding error
        ridge = as_complex(xp.eye(z.shape[2], noise.dtype) * noise[..., None, None])

        rank = xp.astype(xp.round(xp.sum(xp.sign(groups.weight), [1, 2]) * _OUTLIERS), xp.int32)

        def step(search: Search, k: Tensor) -> Search:
            alpha = xp.exp(search.theta[0])
            table, pullback = self.kernel(search.theta[1:], self.lags.pairs)
            # The gradient by the kernel's values is W = q q^H - C^-1, summed over the blocks.
            # With C^-1 = R^H R, the rounding of rough products stays below that noise.
            root = xp.inverse_root(pairs.expand(scaled(table, alpha)) + ridge)
            white = xp.rough_matmul(root, z)
            white = scaled(white, _outlier_factor(white, groups.weight, rank)[:, :, None])
            q = xp.rough_matmul(root, white, adjoint_a=True)
            observed = pairs.collect(xp.rough_matmul(q, q, adjoint_b=True))
            inverse = xp.rough_matmul(root, root, adjoint_a=True)
            expected = pairs.collect(scaled(inverse, count[..., None, None]))
            w = scaled(observed - expected, alpha)
            by_alpha = xp.sum(xp.real(xp.conj(w) * table), 0, keepdims=True)
            gradient = xp.concat([by_alpha, pullback(w)], axis=0)

            progress = xp.astype(k, alpha.dtype) / max(plan.steps - 1, 1)
            cluster = self._missing_cluster(search.theta, observed, expected, groups)
            search, moved = self._clusters.added(search, cluster, progress <= plan.detect_until)
            rate = plan.first_rate + (plan.last_rate - plan.first_rate) * progress
            return ascend(search, xp.where(moved, 0, gradient), self.variables, rate)

        return held_fixed(iterate(step, search, range(plan.steps)))

    def _missing_cluster(
        self, theta: Tensor, observed: Tensor, expected: Tensor, groups: BlockGroups
    ) -> Cluster:
        """The cluster that the kernel lacks most, from the lag sums of the two terms of ``W``."""
        if self._factor is not None and self.learns_covariance:  # it multiplies a new cluster too
            rows = theta[1 + len(self.mixture.variables) :]
            factor = xp.conj(self._factor(rows, self.lags.pairs)[0])
            observed, expected = observed * factor, expected * factor
        cluster = self._clusters.strongest(observed, expected, xp.sum(groups.weight, axis=[1, 2]))
        if self.beams.codebook is None:
            return cluster
        # Only some blocks' beams look in its direction.
        return cluster._replace(gain=cluster.gain * groups.active.shape[2] / self.shape[1])

    def predict(self, theta: Tensor, groups: BlockGroups) -> Summary:
        """Each block's spatial estimate, ``[links, G * D, ...]``. Gradients reach `z` and `noise`.

        A block's noise variance is divided by its weight, so a lost one keeps the prior. In the
        eigenbasis of ``M K M^H``, any noise variance is a diagonal solve.
        """
        table = self.table(xp.astype(theta, xp.float64))
        sensing = self.sensing(groups.active[0])
        values, basis = psd_eigh(self.lags.of_pilots(sensing).expand(table))
        projection = xp.matmul(self.lags.cross(table, sensing), basis, adjoint_a=True)
        noise, weight = in_precision((groups.noise, groups.weight), xp.float64)
        noise, weight = noise[:, :, None], weight[:, :, None]
        precision = weight / (weight * values[..., None] + noise + JITTER)  # [links, G, P, D]
        rotated = xp.matmul(basis, in_precision(groups.vectors(), xp.float64), adjoint_a=True)
        terms = xp.log(xp.where(weight > 0, precision / np.pi, 1)) - abs2(rotated) * precision

        def matrices(x: Tensor) -> Tensor:
            return rearrange(x, "link g (rx tx) d -> link (g d) rx tx", rx=self.shape[0])

        def totals(x: Tensor) -> Tensor:
            return rearrange(xp.sum(x, axis=2), "link g d -> link (g d)")

        explained = matrices(abs2(projection) @ precision)
        summary = Summary(
            mean=matrices(projection @ scaled(rotated, precision)),
            variance=xp.relu(self.lags.variance(table)[:, None] - explained),
            log_likelihood=totals(terms),
            dof=totals(values[..., None] * precision),
        )
        return in_precision(summary, theta.dtype)

    def projections(self, covariance: Tensor, noise: Tensor, sets: Tensor) -> Tensor:
        """``X [sets, P, N]``, where the pilots of each set take ``X^H X`` off `covariance`."""
        sensing = self.sensing(sets)
        gram = sensing.gram(covariance)[0]
        ridge = as_complex(noise * xp.eye(gram.shape[1], noise.dtype))
        return xp.whitened(gram + ridge, sensing.cross(covariance)[0])[0]

    def covariance(self, theta: Tensor, active: Tensor, noise: Tensor, weight: Tensor) -> Tensor:
        """The error covariance ``[1, N, N]`` of one block's spatial estimate, in float64."""
        prior, (noise, weight) = self.prior(theta), in_precision((noise, weight), xp.float64)
        projection = self.projections(prior, noise + JITTER, active)
        return prior - scaled(xp.matmul(projection, projection, adjoint_a=True), weight)

    def power_in_pilots(self, theta: Tensor, groups: BlockGroups) -> Tensor:
        """The prior variance of each entry, times the mean gain that the pilots' beams give it."""
        table = self.table(theta)
        variance = self.lags.variance(table)
        if self.beams.are_antennas:
            return variance
        gram = self.lags.of_pilots(self.sensing(groups.active[0])).expand(table)
        count = xp.sum(groups.weight, axis=2) + TINY
        power = xp.sum(count * xp.mean(xp.real(xp.diagonal(gram)), axis=2), axis=1)
        gain = power / xp.sum(count, axis=1) / xp.mean(variance, axis=[1, 2])
        return variance * gain[:, None, None]

    def describe(self, theta: Tensor, power: Tensor) -> dict[str, Tensor]:
        """The hyperparameters of ``theta [num_variables, links]`` at `power`, the link first."""
        return {"alpha": Scale(power).restore(xp.exp(theta[0])), **self.kernel.describe(theta[1:])}


def _outlier_factor(white: Tensor, weight: Tensor, rank: Tensor) -> Tensor:
    """The factor ``[links, G, D]`` on whitened pilots that keeps a few misfits from the kernel.

    It is 1 up to a limit on a block's energy, and falls beyond. The limit is twice the energy of
    the block of this ``rank [links]``, and more than a block of that size has by chance.
    """
    energy = xp.divide_no_nan(xp.sum(abs2(white), axis=2), weight)
    descending = xp.sort(rearrange(energy, "link g d -> link (g d)"), descending=True)
    limit = 2 * xp.maximum(xp.take_each(descending, rank), white.shape[2] + 5)[:, None, None]
    return limit / xp.maximum(energy, limit)


def _group_kernel(rx: Points, tx: Points) -> BaseKernel | None:
    """What multiplies the mixture: gains of polarisations, or covariances of unknown arrays."""
    groups = rx.num_groups * tx.num_groups
    if groups == 1:
        return None
    if "rx_antenna" not in rx.coords and "tx_antenna" not in tx.coords:
        return Gains("polarization", groups)
    arrivals = Unstructured("rx", rx.num_groups, stride=tx.num_groups)
    departures = Unstructured("tx", tx.num_groups)
    if min(rx.num_groups, tx.num_groups) == 1:
        return departures if rx.num_groups == 1 else arrivals
    kronecker = Product(arrivals, departures)
    if groups > _MOST_PAIRED:
        return kronecker
    # That pairs every arrival with every departure; a few whole matrices do not.
    return Sum(kronecker, Unstructured("paired", groups, rank=_PAIRED_RANK))
