"""Detect one more path in what the others leave."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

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
    process: PathProcess, paths: Paths, residual: tf.Tensor, precision: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The likeliest new path's ``mu [lanes, 4]``, its SNR over all entries, and its log prior."""
    real, (groups, num_rx) = precision.dtype, process.rx_mask.shape
    arrivals, departures = (tf.constant(side.grid, real) for side in (process.rx, process.tx))
    usual = [
        direction_prior(x) / tf.reduce_mean(direction_prior(x)) for x in (arrivals, departures)
    ]

    combiners = tf.math.conj(process.rx.steering(arrivals)) * (process.rx_mask[:, None] + 0j)
    beams = tf.reshape(combiners, [-1, num_rx]) @ scaled(residual, precision[:, None])
    beams = tf.reshape(beams, [-1, groups, arrivals.shape[0], precision.shape[1]])
    if groups > 1:
        beams *= process.tx_mask[:, None] + 0j
    count = min(_ARRIVALS, arrivals.shape[0])
    best = tf.math.top_k(tf.reduce_sum(abs2(beams), axis=[1, 3]), count).indices
    beams = tf.reshape(tf.gather(beams, best, axis=2, batch_dims=1), [-1, precision.shape[1]])
    arrivals, cells = tf.gather(arrivals, best), count * departures.shape[0]
    match = abs2(beams @ tf.linalg.adjoint(process.tx.steering(departures)))
    sizes = process.sizes(precision)[..., None] + 1e-20
    snr = tf.reduce_sum(tf.reshape(match, [-1, groups, cells]) / sizes, axis=1)

    odds = _NEIGHBOUR_ODDS * tf.sign(paths.power) / (paths.number()[:, None] + 1)
    near_rx = _nearness(paths.mu[..., :2], arrivals) * odds[..., None]
    prior = tf.matmul(near_rx, _nearness(paths.mu[..., 2:], departures[None]), transpose_a=True)
    prior += tf.gather(usual[0], best)[..., None] * (usual[1] / 2)
    log_prior = tf.math.log(tf.reshape(prior, [-1, cells]))

    peak = tf.argmax(snr + log_prior, axis=1, output_type=tf.int32)
    arrival = tf.gather(arrivals, peak // departures.shape[0], batch_dims=1)
    mu = tf.concat([arrival, tf.gather(departures, peak % departures.shape[0])], axis=1)
    return mu, tf.gather(snr, peak, batch_dims=1), tf.gather(log_prior, peak, batch_dims=1)


def is_significant(
    process: PathProcess, snr: tf.Tensor, log_prior: tf.Tensor, freedom: tf.Tensor, floor: tf.Tensor
) -> tf.Tensor:
    """Whether a path pays for itself, in a residual with `freedom` degrees of freedom.

    With the path, the disturbance is estimated anew, but stays above `floor` times what it was.
    """
    left = tf.maximum(1 - snr / freedom, tf.maximum(floor, 1e-3))
    gain = snr - freedom * (tf.math.log(left) + 1 - left)
    groups = len(process.rx_mask)
    gain -= groups * (1 + tf.math.log(tf.maximum(gain / groups, 1)))  # the price of its weights
    cells = len(process.rx.grid) * len(process.tx.grid)
    return gain + log_prior > _THRESHOLD * np.log(cells) - _MARGIN


def _nearness(mu: tf.Tensor, grid: tf.Tensor) -> tf.Tensor:
    """A Gaussian of the distance from ``mu [lanes, K, 2]`` to ``grid [lanes or 1, count, 2]``."""
    lengths = tf.reduce_sum(mu**2, axis=-1)[..., None] + tf.reduce_sum(grid**2, axis=-1)[:, None]
    return tf.exp((tf.matmul(mu, grid, transpose_b=True) - lengths / 2) / _NEIGHBOUR_STD**2)
