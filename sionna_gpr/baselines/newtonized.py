"""Newtonized orthogonal matching pursuit, after Mamandipoor, Ramasamy and Madhow (2016)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import gamma

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike
from ..gp.kernels.rays import Aperture
from ..gp.processes.paths import ATOMS, PathProcess, Paths, superpose
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import abs2, as_complex, congruence, psd_inverse
from .sparse import FewTermEstimator

# Levenberg and Marquardt's damping, as a share of the curvature. The usual values.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 10.0
_LONGEST_STEP = 0.5  # in resolutions; nominal
_RIDGE = 1e-5  # of an atom's energy; it covers single-precision rounding
_NOISE_FLOOR = 1e-7  # of the signal's power; a weaker residual is rounding error


class _Fit(NamedTuple):
    """The best gains for some directions, and the slope and curvature of the cost there."""

    mu: Tensor  # [B, K, 4]
    channel: Tensor  # [B, num_rx_ant, num_tx_ant]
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
        self._places = np.eye(self._tx.num_ant)[self._active]
        self._sounded = self._places.sum(axis=0)
        # Grids begin at broadside, which settles ties between aliases.
        grids = (side.period(settings["oversampling"]) for side in sides)
        self._grids = tuple(x[np.argsort(np.hypot(*x.T), kind="stable")] for x in grids)
        self._sizes = self._process.rx_mask.sum(axis=1) * (self._process.tx_mask @ self._sounded)
        self._num_candidates = len(self._sizes) * len(self._grids[0]) * len(self._grids[1])

        spreads = np.r_[
            sides[0].positions.std(axis=0), sides[1].positions[self._active].std(axis=0)
        ]
        groups, spreads = int(np.count_nonzero(self._sizes)), spreads[spreads > 1e-9]
        self._freedom = groups + len(spreads) / 2  # of a path, in complex numbers
        most = max(int(self._sizes.sum() / self._freedom), 1)
        self._max_paths = min(settings["max_paths"], most)
        self._threshold = detection_threshold(spreads, groups, settings["false_alarm_rate"])

    def _recover(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        z, no = xp.matmul(z, xp.asarray(self._places, z.dtype)), no + _NOISE_FLOOR
        fixed_z, fixed_no = xp.stop_gradient(z), xp.stop_gradient(no)

        def add_path(k: Tensor, going: Tensor, mu: Tensor, live: Tensor, residual: Tensor) -> tuple:
            peak, energy = self._strongest(residual)
            going = going & (energy > self._threshold * fixed_no)
            place = going[:, None] & xp.equal(xp.arange(self._max_paths), k)
            mu, live = xp.where(place[..., None], peak[:, None], mu), live | place
            fit = self._refined(mu, live, fixed_z, fixed_no)
            return k + 1, going, xp.where_lanes(going, fit.mu, mu), live, fixed_z - fit.channel

        going = xp.ones_like(no, xp.boolean)
        mu = xp.zeros([xp.shape(z)[0], self._max_paths, 4], no.dtype)
        start = xp.asarray(0), going, mu, xp.zeros_like(mu[..., 0], xp.boolean), fixed_z
        _, _, mu, live, _ = xp.loop(
            lambda _, going, *__: xp.any(going), add_path, start, self._max_paths
        )
        count = xp.sum(xp.astype(live, no.dtype), axis=1)
        return self._fit(xp.stop_gradient(mu), live, z, no).channel, self._freedom * count

    def _strongest(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The grid's ``mu [B, 4]`` that would take the most energy from `residual`, and that."""
        process, active = self._process, self._active
        arrivals, departures = (xp.asarray(x, self.rdtype) for x in self._grids)
        masks = process.rx_mask, process.tx_mask / np.sqrt(np.maximum(self._sizes, 1))[:, None]
        rx, tx = (xp.asarray(mask[:, None], self.cdtype) for mask in masks)
        rx = xp.conj(process.rx.steering(arrivals)) * rx
        tx = xp.take(process.tx.steering(departures) * tx, active, axis=2)
        beams = xp.matmul(rx, xp.take(residual, active, axis=2)[:, None])
        match = xp.matmul(beams, tx, adjoint_b=True)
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
        (a, b), (da, db) = (
            [xp.take(x, rows, axis=2) for x in (rx, tx)] for rows in (waves, slopes)
        )
        sounded = xp.asarray(self._sounded, z.dtype)

        def gram(rx: Tensor, tx: Tensor, other_rx: Tensor, other_tx: Tensor) -> Tensor:
            of_tx = xp.matmul(xp.conj(tx) * sounded, other_tx, transpose_b=True)
            return xp.matmul(xp.conj(rx), other_rx, transpose_b=True) * of_tx

        def match(rx: Tensor, tx: Tensor, data: Tensor) -> Tensor:
            return xp.sum(xp.matmul(xp.conj(rx), data[:, None]) * xp.conj(tx), -1, keepdims=True)

        # The ridge is a prior that no path is far stronger than the channel.
        ridge = (no + _RIDGE * self._sizes.max())[:, None, None, None]
        inverse = psd_inverse(gram(a, b, a, b) + as_complex(ridge * xp.eye(count, ridge.dtype)))
        gains = xp.matmul(inverse, match(a, b, z))
        channel = superpose(a * gains, b)
        residual = (z - channel) * sounded
        cost = xp.sum(abs2(residual), [1, 2]) + xp.sum(ridge * abs2(gains), [1, 2, 3])

        da = da * (1j * xp.repeat(gains, ATOMS - 1, axis=2))
        cross = gram(a, b, da, db)
        curvature = gram(da, db, da, db) - congruence(xp.adjoint(cross), inverse)
        descent, curvature = (
            xp.sum(xp.real(x), axis=1) for x in (match(da, db, residual), curvature)
        )
        return _Fit(mu, channel, cost, descent, curvature)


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
