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
from ....gp.presence import presence
from ....gp.solvers.factor import Eigensystem
from ....gp.solvers.kronecker import KroneckerSolver, mode_products
from ....numerics import Scale, Tensor, abs2, chosen, held_fixed, iterate, rearrange, scaled, xp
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
# 1. On the random links, a fifth of it overfits, and three times it stops too soon.
_SETTLED = 0.05
# Sharper delays and directions reveal slower motion, so Doppler is averaged again in this step,
# counted from 0. Doing so in several steps lets it drift.
_DOPPLER_STEP = 2
# The channel's power is at most this many times what was received, as it is in a fade of 6 dB.
# Without a limit, a kernel that fits badly is inflated until its weakest coordinates fit.
_MOST_POWER = 4.0
_SPIKE = 4.0  # times the noise; the spikes that noise alone shows by chance are smaller


class SlotFit(NamedTuple):
    """A kernel and a disturbance, for observations at unit power."""

    powers: Powers
    alpha: Tensor  # [batch], the channel's power
    presence: Tensor  # [batch], the probability that there is a channel at all
    disturbance: Disturbance  # of a resource element
    shifts: CyclicShifts
    scale: Scale  # which brings the observations to unit power
    phase: CommonPhase | None  # None without tracking pilots

    def noise_covariance(self) -> Tensor:
        """The disturbance's covariance, at the scale of the received signal."""
        return scaled(self.disturbance.covariance(), self.scale.power[:, None, None])


class _State(NamedTuple):
    active: Tensor  # [batch], whether it takes another step
    powers: Powers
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
        # The first step, counted from 0, after which a slot that is worth refining may stop.
        self._first_stop = num_iterations if layout.has_silent_antennas else _DOPPLER_STEP

    def fit(self, z: Tensor, noise: Tensor) -> SlotFit:
        """Fit ``z [batch, num_rx_ant, n]``, given the floor ``noise [batch, num_rx_ant]``."""
        layout, gain = self._layout, self._layout.noise_gain
        scale = Scale.of(z, noise * gain)
        z, noise = (xp.stop_gradient(scale.shrink(x)) for x in (z, noise))
        phase = self._tracker(z) if self._tracker else None
        z = z if phase is None else phase.removed(z)
        floor = noise_floor(noise, xp.ones_like(scale.power) / gain)
        disturbance, ceiling = self.quiet.disturbance(z, floor)

        white = layout.to_learn_from(disturbance.whitening() @ z * gain**-0.5)
        average = self._averaging.from_priors(white)
        # Whitening hides any channel that comes from where the disturbance does. But whatever power
        # exceeds the disturbance's ceiling must be channel.
        least_power = xp.mean(abs2(z), axis=[1, 2]) - gain * ceiling * xp.mean(disturbance.floor, 1)
        alpha = xp.maximum(average.snr * gain * disturbance.noise_variance, least_power)

        data = layout.to_learn_from(average.shifts.removed(z, layout))
        worth_refining = (average.dof > _FEW_DOF) | (average.snr > _MODERATE_SNR) | (z.shape[1] > 2)
        # So is an interferer, and a comb that moves, on which delay and Doppler are entangled.
        moves = layout.folded and not self._tracker
        worth_refining = worth_refining | (xp.max(disturbance.excess, axis=1) > 2) | moves

        def next_step(old: _State, step: Tensor) -> _State:
            new = self._step(old, step, data, ceiling)
            return new._replace(active=new.active & worth_refining)

        start = _State(xp.ones_like(worth_refining), average.powers, alpha, disturbance)
        end = iterate(next_step, start, range(self._most_steps), lambda x, _: xp.any(x.active))
        end, shifts = held_fixed((end, average.shifts))
        # The evidence is that of whitened data, so it misses a channel that was taken for a spike.
        hidden = xp.max(disturbance.excess, axis=1) > _SPIKE * xp.min(disturbance.excess, axis=1)
        present = presence(average.evidence, math.prod(data.shape[1:]))
        present = xp.where(hidden | (least_power > 0), 1, present)
        return SlotFit(end.powers, end.alpha, present, end.disturbance, shifts, scale, phase)

    def _step(self, old: _State, step: Tensor, data: Tensor, ceiling: Tensor) -> _State:
        """Estimate the disturbance given the kernel, then refine the kernel given that."""
        kernel, gain, powers = self._kernel, self._layout.noise_gain, old.powers
        systems = {x: kernel.eigensystem(x, powers) for x in kernel.factors if x != "rx"}
        by_antenna = _rotated_but_for_antennas(data, systems)
        samples, snr = self._by_doppler_mode(by_antenna, systems, old)
        disturbance = outside_kernel(samples, snr, last=old.disturbance, ceiling=ceiling)

        # The antennas' eigenbasis whitens that disturbance, so the solver's noise is 1.
        rx = kernel.factors["rx"].whitened(disturbance.whitening() * gain**-0.5)
        systems = {"rx": rx.eigensystem(powers["rx"])} | systems
        rows = rearrange(by_antenna, "batch ... rx -> batch (...) rx")
        by_rx = xp.matmul(systems["rx"].basis, rows, adjoint_a=True, transpose_b=True)
        solver = KroneckerSolver([*systems.values()], old.alpha, xp.ones_like(old.alpha))
        rotated = xp.reshape(by_rx, [-1, *data.shape[1:]])  # with the axes of `data` apart again
        new = refined(kernel, solver, rotated, powers)
        if "doppler" in powers:
            new.powers["doppler"] = xp.cond(
                xp.equal(step, _DOPPLER_STEP),
                lambda: self._averaging.doppler(data, systems, old.alpha, powers),
                lambda: powers["doppler"],
            )
        rising = (new.rise > _SETTLED * new.dof + 1) | (step < self._first_stop)
        kept = {name: xp.where(old.active, new.powers[name], powers[name]) for name in powers}
        alpha = xp.where(old.active, xp.minimum(old.alpha * new.gain, _MOST_POWER), old.alpha)
        disturbance = chosen(old.active, disturbance, old.disturbance)
        return _State(old.active & rising, kept, alpha, disturbance)

    def _by_doppler_mode(
        self, x: Tensor, systems: dict[str, Eigensystem], state: _State
    ) -> tuple[Tensor, Tensor]:
        """The rotated data `x` and the SNR of each coordinate, as `outside_kernel` takes them."""
        gain, modes = self._layout.noise_gain, len(self._layout.times)
        snr = state.alpha / (gain * state.disturbance.noise_variance)
        snr = KroneckerSolver([*systems.values()], snr, xp.ones_like(snr)).signal
        points = rearrange(x * gain**-0.5, "batch ... window rx -> batch (...) window rx")
        by_mode = "batch (mode n) ... -> batch mode n ..."
        snr = rearrange(snr, "batch ... -> batch (...)")
        return rearrange(points, by_mode, mode=modes), rearrange(snr, by_mode, mode=modes)


def _rotated_but_for_antennas(data: Tensor, systems: dict[str, Eigensystem]) -> Tensor:
    """Take `data` to the eigenbases of all other factors: ``[batch, ..., windows, num_rx_ant]``."""
    replicas = rearrange(data, "batch rx ... window -> batch ... (window rx)")
    rotated = mode_products([system.basis for system in systems.values()], replicas, adjoint=True)
    return rearrange(rotated, "batch ... (window rx) -> batch ... window rx", rx=data.shape[1])
