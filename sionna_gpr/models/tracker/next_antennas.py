"""Choose the antennas or beams whose pilots remove the most variance."""

from __future__ import annotations

import numpy as np

from ...gp.beams import Beams
from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, psd_inverse

# The factor on a new subset's expected error, since it displaces a group of stored blocks. Nominal.
_NEW_SUBSET_PENALTY = 1.02


class Chooser:
    """Chooses pilots for the least posterior variance summed over the channel: A-optimal design.

    The channel has `shape` and the ``covariance [N, N]``, ``K``. A subset measures ``M h`` plus
    `noise`, which removes ``tr(K M^H (M K M^H + noise I)^-1 M K)`` of the variance.
    """

    def __init__(
        self, covariance: Tensor, shape: tuple[int, int], noise: Tensor, beams: Beams
    ) -> None:
        self._covariance, self._shape, self._noise, self._beams = covariance, shape, noise, beams
        self._size = shape[1] if beams.codebook is None else len(beams.codebook)

    def _measured(self, covariance: Tensor, subsets: Tensor) -> tuple[Tensor, Tensor]:
        """For ``subsets [n, count]``: ``M K``, and the pilots' ``M K M^H + noise I``."""
        beams, size = self._beams, covariance.shape[0]
        by_tx = xp.permute_dims(xp.reshape(covariance, [*self._shape, size]), [1, 0, 2])
        cross = beams.receive(beams.send_all(by_tx, subsets), axis=2)
        pilots = cross.shape[1] * cross.shape[2]
        gram = xp.matrix_transpose(xp.reshape(cross, [-1, pilots, *self._shape]))
        gram = beams.receive(beams.send(gram, subsets, 2, conjugate=True), 3, conjugate=True)
        ridge = as_complex(self._noise * xp.eye(pilots, self._noise.dtype))
        return xp.reshape(cross, [-1, pilots, size]), xp.reshape(gram, [-1, pilots, pilots]) + ridge

    def greedy(self, count: int, forced: Tensor | None = None) -> Tensor:
        """Choose `count` antennas or beams one at a time, beginning with `forced` if given."""
        every = xp.arange(self._size)

        def add(covariance: Tensor, taken: Tensor) -> tuple[Tensor, Tensor]:
            cross, gram = self._measured(covariance, every[:, None])
            gain = psd_inverse(gram) @ cross
            removed = xp.sum(xp.real(gain * xp.conj(cross)), axis=[1, 2])
            best = xp.argmax(xp.where(taken, -xp.ones_like(removed), removed), axis=0)
            best = best if forced is None else xp.where(xp.any(taken), best, forced)
            explained = xp.matmul(xp.take(cross, best), xp.take(gain, best), adjoint_a=True)
            return covariance - explained, taken | xp.equal(every, best)

        start = self._covariance, xp.zeros([self._size], xp.boolean)
        _, taken = xp.loop(lambda *_: True, add, start, count)
        return xp.sort(xp.top_k(xp.astype(taken, xp.float32), count)[1])

    def best(self, known: Tensor) -> Tensor:
        """The best of the ``known [G, num_active]`` subsets and a new, greedy one."""
        options = xp.concat([known, self.greedy(known.shape[1])[None]], axis=0)
        cross, gram = self._measured(self._covariance, options)
        removed = xp.sum(abs2(xp.inverse_root(gram) @ cross), axis=[1, 2])
        error = xp.sum(xp.real(xp.diagonal(self._covariance))) - removed
        penalty = np.r_[np.ones(known.shape[0]), _NEW_SUBSET_PENALTY]
        return xp.take(options, xp.argmin(error * xp.asarray(penalty), axis=0))


def least_explored(codebook: np.ndarray, active: Tensor, weight: Tensor) -> Tensor:
    """The beam least covered by the subsets ``active [G, num_active]``, used `weight` times each.

    That is the beam ``f`` of the highest leverage ``f (U^H U + I / 10)^-1 f^H``, where the rows of
    ``U`` are the beams that were used.
    """
    root_weight = as_complex(xp.sqrt(xp.astype(weight, xp.float64)))
    used = xp.take(codebook, active) * root_weight[:, None, None]
    used = xp.reshape(used, [-1, codebook.shape[1]])
    gram = xp.matmul(used, used, adjoint_a=True) + xp.eye(codebook.shape[1], used.dtype) / 10
    whitened = xp.matmul(xp.asarray(codebook), xp.inverse_root(gram[None])[0], adjoint_b=True)
    return xp.argmax(xp.sum(abs2(whitened), axis=1), axis=0)
