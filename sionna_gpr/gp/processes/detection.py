"""Detect one more path in what the others leave."""

from __future__ import annotations

from typing import NamedTuple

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
_LEAST_NORM = 0.25  # of the mean over the grid; nominal


class Peak(NamedTuple):
    """The likeliest new path."""

    mu: Tensor  # [lanes, coordinates]
    snr: Tensor  # [lanes], over all entries
    power: Tensor
    log_prior: Tensor


def strongest_path(process: PathProcess, paths: Paths, residual: Tensor, precision: Tensor) -> Peak:
    real, view, (chains, width) = precision.dtype, process.view, residual.shape[1:]
    arrivals, departures = (xp.asarray(side.grid, real) for side in (process.rx, process.tx))
    usual = [direction_prior(x) / xp.mean(direction_prior(x)) for x in (arrivals, departures)]

    # Each side's waves [G, grid, ...] for every pair of polarisations, and their squared norms.
    masks = [xp.asarray(x[:, None], residual.dtype) for x in (process.rx_mask, process.tx_mask)]
    rx = view.of_rx(process.rx.steering(arrivals) * masks[0])
    tx = xp.unstack(view.of_tx(process.tx.steering(departures) * masks[1]))
    rx_norm = _floored(xp.sum(abs2(rx), axis=2))
    tx_norm = _floored(xp.stack([xp.matmul(precision, abs2(x), transpose_b=True) for x in tx], 1))

    combiners = scaled(xp.conj(rx), xp.rsqrt(rx_norm)[..., None])
    beams = xp.rough_matmul(
        xp.reshape(combiners, [-1, chains]), scaled(residual, precision[:, None])
    )
    beams = xp.reshape(beams, [-1, len(tx), arrivals.shape[0], width])
    if len(tx) > 1 and view.tx is None:
        beams = beams * masks[1]
    count = min(_ARRIVALS, arrivals.shape[0])
    best = xp.top_k(xp.sum(abs2(beams), axis=[1, 3]), count)[1]
    beams = xp.unstack(xp.take_each(beams, best, axis=2), axis=1)
    match = [xp.rough_matmul(x, y, adjoint_b=True) for x, y in zip(beams, tx, strict=True)]
    arrivals, cells = xp.take(arrivals, best), count * departures.shape[0]
    snr = xp.sum(abs2(xp.stack(match, axis=1)) / tx_norm[:, :, None], axis=1)
    snr = xp.reshape(snr, [-1, cells])

    odds = _NEIGHBOUR_ODDS * xp.sign(paths.power) / (paths.number()[:, None] + 1)
    near_rx = _nearness(paths.mu, arrivals) * odds[..., None]
    prior = xp.rough_matmul(
        near_rx, _nearness(paths.mu[..., process.rx.size :], departures[None]), transpose_a=True
    )
    prior = prior + xp.take(usual[0], best)[..., None] * (usual[1] / 2)
    bends = [xp.asarray(side.curvature_prior, real) for side in (process.rx, process.tx)]
    prior = prior * xp.take(bends[0], best)[..., None] * bends[1]
    log_prior = xp.log(xp.reshape(prior, [-1, cells]))

    peak = xp.argmax(snr + log_prior, axis=1)
    row, column = peak // departures.shape[0], peak % departures.shape[0]
    mu = xp.concat([xp.take_each(arrivals, row), xp.take(departures, column)], axis=1)
    norm = xp.take(xp.matrix_transpose(rx_norm), xp.take_each(best, row))
    norm = xp.sum(norm * xp.take_each(tx_norm, column, axis=2), axis=1)
    snr = xp.take_each(snr, peak)
    return Peak(mu=mu, snr=snr, power=snr / norm, log_prior=xp.take_each(log_prior, peak))


def _floored(norm: Tensor) -> Tensor:
    """A wave that the beams hardly see would need an absurd power to explain anything."""
    return xp.maximum(norm, _LEAST_NORM * xp.mean(norm, axis=-1, keepdims=True)) + 1e-20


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
    cells = np.prod([np.sum(side.curvature_prior == 1) for side in (process.rx, process.tx)])
    return gain + log_prior > _THRESHOLD * np.log(cells) - _MARGIN


def _nearness(mu: Tensor, grid: Tensor) -> Tensor:
    """A Gaussian of the angle from ``mu [lanes, K, ...]`` to ``grid [lanes or 1, count, ...]``."""
    mu, grid = mu[..., :2], grid[..., :2]
    lengths = xp.sum(mu**2, axis=-1)[..., None] + xp.sum(grid**2, axis=-1)[:, None]
    return xp.exp((xp.matmul(mu, grid, transpose_b=True) - lengths / 2) / _NEIGHBOUR_STD**2)
