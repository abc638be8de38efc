"""One block's posterior, given its own pilots and those of its neighbours in time.

The kernel is ``(a K + b diag K) k(t - s)``: the learned covariance ``K`` in space, a white part for
what that has missed, and the kernel ``k`` along time. Conditioning on all pilots of a window would
be cubic in their number. So it takes two steps, as in nested kriging:

1. A Wiener filter along time compresses each antenna's other soundings into one *summary*.
2. The block's channel is conditioned exactly on those summaries and on its own pilots.

Each of those *rows* is a weighted sum over time of one antenna's pilots, ``y_m = sum_s w_ms z_ms``.
So their covariance is ``K`` at the two antennas times ``w_m k w_n^H``, plus the noise. Whatever
step 1 loses, the posterior of step 2 allows for. With a codebook, beams take the antennas' place:
the most sounded ones, and no more of them than there are antennas.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...gp.beams import ANTENNAS, Beams
from ...gp.processes.paired import PairedPrediction
from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, in_precision, psd_inverse, scaled
from .window import Window

# Nominal. The white share starts high, since it falls quickly wherever it does harm.
FIRST_SHARES, _LEAST_SHARE = np.array([1.0, 0.05]), 1e-6
_PRIOR_SAMPLES = 1.0  # that hold a share where it is


class SpaceTime(NamedTuple):
    """The kernel of one link, in double precision."""

    space: Tensor  # [N, N], of the channel flattened row by row
    time: Tensor  # [WINDOW + 1], at the lags 0, 1, ...
    shares: Tensor  # [2], a and b


class Conditioned:
    """The posterior of the block ``now [lanes]`` of each `window`. All lanes share one `kernel`.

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
        a, b = xp.unstack(kernel.shares)
        self._prior = scaled(self._parts[0], a) + scaled(self._parts[1], b)

        summarised = window.most_sounded(beams, self._shape[1], self._shape[1])
        self._ports = xp.concat([summarised, xp.take_each(window.active, now)], axis=1)
        self._num_own, (z, sounded) = chains * num_active, window.along_time(self._ports)
        cross = self._with_channel(self._prior)
        between = self._between_rows(cross)
        rows = [-1, self._ports.shape[1] * chains]
        variance = xp.real(xp.diagonal(xp.reshape(between, [*rows, rows[1]])))
        variance = xp.mean(xp.reshape(variance, [-1, self._ports.shape[1], chains]), axis=2)

        lag = np.subtract.outer(range(length), range(length))
        time = xp.take(kernel.time, abs(lag))
        time = xp.where(lag >= 0, time, xp.conj(time))
        present, count = xp.one_hot(now, length, xp.float64)[:, None], summarised.shape[1]
        snr = (sounded * (1 - present) * variance[..., None] / window.noise[:, None])[:, :count]
        summaries = _wiener_weights(xp.stop_gradient(time), xp.stop_gradient(snr), now)
        weights = xp.concat([summaries, as_complex(sounded * present)[:, count:]], axis=1)

        with_blocks = weights @ time  # E[y_m conj(h_s)], in time alone
        self._gram = xp.matmul(with_blocks, weights, adjoint_b=True)
        noise = xp.sum(abs2(weights) * window.noise[:, None], axis=2)
        noise = xp.repeat(xp.where(noise > 0, noise, 1), chains, axis=1)  # a row may have no pilot
        self._own_noise = noise[:, -1]
        self._root = xp.inverse_root(self._over_time(between) + as_complex(xp.from_diagonal(noise)))
        y = xp.sum(weights[..., None] * z, axis=2)
        self._innovation = self._root @ xp.reshape(y, [*rows, 1])
        cross = cross * xp.take_each(with_blocks, now, axis=2)[..., None, None, None]
        self._cross = xp.reshape(cross, [*rows, math.prod(self._shape)])

    def _with_channel(self, space: Tensor) -> Tensor:
        """A spatial kernel between rows and channel, ``[lanes, rows, chains, tx, rx]``."""
        return self._beams.receive(self._beams.send_all(space, self._ports), axis=2)

    def _between_rows(self, cross: Tensor) -> Tensor:
        both = self._beams.send(cross, self._ports, axis=3, conjugate=True)
        return self._beams.receive(both, axis=4, conjugate=True)

    def _over_time(self, between: Tensor) -> Tensor:
        """The rows' covariance, from that in space alone."""
        size = math.prod(between.shape[1:3])
        return xp.reshape(between * self._gram[:, :, None, :, None], [-1, size, size])

    def _as_matrices(self, x: Tensor) -> Tensor:
        return xp.matrix_transpose(xp.reshape(x, [-1, *self._shape[::-1]]))

    def prediction(self) -> PairedPrediction:
        """With the likelihood of the block's own pilots, the last rows, given the summaries."""
        projection = self._root @ self._cross
        mean = xp.matmul(projection, self._innovation, adjoint_a=True)
        prior = xp.sum(self._kernel.shares) * self._power
        variance = xp.relu(prior - xp.sum(abs2(projection), axis=1))
        terms = 2 * xp.log(xp.real(xp.diagonal(self._root))) - abs2(self._innovation[..., 0])
        log_likelihood = xp.sum(terms[:, -self._num_own :] - np.log(np.pi), axis=1)
        own = abs2(self._root[:, -self._num_own :, -self._num_own :])
        freedom = self._num_own - xp.sum(own, axis=[1, 2]) * self._own_noise
        return PairedPrediction(
            self._as_matrices(mean), self._as_matrices(variance), log_likelihood, freedom
        )

    def covariance(self) -> Tensor:
        """Of the error, flattened row by row, ``[lanes, N, N]``."""
        projection, size = self._root @ self._cross, math.prod(self._shape)
        left = xp.reshape(self._prior, [size, size]) - xp.matmul(
            projection, projection, adjoint_a=True
        )
        left = xp.reshape(left, [-1, *self._shape[::-1] * 2])
        return xp.reshape(xp.permute_dims(left, [0, 2, 1, 4, 3]), [-1, size, size])

    def better_shares(self, rate: float = 1.0) -> Tensor:
        """One step of MacKay's fixed point for `a` and `b`, on all lanes together."""
        weighted = xp.matmul(self._root, self._innovation, adjoint_a=True)
        inverse, ratios = xp.matmul(self._root, self._root, adjoint_a=True), []
        for share, part in zip(xp.unstack(self._kernel.shares), self._parts, strict=True):
            atom = self._over_time(self._between_rows(self._with_channel(part)))
            seen = xp.sum(xp.real(xp.conj(weighted) * (atom @ weighted)))
            expected = xp.sum(xp.real(xp.conj(inverse) * atom))
            ratios.append((share * seen + _PRIOR_SAMPLES) / (share * expected + _PRIOR_SAMPLES))
        shares = self._kernel.shares * xp.stack(ratios) ** rate
        return xp.stop_gradient(xp.maximum(shares, _LEAST_SHARE))


