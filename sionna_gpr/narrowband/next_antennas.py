"""Choose the antennas whose pilots remove the most variance."""

from __future__ import annotations

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, as_complex, psd_inverse

# On a new subset's expected error, since it displaces a group of a tracker's blocks. Nominal.
_NEW_SUBSET_PENALTY = 1.02


def most_informative(
    covariance: Tensor, shape: tuple[int, int], noise: Tensor, known: Tensor
) -> Tensor:
    """One of the ``known [G, num_active]`` subsets or a new one, for a ``covariance [N, N]``."""
    fresh = _greedy(covariance, shape, noise, known.shape[1])
    options = xp.concat([known, fresh[None]], axis=0)
    entries = options[..., None] + shape[1] * xp.arange(shape[0])
    entries = xp.reshape(entries, [options.shape[0], -1])
    cross = xp.take(covariance, entries)
    gram = xp.take_each(cross, entries, axis=2)
    gram = gram + as_complex(noise * xp.eye(gram.shape[-1], noise.dtype))
    removed = xp.sum(abs2(xp.matmul(xp.inverse_root(gram), cross)), axis=[1, 2])
    error = xp.sum(xp.real(xp.diagonal(covariance))) - removed
    penalty = np.r_[np.ones(known.shape[0]), _NEW_SUBSET_PENALTY]
    return xp.take(options, xp.argmin(error * xp.asarray(penalty, error.dtype), axis=0))


def _greedy(covariance: Tensor, shape: tuple[int, int], noise: Tensor, count: int) -> Tensor:
    """Add transmit antennas one by one, each the one that removes the most variance."""
    num_rx, num_tx = shape
    ridge = as_complex(noise * xp.eye(num_rx, noise.dtype))

    def add(covariance: Tensor, taken: Tensor) -> tuple[Tensor, Tensor]:
        columns = xp.permute_dims(xp.reshape(covariance, [-1, num_rx, num_tx]), [2, 0, 1])
        own = xp.permute_dims(xp.reshape(columns, [num_tx, num_rx, num_tx, num_rx]), [1, 3, 0, 2])
        gain = xp.matmul(columns, psd_inverse(xp.permute_dims(xp.diagonal(own), [2, 0, 1]) + ridge))
        removed = xp.sum(xp.real(gain * xp.conj(columns)), axis=[1, 2])
        best = xp.argmax(xp.where(taken, -xp.ones_like(removed), removed), axis=0)
        covariance = covariance - xp.matmul(
            xp.take(gain, best), xp.take(columns, best), adjoint_b=True
        )
        return covariance, taken | xp.equal(xp.arange(num_tx), best)

    start = covariance, xp.zeros([num_tx], xp.boolean)
    _, taken = xp.loop(lambda *_: True, add, start, count)
    return xp.sort(xp.top_k(xp.astype(taken, xp.float32), count)[1])
