"""Gaussian-process regression with standard kernels."""

from __future__ import annotations

from typing import Any

from .._checks import one_of, whole_number
from ..arrays import ArrayLike, Geometry
from ..estimators.single import RegressionEstimator, array_process
from ..gp.kernels import Kernel, Matern, SquaredExponential
from ..gp.processes.multistart import Multistart
from ..narrowband.block import BlockRegression
from ..numerics import phy

_KERNELS = {"sqexp": SquaredExponential, "matern": Matern}


@phy.saved
class RadialGPREstimator(RegressionEstimator):
    """`GPRChannelEstimator.published`, with a distance-based `kernel`: "sqexp" or "matern" (3/2).

    Each axis of each array has its own length scale.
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

        def of(geometry: Geometry, side: str) -> Kernel:
            return kind(tuple(geometry.points(side).coords))

        rx, tx, beams = self._rx.assumed, self._tx.assumed, self._front.beams
        process = array_process(rx, tx, self._active, (of(rx, "rx"), of(tx, "tx")), beams=beams)
        multistart = Multistart(
            whole_number("num_starts", num_starts),
            1,
            whole_number("num_iterations", num_iterations),
            whole_number("seed", seed, 0),
        )
        self._regression = BlockRegression(process, multistart, self._active, beams=beams)
        self._remember(
            kernel=kernel, num_starts=num_starts, num_iterations=num_iterations, seed=seed
        )
