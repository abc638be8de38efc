"""One kernel for many blocks, in which each cluster has its own arrival *and* departure.

``K = alpha sum_q pi_q K_r,q (x) K_t,q`` is a spectral mixture over both arrays' axes at once.
It is no Kronecker product, so it is solved densely, once for each distinct set of antennas.
A batch element is one link, at about unit power. In shapes, ``N`` counts the entries of a channel,
and ``P`` the pilots of a block.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...gp.beams import ANTENNAS, Beams
from ...gp.kernels import BaseKernel, Candidates, Gains, Product, SpectralMixture, Sum, Unstructured
from ...gp.kernels.points import Pairs, Points
from ...gp.kernels.priors import direction_axes
from ...gp.optimizer import Search, maximize
from ...gp.separable import JITTER
from ...gp.variables import Variable, Variables
from ...numerics import DType, Tensor, xp
from ...numerics.linalg import abs2, as_complex, in_precision, psd_eigh, scaled
from ...numerics.scaling import Scale
from .new_clusters import ClusterSearch
from .through_beams import ThroughBeams

# Half the steps of a single block's search or less, since many blocks give sharper peaks. Nominal.
_LOG_ALPHA = Variable(np.log(1e-3), np.log(30.0), step=0.05)
_LOGIT = Variable(-16.0, 2.0, step=0.6)
# Whole matrices in the kernel of unknown arrays, and the most coefficients that they may have.
# Tuned with the priors of `Unstructured`; at 256 coefficients, they overfit 64 blocks by 3 dB.
_PAIRED_RANK, _MOST_PAIRED = 4, 32
_MAX_LAGS = 2**22  # no lattice within the other limits reaches it


class BlockGroups(NamedTuple):
    """Blocks, grouped by the antennas that sounded them: ``G`` groups of ``D`` blocks."""

    active: Tensor  # [G, num_active]
    z: Tensor  # [batch, G, D, num_rx_ant, num_active]
    noise: Tensor  # [batch, G, D]
    weight: Tensor  # [batch, G, D], in the likelihood; 0 where no block is stored


class PairedPrediction(NamedTuple):
    """The posterior of each block's channel, and the likelihood of its pilots."""

    mean: Tensor  # [batch, G, D, num_rx_ant, num_tx_ant]
    variance: Tensor  # [batch, G, D, num_rx_ant, num_tx_ant]
    log_likelihood: Tensor  # [batch, G, D]
    dof: Tensor  # [batch, G, D], the fit's degrees of freedom: the trace of its hat matrix


