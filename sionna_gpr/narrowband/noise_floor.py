"""Measure white noise as the floor of the data's eigenvalues, with no model of the arrays.

A matrix ``[m, n]`` of rank ``r`` plus noise leaves ``(m - r)(n - r)`` degrees of freedom of noise
alone, whose eigenvalues end at the Marchenko-Pastur edge. Whatever is spatially white counts as
noise, so each way of laying the blocks out as matrices gives an upper bound, and the least is best.
"""

from __future__ import annotations

import tensorflow as tf

from ..numerics.linalg import in_precision, psd_eigh

# Nominal. A floor with fewer degrees of freedom is uncertain by more than 1 dB, and is not used.
_LEAST_FREEDOM = 16.0
_CLIFF = 2.0  # times the edge of the eigenvalues below; nominal


def noise_floor(z: tf.Tensor, weight: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The noise variance in ``z [G, D, num_rx_ant, num_active]``, and whether it is a clear floor.

    Blocks of one group share their antennas. ``weight [G, D]`` is 1, or 0 for a place to ignore.
    A floor is clear if some eigenvalues rise above it, and several lie on it.
    """
    real, (groups, depth, num_rx, num_active) = weight.dtype, z.shape
    weight = tf.cast(weight, tf.float64)
    z = (
        in_precision(tf.stop_gradient(z), tf.float64)
        * tf.cast(weight, tf.complex128)[..., None, None]
    )
    counts = tf.reduce_sum(weight, axis=1)
    by_rx, by_tx = tf.transpose(z, [2, 0, 1, 3]), tf.transpose(z, [0, 3, 1, 2])
    layouts = [
        (tf.reshape(by_rx, [1, num_rx, -1]), num_active * tf.reduce_sum(counts)[None]),
        (tf.reshape(by_tx, [groups, num_active, -1]), num_rx * counts),
        (tf.linalg.matrix_transpose(tf.reshape(z, [groups, depth, -1])), counts),
        (tf.reshape(z, [-1, num_rx, num_active]), num_active * tf.reshape(weight, [-1])),
    ]
    energy, freedom, clear = map(tf.stack, zip(*(_floor(*x) for x in layouts), strict=True))
    level = tf.math.divide_no_nan(energy, freedom)
    usable = freedom >= tf.minimum(tf.reduce_max(freedom), _LEAST_FREEDOM)
    # One standard error is added for the choice, lest the least certain win by chance.
    bound = tf.where(usable, level * (1 + tf.math.rsqrt(freedom + 1e-9)), float("inf"))
    best = tf.argmin(bound, output_type=tf.int32)
    return tf.cast(level[best], real), clear[best]


def _floor(matrices: tf.Tensor, columns: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """The floors' energy and degrees of freedom, summed over matrices of so many `columns`."""
    rows, wide = matrices.shape[1], matrices.shape[1] <= matrices.shape[2]
    gram = tf.matmul(matrices, matrices, adjoint_a=not wide, adjoint_b=wide)
    values = tf.sort(psd_eigh(gram)[0], direction="DESCENDING")
    ranks = tf.range(values.shape[1], dtype=values.dtype)
    m, n = rows - ranks, tf.nn.relu(columns[:, None] - ranks)
    rest = tf.cumsum(values, axis=1, reverse=True)
    edge = tf.math.divide_no_nan(rest, m * n) * tf.square(tf.sqrt(m) + tf.sqrt(n))
    rank = tf.argmax(tf.cast(values <= edge, tf.int32), axis=1, output_type=tf.int32)
    # In a small matrix the signal's own eigenvalues can pass for a floor, so also look for a cliff.
    cliff = (values[:, :-1] > _CLIFF * edge[:, 1:]) & (m * n >= _LEAST_FREEDOM / 2)[:, 1:]
    below = tf.pad(tf.cast(cliff, tf.int32), [[0, 0], [1, 0]]) * tf.range(values.shape[1])
    rank = tf.maximum(rank, tf.reduce_max(below, axis=1))
    energy, freedom, flat = (
        tf.gather(x, rank, batch_dims=1) for x in (rest, m * n, tf.minimum(m, n))
    )
    clear = tf.reduce_sum(tf.cast((rank > 0) & (flat > 1), freedom.dtype) * freedom)
    return tf.reduce_sum(energy), tf.reduce_sum(freedom), 2 * clear > tf.reduce_sum(freedom)
