"""Choose the ports whose pilots remove the most variance: an A-optimal design.

If the next channel has the covariance ``K``, pilots ``M h`` plus noise remove

    tr(K M^H (M K M^H + noise I)^-1 M K)

of its variance. But the best subset for a kernel never tests that kernel, so some pilots explore.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics import Tensor, abs2, as_complex, iterate, rearrange, xp
from ..shared.paired import BlockGroups, PairedProcess

# Both are nominal.
_EXPLORE_EVERY = 4  # blocks
_LEAST_NOISE = 1e-3  # no kernel is trusted to a higher SNR than this gives


def adapted_ports(
    process: PairedProcess,
    *,
    covariance: Callable[[], Tensor],
    noise: Tensor,
    store: BlockGroups,
    cycle: Tensor,
    count: Tensor,
    trusted: Tensor,
) -> Tensor:
    """The ports ``[num_active]`` of one link's block number `count`.

    `covariance` gives ``K [1, N, N]``. Until the kernel is `trusted`, the ports follow the `cycle`.
    """
    (length, num_active), codebook = cycle.shape, process.beams.codebook
    noise = xp.astype(xp.stop_gradient(noise), xp.float64) + _LEAST_NOISE
    explore = xp.equal(count % _EXPLORE_EVERY, 0)

    def best() -> Tensor:
        return _best(process, covariance(), noise, store.active[0])

    # Any antennas see every cluster, so a whole block may explore.
    if codebook is None:
        hop = xp.take(cycle, xp.where(trusted, count // _EXPLORE_EVERY, count) % length)
        return xp.cond(explore | ~trusted, lambda: hop, best)

    # Beams that hop would miss the known clusters, so once all were scanned, only one explores.
    def exploring() -> Tensor:
        return _greedy(process, covariance(), noise, num_active, _least_explored(codebook, store))

    aims = trusted & (xp.sum(xp.sign(store.weight)) >= length)
    scan = xp.take(cycle, count % length)
    return xp.cond(aims, lambda: xp.cond(explore, exploring, best), lambda: scan)


def _greedy(
    process: PairedProcess,
    covariance: Tensor,
    noise: Tensor,
    count: int,
    first: Tensor | None = None,
) -> Tensor:
    """Choose `count` ports one at a time, beginning with `first` if that is given."""
    every = xp.arange(process.beams.num_ports(process.shape[1]))

    def add(state: tuple[Tensor, Tensor], k: Tensor) -> tuple[Tensor, Tensor]:
        remaining, taken = state
        projections = process.projections(remaining, noise, every[:, None])
        best = xp.argmax(xp.where(taken, -1, xp.sum(abs2(projections), axis=[1, 2])), axis=0)
        best = best if first is None else xp.where(xp.asarray(k > 0), best, first)
        chosen = xp.take(projections, best)
        return remaining - xp.matmul(chosen, chosen, adjoint_a=True), taken | xp.equal(every, best)

    _, taken = iterate(add, (covariance, xp.zeros_like(every, xp.boolean)), range(count))
    return xp.sort(xp.top_k(xp.astype(taken, xp.float32), count)[1])


def _best(process: PairedProcess, covariance: Tensor, noise: Tensor, known: Tensor) -> Tensor:
    """The best of the subsets ``known [G, num_active]`` and a new, greedy one."""
    options = xp.concat([known, _greedy(process, covariance, noise, known.shape[1])[None]], axis=0)
    removed = xp.sum(abs2(process.projections(covariance, noise, options)), axis=[1, 2])
    return xp.take(options, xp.argmax(removed, axis=0))


def _least_explored(codebook: np.ndarray, store: BlockGroups) -> Tensor:
    """The beam that those of the stored blocks cover least.

    That is the beam ``f`` of the highest leverage ``f (U^H U + I / 10)^-1 f^H``, where the rows of
    ``U`` are the beams that were used.
    """
    uses = xp.astype(xp.sum(store.weight[0], axis=1), xp.float64)
    used = xp.take(codebook, store.active[0]) * as_complex(xp.sqrt(uses))[:, None, None]
    used = rearrange(used, "group beam tx -> (group beam) tx")
    gram = xp.matmul(used, used, adjoint_a=True) + xp.eye(codebook.shape[1], used.dtype) / 10
    whitened, _ = xp.whitened(gram[None], xp.asarray(codebook.conj().T)[None])
    return xp.argmax(xp.sum(abs2(whitened[0]), axis=0), axis=0)
