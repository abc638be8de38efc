"""Learn one transmitter's kernel and the disturbance from its observations in one slot.

1. Take out the phase that tracking pilots show. Estimate the disturbance where no channel can be.
2. Average the kernel over the banks of Doppler spectra and delay profiles.
3. Alternately estimate the disturbance and refine the spectra, while the likelihood rises.

A batch element is one transmitter in one slot.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ....gp.banks.spectra import Powers
from ....gp.solvers.factor import Eigensystem
from ....gp.solvers.kronecker import KroneckerSolver, mode_products
from ....numerics import Tensor, xp
from ....numerics.linalg import abs2, scaled
from ....numerics.scaling import Scale
from ..disturbance.covariance import Disturbance, noise_floor
from ..disturbance.outside_kernel import outside_kernel
from ..disturbance.quiet_delays import QuietDelays
from ..kernel.slot_kernel import SlotKernel, SlotSettings
from ..reading.layout import Layout
from .averaging import Averaging
from .common_phase import CommonPhase, PhaseTracker
from .cyclic_shifts import CyclicShifts
from .refinement import refined

# Wide, for an echo that is taken for interference here stays lost. A spread of 0.07 does worse.
_QUIET_SPREAD = 0.11
# A slot with at most two antennas, fewer degrees of freedom and a lower SNR than these takes a
# single step, which finds the antennas' correlation. More would gain 0.1 dB for twice the time.
_FEW_DOF, _MODERATE_SNR = 32.0, 1000.0
# A refinement ends once the log likelihood rises by less than this for each degree of freedom, plus
# 1. On the sweep, a fifth of it overfits, and three times it stops too soon.
_SETTLED = 0.05
# Sharper delays and directions reveal slower motion, so Doppler is averaged again in this step,
# counted from 0. Doing so in several steps lets it drift.
_DOPPLER_STEP = 2


class SlotFit(NamedTuple):
    """A kernel and a disturbance, for observations at unit power."""

    powers: Powers
    alpha: Tensor  # [batch], the channel's power
    disturbance: Disturbance  # of a resource element
    shifts: CyclicShifts
    scale: Scale  # which brings the observations to unit power
    phase: CommonPhase | None  # None without tracking pilots

    def noise_covariance(self) -> Tensor:
        """The disturbance's covariance, at the scale of the received signal."""
        return scaled(self.disturbance.covariance(), self.scale.power[:, None, None])


class _State(NamedTuple):
    active: Tensor  # [batch], whether it takes another step
    step: int | Tensor
    powers: list[Tensor]  # in the order of the kernel's spectra
    alpha: Tensor
    disturbance: Disturbance


