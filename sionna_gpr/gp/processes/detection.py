"""Detect one more path in what the others leave."""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, scaled
from ..kernels.rays import direction_prior
from .paths import PathProcess, Paths

# All were tuned on the design channels.
_ARRIVALS = 8  # departures are searched for only this many of the strongest arrivals
# Paths come in clusters: a new one is expected within 14 degrees of the others at these odds.
_NEIGHBOUR_ODDS, _NEIGHBOUR_STD = 100.0, 0.12
# A path must gain this many nats for each nat of the grid's size, less a margin. That is lenient,
# since the posterior discounts doubtful paths again.
_THRESHOLD, _MARGIN = 0.7, 2.0


def strongest_path(
    process: PathProcess, paths: Paths, residual: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The likeliest new path's ``mu [lanes, 4]``, its SNR over all entries, and its log prior."""
    real, (groups, num_rx) = precision.dtype, process.rx_mask.shape
    arrivals, departures = (xp.asarray(side.grid, real) for side in (process.rx, process.tx))
    usual = [direction_prior(x) / xp.mean(direction_prior(x)) for x in (arrivals, departures)]

    masks = [xp.asarray(x[:, None], residual.dtype) for x in (process.rx_mask, process.tx_mask)]
    combiners = xp.conj(process.rx.steering(arrivals)) * masks[0]
    beams = xp.rough_matmul(
        xp.reshape(combiners, [-1, num_rx]), scaled(residual, precision[:, None])
    )
    beams = xp.reshape(beams, [-1, groups, arrivals.shape[0], precision.shape[1]])
    if groups > 1:
        beams = beams * masks[1]
    count = min(_ARRIVALS, arrivals.shape[0])
    best = xp.top_k(xp.sum(abs2(beams), axis=[1, 3]), count)[1]
    beams = xp.reshape(xp.take_each(beams, best, axis=2), [-1, precision.shape[1]])
    arrivals, cells = xp.take(arrivals, best), count * departures.shape[0]
    match = abs2(xp.rough_matmul(beams, process.tx.steering(departures), adjoint_b=True))
    sizes = process.sizes(precision)[..., None] + 1e-20
    snr = xp.sum(xp.reshape(match, [-1, groups, cells]) / sizes, axis=1)

    odds = _NEIGHBOUR_ODDS * xp.sign(paths.power) / (paths.number()[:, None] + 1)
    near_rx = _nearness(paths.mu[..., :2], arrivals) * odds[..., None]
    prior = xp.rough_matmul(
        near_rx, _nearness(paths.mu[..., 2:], departures[None]), transpose_a=True
    )
    prior = prior + xp.take(usual[0], best)[..., None] * (usual[1] / 2)
    log_prior = xp.log(xp.reshape(prior, [-1, cells]))

    peak = xp.argmax(snr + log_prior, axis=1)
    arrival = xp.take_each(arrivals, peak // departures.shape[0])
    mu = xp.concat([arrival, xp.take(departures, peak % departures.shape[0])], axis=1)
    return mu, xp.take_each(snr, peak), xp.take_each(log_prior, peak)


def is_significant(
    process: PathProcess, snr: Tensor, log_prior: Tensor, freedom: Tensor, floor: Tensor
) -> Tensor:
    """Whether a path pays for itself, in a residual with `freedom` degrees of freedom.

    With the path, the disturbance is estimated anew, but stays above `floor` times what it was.
    """
    left = xp.maximum(1 - snr / freedom, xp.maximum(floor, 1e-3))
    gain = snr - freedom * (xp.log(left) + 1 - left)
    groups = len(process.rx_mask)
    gain = gain - groups * (1 + xp.log(xp.maximum(gain / groups, 1)))  # the price of its weights
    cells = len(process.rx.grid) * len(process.tx.grid)
    return gain + log_prior > _THRESHOLD * np.log(cells) - _MARGIN


def _nearness(mu: Tensor, grid: Tensor) -> Tensor:
    """A Gaussian of the distance from ``mu [lanes, K, 2]`` to ``grid [lanes or 1, count, 2]``."""
    lengths = xp.sum(mu**2, axis=-1)[..., None] + xp.sum(grid**2, axis=-1)[:, None]
    return xp.exp((xp.matmul(mu, grid, transpose_b=True) - lengths / 2) / _NEIGHBOUR_STD**2)
