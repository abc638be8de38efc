"""One kernel for many blocks, in which each cluster has its own arrival *and* departure.

``K = alpha sum_q pi_q K_r,q (x) K_t,q`` is a spectral mixture over both arrays' axes at once.
It is no Kronecker product, so it is solved densely, once for each distinct set of antennas.
Everything here is one problem at a time (one lane), at about unit power.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...numerics.linalg import abs2, as_complex, in_precision, psd_eigh, psd_inverse, scaled
from ...numerics.scaling import Scale
from ..kernels import Candidates, Gains, Kernel, Product, SpectralMixture
from ..kernels.points import Pairs, Points
from ..kernels.priors import direction_axes
from ..optimizer import Search, maximize
from ..variables import Variable, Variables
from .separable import JITTER

# Half the steps of a single block's search or less, since many blocks give sharper peaks. Nominal.
_LOG_ALPHA = Variable(np.log(1e-3), np.log(30.0), step=0.05)
_LOGIT = Variable(-16.0, 2.0, step=0.6)
# The log likelihood, in nats, that a new cluster must add. Nominal: odds of 20 to 1.
_NEW_CLUSTER_GAIN = 3.0


class BlockGroups(NamedTuple):
    """Blocks, grouped by the antennas that sounded them: ``G`` groups of ``D`` blocks."""

    active: tf.Tensor  # [G, num_active]
    z: tf.Tensor  # [G, D, num_rx_ant, num_active]
    noise: tf.Tensor  # [G, D]
    weight: tf.Tensor  # [G, D], 0 for an empty place


class PairedPrediction(NamedTuple):
    mean: tf.Tensor  # [G, D, num_rx_ant, num_tx_ant]
    variance: tf.Tensor  # [G, D, num_rx_ant, num_tx_ant]
    log_likelihood: tf.Tensor  # [G, D]


class PairedProcess:
    """Theta ``[num_variables, 1]`` is ``log alpha``, the mixture's, then any gains."""

    def __init__(self, rx: Points, tx: Points, order: int) -> None:
        self.shape = len(rx), len(tx)
        self._sides = Pairs.between(rx, rx), Pairs.between(tx, tx)
        axes = direction_axes(rx, "rx"), direction_axes(tx, "tx")
        self._candidates = [
            Candidates(side, pairs) for side, pairs in zip(axes, self._sides, strict=True)
        ]
        # The data of many blocks speak for themselves: no direction is preferred.
        self._axes = [
            replace(axis, theta_mu=replace(axis.theta_mu, std=np.inf, step=axis.theta_mu.step / 2))
            for side in axes
            for axis in side
        ]
        self.mixture = SpectralMixture("cluster", self._axes, order, _LOGIT)
        groups = rx.num_groups * tx.num_groups
        self.kernel: Kernel = self.mixture
        if groups > 1:
            self.kernel = Product(self.mixture, Gains("polarization", groups))
        self.variables = Variables([_LOG_ALPHA, *self.kernel.variables])

        r, t = np.indices([len(side) for side in self._sides]).reshape(2, -1)
        rx_pairs, tx_pairs = self._sides
        lag = {a: x[r] for a, x in rx_pairs.lag.items()} | {
            a: x[t] for a, x in tx_pairs.lag.items()
        }
        self._lags = Pairs(lag, rx_pairs.groups[r] * tx.num_groups + tx_pairs.groups[t], r[:0])

    def _pairs(self, rows: tf.Tensor | None, cols: tf.Tensor) -> Pairs:
        """Entries of the transmit antennas ``rows [G, m]`` (None: all) with ``cols [G, n]``."""
        rx, tx = self._sides
        index = tf.gather(tx.index.T, cols)  # [G, n, num_tx_ant]
        if rows is not None:
            index = tf.gather(index, rows, axis=2, batch_dims=1)
        index = tf.linalg.matrix_transpose(index)[:, None, :, None, :]
        index += (rx.index * len(tx))[:, None, :, None]
        count, n_r, m, _, n = index.shape
        return replace(self._lags, index=tf.reshape(index, [count, n_r * m, n_r * n]))

    def _table(self, theta: tf.Tensor) -> tf.Tensor:
        return scaled(self.kernel(theta[1:], self._lags)[0], tf.exp(theta[0]))

    def start(self, dtype: tf.DType) -> Search:
        """A flat spectrum: one wide component has all the power, and the others none yet."""
        order = self.mixture.order
        logits = np.r_[0.0, np.full(order - 1, _LOGIT.lower)][None, :, None]
        v = np.exp([[axis.log_v.upper] * order for axis in self._axes])[..., None]
        rows = self.mixture.pack(*(tf.constant(x, dtype) for x in (logits, 0 * v, v)))
        gains = len(self.kernel.variables) - len(self.mixture.variables)
        return Search.at(tf.pad(rows, [[1, gains], [0, 0]]))

    def learn(
        self,
        search: Search,
        groups: BlockGroups,
        steps: int,
        rates: tuple[float, float],
        detect_until: float,
    ) -> Search:
        """Climb the weighted likelihood, and add clusters until progress `detect_until`."""
        groups = BlockGroups(*(tf.stop_gradient(x) for x in groups))
        pairs = self._pairs(groups.active, groups.active)
        z = scaled(_flat(groups.z), tf.sqrt(groups.weight)[:, None])  # [G, P, D]
        count = tf.reduce_sum(groups.weight, axis=1)
        # A group's mean noise stands for all its blocks', which leaves the fit consistent.
        noise = tf.math.divide_no_nan(tf.reduce_sum(groups.noise * groups.weight, axis=1), count)
        noise += 2e-6 * z.shape[1]  # covers the rounding of the Gram matrix in single precision
        ridge = as_complex(tf.eye(z.shape[1], dtype=noise.dtype) * noise[:, None, None])

        def objective(search: Search, progress: tf.Tensor) -> tuple[Search, tf.Tensor]:
            alpha = tf.exp(search.theta[0])
            table, pullback = self.kernel(search.theta[1:], self._lags)
            inverse = psd_inverse(pairs.expand(scaled(table, alpha))[0] + ridge)
            q = inverse @ z
            seen = pairs.collect(tf.matmul(q, q, adjoint_b=True))
            expected = pairs.collect(scaled(inverse, count[:, None, None]))
            w = scaled(seen - expected, alpha)
            by_alpha = tf.reduce_sum(tf.math.real(tf.math.conj(w) * table), 0, keepdims=True)
            gradient = tf.concat([by_alpha, pullback(w)], axis=0)
            total = tf.reduce_sum(count)
            return self._add_cluster(
                search, gradient, seen, expected, total, progress <= detect_until
            )

        search = maximize(objective, search, self.variables, range(steps), steps, rates)
        return Search(*(tf.stop_gradient(tf.ensure_shape(x, [None, 1])) for x in search))

    def _spectrum(self, table: tf.Tensor) -> tf.Tensor:
        """``tr(M K)`` for each candidate cluster's ``K``, from the lag sums of ``M``."""
        rx, tx = (tf.complex(*c.values(table.dtype.real_dtype)) for c in self._candidates)
        table = tf.reshape(table, [rx.shape[1], tx.shape[1]])
        return tf.reshape(
            tf.math.real(tf.matmul(rx @ tf.math.conj(table), tx, transpose_b=True)), [-1]
        )

    def _add_cluster(
        self,
        search: Search,
        gradient: tf.Tensor,
        seen: tf.Tensor,
        expected: tf.Tensor,
        count: tf.Tensor,
        allowed: tf.Tensor,
    ) -> tuple[Search, tf.Tensor]:
        """Move the weakest component to where the data exceed the model most, if that pays.

        For a rank-one cluster, with ``r`` the ratio of seen to expected whitened power, the best
        power is ``(r - 1) count / expected`` and it gains ``count (r - 1 - log r)`` nats.
        """
        dtype, size = gradient.dtype, len(self.mixture.variables)
        expected = tf.maximum(self._spectrum(expected), 1e-12)
        ratio = self._spectrum(seen) / expected
        peak = tf.argmax(ratio, output_type=tf.int32)
        excess = tf.nn.relu(ratio[peak] - 1)
        power = tf.minimum(excess * count / expected[peak], 1.0)

        log_pi, _, _ = self.mixture.unpack(search.theta[1 : 1 + size])
        log_power = log_pi[0, :, 0] + search.theta[0]
        weakest = tf.argmin(log_power, output_type=tf.int32)
        added = allowed & (count * (excess - tf.math.log1p(excess)) > _NEW_CLUSTER_GAIN)
        added &= power > tf.exp(log_power[weakest])
        moved = added & tf.equal(tf.range(self.mixture.order), weakest)

        log_power = tf.where(moved, tf.math.log(power + 1e-30), log_power)
        log_alpha = tf.reduce_logsumexp(log_power)
        rx, tx = self._candidates
        picks = peak // tx.mu.shape[1], peak % tx.mu.shape[1]
        mu = [
            tf.gather(tf.constant(c.mu, dtype), k, axis=1)
            for c, k in zip((rx, tx), picks, strict=True)
        ]
        ones = tf.ones([1, self.mixture.order, 1], dtype)
        fresh = self.mixture.pack(
            ones, tf.concat(mu, 0)[:, None, None] * ones, ones * np.r_[rx.v, tx.v][:, None, None]
        )
        padding = [[1, gradient.shape[0] - size - 1], [0, 0]]
        rows = tf.pad(tf.tile(moved, [size // self.mixture.order])[:, None], padding)
        theta = tf.where(rows, tf.pad(fresh, padding), search.theta)
        head = tf.concat([log_alpha[None], log_power - log_alpha], axis=0)[:, None]
        theta = tf.concat([head, theta[1 + self.mixture.order :]], axis=0)

        def forget(x: tf.Tensor) -> tf.Tensor:
            return tf.where(rows, tf.zeros_like(x), x)

        return Search(theta, *(forget(x) for x in search[1:])), forget(gradient)

    def _conditioned(self, theta: tf.Tensor, active: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Eigenvalues and basis of the observed entries' covariance, and all entries' with it."""
        table = self._table(tf.cast(theta, tf.float64))
        values, basis = psd_eigh(self._pairs(active, active).expand(table)[0])
        return values, basis, self._pairs(None, active).expand(table)[0] @ basis

    def prior(self, theta: tf.Tensor) -> tf.Tensor:
        """The covariance ``[N, N]`` of the channel flattened row by row."""
        return self._pairs(None, tf.range(self.shape[1])[None]).expand(self._table(theta))[0, 0]

    def _prior_variance(self, theta: tf.Tensor) -> tf.Tensor:
        rx, tx = (np.diag(side.index) for side in self._sides)
        own = replace(self._lags, index=(rx[:, None] * len(self._sides[1]) + tx).ravel())
        return own.expand(tf.math.real(self._table(theta)))

    def predict(self, theta: tf.Tensor, groups: BlockGroups) -> PairedPrediction:
        """Each block's posterior, at its own noise. Gradients reach `z` and `noise`."""
        real = theta.dtype
        values, basis, projection = self._conditioned(theta, groups.active)
        precision = 1 / (values[..., None] + tf.cast(groups.noise, tf.float64)[:, None] + JITTER)
        rotated = tf.matmul(basis, in_precision(_flat(groups.z), tf.float64), adjoint_a=True)
        prior = self._prior_variance(tf.cast(theta, tf.float64))

        def by_block(x: tf.Tensor) -> tf.Tensor:  # from [G, N, D]
            x = tf.linalg.matrix_transpose(in_precision(x, real))
            return tf.reshape(x, [*groups.noise.shape, *self.shape])

        terms = tf.math.log(precision / np.pi) - abs2(rotated) * precision
        return PairedPrediction(
            by_block(projection @ scaled(rotated, precision)),
            by_block(tf.nn.relu(prior[..., None] - abs2(projection) @ precision)),
            tf.cast(tf.reduce_sum(terms, axis=1), real),
        )

    def covariance(self, theta: tf.Tensor, active: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Error covariances ``[G, N, N]``, in double precision, for `active` and ``noise [G]``."""
        values, _, projection = self._conditioned(theta, active)
        precision = 1 / (values + tf.cast(noise, tf.float64)[:, None] + JITTER)
        explained = tf.matmul(scaled(projection, precision[:, None]), projection, adjoint_b=True)
        return self.prior(tf.cast(theta, tf.float64)) - explained

    def expected_error(self, theta: tf.Tensor, active: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """The total posterior variance ``[G]`` if each row of `active` were to sound."""
        table = self._table(theta)
        gram, cross = (self._pairs(rows, active).expand(table)[0] for rows in (active, None))
        gram += as_complex(noise * tf.eye(gram.shape[-1], dtype=noise.dtype))
        root = tf.linalg.triangular_solve(tf.linalg.cholesky(gram), tf.linalg.adjoint(cross))
        return tf.reduce_sum(self._prior_variance(theta)) - tf.reduce_sum(abs2(root), axis=[1, 2])

    def describe(self, theta: tf.Tensor, power: tf.Tensor) -> dict[str, tf.Tensor]:
        """The hyperparameters of ``theta [num_variables, lanes]`` at `power`, lanes first."""
        return {"alpha": Scale(power).restore(tf.exp(theta[0])), **self.kernel.describe(theta[1:])}


def _flat(z: tf.Tensor) -> tf.Tensor:
    """``[G, D, num_rx_ant, num_active]`` as ``[G, P, D]``."""
    return tf.linalg.matrix_transpose(tf.reshape(z, [*z.shape[:2], -1]))
