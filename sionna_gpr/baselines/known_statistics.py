"""OFDM estimators that are told the channel's covariances, and Sionna's LS for any grid."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.nr import PUSCHLSChannelEstimator, PUSCHPilotPattern
from sionna.phy.ofdm import LMMSEInterpolator, LSChannelEstimator, ResourceGrid

from ..estimators.inputs import per_block
from ..gp.solvers.factor import Eigensystem
from ..gp.solvers.kronecker import KroneckerSolver
from ..numerics.linalg import in_precision
from ..ofdm.comb import Comb
from ..ofdm.despreading import Observations, despread
from ..ofdm.grid import PilotGrid

# The best of the six on CDL-B over 0 and 20 dB SNR; "t-f-s" gains 0.3 dB at 0 and loses 0.7 at 20.
_ORDER = "f-t-s"


class Covariances(NamedTuple):
    time: np.ndarray
    frequency: np.ndarray  # over the effective subcarriers
    space: np.ndarray  # over the receive antennas

    @classmethod
    def of(cls, batches: Iterable[np.ndarray]) -> Covariances:
        """From equal batches of channels, shaped like `h_hat`."""

        def along(h: np.ndarray, axis: int) -> np.ndarray:
            samples = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1).astype(complex)
            return samples @ samples.conj().T / samples.shape[1]

        moments = [[along(h, axis) for axis in (5, 6, 2)] for h in batches]
        return cls(*(np.mean(x, axis=0) for x in zip(*moments, strict=True)))


def least_squares(grid: ResourceGrid, **interpolation: Any) -> LSChannelEstimator:
    """Sionna's LS estimator; on a PUSCH grid, the one that knows its cover codes."""
    pattern, sent = grid.pilot_pattern, PilotGrid.of(grid).by_stream != 0
    if not isinstance(pattern, PUSCHPilotPattern):
        if sent.sum(axis=0).max() > 1:
            warnings.warn(
                "Streams share resource elements, and Sionna's LS cannot part them outside PUSCH. "
                "Pass an estimator that can.",
                stacklevel=2,
            )
        return LSChannelEstimator(grid, **interpolation, precision=grid.precision)
    # The DMRS configuration, read back from the pattern (TS 38.211, 6.4.1.1.3).
    mask = np.array(pattern.mask[0, 0], bool)
    symbols = np.flatnonzero(mask.any(axis=1))
    length = 1 + int(np.any(np.diff(symbols) == 1))
    groups = int(mask[symbols[0], :12].sum() // sent[0, symbols[0], :12].sum())
    return PUSCHLSChannelEstimator(
        grid, length, len(symbols) // length - 1, groups, **interpolation, precision=grid.precision
    )


def sequential_lmmse(
    grid: ResourceGrid, covariances: Covariances, order: str = _ORDER
) -> Callable[..., Any]:
    """Sionna's ``LMMSEInterpolator``, which filters one axis after another."""
    matrices = (tf.constant(x, grid.cdtype) for x in covariances)
    interpolator = LMMSEInterpolator(grid.pilot_pattern, *matrices, order)
    sent = PilotGrid.of(grid).by_stream != 0
    if sent.sum(axis=0).max() == 1:
        return LSChannelEstimator(grid, interpolator=interpolator, precision=grid.precision)
    # Despreading repeats one value over a cover code, and the interpolator counts every copy.
    estimator = least_squares(grid, interpolator=interpolator)
    symbols = np.flatnonzero(sent.any(axis=(0, 2)))
    copies = 4 if np.any(np.diff(symbols) == 1) else 2
    return lambda y, no: estimator(y, copies * no)


class JointLMMSE:
    """LMMSE over antennas, symbols and subcarriers at once, for each stream.

    The prior is the Kronecker product of its transmitter's `covariances`. Like LS, it takes the
    channel as flat across a cover code. It is called like ``LSChannelEstimator``.
    """

    def __init__(self, resource_grid: ResourceGrid, covariances: Sequence[Covariances]) -> None:
        self._grid = grid = PilotGrid.of(resource_grid)
        self._dtype, seen = resource_grid.cdtype, despread(grid.by_stream)
        self._streams = [
            _Stream(grid, seen[seen.stream == s], covariances[s // grid.pilots.shape[1]])
            for s in range(len(grid.by_stream))
        ]

    def __call__(self, y: tf.Tensor, no: Any) -> tuple[tf.Tensor, ...]:
        y = tf.cast(y, self._dtype)
        no = tf.reshape(tf.reduce_mean(per_block(no, y, 2, "y"), axis=-1), [-1])
        pilots, lanes = self._grid.current_pilots(tf.complex128), tf.reshape(y, [-1, *y.shape[2:]])
        results = zip(
            *(stream.estimate(lanes, no, pilots) for stream in self._streams), strict=True
        )
        shape = [-1, *y.shape[1:3], *self._grid.pilots.shape]
        return tuple(tf.reshape(tf.stack(x, axis=2), shape) for x in results)


class _Stream:
    def __init__(self, grid: PilotGrid, seen: Observations, covariances: Covariances) -> None:
        if not len(seen.stream):
            raise ValueError("The joint LMMSE needs pilots from every stream, but one is silent.")
        self._grid, self._seen = grid, seen
        comb = Comb.of(seen, seen.stream, grid)
        rows, (time, frequency, space) = comb.by_symbol(), covariances
        # An observation is the mean of the channel over its tile.
        share = (seen.used / seen.used.sum(axis=1, keepdims=True))[..., None]
        over_time, over_band = (
            ((index[..., None] == np.arange(len(axis))) * share).sum(axis=1)
            for index, axis in zip(
                np.divmod(seen.elements, len(frequency)), (time, frequency), strict=True
            )
        )
        power = frequency.diagonal().real.mean()
        time, first = time / power, rows[0]
        over_band = over_band[first]
        band = over_band @ frequency @ over_band.T, frequency @ over_band.T, frequency.diagonal()
        if np.ptp(comb.symbol[first]) == 0:
            over_time, self._index = over_time[rows[:, 0]], rows
            factors = [(over_time @ time @ over_time.T, time @ over_time.T, time.diagonal()), band]
        else:  # pilots that move from symbol to symbol make one factor of both
            over_time, self._index = over_time[first], first
            cross = ((time @ over_time.T)[:, None] * band[1]).reshape(-1, len(first))
            factors = [
                (over_time @ time @ over_time.T * band[0], cross, np.kron(time.diagonal(), band[2]))
            ]
        factors.insert(0, (space / power, space / power, space.diagonal() / power))

        self._factors = []
        for k, (gram, cross, prior) in enumerate(factors, 1):
            unit = comb.noise_gain[first] ** -0.5 if k == len(factors) else np.ones(len(gram))
            values, vectors = np.linalg.eigh(gram * np.outer(unit, unit))
            basis = unit[:, None] * vectors + 0j
            self._factors.append((np.maximum(values, 0), basis, cross @ basis, prior.real))

    def estimate(self, y: tf.Tensor, no: tf.Tensor, pilots: tf.Tensor) -> tuple[tf.Tensor, ...]:
        seen, real = self._seen, y.dtype.real_dtype
        weights = in_precision(seen.weights(seen.codes(pilots)), real)
        z = tf.reduce_sum(self._grid.gather(y, seen.elements) * weights, axis=-1)
        values, bases, projections, priors = (
            [in_precision(tf.constant(x[None]), real) for x in column]
            for column in zip(*self._factors, strict=True)
        )
        solver = KroneckerSolver([*map(Eigensystem, values, bases)], tf.ones_like(no), no + 1e-9)
        mean = solver.mean(projections, solver.rotate(tf.gather(z, self._index, axis=2)[..., None]))
        shape = [-1, y.shape[1], *self._grid.pilots.shape[2:]]
        return tf.reshape(mean, shape), tf.reshape(solver.variance(projections, priors), shape)
