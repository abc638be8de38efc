"""One block's posterior, given its own pilots and those of its neighbours in time.

The kernel is ``(a K + b diag K) k(t - s)``: the learned covariance ``K`` in space, a white part for
what that has missed, and the kernel ``k`` along time. Conditioning on all pilots of a window would
be cubic in their number. So it takes two steps, as in nested kriging (Rulliere et al., 2018):

1. A Wiener filter along time compresses each antenna's other soundings into one *summary*.
2. The block's channel is conditioned exactly on those summaries and on its own pilots.

Each of those *rows* is a weighted sum over time of one antenna's pilots, ``y_m = sum_s w_ms z_ms``.
So their covariance is ``K`` at the two antennas times ``w_m k w_n^H``, plus the noise. Whatever
step 1 loses, the posterior of step 2 allows for.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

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

    def __init__(self, kernel: SpaceTime, window: Window, now: Tensor) -> None:
        self._kernel, (_, length, num_rx, _) = kernel, window.z.shape
        self._shape = _, num_tx = num_rx, kernel.space.shape[0] // num_rx
        space = xp.permute_dims(xp.reshape(kernel.space, self._shape * 2), [1, 0, 3, 2])
        self._power = xp.matrix_transpose(
            xp.reshape(xp.real(xp.diagonal(kernel.space)), self._shape)
        )
        self._space = space
        self._white = xp.reshape(
            xp.from_diagonal(xp.reshape(self._power, [-1])), [num_tx, num_rx] * 2
        )
        a, b = xp.unstack(kernel.shares)
        self._prior = scaled(space, a) + as_complex(b * self._white)

        lag = np.subtract.outer(range(length), range(length))
        time = xp.take(kernel.time, abs(lag))
        time = xp.where(lag >= 0, time, xp.conj(time))
        z, sounded = window.by_antenna(num_tx)
        active, present = xp.take_each(window.active, now), xp.one_hot(now, length, xp.float64)
        own = as_complex(present * window.received)[:, None] + xp.zeros(
            [active.shape[1], 1], z.dtype
        )
        weights = xp.concat([self._summaries(time, sounded, window.noise, now), own], axis=1)
        self._antennas = xp.concat([xp.arange(num_tx) + 0 * active[:, :1], active], axis=1)

        y = xp.sum(weights[..., None] * xp.take_each(z, self._antennas), axis=2)
        with_blocks = weights @ time  # E[y_m conj(h_s)], in time alone
        self._gram = xp.matmul(with_blocks, weights, adjoint_b=True)
        with_now = xp.take_each(with_blocks, now, axis=2)
        noise = xp.sum(abs2(weights) * window.noise[:, None], axis=2)
        unused = xp.astype(xp.equal(noise, 0), noise.dtype)  # rows without any pilot
        noise = xp.repeat(noise + unused, num_rx, axis=1)

        cross = xp.take(self._prior, self._antennas)  # [lanes, rows, rx, tx, rx]
        self._root = xp.inverse_root(self._of_rows(cross) + as_complex(xp.from_diagonal(noise)))
        self._innovation = self._root @ xp.reshape(y, [-1, noise.shape[1], 1])
        cross = cross * with_now[..., None, None, None]
        self._cross = xp.reshape(cross, [-1, noise.shape[1], num_rx * num_tx])

    def _summaries(self, time: Tensor, sounded: Tensor, noise: Tensor, now: Tensor) -> Tensor:
        """Weights ``[lanes, num_tx_ant, W]`` that predict each antenna from its other soundings."""
        time, noise = xp.stop_gradient(time), xp.stop_gradient(noise)
        others = sounded * (1 - xp.one_hot(now, time.shape[0], xp.float64))[:, None]
        power = xp.mean(self._power, axis=1)[:, None] + 1e-12
        gain = others * xp.sqrt(xp.stop_gradient(power) / noise[:, None])
        gram = scaled(time + 0 * as_complex(gain[..., None]), gain[..., None] * gain[:, :, None])
        inverse = psd_inverse(gram + xp.eye(time.shape[0], time.dtype))
        wanted = scaled(xp.take(time, now)[:, None] + 0 * as_complex(gain), gain)
        weights = scaled((wanted[:, :, None] @ inverse)[:, :, 0], gain)
        return scaled(weights, xp.rsqrt(xp.sum(abs2(weights), axis=2, keepdims=True) + 1e-200))

    def _of_rows(self, cross: Tensor) -> Tensor:
        """The rows' covariance, from a spatial kernel between their antennas and all."""
        both = xp.take_each(cross, self._antennas, axis=3) * self._gram[:, :, None, :, None]
        size = math.prod(both.shape[1:3])
        return xp.reshape(both, [-1, size, size])

    def _as_matrices(self, x: Tensor) -> Tensor:
        return xp.matrix_transpose(xp.reshape(x, [-1, *self._shape[::-1]]))

    def prediction(self) -> PairedPrediction:
        """With the likelihood of the block's own pilots, the last rows, given the summaries."""
        projection = self._root @ self._cross
        mean = xp.matmul(projection, self._innovation, adjoint_a=True)
        prior = xp.sum(self._kernel.shares) * xp.reshape(self._power, [-1])
        variance = xp.relu(prior - xp.sum(abs2(projection), axis=1))
        terms = 2 * xp.log(xp.real(xp.diagonal(self._root))) - abs2(self._innovation[..., 0])
        log_likelihood = xp.sum(terms[:, math.prod(self._shape) :] - np.log(np.pi), axis=1)
        return PairedPrediction(
            self._as_matrices(mean), self._as_matrices(variance), log_likelihood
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
        parts = self._space, as_complex(self._white)
        for share, part in zip(xp.unstack(self._kernel.shares), parts, strict=True):
            atom = self._of_rows(xp.take(part, self._antennas))
            seen = xp.sum(xp.real(xp.conj(weighted) * (atom @ weighted)))
            expected = xp.sum(xp.real(xp.conj(inverse) * atom))
            ratios.append((share * seen + _PRIOR_SAMPLES) / (share * expected + _PRIOR_SAMPLES))
        shares = self._kernel.shares * xp.stack(ratios) ** rate
        return xp.stop_gradient(xp.maximum(shares, _LEAST_SHARE))


def advantage(found: PairedPrediction, alone: PairedPrediction, blocks: Window) -> Tensor:
    """What blocks gain from their neighbours, ``[lanes, W, 2]``, by two measures.

    The first is the rise in the likelihood of their pilots. The second is the fall in the error on
    the sounded antennas, by Stein's unbiased risk estimate ``|z - mean|^2 + 2 variance``, which
    holds even if the kernel is wrong. It is, where a line of sight stays and all else fades.
    """
    places = xp.one_hot(blocks.active, alone.mean.shape[-1], xp.float64)

    def merits(estimate: PairedPrediction) -> Tensor:
        mean, variance, log_likelihood = (in_precision(x, xp.float64) for x in estimate)
        left = blocks.z - xp.matmul(mean, as_complex(places), transpose_b=True)
        risk = abs2(left) + 2 * xp.matmul(variance, places, transpose_b=True)
        return xp.stack([log_likelihood, -xp.sum(risk, axis=[2, 3]) / blocks.noise], axis=2)

    return xp.stop_gradient((merits(found) - merits(alone)) * blocks.received[..., None])