class PairedProcess:
    """A Gaussian process with that kernel: how it is learned, and its posterior.

    Theta ``[num_variables, batch]`` is ``log alpha``, the mixture's variables, then any gains.
    """

    def __init__(self, rx: Points, tx: Points, order: int, beams: Beams = ANTENNAS) -> None:
        self.shape, self.beams = (len(rx), len(tx)), beams
        self.num_chains = len(rx) if beams.combiner is None else len(beams.combiner)
        self.groups = rx.group, tx.group  # the antennas of one group have the same power
        self._sides = Pairs.between(rx, rx), Pairs.between(tx, tx)
        if (lags := len(self._sides[0]) * len(self._sides[1])) > _MAX_LAGS:
            raise ValueError(
                f"These arrays have {lags:,} distinct pairs of antennas, and a shared kernel is "
                f"limited to {_MAX_LAGS:,}. Give them as lattices, or use `GPRChannelEstimator`."
            )
        axes = direction_axes(rx, "rx"), direction_axes(tx, "tx")
        # The data of many blocks speak for themselves: no direction is preferred.
        self._axes = [
            replace(axis, theta_mu=replace(axis.theta_mu, std=np.inf, step=axis.theta_mu.step / 2))
            for side in axes
            for axis in side
        ]
        self.mixture = SpectralMixture("cluster", self._axes, order, _LOGIT)
        self._clusters = ClusterSearch(self.mixture, *map(Candidates, axes, self._sides))
        self._factor = _group_kernel(rx, tx)
        self.learns_covariance = not isinstance(self._factor, Gains | None)
        self.kernel: BaseKernel = (
            Product(self.mixture, self._factor) if self._factor else self.mixture
        )
        self.variables = Variables([_LOG_ALPHA, *self.kernel.variables])

        # Every receive lag `r` with every transmit lag `t`. `_pairs` fills in the index.
        r, t = np.indices([len(side) for side in self._sides]).reshape(2, -1)
        rx_pairs, tx_pairs = self._sides
        rx_lag = {axis: x[r] for axis, x in rx_pairs.lag.items()}
        tx_lag = {axis: x[t] for axis, x in tx_pairs.lag.items()}
        groups = rx_pairs.groups[r] * tx.num_groups + tx_pairs.groups[t]
        self._lags = Pairs(rx_lag | tx_lag, groups, index=r[:0])

    def _observed(self, active: Tensor, both: bool) -> Pairs | ThroughBeams:
        """What expands a table of lags into a covariance, for each row of `active`.

        That is the pilots' ``[P, P]`` if `both` sides are pilots, or else the channel's with the
        pilots, ``[N, P]``.
        """
        if self.beams.are_antennas:
            return self._pairs(active if both else None, active)
        every = self._pairs(None, xp.arange(self.shape[1])[None])
        return ThroughBeams(every, self.shape, self.beams, active, both)

    def _pairs(self, rows: Tensor | None, cols: Tensor) -> Pairs:
        """The lags between two sets of entries of the channel, each flattened row by row.

        The sets are the columns of the transmit antennas ``rows [G, m]`` (None for all of them) and
        ``cols [G, n]``.
        """
        rx, tx = self._sides
        index = xp.take(tx.index.T, cols)  # [G, n, num_tx_ant]
        if rows is not None:
            index = xp.take_each(index, rows, axis=2)
        index = xp.matrix_transpose(index)[:, None, :, None, :]
        index = index + xp.asarray(rx.index * len(tx))[:, None, :, None]
        count, n_r, m, _, n = index.shape
        return replace(self._lags, index=xp.reshape(index, [count, n_r * m, n_r * n]))

    def _table(self, theta: Tensor) -> Tensor:
        """The kernel at every distinct lag, ``[L, batch]``."""
        return scaled(self.kernel(theta[1:], self._lags)[0], xp.exp(theta[0]))

    def start(self, dtype: DType) -> Search:
        """A flat spectrum for one link: a wide component has all the power, the others none yet."""
        order = self.mixture.order
        logits = np.r_[0.0, np.full(order - 1, _LOGIT.lower)][None, :, None]
        v = np.exp([[axis.log_v.upper] * order for axis in self._axes])[..., None]
        rows = self.mixture.pack(*(xp.asarray(x, dtype) for x in (logits, 0 * v, v)))
        gains = len(self.kernel.variables) - len(self.mixture.variables)
        return Search.at(xp.pad(rows, [[1, gains], [0, 0]]))

    def learn(
        self,
        search: Search,
        groups: BlockGroups,
        steps: int,
        rates: tuple[float, float],
        detect_until: float,
    ) -> Search:
        """Take `steps` up the weighted likelihood, with the first and last step sizes `rates`.

        Until the fraction `detect_until` of the steps, each may also add a cluster.
        """
        groups = BlockGroups(*(xp.stop_gradient(x) for x in groups))
        pairs = self._observed(groups.active, both=True)
        z = scaled(_flat(groups.z), xp.sqrt(groups.weight)[:, :, None])  # [batch, G, P, D]
        count = xp.sum(groups.weight, axis=2)
        # A group's mean noise stands for all its blocks', which leaves the fit consistent.
        noise = xp.divide_no_nan(xp.sum(groups.noise * groups.weight, axis=2), count)
        noise = noise + 2e-6 * z.shape[2]  # covers the Gram matrix's rounding in single precision
        ridge = as_complex(xp.eye(z.shape[2], noise.dtype) * noise[..., None, None])

        def objective(search: Search, progress: Tensor) -> tuple[Search, Tensor]:
            alpha = xp.exp(search.theta[0])
            table, pullback = self.kernel(search.theta[1:], self._lags)
            # With C^-1 = R^H R, rough products only disturb R and q, by less than that noise.
            root = xp.inverse_root(pairs.expand(scaled(table, alpha)) + ridge)
            q = xp.rough_matmul(root, xp.rough_matmul(root, z), adjoint_a=True)
            observed = pairs.collect(xp.rough_matmul(q, q, adjoint_b=True))
            inverse = xp.rough_matmul(root, root, adjoint_a=True)
            expected = pairs.collect(scaled(inverse, count[..., None, None]))
            # The gradient by the kernel's values is W = q q^H - C^-1, summed over the blocks.
            w = scaled(observed - expected, alpha)
            by_alpha = xp.sum(xp.real(xp.conj(w) * table), 0, keepdims=True)
            gradient = xp.concat([by_alpha, pullback(w)], axis=0)
            if self.learns_covariance:  # a new cluster would be multiplied by it too
                rows = search.theta[1 + len(self.mixture.variables) :]
                factor = xp.conj(self._factor(rows, self._lags)[0])
                observed, expected = observed * factor, expected * factor
            cluster = self._clusters.strongest(observed, expected, xp.sum(count, axis=1))
            if self.beams.codebook is not None:  # only some blocks' beams look in its direction
                cluster = cluster._replace(gain=cluster.gain * groups.z.shape[4] / self.shape[1])
            search, moved = self._clusters.added(search, cluster, progress <= detect_until)
            return search, xp.where(moved, 0, gradient)

        search = maximize(objective, search, self.variables, range(steps), steps, rates)
        return Search(*map(xp.stop_gradient, search))

    def _conditioned(self, theta: Tensor, active: Tensor) -> tuple[Tensor, ...]:
        """The eigenvalues and eigenvectors ``U`` of the pilots' covariance without noise.

        Also returns the projection ``K_hz U``, where ``K_hz`` is the channel's covariance with the
        pilots. With those, any noise variance is a diagonal solve.
        """
        table = self._table(xp.astype(theta, xp.float64))
        values, basis = psd_eigh(self._observed(active, both=True).expand(table))
        return values, basis, self._observed(active, both=False).expand(table) @ basis

    def prior(self, theta: Tensor) -> Tensor:
        """The covariance ``[batch, N, N]`` of the channel flattened row by row."""
        return self._pairs(None, xp.arange(self.shape[1])[None]).expand(self._table(theta))[:, 0]

    def prior_variance(self, theta: Tensor) -> Tensor:
        """The diagonal of `prior`, as ``[batch, num_rx_ant, num_tx_ant]``."""
        rx, tx = (np.diag(side.index) for side in self._sides)
        diagonal = replace(self._lags, index=rx[:, None] * len(self._sides[1]) + tx)
        return diagonal.expand(xp.real(self._table(theta)))

    def beam_gain(self, theta: Tensor, groups: BlockGroups) -> Tensor:
        """The kernel's mean power in the pilots over that on the antennas, ``[batch]``."""
        if self.beams.are_antennas:
            return xp.ones_like(theta[0])
        gram = self._observed(groups.active, both=True).expand(self._table(theta))
        count = xp.sum(groups.weight, axis=2) + 1e-9
        power = xp.sum(count * xp.mean(xp.real(xp.diagonal(gram)), axis=2), axis=1)
        return power / xp.sum(count, axis=1) / xp.mean(self.prior_variance(theta), axis=[1, 2])

    def predict(self, theta: Tensor, groups: BlockGroups) -> PairedPrediction:
        """Each block's posterior, at that block's noise. Gradients reach `z` and `noise`."""
        real, noise = theta.dtype, xp.astype(groups.noise, xp.float64)
        values, basis, projection = self._conditioned(theta, groups.active)
        precision = 1 / (values[..., None] + noise[:, :, None] + JITTER)
        rotated = xp.matmul(basis, in_precision(_flat(groups.z), xp.float64), adjoint_a=True)
        prior = self.prior_variance(xp.astype(theta, xp.float64))
        prior = xp.reshape(prior, [-1, 1, projection.shape[2], 1])

        def by_block(x: Tensor) -> Tensor:  # from [batch, G, N, D]
            x = xp.matrix_transpose(in_precision(x, real))
            return xp.reshape(x, [-1, *groups.noise.shape[1:], *self.shape])

        terms = xp.log(precision / np.pi) - abs2(rotated) * precision
        return PairedPrediction(
            mean=by_block(projection @ scaled(rotated, precision)),
            variance=by_block(xp.relu(prior - abs2(projection) @ precision)),
            log_likelihood=xp.astype(xp.sum(terms, axis=2), real),
            dof=xp.astype(xp.sum(values[..., None] * precision, axis=2), real),
        )

    def covariance(self, theta: Tensor, active: Tensor, noise: Tensor) -> Tensor:
        """Error covariances ``[batch, G, N, N]``, in double precision, at ``noise [batch, G]``."""
        values, _, projection = self._conditioned(theta, active)
        precision = 1 / (values + xp.astype(noise, xp.float64)[..., None] + JITTER)
        explained = xp.matmul(scaled(projection, precision[:, :, None]), projection, adjoint_b=True)
        return self.prior(xp.astype(theta, xp.float64))[:, None] - explained

    def describe(self, theta: Tensor, power: Tensor) -> dict[str, Tensor]:
        """The hyperparameters of ``theta [num_variables, batch]`` at `power`, batch first."""
        return {"alpha": Scale(power).restore(xp.exp(theta[0])), **self.kernel.describe(theta[1:])}


def _group_kernel(rx: Points, tx: Points) -> Any:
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


def _flat(z: Tensor) -> Tensor:
    """``[batch, G, D, num_rx_ant, num_active]`` as ``[batch, G, P, D]``."""
    return xp.matrix_transpose(xp.reshape(z, [-1, *z.shape[1:3], z.shape[3] * z.shape[4]]))
