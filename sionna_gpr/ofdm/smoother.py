"""The exact posterior of a slot's kernel, as a linear map of the observations.

The factors of the antennas, and of symbols and streams with an axis of their own, are *outer*:
they are the same all over the band. Only the *band* factor differs between kinds of window.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..gp.kernels import Kernel
from ..gp.kernels.points import Pairs
from ..gp.processes.separable import Conditioned
from ..gp.solvers.factor import Factor
from ..gp.solvers.kronecker import along
from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, in_precision, scaled
from ..numerics.scaling import Scale
from .layout import Layout

# The posterior takes its kernel as known, but learning it fits about this many more degrees of
# freedom to the noise. Chosen for an error ratio near 1 on links with 1 to 4 antennas at -10 dB.
_LEARNED_FREEDOM = 3.0


class BandSystem(NamedTuple):
    """The band factor, diagonalised."""

    values: Tensor  # [lanes, kinds, n]
    basis: Tensor  # [lanes, kinds, n, n]
    projection: Tensor  # [lanes, kinds, targets, n]
    prior: Tensor  # [lanes, targets]


class BandFactor:
    """A kernel on all kinds of predicting window, which lie on a batch axis."""

    def __init__(self, kernel: Kernel, layout: Layout) -> None:
        kinds, self._members = layout.predicting, len(layout.shifts)
        # Most kinds differ only in their targets, and share an eigendecomposition.
        shapes = [kind.observed_shape() for kind in kinds]
        first, self._source = np.unique([*map(shapes.index, shapes)], return_inverse=True)
        distinct = [kinds[k].observed for k in first]
        mirrors: list[Any] = [points.mirror() if kernel.stationary else None for points in distinct]
        self._factor = Factor(
            kernel,
            Pairs.among([(points, points) for points in distinct]),
            Pairs.among([(w.targets[t], w.observed) for t in range(self._members) for w in kinds]),
            kinds[0].targets[0],
            mirrors[0] if all(np.array_equal(x, mirrors[0]) for x in mirrors) else None,
        ).with_noise(np.array([kinds[k].noise_gain for k in first]))

    def system(self, theta: Tensor) -> BandSystem:
        factor = self._factor
        system = factor.eigensystem(theta)
        values, basis = (xp.take(x, self._source, axis=1) for x in (system.values, system.basis))
        cross = factor.cross.expand_in_turn(factor.kernel(theta, factor.cross)[0], self._members)
        return BandSystem(values, basis, cross @ basis, factor.target_variance(theta))


class Smoother:
    """Channels are ``[lanes, num_rx_ant, symbols, streams, subcarriers]``.

    *Modes* are a channel whose second axis is still that of the Doppler factor's eigenvectors.
    They are a seventh of the size, so all that can be is done to them.
    """

    def __init__(self, layout: Layout, scale: Scale, outer: Conditioned, band: BandSystem) -> None:
        self._layout, self._scale, self._outer, self._band = layout, scale, outer, band
        solver, count = outer.solver, math.prod(outer.solver.signal.shape[1:])
        self._alpha, noise = (xp.reshape(x, [-1, 1, 1, 1]) for x in (solver.alpha, solver.noise))
        self._signal = xp.reshape(solver.signal, [-1, 1, count, 1]) * band.values[:, :, None]
        self._precision = 1 / (self._signal + noise)  # [lanes, kinds, outer coordinates, n]
        rx, *others = outer.projections
        self._doppler = others.pop(0) if len(layout.times) > 1 else None
        self._in_space = list(zip((0, 2), (rx, *others), strict=False))  # by axis of a channel
        streams = len(layout.stacked) if others else len(layout.streams)
        self._shape = [-1, rx.shape[1], self.shape[1], streams, self.shape[3]]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one lane's modes."""
        layout, antennas = self._layout, self._outer.priors[0].shape[1]
        times = len(layout.symbols if layout.folded else layout.times)
        return antennas, times, len(layout.streams), len(layout.subcarriers)

    def modes(self, z: Tensor) -> Tensor:
        """The posterior mean, from ``z [lanes, num_rx_ant, n]``."""
        layout, band, rows = self._layout, self._band, self._precision.shape[2]
        rotated = self._outer.solver.rotate(layout.whole(z))
        rotated, pieces = xp.reshape(rotated, [-1, rows, rotated.shape[-1]]), []
        gain = self._alpha * self._precision
        for k, windows in enumerate(layout.predicting):
            count, n = (members := np.array(windows.members)).shape
            x = xp.reshape(xp.take(rotated, members, axis=2), [-1, rows * count, n])
            x = xp.reshape(x @ xp.conj(band.basis[:, k]), [-1, rows, count, n])
            x = xp.reshape(scaled(x, gain[:, k, :, None]), [-1, rows * count, n])
            x = xp.matmul(x, band.projection[:, k], transpose_b=True)
            pieces.append(xp.reshape(x, [-1, rows, count, x.shape[-1]]))
        modes = xp.reshape(layout.assemble(pieces), self._shape)
        for axis, projection in self._in_space:
            modes = along(projection, modes, axis)
        return modes

    def channel(self, modes: Tensor, symbols: np.ndarray) -> Tensor:
        """The channel on some of the layout's `symbols`, as precise as `modes`."""
        if self._doppler is None:
            return xp.take(modes, symbols, axis=2)
        doppler = xp.take(self._doppler, symbols, axis=1)
        return along(in_precision(doppler, xp.real_dtype(modes.dtype)), modes, 1)

    def variance(self, wanted: Tensor) -> Tensor:
        """In the lanes where it is `wanted`, and zero in the others."""
        layout, band, priors = self._layout, self._band, self._outer.priors
        freedom = xp.sum(self._signal * self._precision, axis=[2, 3])
        freedom = xp.stop_gradient(layout.total(xp.unstack(freedom, axis=1)))
        power = self._scale.power * (1 + _LEARNED_FREEDOM / (freedom + _LEARNED_FREEDOM))
        alpha = self._alpha * xp.where_lanes(wanted, power, 0.0)[:, None, None, None]

        weights = alpha * self._alpha * self._precision
        pieces = xp.matmul(weights, abs2(band.projection), transpose_b=True)[:, :, :, None]
        explained = xp.reshape(layout.assemble(xp.unstack(pieces, axis=1)), self._shape)
        for axis, projection in self._in_space:
            explained = along(abs2(projection), explained, axis)
        if self._doppler is not None:
            explained = along(abs2(self._doppler), explained, 1)
        # Only antennas and streams differ in their prior variance.
        width, count = len(layout.predicting[0].subcarriers[0]), len(layout.streams)
        streams = priors[-1] if len(layout.stacked) > 1 else band.prior[:, : count * width : width]
        prior = alpha * priors[0][:, :, None, None] * streams[:, None, None]
        return xp.relu(prior[..., None] - explained)
