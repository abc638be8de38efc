"""Regression on one transmitter's pilots in one OFDM slot."""

from __future__ import annotations

from dataclasses import dataclass

from ..gp.kernels.points import Points
from ..numerics import Tensor, xp
from ..numerics.batching import where_needed
from ..numerics.linalg import psd_eigh, scaled
from ..numerics.scaling import Scale
from .aliases import DelayPrior
from .disturbance import Disturbance, QuietDelays, largest_noise_eigenvalue, noise_floor
from .layout import Layout
from .learning import JointSearch
from .slot_kernel import SlotKernel, SlotSettings
from .smoother import Smoother

_QUIET_SPREAD = 0.1  # nominal; wide, since the search refines this first reading of the disturbance


@dataclass(frozen=True)
class SlotFit:
    """A kernel and a disturbance, both for data at unit power and per resource element."""

    theta: Tensor
    disturbance: Disturbance
    scale: Scale

    def noise_covariance(self) -> Tensor:
        return scaled(self.disturbance.covariance(), self.scale.power[:, None, None])


class SlotRegression:
    """Methods take ``z [lanes, num_rx_ant, n]`` and ``noise [lanes, num_rx_ant]``.

    Both are in double precision. The first arrival in `z` is near delay zero.
    """

    def __init__(self, rx: Points, layout: Layout, settings: SlotSettings) -> None:
        self._layout, self._iterations = layout, settings.num_iterations
        self._kernel = SlotKernel(rx, layout, settings)
        self._quiet = QuietDelays(layout.comb, _QUIET_SPREAD)

    def learn(self, z: Tensor, noise: Tensor, blocking: Tensor, needed: Tensor) -> SlotFit:
        """The kernel and the disturbance, which is at least `noise`.

        Lanes where they are not `needed` keep the first guess.
        """
        kernel, layout, gain = self._kernel, self._layout, self._layout.noise_gain
        scale = Scale.of(blocking @ z, noise * gain)
        z, noise = (xp.stop_gradient(scale.shrink(x)) for x in (z, noise))
        data, floor = layout.to_learn_from(z), noise_floor(noise, xp.ones_like(scale.power))
        disturbance, ceiling = self._quiet.disturbance(z, floor)
        calm = blocking @ z
        passed = xp.matmul(blocking @ disturbance.covariance(), blocking, adjoint_b=True)
        level = gain * xp.mean(xp.real(xp.diagonal(passed)), axis=1)
        theta = kernel.start(calm, layout.to_learn_from(calm), level)

        def search(lanes: tuple) -> tuple[Tensor, Disturbance]:
            data, ceiling, theta, disturbance = lanes
            search = JointSearch(kernel, layout, data, ceiling)
            theta, disturbance = search.run(
                xp.matrix_transpose(theta), disturbance, self._iterations
            )
            return xp.matrix_transpose(theta), disturbance

        guess = xp.matrix_transpose(theta), disturbance
        theta, disturbance = where_needed(needed, search, (data, ceiling, *guess), guess)
        theta = kernel.search.blur(xp.matrix_transpose(theta), data, gain * disturbance.level)
        return SlotFit(xp.stop_gradient(theta), disturbance, scale)

    def holds_signal(self, fit: SlotFit, residual: Tensor) -> Tensor:
        """Whether a `residual` of `z` has a direction or a delay too strong for noise."""
        layout, (size, count) = self._layout, residual.shape[1:]
        white = fit.disturbance.whitening() @ fit.scale.shrink(xp.stop_gradient(residual))
        white = scaled(white, xp.asarray(layout.comb.noise_gain**-0.5))
        values, _ = psd_eigh(xp.matmul(white, white, adjoint_b=True) / count)
        edge = largest_noise_eigenvalue(size, xp.asarray(count, xp.float64))
        echo = self._kernel.echoes.has_peak(layout.to_learn_from(white))
        return (xp.max(values, axis=1) > edge) | echo

    def condition(self, fit: SlotFit, noise: Tensor, prior: DelayPrior) -> Smoother:
        """The posterior as a linear map of `z`."""
        # Gradients reach the stated noise; the learned excess over it is held fixed.
        stated = xp.mean(fit.scale.shrink(noise), axis=1)
        level = stated + xp.stop_gradient(fit.disturbance.level - stated)
        whitening = fit.disturbance.whitening_to_level()
        factors = self._kernel.condition(
            fit.theta, prior, whitening, self._layout.noise_gain * level
        )
        return Smoother(self._layout, fit.scale, *factors)
