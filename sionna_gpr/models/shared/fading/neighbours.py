"""One block's posterior, given its pilots and those of its neighbours in time.

The kernel is ``(a K + b diag K) k(t - s)``: the learned covariance ``K`` in space, a white part for
what that has missed, and the kernel ``k`` along time. Conditioning on all pilots of a window would
be cubic in their number. So it takes two steps, as in nested kriging:

1. A Wiener filter along time compresses each antenna's other soundings into one *filtered pilot*.
2. The block's channel is conditioned exactly on those, and on the block's own pilots.

Call both *rows*. Each is a weighted sum over time of one antenna's pilots,
``y_m = sum_s w_ms z_ms``. So their covariance is ``K`` at the two antennas times ``w_m k w_n^H``,
plus the noise. Whatever step 1 loses, the posterior of step 2 allows for. With a codebook, beams
take the antennas' place: the most sounded ones, and no more of them than there are antennas. On
a large link, only the most sounded antennas get a filtered pilot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._limits import MAX_DENSE_OBSERVATIONS
from ....gp.beams import Beams, SensingMatrix
from ....gp.data import Pilots, Summary
from ....gp.separable import ROUNDING
from ....numerics import Tensor, abs2, as_complex, in_precision, rearrange, scaled, xp
from ....numerics.linalg import psd_inverse
from .window import along_time, most_sounded

# Nominal. The weights a and b of the kernel's two parts: b starts high, since it falls quickly
# wherever it does harm.
FIRST_PART_WEIGHTS = np.array([[1.0, 0.05]])
_PRIOR_SAMPLES = 1.0  # the strength of a prior that holds each weight at its present value


class SpaceTime(NamedTuple):
    """The kernel of one link, in double precision. Each field is a batch of one."""

    space: Tensor  # [1, N, N]: K
    time: Tensor  # [1, WINDOW + 1]: k, at the lags 0, 1, ...
    part_weights: Tensor  # [1, 2]: a and b

    def parts(self) -> list[Tensor]:
        """``a K`` and ``b diag K``."""
        a, b = xp.unstack(self.part_weights[0])
        return [scaled(self.space, a), xp.from_diagonal(scaled(xp.diagonal(self.space), b))]


class Rows(NamedTuple):
    """The result of step 1. A batch element is one block, whose pilots are the last rows."""

    y: Tensor  # [batch, rows, 1], with a row for each chain of each port
    noise: Tensor  # [batch, rows]
    sensing: SensingMatrix  # of the rows' ports
    among: Tensor  # [batch, ports, ports], their covariance along time alone: w_m k w_n^H
    with_block: Tensor  # [batch, ports], the same with the block's channel
    own: SensingMatrix  # of the block's pilots
    prior: Tensor  # [1, N, N], the block's covariance, a K + b diag K
    gram: Tensor  # [batch, rows, rows], the rows' covariance without noise

    def covariance(self) -> Tensor:
        """``C``, the rows' covariance with their noise."""
        return xp.with_diagonal(self.gram, xp.diagonal(self.gram) + as_complex(self.noise))

    def cross(self) -> Tensor:
        """The rows' covariance with the block's channel, ``[batch, rows, N]``."""
        chains = self.y.shape[1] // self.with_block.shape[1]
        in_time = xp.repeat(self.with_block, chains, axis=1)
        return self.sensing.cross(self.prior)[0] * in_time[..., None]


