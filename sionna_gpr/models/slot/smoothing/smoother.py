"""The posterior of a slot's learned kernel, as a linear map of the observations.

In the kernel's eigenbasis, a coordinate ``x`` has the variance ``s v + noise``. Here ``v`` is the
kernel's eigenvalue, and ``s`` the factor on it from `heavy_tails.py`. So

    mean = K_* diag(s / (s v + noise)) x
    variance = |K_*|^2 remaining / v + excess between_pilots + between_symbols

The first term is the error in what the pilots see. There, ``remaining`` is a coordinate's posterior
variance over ``v``: ``s noise / (s v + noise)``, plus what the doubt about ``s`` adds. The other
two terms are the prior variance that no pilot sees:

    between_pilots = seen_in_time prior - |K_*|^2 / v     along subcarriers and streams
    between_symbols = (1 - seen_in_time) prior

What lies between the pilots are aliases of what they see. So if that is stronger than the kernel
says, by the factor ``excess``, so are they. The code gathers the terms with ``|K_*|^2`` in one.

A batch element is one transmitter in one slot.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....gp.solvers.kronecker import along
from ....numerics import Tensor, abs2, in_precision, scaled, xp
from .eigenbasis import Eigenbasis
from .heavy_tails import Tails, averaged_tails

_FAINT = 1e-9  # an SNR far below any that counts, which keeps ``v`` from zero where it divides


def smoother(basis: Eigenbasis, z: Tensor, no: Tensor) -> Smoother:
    """The posterior in `basis`. ``z [batch, num_rx_ant, n]`` serves only to fit the heavy tails."""
    fit, layout = basis.fit, basis.layout
    # Gradients reach the stated ``no [batch, num_rx_ant]``; what is learned beyond it is fixed.
    stated = xp.mean(fit.scale.shrink(no), axis=1)
    learned = xp.stop_gradient(fit.disturbance.noise_variance - stated)
    noise = layout.noise_gain * (stated + learned)[:, None, None, None]
    signal = basis.variances()
    snr, energy = (xp.stop_gradient(x / noise) for x in (signal, basis.energy(z)))
    draws = np.array([len(kind.indices) for kind in layout.predicting])
    tails = averaged_tails(snr, energy, draws, antennas=z.shape[1])
    precision = 1 / (tails.factor * signal + noise)
    fitted = energy * xp.square(1 - 1 / (1 + tails.factor * snr))
    fitted, expected = (xp.sum(x, axis=[1, 2, 3], keepdims=True) for x in (fitted, snr))
    excess = xp.maximum(xp.divide_no_nan(fitted, expected), 1)
    if layout.has_silent_antennas:  # then most of what no pilot sees is no alias
        excess = xp.ones_like(excess)
    return Smoother(basis, signal, noise, tails, precision, excess, *fit.shifts.response(layout))


@dataclass(frozen=True, eq=False)
class Smoother:
    """The terms of those equations, each ``[batch, kinds of window, outer, n]`` or less."""

    basis: Eigenbasis
    signal: Tensor  # v
    noise: Tensor
    tails: Tails  # s
    precision: Tensor  # 1 / (s v + noise)
    excess: Tensor
    shift: Tensor  # with `shift_variance`, from `CyclicShifts.response`
    shift_variance: Tensor

    def modes(self, z: Tensor) -> Tensor:
        """The posterior mean as modes, from ``z [batch, num_rx_ant, n]``."""
        basis = self.basis
        gain = (basis.fit.presence * basis.fit.alpha)[:, None, None, None]
        gain = gain * self.tails.factor * self.precision
        kinds = [scaled(x, gain[:, k, :, None]) for k, x in enumerate(basis.coordinates(z))]
        modes = basis.to_modes(kinds)
        return modes * self.shift if len(basis.layout.streams) > 1 else modes

    def channel(self, modes: Tensor, symbols: np.ndarray) -> Tensor:
        """The channel on some of the layout's `symbols`, as precise as `modes`."""
        phase, doppler = self.basis.fit.phase, self.basis.projections.get("doppler")
        if doppler is None:
            h = xp.take(modes, symbols, axis=2)
            return h if phase is None else phase.restored(h, symbols)
        doppler = xp.take(doppler, symbols, axis=1)
        return along(in_precision(doppler, xp.real_dtype(modes.dtype)), modes, 1)

    def variance(self, h: Tensor) -> Tensor:
        """The error variance of the whole channel `h`: the kernel's part, and the phase's."""
        variance = xp.astype(self._kernel_variance(), xp.real_dtype(h.dtype))
        phase = self.basis.fit.phase
        if phase is None:
            return variance
        of_phase = xp.astype(phase.variance, variance.dtype)[:, None, :, None, None]
        return variance + of_phase * xp.stop_gradient(abs2(h))

    def _kernel_variance(self) -> Tensor:
        basis, fit = self.basis, self.basis.fit
        alpha = fit.alpha[:, None, None, None]
        power = alpha * fit.scale.power[:, None, None, None]
        remaining = self.tails.factor * self.noise * self.precision + self.tails.variance
        weights = power * alpha * (self.excess - remaining) / (self.signal + _FAINT * self.noise)
        # All windows of a kind have the same variance, so one stands for them.
        seen = basis.to_modes(xp.unstack(weights[:, :, :, None], axis=1), of=abs2)
        seen, excess = seen * (1 - self.shift_variance), self.excess[..., None]
        if "doppler" in basis.projections:
            seen = along(abs2(basis.projections["doppler"]), seen, 1)
            excess = 1 + (excess - 1) * basis.seen_in_time()[:, None, :, None, None]
        return xp.relu(power[..., None] * excess * basis.prior_variance() - seen)

    def dof(self) -> Tensor:
        """The effective degrees of freedom ``tr(K C^-1)``, ``[batch]``."""
        return self.basis.layout.total(1 - self.noise * self.precision)

    def squared_mahalanobis(self, z: Tensor) -> Tensor:
        """``z^H C^-1 z``, where ``C`` is the covariance of the observations."""
        return self.basis.layout.total(self.basis.energy(z) / (self.signal + self.noise))
