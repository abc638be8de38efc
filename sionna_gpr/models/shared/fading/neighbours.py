"""One block's posterior, given its pilots and those of its neighbours in time.

The kernel is ``(a K + b diag K) k(t - s)``: the learned covariance ``K`` in space, a white part for
what that has missed, and the kernel ``k`` along time. Conditioning on all pilots of a window would
be cubic in their number. So it takes two steps, as in nested kriging:

1. A Wiener filter along time compresses each antenna's other soundings into one *summary*.
2. The block's channel is conditioned exactly on those summaries and on the block's pilots.

Call both *rows*. Each is a weighted sum over time of one antenna's pilots,
``y_m = sum_s w_ms z_ms``. So their covariance is ``K`` at the two antennas times ``w_m k w_n^H``,
plus the noise. Whatever step 1 loses, the posterior of step 2 allows for. With a codebook, beams
take the antennas' place: the most sounded ones, and no more of them than there are antennas.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....gp.beams import ANTENNAS, Beams
from ....numerics import Tensor, xp
from ....numerics.linalg import abs2, as_complex, in_precision, psd_inverse, scaled
from ..paired import PairedPrediction
from .window import Window

# Nominal. The weights a and b of the kernel's two parts: b starts high, since it falls quickly
# wherever it does harm.
FIRST_PART_WEIGHTS, _LEAST_PART_WEIGHT = np.array([1.0, 0.05]), 1e-6
_PRIOR_SAMPLES = 1.0  # the strength of a prior that holds each weight at its present value


class SpaceTime(NamedTuple):
    """The kernel of one link, in double precision."""

    space: Tensor  # [N, N], of the channel flattened row by row
    time: Tensor  # [WINDOW + 1], at the lags 0, 1, ...
    part_weights: Tensor  # [2], a and b


class Conditioned:
    """The posterior of the block ``now [batch]`` of each `window`, all under one `kernel`.

    A batch element is one block of the link, with its window.
    Inside, a channel is flattened column by column, so that each antenna's entries lie together.
    """

    def __init__(
        self, kernel: SpaceTime, window: Window, now: Tensor, beams: Beams = ANTENNAS
    ) -> None:
        self._kernel, self._beams, (_, length, chains, num_active) = kernel, beams, window.z.shape
        num_rx = chains if beams.combiner is None else beams.combiner.shape[1]
        self._shape = num_rx, kernel.space.shape[0] // num_rx
        power = xp.reshape(xp.real(xp.diagonal(kernel.space)), self._shape)
        self._power = xp.reshape(xp.matrix_transpose(power), [-1])
        self._parts = (  # each [num_tx_ant, num_rx_ant, num_tx_ant, num_rx_ant]
            xp.permute_dims(xp.reshape(kernel.space, self._shape * 2), [1, 0, 3, 2]),
            as_complex(xp.reshape(xp.from_diagonal(self._power), self._shape[::-1] * 2)),
        )
        a, b = xp.unstack(kernel.part_weights)
        self._prior = scaled(self._parts[0], a) + scaled(self._parts[1], b)

        # The rows: a summary for each of the most sounded ports, then the block's pilots.
        summarised = window.most_sounded(beams, self._shape[1], self._shape[1])
        self._ports = xp.concat([summarised, xp.take_each(window.active, now)], axis=1)
        self._num_pilots = chains * num_active
        z, sounded = window.along_time(self._ports)
        cross = self._with_channel(self._prior)
        between = self._between_rows(cross)
        rows = [-1, self._ports.shape[1] * chains]
        variance = xp.real(xp.diagonal(xp.reshape(between, [*rows, rows[1]])))
        variance = xp.mean(xp.reshape(variance, [-1, self._ports.shape[1], chains]), axis=2)

        # Step 1: the weights w [batch, ports, W]. A row of the block's pilots weighs only `now`.
        time = _toeplitz(kernel.time, length)
        present, count = xp.one_hot(now, length, xp.float64)[:, None], summarised.shape[1]
        snr = (sounded * (1 - present) * variance[..., None] / window.noise[:, None])[:, :count]
        summaries = _wiener_weights(xp.stop_gradient(time), xp.stop_gradient(snr), now)
        weights = xp.concat([summaries, as_complex(sounded * present)[:, count:]], axis=1)

        # Step 2: whiten the rows by the inverse Cholesky factor of their covariance.
        with_blocks = weights @ time  # E[y_m conj(h_s)], in time alone
        self._gram = xp.matmul(with_blocks, weights, adjoint_b=True)
        noise = xp.sum(abs2(weights) * window.noise[:, None], axis=2)
        noise = xp.repeat(xp.where(noise > 0, noise, 1), chains, axis=1)  # a row may have no pilot
        self._pilot_noise = noise[:, -1]
        self._root = xp.inverse_root(self._over_time(between) + as_complex(xp.from_diagonal(noise)))
        y = xp.sum(weights[..., None] * z, axis=2)
        self._innovation = self._root @ xp.reshape(y, [*rows, 1])
        cross = cross * xp.take_each(with_blocks, now, axis=2)[..., None, None, None]
        self._cross = xp.reshape(cross, [*rows, math.prod(self._shape)])

    def _with_channel(self, space: Tensor) -> Tensor:
        """The spatial covariance of rows and channel, ``[batch, ports, chains, tx, rx]``."""
        return self._beams.receive(self._beams.send_all(space, self._ports), axis=2)

    def _between_rows(self, cross: Tensor) -> Tensor:
        """The spatial covariance of the rows with each other, from that with the channel."""
        both = self._beams.send(cross, self._ports, axis=3, conjugate=True)
        return self._beams.receive(both, axis=4, conjugate=True)

    def _over_time(self, between: Tensor) -> Tensor:
        """The rows' covariance, from that in space alone."""
        size = math.prod(between.shape[1:3])
        return xp.reshape(between * self._gram[:, :, None, :, None], [-1, size, size])

    def _as_matrices(self, x: Tensor) -> Tensor:
        return xp.matrix_transpose(xp.reshape(x, [-1, *self._shape[::-1]]))

    def prediction(self) -> PairedPrediction:
        """The posterior, and the likelihood of the block's pilots given the summaries.

        The pilots are the last rows, and the root is triangular. So the last terms of the rows'
        joint log likelihood are that conditional one.
        """
        projection = self._root @ self._cross
        mean = xp.matmul(projection, self._innovation, adjoint_a=True)
        prior = xp.sum(self._kernel.part_weights) * self._power
        variance = xp.relu(prior - xp.sum(abs2(projection), axis=1))
        terms = 2 * xp.log(xp.real(xp.diagonal(self._root))) - abs2(self._innovation[..., 0])
        log_likelihood = xp.sum(terms[:, -self._num_pilots :] - np.log(np.pi), axis=1)
        # The hat matrix of the pilots is I - noise C^-1, on their rows.
        of_pilots = abs2(self._root[:, -self._num_pilots :, -self._num_pilots :])
        return PairedPrediction(
            mean=self._as_matrices(mean),
            variance=self._as_matrices(variance),
            log_likelihood=log_likelihood,
            dof=self._num_pilots - xp.sum(of_pilots, axis=[1, 2]) * self._pilot_noise,
        )

    def covariance(self) -> Tensor:
        """The covariance ``[batch, N, N]`` of the error, flattened row by row."""
        projection, size = self._root @ self._cross, math.prod(self._shape)
        explained = xp.matmul(projection, projection, adjoint_a=True)
        posterior = xp.reshape(self._prior, [size, size]) - explained
        posterior = xp.reshape(posterior, [-1, *self._shape[::-1] * 2])
        return xp.reshape(xp.permute_dims(posterior, [0, 2, 1, 4, 3]), [-1, size, size])

    def updated_part_weights(self, rate: float = 1.0) -> Tensor:
        """One step of MacKay's fixed point for ``a`` and ``b``, on the whole batch together.

        With ``q = C^-1 y``, the weight of a part ``K_i`` is multiplied by
        ``q^H K_i q / tr(C^-1 K_i)``, drawn towards 1 by the prior and raised to the power `rate`.
        """
        q = xp.matmul(self._root, self._innovation, adjoint_a=True)
        inverse, ratios = xp.matmul(self._root, self._root, adjoint_a=True), []
        for weight, part in zip(xp.unstack(self._kernel.part_weights), self._parts, strict=True):
            of_rows = self._over_time(self._between_rows(self._with_channel(part)))
            observed = weight * xp.sum(xp.real(xp.conj(q) * (of_rows @ q)))
            expected = weight * xp.sum(xp.real(xp.conj(inverse) * of_rows))
            ratios.append((observed + _PRIOR_SAMPLES) / (expected + _PRIOR_SAMPLES))
        part_weights = self._kernel.part_weights * xp.stack(ratios) ** rate
        return xp.stop_gradient(xp.maximum(part_weights, _LEAST_PART_WEIGHT))


