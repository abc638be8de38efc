"""Gaussian-process regression with standard kernels."""

from __future__ import annotations

from typing import Any

from .._checks import one_of, whole_number
from ..arrays import ArrayLike
from ..estimators.single import BlockEstimator
from ..gp.kernels.distance import Matern, SquaredExponential
from ..models.block.interface import Sounding
from ..models.paper import PaperModel
from ..numerics import phy

_KERNELS = {"sqexp": SquaredExponential, "matern": Matern}


@phy.saved
class RadialGPREstimator(BlockEstimator):
    """Gaussian-process regression (GPR) with a standard kernel that depends only on distance.

    It works as `GPRChannelEstimator.published` does, with that kernel in place of the GB-SMCF, and
    also has the method `posterior`. Each block learns a length scale for each axis of each array.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The two arrays. A number is taken for a line at half a wavelength.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    kernel : "matern" or "sqexp"
        The Matern kernel of order 3/2, which is the default, or the squared exponential.
    num_starts, num_iterations : int
        Searches per block, of which the best is kept, and steps of each. By default 3 and 30.
    seed : int
        Fixes the starts. Sionna's random stream is never used.
    codebook : [..., num_tx_ant], complex, optional
        Transmit beams, numbered along its flattened leading axes. `active` then numbers those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, plus noise.
    no : float, a tensor over the first axes of `z`, or None
        Noise variance of each entry of `z`. With a combiner, it is that at an antenna. None
        learns it, but takes diffuse scattering for noise too.

    Output
    ------
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : [..., num_rx_ant, num_tx_ant], float
        Expected squared error of each entry of `h_hat`.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.baselines import RadialGPREstimator
    >>> estimator = RadialGPREstimator((1, 3), (2, 2), [0, 1, 3], kernel="sqexp")
    >>> h_hat, err_var = estimator(np.ones((5, 3, 3), complex), 0.1)
    >>> tuple(h_hat.shape)
    (5, 3, 4)
    """

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        active: Any,
        *,
        kernel: str = "matern",
        num_starts: int = 3,
        num_iterations: int = 30,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        kind = _KERNELS[one_of("kernel", kernel, *_KERNELS)]
        rx, tx = self._rx.assumed, self._tx.assumed
        kernels = kind(tuple(rx.points("rx").coords)), kind(tuple(tx.points("tx").coords))
        sounding = Sounding(rx, tx, self._active[None], self._front.beams)
        self._model = PaperModel(
            sounding=sounding,
            process=sounding.process(*kernels),
            num_starts=whole_number("num_starts", num_starts),
            num_iterations=whole_number("num_iterations", num_iterations),
            seed=whole_number("seed", seed, 0),
        )
        self._remember(
            kernel=kernel, num_starts=num_starts, num_iterations=num_iterations, seed=seed
        )