def _wiener_weights(time: Tensor, snr: Tensor, now: Tensor) -> Tensor:
    """``[lanes, rows, W]``, of unit norm, that predict the block `now` from samples at `snr`."""
    gain = as_complex(xp.sqrt(xp.relu(snr)))
    inverse = psd_inverse(
        time * gain[..., None] * gain[:, :, None] + xp.eye(time.shape[0], time.dtype)
    )
    weights = ((xp.take(time, now)[:, None] * gain)[:, :, None] @ inverse)[:, :, 0] * gain
    return scaled(weights, xp.rsqrt(xp.sum(abs2(weights), axis=2, keepdims=True) + 1e-200))


def advantage(
    found: PairedPrediction, alone: PairedPrediction, blocks: Window, beams: Beams
) -> Tensor:
    """What blocks gain from their neighbours, ``[lanes, W, 2]``, by two measures.

    The first is the rise in the likelihood of their pilots. The second is the fall in the error on
    those pilots, by Stein's unbiased risk estimate ``|z - mean|^2 / no + 2 freedom``. That holds
    even if the kernel is wrong, as it is where a line of sight stays and all else fades.
    """
    weights = beams.weights(blocks.active, alone.mean.shape[-1])

    def merits(estimate: PairedPrediction) -> Tensor:
        mean, _, log_likelihood, freedom = (in_precision(x, xp.float64) for x in estimate)
        left = blocks.z - xp.matmul(beams.receive(mean, axis=2), weights, transpose_b=True)
        risk = xp.sum(abs2(left), axis=[2, 3]) / blocks.noise + 2 * freedom
        return xp.stack([log_likelihood, -risk], axis=2)

    return xp.stop_gradient((merits(found) - merits(alone)) * blocks.received[..., None])
