"""Newtonized orthogonal matching pursuit, after Mamandipoor, Ramasamy and Madhow (2016)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import gamma

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike
from ..gp.beams import times
from ..gp.kernels.rays import Aperture
from ..gp.processes.paths import PathProcess, Paths, superpose
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import abs2, as_complex, congruence, psd_inverse, scaled
from .sparse import FewTermEstimator

# Levenberg and Marquardt's damping, as a share of the curvature. The usual values.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 10.0
_LONGEST_STEP = 0.5  # in resolutions; nominal
ATOMS = 5  # of a path: its wave, and the derivatives by its four coordinates
_RIDGE = 1e-5  # of an atom's energy; it covers single-precision rounding
_NOISE_FLOOR = 1e-7  # of the signal's power; a weaker residual is rounding error


class _Fit(NamedTuple):
    """The best gains for some directions, and the slope and curvature of the cost there."""

    mu: Tensor  # [B, K, 4]
    channel: Tensor  # [B, num_rx_ant, num_tx_ant]
    residual: Tensor  # of the pilots
    cost: Tensor  # [B]
    descent: Tensor  # [B, 4 K, 1]
    curvature: Tensor  # [B, 4 K, 4 K]


@phy.saved
class NOMPEstimator(FewTermEstimator):
    """Off-grid paths, found one by one and refined together. It chooses their number itself.

    A new path is the residual's peak on a grid of arrivals and departures, with `oversampling`
    points a beamwidth. All directions then take `num_iterations` damped Gauss-Newton steps
    together. It stops at `max_paths`, or when noise alone would give such a peak in
    `false_alarm_rate` of all blocks. A path has its own gain for each pair of polarisations.
    """

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        active: Any,
        *,
        max_paths: int = 16,
        false_alarm_rate: float = 0.01,
        oversampling: int = 4,
        num_iterations: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        settings: dict[str, Any] = {
            "max_paths": whole_number("max_paths", max_paths, 1, 64),
            "false_alarm_rate": positive_number("false_alarm_rate", false_alarm_rate, below=1),
            "oversampling": whole_number("oversampling", oversampling, 1, 8),
            "num_iterations": whole_number("num_iterations", num_iterations),
        }
        self._remember(**settings)
        rx, tx = self._rx.assumed.points("rx"), self._tx.assumed.points("tx")
        sides = Aperture.of(rx, "rx"), Aperture.of(tx, "tx")
        self._process, self._steps = PathProcess(*sides), settings["num_iterations"]
        # Grids begin at broadside, which settles ties between aliases.
        grids = (side.period(settings["oversampling"]) for side in sides)
        self._grids = tuple(x[np.argsort(np.hypot(*x.T), kind="stable")] for x in grids)
        rx_use, tx_use = (np.sum(np.abs(x) ** 2, axis=0) for x in self._measurement())
        self._sizes = (self._process.rx_mask @ rx_use) * (self._process.tx_mask @ tx_use)
        self._num_candidates = len(self._sizes) * len(self._grids[0]) * len(self._grids[1])

        spreads = np.concatenate(
            [
                np.sqrt(np.cov(side.positions.T, aweights=use, bias=True).diagonal())
                for side, use in zip(sides, (rx_use, tx_use), strict=True)
            ]
        )
        groups, spreads = int(np.count_nonzero(self._sizes)), spreads[spreads > 1e-6]
        self._freedom = groups + len(spreads) / 2  # of a path, in complex numbers
        most = max(int(math.prod(self._axes.values()) / self._freedom), 1)
        self._max_paths = min(settings["max_paths"], most)
        self._threshold = detection_threshold(spreads, groups, settings["false_alarm_rate"])

    def _recover(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        no = no + _NOISE_FLOOR
        fixed_z, fixed_no = xp.stop_gradient(z), xp.stop_gradient(no)

        def add_path(k: Tensor, going: Tensor, mu: Tensor, live: Tensor, residual: Tensor) -> tuple:
            peak, energy = self._strongest(residual)
            going = going & (energy > self._threshold * fixed_no)
            place = going[:, None] & xp.equal(xp.arange(self._max_paths), k)
            mu, live = xp.where(place[..., None], peak[:, None], mu), live | place
            fit = self._refined(mu, live, fixed_z, fixed_no)
            return k + 1, going, xp.where_lanes(going, fit.mu, mu), live, fit.residual

        going = xp.ones_like(no, xp.boolean)
        mu = xp.zeros([xp.shape(z)[0], self._max_paths, 4], no.dtype)
        start = xp.asarray(0), going, mu, xp.zeros_like(mu[..., 0], xp.boolean), fixed_z
        _, _, mu, live, _ = xp.loop(
            lambda _, going, *__: xp.any(going), add_path, start, self._max_paths
        )
        count = xp.sum(xp.astype(live, no.dtype), axis=1)
        return self._fit(xp.stop_gradient(mu), live, z, no).channel, self._freedom * count

    def _seen(self, rx: Tensor, tx: Tensor) -> tuple[Tensor, Tensor]:
        """Responses ``[..., num_ant]`` as the pilots see them."""
        combiner = self._front.beams.combiner
        return times(rx, combiner, transpose_b=True), times(tx, self._tx_matrix, transpose_b=True)

    def _strongest(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The grid's ``mu [B, 4]`` that would take the most energy from `residual`, and that."""
        process = self._process
        arrivals, departures = (xp.asarray(x, self.rdtype) for x in self._grids)
        rx, tx = (xp.asarray(x[:, None], self.cdtype) for x in (process.rx_mask, process.tx_mask))
        waves = self._seen(process.rx.steering(arrivals) * rx, process.tx.steering(departures) * tx)
        rx, tx = map(_unit, waves)
        match = xp.matmul(xp.matmul(xp.conj(rx), residual[:, None]), tx, adjoint_b=True)
        count = departures.shape[0]
        energy = xp.sum(abs2(match), axis=1) * (1 - 1e-4 * xp.arange(count, self.rdtype) / count)
        energy = xp.reshape(energy, [-1, arrivals.shape[0] * count])
        peak = xp.argmax(energy, axis=1)
        mu = xp.concat([xp.take(arrivals, peak // count), xp.take(departures, peak % count)], 1)
        return mu, xp.max(energy, axis=1)

    def _refined(self, mu: Tensor, live: Tensor, z: Tensor, no: Tensor) -> _Fit:
        """Levenberg-Marquardt steps on all directions; one that raises the cost is taken back."""

        def step(fit: _Fit, damping: Tensor) -> tuple[_Fit, Tensor]:
            diagonal = xp.diagonal(fit.curvature)
            floor = _RIDGE * (xp.max(diagonal, axis=1, keepdims=True) + 1)
            damped = xp.with_diagonal(fit.curvature, diagonal * (1 + damping[:, None]) + floor)
            move = xp.matmul(psd_inverse(damped), fit.descent)
            move = xp.clip(xp.reshape(move, xp.shape(mu)), -_LONGEST_STEP, _LONGEST_STEP)
            trial = self._fit(self._process.moved(fit.mu, move), live, z, no)
            better = trial.cost < fit.cost
            fit = _Fit(
                *(xp.where_lanes(better, new, old) for new, old in zip(trial, fit, strict=True))
            )
            return fit, xp.where(better, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR)

        start = self._fit(mu, live, z, no), xp.zeros_like(no) + _FIRST_DAMPING
        return xp.loop(lambda *_: True, step, start, self._steps)[0]

    def _fit(self, mu: Tensor, live: Tensor, z: Tensor, no: Tensor) -> _Fit:
        """Variable projection: the gains are solved for, and the curvature allows for that."""
        count, groups = self._max_paths, len(self._sizes)
        gain = xp.ones([xp.shape(z)[0], groups], no.dtype)
        rx, tx = self._process.atoms(
            Paths(mu, xp.astype(live, no.dtype), xp.ones_like(mu), gain, no, no)
        )
        waves, slopes = np.split(
            np.argsort(np.arange(count * ATOMS) % ATOMS > 0, kind="stable"), [count]
        )
        whole = [xp.take(x, waves, axis=2) for x in (rx, tx)]
        # Beams mix the polarisations, whose gains must then be solved for together.
        apart = groups if self._front.beams.are_antennas else 1
        rx, tx = self._seen(rx, tx)

        def joined(x: Tensor) -> Tensor:
            return xp.reshape(x, [-1, apart, groups // apart * x.shape[2], x.shape[3]])

        (a, b), (da, db) = (
            [joined(xp.take(x, k, axis=2)) for x in (rx, tx)] for k in (waves, slopes)
        )

        def gram(rx: Tensor, tx: Tensor, other_rx: Tensor, other_tx: Tensor) -> Tensor:
            of_tx = xp.matmul(xp.conj(tx), other_tx, transpose_b=True)
            return xp.matmul(xp.conj(rx), other_rx, transpose_b=True) * of_tx

        def match(rx: Tensor, tx: Tensor, data: Tensor) -> Tensor:
            return xp.sum(xp.matmul(xp.conj(rx), data[:, None]) * xp.conj(tx), -1, keepdims=True)

        # The ridge is a prior that no path is far stronger than the channel.
        ridge = (no + _RIDGE * self._sizes.max())[:, None, None, None]
        inverse = psd_inverse(
            gram(a, b, a, b) + as_complex(ridge * xp.eye(a.shape[2], ridge.dtype))
        )
        gains = xp.matmul(inverse, match(a, b, z))
        channel = superpose(joined(whole[0]) * gains, joined(whole[1]))
        residual = z - superpose(a * gains, b)
        cost = xp.sum(abs2(residual), [1, 2]) + xp.sum(ridge * abs2(gains), [1, 2, 3])

        da = da * (1j * xp.repeat(gains, ATOMS - 1, axis=2))
        cross = gram(a, b, da, db)
        curvature = gram(da, db, da, db) - congruence(xp.adjoint(cross), inverse)
        size, each = len(slopes), groups // apart  # all polarisations share a path's direction
        descent = xp.sum(
            xp.reshape(xp.real(match(da, db, residual)), [-1, groups, size, 1]), axis=1
        )
        curvature = xp.reshape(xp.real(curvature), [-1, groups, size, each, size])
        curvature = xp.sum(curvature, axis=[1, 3])
        return _Fit(mu, channel, residual, cost, descent, curvature)


def _unit(waves: Tensor) -> Tensor:
    """Each of unit norm, or shorter if the pilots hardly see it."""
    norm = xp.sum(abs2(waves), axis=2, keepdims=True)
    return scaled(
        waves, xp.rsqrt(xp.maximum(norm, xp.mean(norm, axis=1, keepdims=True) / 4) + 1e-20)
    )


def detection_threshold(spreads: np.ndarray, groups: int, rate: float) -> float:
    """The energy, over the noise variance, that noise alone exceeds somewhere with this `rate`.

    `spreads` are the standard deviations of the antennas' positions along each axis, and `groups`
    the number of gains in a path. At a level ``t``, Rice's formula gives an axis
    ``2 pi spread sqrt(t / pi)`` independent directions.
    """
    level = 1.0
    for _ in range(20):  # a contraction, since the level enters only through its logarithm
        directions = np.prod(np.maximum(2 * np.pi * spreads * np.sqrt(level / np.pi), 1))
        level = float(gamma.isf(-np.expm1(np.log1p(-rate) / directions), groups))
    return level
