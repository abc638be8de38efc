"""The posterior of a slot's learned kernel, as a linear map of the observations.

The factors of the antennas, and of symbols and streams with a separate axis, are *outer*: they are
the same all over the band. Only the *band* factor differs between kinds of window.

In the factors' eigenbases, a coordinate has the variance ``s v + noise``. Here ``v`` is the
kernel's eigenvalue, and ``s`` the factor on it from `heavy_tails.py`. The posterior mean is
``K_* diag(s / (s v + noise)) z``. A batch element is one transmitter in one slot.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ....gp.banks.spectra import Powers
from ....gp.kernels.points import Pairs
from ....gp.solvers.factor import Factor
from ....gp.solvers.kronecker import KroneckerSolver, along
from ....numerics import Tensor, xp
from ....numerics.linalg import abs2, in_precision, scaled
from ..kernel.slot_kernel import SlotKernel
from ..learning.learner import SlotFit
from ..reading.layout import Layout
from .heavy_tails import rescaled


class BandSystem(NamedTuple):
    """The band factor, diagonalised."""

    values: Tensor  # [batch, kinds, n]
    basis: Tensor  # [batch, kinds, n, n]
    projection: Tensor  # [batch, kinds, targets, n], the targets' covariance with the basis
    prior: Tensor  # [batch, targets], their prior variance


class BandFactor:
    """The band's kernel on all kinds of predicting window, which lie on a batch axis."""

    def __init__(self, whole: SlotKernel, layout: Layout) -> None:
        self._kernel = kernel = whole.kernels["band"]
        self.outer = {name: x for name, x in whole.factors.items() if name != "band"}
        kinds, self._num_members = layout.predicting, len(layout.shifts)
        # Most kinds differ only in their targets, and share an eigendecomposition.
        keys = [kind.observed_key() for kind in kinds]
        first, self._source = np.unique([*map(keys.index, keys)], return_inverse=True)
        distinct = [kinds[k].observed for k in first]
        # A symmetry speeds the eigendecomposition up, but only if all kinds have the same one.
        mirrors: list[Any] = [points.mirror() if kernel.stationary else None for points in distinct]
        self._factor = Factor(
            kernel,
            Pairs.among([(points, points) for points in distinct]),
            Pairs.among(
                [(w.targets[t], w.observed) for t in range(self._num_members) for w in kinds]
            ),
            kinds[0].targets[0],
            mirrors[0] if all(np.array_equal(x, mirrors[0]) for x in mirrors) else None,
        ).with_noise(np.array([kinds[k].noise_gain for k in first]))

    def system(self, powers: Powers) -> BandSystem:
        factor, theta = self._factor, self._kernel.theta(powers)
        system = factor.eigensystem(theta)
        values, basis = (xp.take(x, self._source, axis=1) for x in (system.values, system.basis))
        cross = factor.cross.expand_by_member(
            factor.kernel(theta, factor.cross)[0], self._num_members
        )
        return BandSystem(
            values=values,
            basis=basis,
            projection=cross @ basis,
            prior=factor.target_variance(theta),
        )