def rows_of(kernel: SpaceTime, window: Pilots, now: Tensor, beams: Beams) -> Rows:
    """Step 1, for the block ``now [batch]`` of each `window`."""
    (_, length, chains, _), (space, white) = window.z.shape, kernel.parts()
    num_tx_ant = space.shape[1] // (chains if beams.combiner is None else beams.combiner.shape[1])
    most = min(num_tx_ant, MAX_DENSE_OBSERVATIONS // chains)  # step 2 is cubic in the rows
    others = most_sounded(window, beams.num_ports(num_tx_ant), most)
    own, count = xp.take_each(window.active, now), others.shape[1]
    ports, prior = xp.concat([others, own], axis=1), space + white
    sensing = beams.sensing(ports, num_tx_ant)
    in_space = sensing.gram(prior)[0]
    z, sounded = along_time(window, ports)

    # The weights w [batch, ports, W]. A row of the block's own pilots weighs only `now`.
    power = rearrange(xp.real(xp.diagonal(in_space)), "b (port c) -> b port c", c=chains)
    present, time = xp.one_hot(now, length, xp.float64)[:, None], _toeplitz(kernel.time[0], length)
    snr = sounded * (1 - present) * xp.mean(power, axis=2, keepdims=True) / window.noise[:, None]
    filters = _wiener_weights(xp.stop_gradient(time), xp.stop_gradient(snr[:, :count]), now)
    weights = xp.concat([filters, as_complex(sounded * present)[:, count:]], axis=1)

    with_blocks = weights @ time  # E[y_m conj(h_s)], along time alone
    among = xp.matmul(with_blocks, weights, adjoint_b=True)
    noise = xp.sum(abs2(weights) * window.noise[:, None], axis=2)
    return Rows(
        y=rearrange(xp.sum(weights[..., None] * z, axis=2), "b port chain -> b (port chain) 1"),
        noise=xp.repeat(xp.where(noise > 0, noise, 1), chains, axis=1),  # a row may have no pilot
        sensing=sensing,
        among=among,
        with_block=xp.take_each(with_blocks, now, axis=2),
        own=beams.sensing(own, num_tx_ant),
        prior=prior,
        gram=_times_time(in_space, among),
    )


def estimate(rows: Rows, shape: tuple[int, int]) -> Summary:
    """Step 2: the posterior of channels of `shape`, and the likelihood of the block's pilots.

    With ``C = L L^H``, the rows ``L^-1 y`` are independent innovations. The pilots come last, so
    the last terms of the joint log likelihood are theirs, given the filtered ones.
    """
    both, pivots = xp.whitened(rows.covariance(), xp.concat([rows.y, rows.cross()], axis=2))
    innovation = both[..., :1]
    projection = rearrange(both[..., 1:], "b row (rx tx) -> b row rx tx", rx=shape[0])
    power = rearrange(xp.real(xp.diagonal(rows.prior)), "1 (rx tx) -> 1 rx tx", rx=shape[0])
    mean = xp.matmul(both, innovation, adjoint_a=True)[:, 1:, 0]

    # The degrees of freedom are the posterior variance of the pilots, over their noise.
    explained = abs2(rows.own.apply(xp.conj(projection)))
    own = slice(-explained.shape[2] * explained.shape[3], None)
    remaining = xp.sum(xp.real(xp.diagonal(rows.gram))[:, own], 1) - xp.sum(explained, [1, 2, 3])
    terms = -xp.log(np.pi * xp.square(pivots)) - abs2(innovation[..., 0])
    return Summary(
        mean=rearrange(mean, "b (rx tx) -> b rx tx", rx=shape[0]),
        variance=xp.relu(power - xp.sum(abs2(projection), axis=1)),
        log_likelihood=xp.sum(terms[:, own], axis=1),
        dof=xp.relu(remaining) / rows.noise[:, -1],
    )


def error_covariance(rows: Rows) -> Tensor:
    """The covariance ``[batch, N, N]`` of that estimate's error."""
    projection, _ = xp.whitened(rows.covariance(), rows.cross())
    return rows.prior - xp.matmul(projection, projection, adjoint_a=True)


def refitted_part_weights(kernel: SpaceTime, rows: Rows, rate: float = 1.0) -> Tensor:
    """One step of MacKay's fixed point for ``a`` and ``b``, on the whole batch together.

    With ``q = C^-1 y``, the weight of a part ``K_i`` is multiplied by ``q^H K_i q / tr(C^-1 K_i)``,
    drawn towards 1 by the prior and raised to the power `rate`.
    """
    inverse = psd_inverse(rows.covariance())
    white = _times_time(rows.sensing.gram(kernel.parts()[1])[0], rows.among)
    q, ratios = inverse @ rows.y, []
    for part in (rows.gram - white, white):
        observed = xp.sum(xp.real(xp.conj(q) * (part @ q)))
        expected = xp.sum(xp.real(xp.conj(inverse) * part))
        ratios.append((observed + _PRIOR_SAMPLES) / (expected + _PRIOR_SAMPLES))
    part_weights = kernel.part_weights * xp.stack(ratios) ** rate
    return xp.stop_gradient(xp.maximum(part_weights, ROUNDING))


def advantage(space_time: Summary, spatial: Summary, window: Pilots, beams: Beams) -> Tensor:
    """What the blocks of each link gain from their neighbours, ``[links, 2]``, by two measures.

    The first is the rise in the likelihood of their pilots. The second is the fall in the error on
    those pilots, by Stein's unbiased risk estimate ``|z - mean|^2 / no + 2 dof``. That holds
    even if the kernel is wrong, as it is where a line of sight stays and all else fades.
    """
    by_link = space_time, spatial, window
    space_time, spatial, blocks = rearrange(by_link, "link block ... -> (link block) ...")
    sensing = beams.sensing(blocks.active, spatial.mean.shape[-1])

    def measures(summary: Summary) -> Tensor:
        mean, _, log_likelihood, dof = in_precision(summary, xp.float64)
        risk = xp.sum(abs2(blocks.z - sensing.apply(mean)), axis=[1, 2]) / blocks.noise + 2 * dof
        return xp.stack([log_likelihood, -risk], axis=1)

    each = (measures(space_time) - measures(spatial)) * blocks.weight[:, None]
    each = rearrange(each, "(link block) measure -> link block measure", block=window.z.shape[1])
    return xp.stop_gradient(xp.sum(each, axis=1))


def _times_time(in_space: Tensor, among: Tensor) -> Tensor:
    """The rows' covariance in space alone, times their ports' along time."""
    ports = among.shape[1]
    by_port = rearrange(in_space, "b (p c) (q d) -> b p c q d", p=ports, q=ports)
    return rearrange(by_port * among[:, :, None, :, None], "b p c q d -> b (p c) (q d)")


def _toeplitz(kernel: Tensor, length: int) -> Tensor:
    """The Hermitian covariance of `length` consecutive blocks, from the lags 0, 1, ..."""
    lag = np.subtract.outer(range(length), range(length))
    values = xp.take(kernel, abs(lag))
    return xp.where(lag >= 0, values, xp.conj(values))


def _wiener_weights(time: Tensor, snr: Tensor, now: Tensor) -> Tensor:
    """Unit-norm weights ``[batch, ports, W]`` that predict block `now` from samples at `snr`.

    With ``G = diag(sqrt(snr))``, the blocks' covariance ``T`` along `time`, and its row ``t``
    of block `now`, they are proportional to ``t G (G T G + I)^-1 G``.
    """
    gain = xp.sqrt(xp.relu(snr))
    noise = xp.eye(time.shape[0], time.dtype)
    covariance = scaled(time, gain[..., None] * gain[:, :, None]) + noise
    with_now = scaled(xp.conj(xp.take(time, now))[:, None], gain)
    weights = scaled(xp.conj(xp.psd_solve(covariance, with_now[..., None])[..., 0]), gain)
    norm = xp.sqrt(xp.sum(abs2(weights), axis=2, keepdims=True))
    return scaled(weights, xp.divide_no_nan(xp.ones_like(norm), norm))
