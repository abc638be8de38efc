"""The GB-SMCF estimator of one coherence block."""

from __future__ import annotations

from typing import Any, ClassVar, Self

from .._limits import PILOT_PAIR_BYTES, require_memory
from ..arrays import ArrayLike
from ..gp.data import Pilots
from ..gp.kernels.custom import Kernel
from ..gp.mixture import Rescaled
from ..models.block.choice import block_model
from ..models.block.interface import BlockFit, BlockSettings, Model, Sounding
from ..numerics import Tensor, abs2, phy, xp
from ..pilots.placement import warn_if_poor
from .base import KERNEL_FORMAT, NarrowbandEstimator
from .block_settings import filled_in
from .clusters import unknown_angles
from .dead_antennas import restored
from .outputs import equalizable
from .posterior import Posterior

_MOSTLY_NOISE = 0.5  # of a block's power; a learned noise beyond that may well be scattering


class BlockEstimator(NarrowbandEstimator):
    """A layer around a `Model` of one block."""

    _learns_noise = True
    _screens = True  # for faults, which the paper does not
    _model: Model

    @property
    def _sounding(self) -> Sounding:
        return Sounding(self._rx, self._tx, self._active[None], self._front.beams)

    def _pilots(self, z: Tensor, weight: Tensor, no: Tensor | None) -> tuple[Pilots, Any]:
        """The screened pilots, and the doubt about each row. Many blocks would learn its gain."""
        active, doubt = xp.asarray(self._active[None], xp.int32), 0
        z, no = self._screened(z, no, active) if self._screens else (z, no)
        if self._screens and self._rx.known and self._front.combiner is None:
            given, (z, variance) = z, restored(z, self._rx, xp.arange(z.shape[1])[None])
            # The data will come through the same broken chain, so a detector should not trust it.
            doubt = variance[..., None] + xp.mean(abs2(z - given), axis=2, keepdims=True)
        return Pilots(z, no, weight, active), doubt

    def _estimate(self, z: Tensor, weight: Tensor, no: Tensor | None) -> BlockFit:
        pilots, doubt = self._pilots(z, weight, no)
        fit = self._model.fit(pilots)
        mean, variance = equalizable(fit.mean, fit.variance + doubt)
        return fit._replace(mean=mean, variance=variance)

    def _noise_is_unresolved(self, fit: BlockFit) -> Tensor:
        return fit.noise > _MOSTLY_NOISE

    @xp.entry_point
    def posterior(self, z: Any, no: Any = None) -> Posterior:
        """The whole `Posterior`, from the same input as the layer's call."""
        blocks, model = self._blocks(z, no), self._model
        fit = self._compiled(self._estimate, blocks.z, blocks.weight, blocks.no)
        self._warn_about_learned_noise(blocks, fit)
        log_likelihood, named = self._in_users_units(fit.log_likelihood, model.hyperparameters(fit))
        at_unit_power = model.posterior(fit, self._pilots(blocks.z, blocks.weight, blocks.no)[0])
        whole = Rescaled(at_unit_power, fit.mean, fit.power)
        summary = fit.mean, fit.variance, log_likelihood
        arrays, unknown = (self._rx, self._tx), unknown_angles(self._sounding)
        return Posterior(blocks, summary, whole, named, blocks, arrays, unknown)


@phy.saved
class GPRChannelEstimator(BlockEstimator):
    """Estimates a whole MIMO channel from the pilots of some of its transmit antennas.

    It is Gaussian-process regression with the geometry-based spectral-mixture covariance function
    (GB-SMCF) of Shah and Mahmood. That kernel describes the channel as a few clusters of rays, and
    is learned from each block's own pilots. By default it is averaged with a model of single paths
    and one of white scattering, by how well each explains those pilots. The layer has no weights
    and needs no training.

    Parameters
    ----------
    rx_array, tx_array : array
        Each is a Sionna array, ``(rows, cols)``, positions in wavelengths, or a number of antennas.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    learning : "robust" or "published"
        "robust" puts physical priors on the clusters, and averages the results of all searches.
        "published" is the paper's method, as in `published`.
    paths : bool, optional
        Whether to average with the two other models. False gives the kernel alone, in about half
        the time. The default is True, unless the learning is "published" or you give a kernel.
    rx_order, tx_order : int, optional
        The number of clusters (spectral components) in the GB-SMCF of each end. By default it
        grows with the array, and is 4 for 16 elements.
    rx_kernel, tx_kernel : Kernel, optional
        Your own kernel for that end, in place of the GB-SMCF.
    num_starts : int
        How many searches for the kernel's hyperparameters run on each block. Each starts from
        another point, since the likelihood has many peaks.
    num_iterations : int, optional
        The gradient steps of each search. With `paths`, a block at low SNR may take half of them.
        Without `no` there are twice as many. With the paper's settings, only the best third of
        the starts takes them all.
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
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, plus noise.
    no : float, a tensor over the first axes of `z`, or None
        The noise variance of each entry of `z`. None learns it, but takes diffuse scattering for
        noise too, and warns where that is likely to matter.

    Output
    ------
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : the shape of `h_hat`, float
        The expected squared error of each entry of `h_hat`.

    Examples
    --------
    >>> from sionna_gpr import GPRChannelEstimator, SubsetSounding, select_antennas
    >>> from sionna_gpr.link import SalehValenzuela
    >>> h, _ = SalehValenzuela((2, 4), (4, 4)).draw(5)
    >>> active = select_antennas((4, 4), 8)
    >>> z, no = SubsetSounding((4, 4), 8)(h, active, 0.1)
    >>> h_hat, err_var = GPRChannelEstimator((2, 4), (4, 4), active)(z, no)
    >>> tuple(h_hat.shape)
    (5, 8, 16)
    """

    _format_version = 2
    _further_formats = (*BlockEstimator._further_formats, KERNEL_FORMAT)
    _as_in_format_1: ClassVar = {"paths": False}

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        active: Any,
        *,
        learning: str = "robust",
        paths: bool | None = None,
        rx_order: int | None = None,
        tx_order: int | None = None,
        rx_kernel: Kernel | None = None,
        tx_kernel: Kernel | None = None,
        num_starts: int = 6,
        num_iterations: int | None = None,
        seed: int = 0,
        codebook: Any = None,
        combiner: Any = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        front_end = {"codebook": codebook, "combiner": combiner}
        super().__init__(rx_array, tx_array, active, precision=precision, **front_end, **kwargs)
        require_memory(PILOT_PAIR_BYTES * len(self._active) ** 2, "One block", "Send fewer beams.")
        given = BlockSettings(
            learning=learning,
            paths=paths,
            rx_order=rx_order,
            tx_order=tx_order,
            rx_kernel=rx_kernel,
            tx_kernel=tx_kernel,
            num_starts=num_starts,
            num_iterations=num_iterations,
            seed=seed,
        )
        settings = filled_in(given, self._sounding)
        self._model = block_model(self._sounding, settings)
        self._screens = settings.learning != "published"
        self._remember(**{name: x for name, x in vars(settings).items() if x is not None})
        if codebook is None:
            warn_if_poor(self._tx, self._active[None])

    @classmethod
    def published(
        cls, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> Self:
        """The paper's settings: 3 components a side, its bounds, no prior, the best of 6 starts."""
        return cls(rx_array, tx_array, active, learning="published", **kwargs)