class Smoother:
    """The posterior given a `fit`. The observations `z` serve only to fit the heavy tails.

    Channels are ``[batch, num_rx_ant, symbols, streams, subcarriers]``. *Modes* are a channel with
    the Doppler factor's eigenvectors in place of the symbols. Two pilot symbols in 14 make them a
    seventh of the size, so as much work as possible is done on them.
    """

    def __init__(
        self, band: BandFactor, layout: Layout, *, fit: SlotFit, z: Tensor, noise: Tensor
    ) -> None:
        self._layout, self._fit, powers = layout, fit, fit.powers
        self._band = band.system(powers)
        outer = band.outer | {
            "rx": band.outer["rx"].whitened(fit.disturbance.whitening_to_noise_variance())
        }
        # Gradients reach the stated noise; the learned excess over it is held fixed.
        stated = xp.mean(fit.scale.shrink(noise), axis=1)
        excess = xp.stop_gradient(fit.disturbance.noise_variance - stated)
        noise_variance = layout.noise_gain * (stated + excess)
        systems = [x.eigensystem(powers[name]) for name, x in outer.items()]
        self._solver = solver = KroneckerSolver(systems, fit.alpha, noise_variance)
        crosses = [x.cross_gram(powers[name]) for name, x in outer.items()]
        projections = dict(zip(outer, solver.projections(crosses), strict=True))
        self._doppler = projections.get("doppler")
        # The arrays' outer factors, and the axis of each in a channel without its batch.
        self._in_space = {x: axis for x, axis in (("rx", 0), ("tx", 2)) if x in outer}
        self._projections = projections
        self._priors = {x: outer[x].target_variance(powers[x]) for x in self._in_space}
        self._response, self._alias_variance = fit.shifts.response(layout)
        streams = len(layout.stacked) if "tx" in outer else len(layout.streams)
        self._shape = [-1, z.shape[1], self.shape[1], streams, self.shape[3]]

        # From here on, tensors are [batch, kinds of window, outer coordinates, n].
        self._alpha, self._noise = (x[:, None, None, None] for x in (fit.alpha, noise_variance))
        signal = xp.reshape(solver.signal, [-1, 1, math.prod(solver.signal.shape[1:]), 1])
        self._signal = signal * self._band.values[:, :, None]
        draws = np.array([len(windows.indices) for windows in layout.predicting])
        snr, energy = (xp.stop_gradient(x / self._noise) for x in (self._signal, self._energy(z)))
        self._tail_factor, self._tail_variance = rescaled(snr, energy, draws, z.shape[1])
        self._precision = 1 / (self._tail_factor * self._signal + self._noise)
        # If what the pilots see is stronger than the kernel says, so is what they cannot see. Half
        # of that excess counts, in dB: aliases need all of it, and a fitted Doppler spread none.
        fitted = energy * xp.square(1 - 1 / (1 + self._tail_factor * snr))
        fitted, expected = (xp.sum(x, axis=[1, 2, 3], keepdims=True) for x in (fitted, snr))
        self._prior_inflation = xp.sqrt(xp.maximum(xp.divide_no_nan(fitted, expected), 1))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one batch element's modes."""
        layout, antennas = self._layout, self._priors["rx"].shape[1]
        times = len(layout.symbols if layout.folded else layout.times)
        return antennas, times, len(layout.streams), len(layout.subcarriers)

    def _coordinates(self, z: Tensor) -> list[Tensor]:
        """`z` in the eigenbasis, ``[batch, outer coordinates, windows, n]`` for each kind."""
        z = z if self._fit.phase is None else self._fit.phase.removed(z)
        rotated = self._solver.rotate(self._layout.whole(self._fit.shifts.removed(z, self._layout)))
        rows = math.prod(rotated.shape[1:-1])
        rotated, kinds = xp.reshape(rotated, [-1, rows, rotated.shape[-1]]), []
        for k, windows in enumerate(self._layout.predicting):
            count, n = (indices := np.array(windows.indices)).shape
            x = xp.reshape(xp.take(rotated, indices, axis=2), [-1, rows * count, n])
            kinds.append(xp.reshape(x @ xp.conj(self._band.basis[:, k]), [-1, rows, count, n]))
        return kinds

    def _energy(self, z: Tensor) -> Tensor:
        """The energy of `z` in each coordinate, at unit power, as a mean over alike windows."""
        kinds = self._coordinates(self._fit.scale.shrink(z))
        return xp.stack([xp.mean(abs2(x), axis=2) for x in kinds], axis=1)

    def _over_band(self, x: Tensor) -> Tensor:
        return self._layout.total(xp.unstack(xp.sum(x, axis=[2, 3]), axis=1))

    def dof(self) -> Tensor:
        """The effective degrees of freedom ``tr(K C^-1)``, ``[batch]``."""
        return self._over_band(1 - self._noise * self._precision)

    def squared_mahalanobis(self, z: Tensor) -> Tensor:
        """``z^H C^-1 z``, where C is the covariance of the observations."""
        return self._over_band(self._energy(z) / (self._signal + self._noise))

    def modes(self, z: Tensor) -> Tensor:
        """The posterior mean as modes, from ``z [batch, num_rx_ant, n]``."""
        gain, pieces = self._alpha * self._tail_factor * self._precision, []
        for k, x in enumerate(self._coordinates(z)):
            _, rows, count, n = x.shape
            x = xp.reshape(scaled(x, gain[:, k, :, None]), [-1, rows * count, n])
            x = xp.matmul(x, self._band.projection[:, k], transpose_b=True)
            pieces.append(xp.reshape(x, [-1, rows, count, x.shape[-1]]))
        modes = xp.reshape(self._layout.assemble(pieces), self._shape)
        for name, axis in self._in_space.items():
            modes = along(self._projections[name], modes, axis)
        return modes * self._response if len(self._layout.streams) > 1 else modes

    def channel(self, modes: Tensor, symbols: np.ndarray) -> Tensor:
        """The channel on some of the layout's `symbols`, as precise as `modes`."""
        if self._doppler is None:
            h = xp.take(modes, symbols, axis=2)
            return h if self._fit.phase is None else self._fit.phase.restored(h, symbols)
        doppler = xp.take(self._doppler, symbols, axis=1)
        return along(in_precision(doppler, xp.real_dtype(modes.dtype)), modes, 1)

    def variance(self, h: Tensor) -> Tensor:
        """The error variance of the whole channel `h`: the kernel's part, and the phase's."""
        variance = xp.astype(self._kernel_variance(), xp.real_dtype(h.dtype))
        phase = self._fit.phase
        if phase is None:
            return variance
        of_phase = xp.astype(phase.variance, variance.dtype)[:, None, :, None, None]
        return variance + of_phase * xp.stop_gradient(abs2(h))

    def _kernel_variance(self) -> Tensor:
        """The prior variance, less what each coordinate explains of it."""
        layout, band = self._layout, self._band
        alpha = self._alpha * self._fit.scale.power[:, None, None, None]
        # The posterior variance of each coordinate, over the kernel's variance there.
        remaining = self._tail_factor * self._noise * self._precision + self._tail_variance
        reduction = self._prior_inflation - remaining
        weights = alpha * self._alpha * reduction / (self._signal + 1e-9 * self._noise)
        pieces = xp.matmul(weights, abs2(band.projection), transpose_b=True)[:, :, :, None]
        explained = xp.reshape(layout.assemble(xp.unstack(pieces, axis=1)), self._shape)
        for name, axis in self._in_space.items():
            explained = along(abs2(self._projections[name]), explained, axis)
        explained = explained * (1 - self._alias_variance)
        if self._doppler is not None:
            explained = along(abs2(self._doppler), explained, 1)
        # Only antennas and streams differ in their prior variance.
        width, count = len(layout.predicting[0].subcarriers[0]), len(layout.streams)
        streams = self._priors.get("tx", band.prior[:, : count * width : width])
        prior = (
            alpha
            * self._prior_inflation
            * self._priors["rx"][:, :, None, None]
            * streams[:, None, None]
        )
        return xp.relu(prior[..., None] - explained)