class Learner:
    """Fits the `kernel` to observations on `layout`. No gradient passes through the fit."""

    def __init__(self, kernel: SlotKernel, layout: Layout, settings: SlotSettings) -> None:
        num_iterations = settings.num_iterations
        self._tracker = PhaseTracker.of(layout, keeps_ramp=math.isfinite(settings.doppler_range[0]))
        self._kernel, self._layout, self._averaging = kernel, layout, Averaging(kernel, layout)
        self.quiet = QuietDelays(layout.comb, len(layout.streams), _QUIET_SPREAD)
        # A transmit array fills in silent antennas and thin combs, which takes a sharp spectrum.
        has_tx_array = "tx_y" in layout.streams.coords
        self._most_steps = num_iterations if has_tx_array else math.ceil(num_iterations / 2)
        silent = len(set(layout.comb.stream)) < len(layout.streams)
        self._least_steps = num_iterations if silent else _DOPPLER_STEP

    def __call__(self, z: Tensor, noise: Tensor) -> SlotFit:
        """Fit ``z [batch, num_rx_ant, n]``, given the floor ``noise [batch, num_rx_ant]``."""
        layout, gain, names = self._layout, self._layout.noise_gain, list(self._kernel.spectra)
        scale = Scale.of(z, noise * gain)
        z, noise = (xp.stop_gradient(scale.shrink(x)) for x in (z, noise))
        phase = self._tracker(z) if self._tracker else None
        z = z if phase is None else phase.removed(z)
        floor = noise_floor(noise, xp.ones_like(scale.power))
        disturbance, ceiling = self.quiet.disturbance(z, floor)

        white = layout.to_learn_from(disturbance.whitening() @ z * gain**-0.5)
        average = self._averaging.from_priors(white)
        # Whitening hides any channel that comes from where the disturbance does. But whatever power
        # exceeds the disturbance's ceiling must be channel.
        least_power = xp.mean(abs2(z), axis=[1, 2]) - gain * ceiling * xp.mean(floor, axis=1)
        alpha = xp.maximum(average.snr * gain * disturbance.noise_variance, least_power)

        data = layout.to_learn_from(average.shifts.removed(z, layout))
        worth_refining = (average.dof > _FEW_DOF) | (average.snr > _MODERATE_SNR) | (z.shape[1] > 2)
        # An interferer is worth further steps too.
        worth_refining = worth_refining | (xp.max(disturbance.excess, axis=1) > 2)
        start = _State(
            active=xp.ones_like(worth_refining),
            step=0,
            powers=[average.powers[name] for name in names],
            alpha=alpha,
            disturbance=disturbance,
        )
        (end,) = xp.loop(
            lambda state: xp.any(state.active),
            lambda state: (self._step(state, data, ceiling, worth_refining),),
            (start,),
            self._most_steps,
        )
        found = end.powers, end.alpha, end.disturbance, average.shifts
        powers, alpha, disturbance, shifts = xp.map_nest(xp.stop_gradient, found)
        return SlotFit(
            powers=dict(zip(names, powers, strict=True)),
            alpha=alpha,
            disturbance=disturbance,
            shifts=shifts,
            scale=scale,
            phase=phase,
        )

    def _step(self, old: _State, data: Tensor, ceiling: Tensor, worth_refining: Tensor) -> _State:
        """Estimate the disturbance given the kernel, then refine the kernel given that."""
        kernel, gain, antennas = self._kernel, self._layout.noise_gain, data.shape[1]
        powers = dict(zip(kernel.spectra, old.powers, strict=True))
        systems = {x: kernel.eigensystem(x, powers) for x in kernel.factors if x != "rx"}
        x = _rotated_but_for_antennas(data, systems)
        samples, snr = self._by_doppler_mode(x, systems, old, antennas)
        disturbance = outside_kernel(samples, snr, last=old.disturbance, ceiling=ceiling)

        # The antennas' eigenbasis whitens that disturbance, so the solver's noise is 1.
        rx = kernel.factors["rx"].whitened(disturbance.whitening() * gain**-0.5)
        systems = {"rx": rx.eigensystem(powers["rx"])} | systems
        x = xp.reshape(x, [-1, math.prod(data.shape[2:]), antennas])
        x = xp.matmul(systems["rx"].basis, x, adjoint_a=True, transpose_b=True)
        solver = KroneckerSolver([*systems.values()], old.alpha, xp.ones_like(old.alpha))
        new = refined(kernel, solver, rotated=xp.reshape(x, [-1, *data.shape[1:]]), old=powers)
        if "doppler" in powers:
            new.powers["doppler"] = xp.cond(
                old.step == _DOPPLER_STEP,
                lambda: self._averaging.doppler(data, systems, old.alpha, powers),
                lambda: powers["doppler"],
            )
        rising = (new.rise > _SETTLED * new.dof + 1) | (old.step < self._least_steps)
        return _State(
            active=old.active & worth_refining & rising,
            step=old.step + 1,
            powers=[xp.where(old.active, new.powers[name], powers[name]) for name in powers],
            alpha=xp.where(old.active, old.alpha * new.gain, old.alpha),
            disturbance=xp.map_nest(
                lambda x, y: xp.where_batch(old.active, x, y), disturbance, old.disturbance
            ),
        )

    def _by_doppler_mode(
        self, x: Tensor, systems: dict[str, Eigensystem], state: _State, antennas: int
    ) -> tuple[Tensor, Tensor]:
        """The rotated data `x` and the SNR of each coordinate, as `outside_kernel` takes them."""
        gain, modes = self._layout.noise_gain, len(self._layout.times)
        snr = state.alpha / (gain * state.disturbance.noise_variance)
        snr = KroneckerSolver([*systems.values()], snr, xp.ones_like(snr)).signal
        shape = [-1, modes, math.prod(x.shape[1:-1]) // modes]
        samples = xp.reshape(x * gain**-0.5, [*shape, x.shape[-1] // antennas, antennas])
        return samples, xp.reshape(snr, shape)


def _rotated_but_for_antennas(data: Tensor, systems: dict[str, Eigensystem]) -> Tensor:
    """Take `data` to the eigenbases of all other factors: ``[batch, ..., windows * antennas]``."""
    _, antennas, *inner, windows = data.shape
    x = xp.permute_dims(data, [0, *range(2, data.ndim), 1])
    x = xp.reshape(x, [-1, *inner, windows * antennas])
    return mode_products([system.basis for system in systems.values()], x, adjoint=True)
