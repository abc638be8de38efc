"""OFDM estimators that are told the channel's covariances, and Sionna's LS for any grid."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.nr import PUSCHLSChannelEstimator, PUSCHPilotPattern
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid

from ..gp.solvers.factor import Eigensystem
from ..gp.solvers.kronecker import KroneckerSolver
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import in_precision
from ..numerics.shapes import per_block
from ..ofdm.reading.comb import Comb
from ..ofdm.reading.despreading import Observations, despread
from ..ofdm.reading.grid import PilotGrid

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


def _dmrs(grid: ResourceGrid) -> tuple[int, ...]:
    """Its length, additional positions and CDM groups without data; empty outside PUSCH."""
    pattern, sent = grid.pilot_pattern, PilotGrid.of(grid).by_stream != 0
    if not isinstance(pattern, PUSCHPilotPattern):
        if sent.sum(axis=0).max() > 1:
            warnings.warn(
                "Streams share resource elements, and Sionna's LS cannot part them outside PUSCH. "
                "Pass an estimator that can.",
                stacklevel=3,
            )
        return ()
    # Read back from the pattern (TS 38.211, 6.4.1.1.3).
    mask = xp.to_numpy(pattern.mask[0, 0]) != 0
    symbols = np.flatnonzero(mask.any(axis=1))
    length = 1 + int(np.any(np.diff(symbols) == 1))
    groups = int(mask[symbols[0], :12].sum() // sent[0, symbols[0], :12].sum())
    return length, len(symbols) // length - 1, groups


def least_squares(grid: ResourceGrid, **interpolation: Any) -> LSChannelEstimator:
    """Sionna's LS estimator; on a PUSCH grid, the one that knows its cover codes."""
    dmrs, settings = _dmrs(grid), {"precision": grid.precision, **phy.placed_like(grid)}
    kind = PUSCHLSChannelEstimator if dmrs else LSChannelEstimator
    return kind(grid, *dmrs, **interpolation, **settings)


def sequential_lmmse(
    grid: ResourceGrid, covariances: Covariances, order: str = _ORDER
) -> Callable[..., Any]:
    """Sionna's own LMMSE estimator, which filters one axis after another."""
    shared = np.count_nonzero(PilotGrid.of(grid).by_stream, axis=0).max() > 1
    dmrs, matrices = (
        _dmrs(grid) if shared else (),
        [xp.asarray(x, grid.cdtype) for x in covariances],
    )
    estimator = phy.lmmse_estimator(grid, dmrs, matrices, order)
    return partial(_of_copies, estimator, 2 * dmrs[0]) if dmrs else estimator


def _of_copies(estimator: Callable[..., Any], copies: int, y: Tensor, no: Any) -> Any:
    """Despreading repeats one value over a cover code, and Sionna's filters count every copy."""
    return estimator(y, copies * no)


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

    @xp.entry_point
    def __call__(self, y: Tensor, no: Any) -> tuple[Tensor, ...]:
        y = xp.astype(y, self._dtype)
        no = xp.reshape(xp.mean(per_block(no, y, 2, "y"), axis=-1), [-1])
        lanes = xp.reshape(y, [-1, *y.shape[2:]])
        with xp.keeping_constants(self):
            pilots = self._grid.current_pilots(xp.complex128)
            each = [stream.estimate(lanes, no, pilots) for stream in self._streams]
        shape = [-1, *y.shape[1:3], *self._grid.pilots.shape]
        return tuple(xp.reshape(xp.stack(x, axis=2), shape) for x in zip(*each, strict=True))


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

    def estimate(self, y: Tensor, no: Tensor, pilots: Tensor) -> tuple[Tensor, ...]:
        seen, real, no = self._seen, xp.real_dtype(y.dtype), xp.astype(no, xp.float64)
        tiles = in_precision(self._grid.gather(y, seen.elements), xp.float64)
        z = xp.sum(tiles * seen.weights(seen.codes(pilots)), axis=-1)
        values, bases, projections, priors = (
            [xp.asarray(x[None]) for x in column] for column in zip(*self._factors, strict=True)
        )
        solver = KroneckerSolver([*map(Eigensystem, values, bases)], xp.ones_like(no), no + 1e-9)
        mean = solver.mean(projections, solver.rotate(xp.take(z, self._index, axis=2)[..., None]))
        shape = [-1, y.shape[1], *self._grid.pilots.shape[2:]]
        results = mean, solver.variance(projections, priors)
        return tuple(xp.reshape(in_precision(x, real), shape) for x in results)
