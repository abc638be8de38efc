"""OFDM estimators that are told the channel's covariances, and Sionna's LS for any grid."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.nr import PUSCHLSChannelEstimator, PUSCHPilotPattern
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid

from ..models.slot.reading.comb import Comb
from ..models.slot.reading.despreading import Observations, despread
from ..models.slot.reading.grid import PilotGrid
from ..numerics import Tensor, in_precision, phy, xp
from ..numerics.shapes import per_block
from .linear import PriorFactor, kronecker_lmmse

# The order in which Sionna's LMMSE filters frequency, time and space. It is the best of the six on
# CDL-B over 0 and 20 dB SNR; "t-f-s" gains 0.3 dB at 0 and loses 0.7 at 20.
_ORDER = "f-t-s"


class Covariances(NamedTuple):
    """The channel's covariance along three axes. Each has the channel's power on its diagonal."""

    time: np.ndarray  # over the OFDM symbols
    frequency: np.ndarray  # over the effective subcarriers
    space: np.ndarray  # over the receive antennas

    @classmethod
    def of(cls, batches: Iterable[np.ndarray]) -> Covariances:
        """Estimate them from equally large batches of channels, shaped like `h_hat`."""

        def along(h: np.ndarray, axis: int) -> np.ndarray:
            samples = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1).astype(complex)
            return samples @ samples.conj().T / samples.shape[1]

        moments = [[along(h, axis) for axis in (5, 6, 2)] for h in batches]
        return cls(*(np.mean(x, axis=0) for x in zip(*moments, strict=True)))


def _dmrs(grid: ResourceGrid) -> tuple[int, ...]:
    """The settings of the grid's demodulation reference signal (DMRS); empty outside PUSCH.

    They are its length, its additional positions and its CDM groups without data, in the order
    that Sionna's ``PUSCHLSChannelEstimator`` takes them.
    """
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
    streams_overlap = np.count_nonzero(PilotGrid.of(grid).by_stream, axis=0).max() > 1
    dmrs = _dmrs(grid) if streams_overlap else ()
    matrices = [xp.asarray(x, grid.cdtype) for x in covariances]
    estimator = phy.lmmse_estimator(grid, dmrs, matrices, order)
    return partial(_with_noise_of_copies, estimator, 2 * dmrs[0]) if dmrs else estimator


def _with_noise_of_copies(estimator: Callable[..., Any], copies: int, y: Tensor, no: Any) -> Any:
    """Call `estimator` with `copies` times the noise.

    Despreading repeats one value over a cover code, and Sionna's filters take every copy for an
    independent observation.
    """
    return estimator(y, copies * no)


class JointLMMSE:
    """LMMSE over antennas, symbols and subcarriers at once, for each stream.

    The prior is the Kronecker product of its transmitter's `covariances`. Like LS, it takes the
    channel as flat across a cover code. It is called like ``LSChannelEstimator``.
    """

    def __init__(self, resource_grid: ResourceGrid, covariances: Sequence[Covariances]) -> None:
        self._grid = grid = PilotGrid.of(resource_grid)
        self._dtype, observations = resource_grid.cdtype, despread(grid.by_stream)
        per_tx = grid.pilots.shape[1]
        self._streams = [
            _Stream(grid, observations[observations.stream == s], covariances[s // per_tx])
            for s in range(len(grid.by_stream))
        ]

    @xp.entry_point
    def __call__(self, y: Tensor, no: Any) -> tuple[Tensor, ...]:
        y = xp.astype(y, self._dtype)
        no = xp.reshape(xp.mean(per_block(no, y, 2, "y"), axis=-1), [-1])
        batch = xp.reshape(y, [-1, *y.shape[2:]])  # an element is one receiver in one slot
        with xp.keeping_constants(self):
            pilots = self._grid.current_pilots(xp.complex128)
            each = [stream.estimate(batch, no, pilots) for stream in self._streams]
        shape = [-1, *y.shape[1:3], *self._grid.pilots.shape]
        return tuple(xp.reshape(xp.stack(x, axis=2), shape) for x in zip(*each, strict=True))


def _averaging(observations: Observations, index: np.ndarray, size: int) -> np.ndarray:
    """The matrix ``[observations, size]`` that averages an axis over each observation's tile.

    ``index [observations, tile]`` is where each resource element lies along that axis.
    """
    weight = observations.used / observations.used.sum(axis=1, keepdims=True)
    return ((index[..., None] == np.arange(size)) * weight[..., None]).sum(axis=1)


class _Stream:
    """The joint LMMSE of one stream. An observation is the mean of its channel over a tile."""

    def __init__(
        self, grid: PilotGrid, observations: Observations, covariances: Covariances
    ) -> None:
        if not len(observations.stream):
            raise ValueError("The joint LMMSE needs pilots from every stream, but one is silent.")
        self._grid, self._observations = grid, observations
        # The product of the three covariances must have the channel's power only once.
        time, frequency, space = covariances
        power = frequency.diagonal().real.mean()
        time = time / power
        in_space = PriorFactor(space / power, space / power, space.diagonal() / power)

        symbol, subcarrier = np.divmod(observations.elements, len(frequency))
        over_time = _averaging(observations, symbol, len(time))
        over_band = _averaging(observations, subcarrier, len(frequency))
        comb = Comb.of(observations, observations.stream, grid)
        rows = comb.by_symbol()
        first_row = rows[0]
        in_band = PriorFactor.of(frequency, over_band[first_row])
        if np.ptp(comb.symbol[first_row]) == 0:  # every pilot symbol has the same subcarriers
            self._index = rows
            factors = [in_space, PriorFactor.of(time, over_time[rows[:, 0]]), in_band]
        else:  # pilots that move from symbol to symbol make one factor of time and frequency
            self._index = first_row
            factors = [in_space, PriorFactor.of(time, over_time[first_row]).joined(in_band)]

        # The noise varies only along the last factor.
        self._factors = [x.diagonalised() for x in factors[:-1]]
        self._factors.append(factors[-1].diagonalised(comb.noise_gain[first_row] ** -0.5))

    def estimate(self, y: Tensor, no: Tensor, pilots: Tensor) -> tuple[Tensor, ...]:
        """The mean and the variance, ``[batch, num_rx_ant, symbols, subcarriers]``."""
        observations, real = self._observations, xp.real_dtype(y.dtype)
        no = xp.astype(no, xp.float64)
        tiles = in_precision(self._grid.gather(y, observations.elements), xp.float64)
        z = xp.sum(tiles * observations.weights(observations.codes(pilots)), axis=-1)
        results = kronecker_lmmse(self._factors, xp.take(z, self._index, axis=2), no + 1e-9)
        shape = [-1, y.shape[1], *self._grid.pilots.shape[2:]]
        return tuple(xp.reshape(in_precision(x, real), shape) for x in results)
