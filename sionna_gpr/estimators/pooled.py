"""The estimator of many blocks that share their clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from .._checks import flag, whole_number
from .._limits import MAX_DENSE_COEFFICIENTS, MAX_DENSE_OBSERVATIONS
from ..arrays import ArrayLike, Geometry
from ..gp.data import Pilots
from ..models.block.choice import block_model
from ..models.block.interface import BlockSettings, Model, Sounding
from ..models.pool.distribution import PoolDistribution
from ..models.pool.recipe import PoolModel
from ..models.shared.paired import PairedProcess
from ..numerics import Tensor, phy, rearrange, xp
from ..pilots.placement import all_alias, warn_if_poor
from .base import NarrowbandEstimator
from .block_settings import filled_in
from .clusters import unknown_angles
from .outputs import equalizable
from .posterior import Posterior


def check_size(rx: Geometry, tx: Geometry, num_active: int) -> None:
    """Refuse a link that is too large for a shared kernel."""
    observations, coefficients = rx.num_ant * num_active, rx.num_ant * tx.num_ant
    if observations > MAX_DENSE_OBSERVATIONS or coefficients > MAX_DENSE_COEFFICIENTS:
        raise ValueError(
            f"A block has {observations} observations of {coefficients} coefficients, and a shared "
            f"kernel is limited to {MAX_DENSE_OBSERVATIONS} of {MAX_DENSE_COEFFICIENTS}. "
            "Use `GPRChannelEstimator`, which scales further."
        )


def shared_and_single(
    sounding: Sounding, *, num_clusters: int, paths: bool, seed: int
) -> tuple[PairedProcess, Model]:
    """The shared kernel, and the model of one block that it is blended with."""
    order = whole_number("num_clusters", num_clusters)
    settings = filled_in(BlockSettings(paths=flag("paths", paths), seed=seed), sounding)
    single_block = block_model(sounding, settings)
    rx, tx = sounding.rx.points("rx"), sounding.tx.points("tx")
    aliased = sounding.beams.codebook is None and all_alias(sounding.tx, sounding.subsets)
    subsets = sounding.subsets if aliased else None
    return PairedProcess(rx, tx, order, sounding.beams, aliased=subsets), single_block


@phy.saved
class PooledGPRChannelEstimator(NarrowbandEstimator):
    """Estimates many blocks of one link (a *pool*) with one kernel, learned from all their pilots.

    A channel's angles outlive its fading, so many blocks show them better than one does. Each
    cluster of the kernel has its own direction of arrival and of departure. Blocks that turn out to
    share nothing are estimated one by one. Give the blocks in order and evenly spaced: if they fade
    slowly, each then also uses its neighbours' pilots.

    A block may have up to 1,024 observations and 4,096 channel coefficients.

    Parameters
    ----------
    rx_array, tx_array : array
        Each is a Sionna array, ``(rows, cols)``, positions in wavelengths, or a number of antennas.
    schedule : [num_blocks, num_active], int
        The transmit antennas of each block, as from `hopping_schedule`. Time grows with the
        number of distinct rows.
    num_clusters : int
        The number of clusters in the shared kernel.
    num_iterations : int
        The gradient steps that learn it.
    paths : bool
        As in `GPRChannelEstimator`, for the single-block estimate that it blends in.
    seed : int
        Fixes where the searches start. Sionna's random stream is never used.
    codebook : [..., num_tx_ant], complex, optional
        Transmit beams, numbered along its flattened leading axes. Pilots then go through those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain, and `no` is still the
        noise at an antenna.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [..., num_blocks, num_rx_ant, num_active], complex
        The sounded columns of each block, plus noise. A block of zeros counts as lost.
    no : float, a tensor over the first axes of `z` up to `num_blocks`, or None
        The noise variance of each entry of `z`. None learns one variance for each pool, from the
        floor of its eigenvalues.

    Output
    ------
    h_hat : [..., num_blocks, num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : the shape of `h_hat`, float
        The expected squared error of each entry of `h_hat`.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import PooledGPRChannelEstimator, hopping_schedule
    >>> schedule = hopping_schedule((2, 2), 2, 8)
    >>> z = np.ones((8, 3, 2), complex)  # 8 blocks of a wave from broadside
    >>> h_hat, err_var = PooledGPRChannelEstimator((1, 3), (2, 2), schedule)(z, 0.1)
    >>> tuple(h_hat.shape)
    (8, 3, 4)
    """

    _format_version = 2
    _as_in_format_1: ClassVar = {"paths": False}
    _learns_noise = True

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        schedule: Any,
        *,
        num_clusters: int = 20,
        num_iterations: int = 32,
        paths: bool = True,
        seed: int = 0,
        codebook: Any = None,
        combiner: Any = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        front_end = {"codebook": codebook, "combiner": combiner}
        super().__init__(rx_array, tx_array, schedule, precision=precision, **front_end, **kwargs)
        check_size(self._rx, self._tx, self._active.shape[1])
        sounding = Sounding(self._rx, self._tx, self._active, self._front.beams, hops=True)
        self._unknown_angles = unknown_angles(sounding)
        models = shared_and_single(sounding, num_clusters=num_clusters, paths=paths, seed=seed)
        iterations = whole_number("num_iterations", num_iterations)
        self._model = PoolModel(*models, self._active, iterations)
        self._remember(
            num_clusters=num_clusters, num_iterations=iterations, paths=bool(paths), seed=seed
        )
        if codebook is None:
            warn_if_poor(self._tx, np.unique(self._active, axis=0))

    @property
    def schedule(self) -> np.ndarray:
        """The antennas of each block; the same as `active`."""
        return self.active

    def _checked_antennas(self, active: Any) -> np.ndarray:
        return self._indices(active, "schedule", rank=2)

    @property
    def _axes(self) -> dict[str, int]:
        return {"num_blocks": len(self._active), **super()._axes}

    def _pools(self, x: Any) -> Any:
        return rearrange(x, "(pool block) ... -> pool block ...", block=len(self._active))

    def _pilots(self, z: Tensor, weight: Tensor, no: Tensor | None) -> Pilots:
        active = xp.tile(
            xp.asarray(self._active, xp.int32), [xp.shape(z)[0] // len(self._active), 1]
        )
        return self._pools(Pilots(*self._screened(z, no, active), weight, active))

    def _estimate(self, z: Tensor, weight: Tensor, no: Tensor | None) -> tuple[Any, ...]:
        """The mean, variance and log likelihood of each block, and the whole fit."""
        fit = self._model.fit(self._pilots(z, weight, no))
        by_pool = fit.mean, fit.variance, fit.log_likelihood
        mean, variance, log_likelihood = rearrange(by_pool, "pool block ... -> (pool block) ...")
        return *equalizable(mean, variance), log_likelihood, fit

    def _noise_is_unresolved(self, fit: Any) -> Tensor:
        return fit[-1].noise_unresolved  # of the `PoolFit`

    @xp.entry_point
    def posterior(self, z: Any, no: Any = None) -> Posterior:
        """Each block's posterior. Hyperparameters and clusters are those of the whole pool."""
        blocks = self._blocks(z, no)
        given = blocks.z, blocks.weight, blocks.no
        mean, variance, log_likelihood, fit = results = self._compiled(self._estimate, *given)
        self._warn_about_learned_noise(blocks, results)
        finite = self._pools(blocks.finite)
        pools = replace(blocks, finite=xp.any(finite, axis=1), num_inner=blocks.num_inner + 1)
        named = self._model.hyperparameters(fit)
        log_likelihood, named = self._in_users_units(log_likelihood, named)
        whole = PoolDistribution(self._model, fit, self._pilots(*given))
        summary = mean, variance, log_likelihood
        arrays = self._rx, self._tx
        return Posterior(blocks, summary, whole, named, pools, arrays, self._unknown_angles)
