"""Newtonized orthogonal matching pursuit, after Mamandipoor, Ramasamy and Madhow (2016)."""

from __future__ import annotations

from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from scipy.stats import gamma

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike
from ..gp.kernels.rays import Aperture
from ..gp.processes.paths import ATOMS, PathProcess, Paths, superpose
from ..numerics.batching import loop, where
from ..numerics.linalg import abs2, as_complex, psd_inverse
from .sparse import FewTermEstimator

# Levenberg and Marquardt's damping, as a share of the curvature. The usual values.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 10.0
_LONGEST_STEP = 0.5  # in resolutions; nominal
_RIDGE = 1e-5  # of an atom's energy; it covers single-precision rounding
_NOISE_FLOOR = 1e-7  # of the signal's power; a weaker residual is rounding error


class _Fit(NamedTuple):
    """The best gains for some directions, and the slope and curvature of the cost there."""

    mu: tf.Tensor  # [B, K, 4]
    channel: tf.Tensor  # [B, num_rx_ant, num_tx_ant]
    cost: tf.Tensor  # [B]
    descent: tf.Tensor  # [B, 4 K, 1]
    curvature: tf.Tensor  # [B, 4 K, 4 K]


@keras.saving.register_keras_serializable("sionna_gpr")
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
        sides = Aperture.of(self._rx.points("rx"), "rx"), Aperture.of(self._tx.points("tx"), "tx")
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

    def _recover(self, z: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        z, no = z @ tf.constant(self._places, z.dtype), no + _NOISE_FLOOR
        fixed_z, fixed_no = tf.stop_gradient(z), tf.stop_gradient(no)

        def add_path(
            k: tf.Tensor, going: tf.Tensor, mu: tf.Tensor, live: tf.Tensor, residual: tf.Tensor
        ) -> tuple:
            peak, energy = self._strongest(residual)
            going &= energy > self._threshold * fixed_no
            place = going[:, None] & tf.equal(tf.range(self._max_paths), k)
            mu, live = tf.where(place[..., None], peak[:, None], mu), live | place
            fit = self._refined(mu, live, fixed_z, fixed_no)
            return k + 1, going, where(going, fit.mu, mu), live, fixed_z - fit.channel

        going = tf.ones_like(no, tf.bool)
        mu = tf.zeros([tf.shape(z)[0], self._max_paths, 4], no.dtype)
        start = tf.constant(0), going, mu, tf.zeros_like(mu[..., 0], tf.bool), fixed_z
        _, _, mu, live, _ = loop(
            lambda _, going, *__: tf.reduce_any(going), add_path, start, self._max_paths
        )
        count = tf.reduce_sum(tf.cast(live, no.dtype), axis=1)
        return self._fit(tf.stop_gradient(mu), live, z, no).channel, self._freedom * count

    def _strongest(self, residual: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The grid's ``mu [B, 4]`` that would take the most energy from `residual`, and that."""
        process, active = self._process, self._active
        arrivals, departures = (tf.constant(x, self.rdtype) for x in self._grids)
        rx = tf.math.conj(process.rx.steering(arrivals)) * (process.rx_mask[:, None] + 0j)
        tx = process.tx_mask / np.sqrt(np.maximum(self._sizes, 1))[:, None]
        tx = tf.gather(process.tx.steering(departures) * (tx[:, None] + 0j), active, axis=2)
        match = tf.matmul(rx @ tf.gather(residual, active, axis=2)[:, None], tx, adjoint_b=True)
        count = departures.shape[0]
        energy = tf.reduce_sum(abs2(match), axis=1) * (1 - 1e-4 * np.arange(count) / count)
        energy = tf.reshape(energy, [-1, arrivals.shape[0] * count])
        peak = tf.argmax(energy, axis=1, output_type=tf.int32)
        mu = tf.concat([tf.gather(arrivals, peak // count), tf.gather(departures, peak % count)], 1)
        return mu, tf.reduce_max(energy, axis=1)

    def _refined(self, mu: tf.Tensor, live: tf.Tensor, z: tf.Tensor, no: tf.Tensor) -> _Fit:
        """Levenberg-Marquardt steps on all directions; one that raises the cost is taken back."""

        def step(fit: _Fit, damping: tf.Tensor) -> tuple[_Fit, tf.Tensor]:
            diagonal = tf.linalg.diag_part(fit.curvature)
            floor = _RIDGE * (tf.reduce_max(diagonal, axis=1, keepdims=True) + 1)
            damped = tf.linalg.set_diag(fit.curvature, diagonal * (1 + damping[:, None]) + floor)
            move = psd_inverse(damped) @ fit.descent
            move = tf.clip_by_value(tf.reshape(move, tf.shape(mu)), -_LONGEST_STEP, _LONGEST_STEP)
            trial = self._fit(fit.mu + move * self._process.resolution, live, z, no)
            better = trial.cost < fit.cost
            fit = _Fit(*(where(better, new, old) for new, old in zip(trial, fit, strict=True)))
            return fit, tf.where(better, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR)

        start = self._fit(mu, live, z, no), tf.zeros_like(no) + _FIRST_DAMPING
        return loop(lambda *_: True, step, start, self._steps)[0]

    def _fit(self, mu: tf.Tensor, live: tf.Tensor, z: tf.Tensor, no: tf.Tensor) -> _Fit:
        """Variable projection: the gains are solved for, and the curvature allows for that."""
        count, groups = self._max_paths, len(self._sizes)
        gain = tf.ones([tf.shape(z)[0], groups], no.dtype)
        rx, tx = self._process.atoms(
            Paths(mu, tf.cast(live, no.dtype), tf.ones_like(mu), gain, no, no)
        )
        waves, slopes = np.split(
            np.argsort(np.arange(count * ATOMS) % ATOMS > 0, kind="stable"), [count]
        )
        (a, b), (da, db) = (
            [tf.gather(x, rows, axis=2) for x in (rx, tx)] for rows in (waves, slopes)
        )
        sounded = self._sounded + 0j

        def gram(
            rx: tf.Tensor, tx: tf.Tensor, other_rx: tf.Tensor, other_tx: tf.Tensor
        ) -> tf.Tensor:
            of_tx = tf.matmul(tf.math.conj(tx) * sounded, other_tx, transpose_b=True)
            return tf.matmul(tf.math.conj(rx), other_rx, transpose_b=True) * of_tx

        def match(rx: tf.Tensor, tx: tf.Tensor, data: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(
                (tf.math.conj(rx) @ data[:, None]) * tf.math.conj(tx), -1, keepdims=True
            )

        # The ridge is a prior that no path is far stronger than the channel.
        ridge = (no + _RIDGE * self._sizes.max())[:, None, None, None]
        inverse = psd_inverse(gram(a, b, a, b) + as_complex(ridge * np.eye(count)))
        gains = inverse @ match(a, b, z)
        channel = superpose(a * gains, b)
        residual = (z - channel) * sounded
        cost = tf.reduce_sum(abs2(residual), [1, 2]) + tf.reduce_sum(ridge * abs2(gains), [1, 2, 3])

        da *= 1j * tf.repeat(gains, ATOMS - 1, axis=2)
        cross = gram(a, b, da, db)
        curvature = gram(da, db, da, db) - tf.matmul(cross, inverse @ cross, adjoint_a=True)
        descent, curvature = (
            tf.reduce_sum(tf.math.real(x), axis=1) for x in (match(da, db, residual), curvature)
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
