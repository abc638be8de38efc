"""Eigenvectors of real tridiagonal matrices, by divide and conquer, in tensors of fixed shape.

Cuppen's method cuts the matrix into blocks of one entry, and merges pairs of them until one is
left. A merge diagonalises ``diag(poles) + z z^T``. In place of deflation, whose sizes vary, equal
poles are moved apart and tiny weights are raised, each by about a rounding error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

_ROUNDING = 4e-16  # of entries up to 1, in double precision
_TOLERANCE = 1e-13  # on the secular function, relative to its terms
_MAX_ITERATIONS = 60  # a safeguard: about 10 are needed
_LEAF = 16  # the first merges work on blocks of this size, which is cheaper; chosen by timing


def tridiagonal_eigh(diagonal: tf.Tensor, above: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Eigenvalues, unsorted, and eigenvectors as rows. Both arguments are ``[batch, n]``.

    The trace is about 1, and the last entry of `above` is 0.
    """
    n = diagonal.shape[1]
    poles = diagonal - tf.abs(above) - tf.roll(tf.abs(above), 1, axis=1)
    if n <= 2 * _LEAF:
        return _merges(poles, tf.linalg.diag(tf.ones_like(poles)), above, 1)
    # Padding is coupled to nothing, and is cut off again before it meets a block of other entries.
    count = -(-n // _LEAF)
    leaves = [tf.pad(x, [[0, 0], [0, count * _LEAF - n]]) for x in (poles, above)]
    poles, inner = (tf.reshape(x, [-1, _LEAF]) for x in leaves)
    last = tf.tile(np.minimum(n - _LEAF * np.arange(count), _LEAF), [tf.shape(diagonal)[0]])
    poles, rows = _merges(poles, tf.linalg.diag(tf.ones_like(poles)), inner, 1, last[:, None])
    rows = tf.reshape(rows, [-1, count, _LEAF, 1, _LEAF]) * np.eye(count)[:, None, :, None]
    rows = tf.reshape(rows, [-1, count * _LEAF, count * _LEAF])[:, :n, :n]
    return _merges(tf.reshape(poles, [-1, count * _LEAF])[:, :n], rows, above, _LEAF)


def _merges(
    poles: tf.Tensor, rows: tf.Tensor, above: tf.Tensor, size: int, used: tf.Tensor | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Merge diagonalised blocks of `size` in pairs, until one block is left.

    `poles` and `rows` are the blocks' eigenvalues and eigenvectors. If given, ``used [batch, 1]``
    counts the leading entries that are not padding.
    """
    n = poles.shape[1]
    index = tf.range(n)

    def merge(size: tf.Tensor, poles: tf.Tensor, rows: tf.Tensor) -> tuple:
        # The cut between two halves took |e| u u^T away, where u is 1 before it and sign(e) after.
        cut = tf.where(index % (2 * size) == size - 1, above, 0)
        root = tf.sqrt(tf.abs(cut))
        z = tf.linalg.matvec(rows, root + tf.roll(tf.sign(cut) * root, 1, axis=1))
        block = (index // (2 * size))[None]
        if used is not None:
            block = tf.where(index < tf.cast(used, tf.int32), block, -1)
        poles, vectors = _rank_one_eigh(poles, z, block[:, :, None] == block[:, None])
        return 2 * size, poles, vectors @ rows

    return tf.while_loop(lambda size, *_: size < n, merge, (size, poles, rows))[1:]


def _over_poles(weights: tf.Tensor, terms: tf.Tensor) -> tf.Tensor:
    """``sum_j weights[j] terms[j, i]``, as a product, which XLA runs faster than a sum."""
    return (weights[:, None] @ terms)[:, 0]


def _rank_one_eigh(d: tf.Tensor, z: tf.Tensor, together: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Eigenvalues and eigenvectors (rows) of ``diag(d) + z z^T``, in the blocks of `together`.

    Matrices are ``[batch, pole j, root i]``; root i lies between pole i and the next above it.
    """
    ones, eye = tf.ones_like(d), np.eye(d.shape[1], dtype=bool)
    apart = d[:, :, None] - d[:, None]
    below = together & ((apart < 0) | ((apart == 0) & np.tri(len(eye), k=-1, dtype=bool).T))
    # Separate equal poles: each moves up by two rounding errors for every pole below it.
    d += 2 * _ROUNDING * _over_poles(ones, tf.cast(below, d.dtype))
    weight = tf.square(z) + _ROUNDING**2
    apart = tf.where(together, d[:, :, None] - d[:, None], np.inf)
    # The last root is within the sum of weights of its pole; 8 stands for a pole beyond that.
    upper = tf.reduce_min(tf.where(together & (apart > 0), d[:, :, None], 8), axis=1)
    width = upper - d

    # A root is measured from its nearer pole, or its distance from that would be lost to rounding.
    from_below = 1 + _over_poles(weight, 1 / (apart - width[:, None] / 2)) > 0
    origin, side = tf.where(from_below, d, upper), 2 * tf.cast(from_below, d.dtype) - 1
    poles = tf.where(together, (d[:, :, None] - origin[:, None]) * side[:, None], np.inf)
    x = _Secular(poles, weight, side, width).root()
    distance = (poles - x[:, None]) * side[:, None]

    # Gu and Eisenstat: take the z for which these roots are exact, so that vectors are orthogonal.
    ratios = tf.where(together, distance / tf.where(eye, -ones[:, None], apart), 1)
    z = tf.where(z < 0, -ones, ones) * tf.sqrt(tf.reduce_prod(ratios, axis=2))
    vectors = z[:, :, None] / distance
    vectors *= tf.math.rsqrt(_over_poles(ones, tf.square(vectors)))[:, None]
    return origin + side * x, tf.linalg.matrix_transpose(vectors)


class _Secular(NamedTuple):
    """The secular function ``f(x) = constant + sum_j weight_j / (poles_j - x)`` of each root i.

    It rises between poles at 0 and at `width`, and its root is in the first half of that interval.
    """

    poles: tf.Tensor  # [batch, j, i]
    weight: tf.Tensor  # [batch, j]
    constant: tf.Tensor  # [batch, i]
    width: tf.Tensor  # [batch, i]

    def root(self) -> tf.Tensor:
        origin_weight = _over_poles(self.weight, tf.cast(self.poles == 0, self.weight.dtype))

        def step(
            x: tf.Tensor, low: tf.Tensor, high: tf.Tensor, last: tf.Tensor, _: tf.Tensor
        ) -> tuple:
            # Li's method: match f and its slope with two poles, at the ends of the interval.
            terms = 1 / (self.poles - x[:, None])
            f = self.constant + _over_poles(self.weight, terms)
            slope = _over_poles(self.weight, tf.square(terms))
            behind = _over_poles(self.weight, tf.square(tf.minimum(terms, 0)))
            # The model is c - near / x + far / (width - x). Its pole at 0 stands for all poles
            # behind x; where that converges slowly, only for the true pole at 0.
            slow = (f * last > 0) & (tf.abs(f) > 0.1 * tf.abs(last))
            near = tf.where(slow, origin_weight, behind * x * x)
            far = tf.nn.relu(slope - near / (x * x)) * tf.square(self.width - x)
            c = f + near / x - far / (self.width - x)
            # The model's root solves c x^2 - a x + b = 0, in the form that does not cancel.
            a, b = c * self.width + near + far, near * self.width
            radical = tf.sqrt(tf.nn.relu(a * a - 4 * b * c))
            new = tf.where(a > 0, 2 * b / (a + radical), (a - radical) / (2 * c))
            # A step that leaves the bracket gives way to bisection on a logarithmic scale.
            low, high = tf.where(f < 0, x, low), tf.where(f < 0, high, x)
            new = tf.where((low < new) & (new < high), new, tf.sqrt(low * high))
            unconverged = tf.abs(f) > _TOLERANCE * (1 + x * slope + tf.abs(c))
            return tf.where(unconverged, new, x), low, high, f, tf.reduce_any(unconverged)

        lowest, middle = _ROUNDING**3 * origin_weight, self.width / 2  # the first bracket
        start = middle, lowest, middle, 0 * origin_weight, True
        return tf.while_loop(lambda *s: s[-1], step, start, maximum_iterations=_MAX_ITERATIONS)[0]