def _toeplitz(kernel: Tensor, length: int) -> Tensor:
    """The Hermitian covariance of `length` consecutive blocks, from the lags 0, 1, ..."""
    lag = np.subtract.outer(range(length), range(length))
    values = xp.take(kernel, abs(lag))
    return xp.where(lag >= 0, values, xp.conj(values))


def _wiener_weights(time: Tensor, snr: Tensor, now: Tensor) -> Tensor:
    """Unit-norm weights ``[batch, ports, W]`` that predict block `now` from samples at `snr`."""
    gain = as_complex(xp.sqrt(xp.relu(snr)))
    inverse = psd_inverse(
        time * gain[..., None] * gain[:, :, None] + xp.eye(time.shape[0], time.dtype)
    )
    weights = ((xp.take(time, now)[:, None] * gain)[:, :, None] @ inverse)[:, :, 0] * gain
    return scaled(weights, xp.rsqrt(xp.sum(abs2(weights), axis=2, keepdims=True) + 1e-200))


def advantage(
    space_time: PairedPrediction, spatial: PairedPrediction, blocks: Window, beams: Beams
) -> Tensor:
    """What blocks gain from their neighbours, ``[batch, W, 2]``, by two measures.

    The first is the rise in the likelihood of their pilots. The second is the fall in the error on
    those pilots, by Stein's unbiased risk estimate ``|z - mean|^2 / no + 2 dof``. That holds
    even if the kernel is wrong, as it is where a line of sight stays and all else fades.
    """
    weights = beams.weights(blocks.active, spatial.mean.shape[-1])

    def measures(estimate: PairedPrediction) -> Tensor:
        mean, _, log_likelihood, dof = (in_precision(x, xp.float64) for x in estimate)
        residual = blocks.z - xp.matmul(beams.receive(mean, axis=2), weights, transpose_b=True)
        risk = xp.sum(abs2(residual), axis=[2, 3]) / blocks.noise + 2 * dof
        return xp.stack([log_likelihood, -risk], axis=2)

    return xp.stop_gradient((measures(space_time) - measures(spatial)) * blocks.received[..., None])
