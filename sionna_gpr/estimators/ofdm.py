"""The estimator for Sionna's OFDM and 5G PUSCH receivers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike, Geometry
from ..gp.batching import map_chunks
from ..gp.linalg import as_complex
from ..gp.points import Points
from ..gp.scaling import Scale
from ..gp.slot import Pilots, SlotFit, SlotRegression, SlotSettings
from ..pilots.despreading import despread
from ..pilots.grid import GridLike, PilotGrid
from ..pilots.placement import PlacementWarning, warn_if_poor
from .base import EstimatorLayer, plain_python
from .inputs import Blocks, check_observations, noise_variance

_CHUNK_ENTRIES = 2_000_000
# Sionna's LMMSE equaliser returns NaN for a stream whose estimate is exactly zero. A stream of
# which nothing is known gets this share of its standard deviation instead.
_TOKEN = 1e-3


@dataclass(frozen=True, eq=False)
class _Transmitter:
    observations: np.ndarray  # its share of all observations
    modelled: np.ndarray  # the streams that they inform
    regression: SlotRegression | None  # None if it sends no pilots


@keras.saving.register_keras_serializable("sionna_gpr")
class OFDMGPRChannelEstimator(EstimatorLayer):
    """A drop-in replacement for Sionna's ``LSChannelEstimator`` that learns the channel's kernel.

    The kernel spans both arrays, delay and Doppler. It is learned for each transmitter and
    receiver from the slot's own pilots. Antennas that send no pilots are predicted.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``
        Its pilots are read now; later changes to them are not seen.
    rx_array : Sionna ``AntennaArray`` or ``PanelArray``, or ``(rows, cols)``
    tx_array : the same, optional
        Give it if each stream is one antenna. Leave it out for layers or beams.
    delay_order, num_iterations : int
        Clusters of the delay profile, and steps of the search.
    doppler_spread : float
        A typical rms Doppler spread in Hz. It is only a weak prior, but with one pilot symbol
        it alone sets how `err_var` grows away from that symbol.
    precision : "single" or "double", optional

    Input
    -----
    y : [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
    no : [batch_size, num_rx, num_rx_ant], or only the first n >= 0 of those axes

    Output
    ------
    h_hat, err_var : [batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx,
    num_ofdm_symbols, num_effective_subcarriers]
    """

    def __init__(
        self,
        resource_grid: GridLike,
        rx_array: ArrayLike,
        tx_array: ArrayLike | None = None,
        *,
        delay_order: int = 6,
        num_iterations: int = 16,
        doppler_spread: float = 50.0,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self._grid = grid = PilotGrid.of(resource_grid)
        self._rx = Geometry.of(rx_array, "rx_array")
        self._tx = None if tx_array is None else Geometry.of(tx_array, "tx_array")
        num_tx, num_streams = grid.pilots.shape[:2]
        if self._tx is not None and self._tx.num_ant != num_streams:
            raise ValueError(
                f"`tx_array` has {self._tx.num_ant} antennas, but each transmitter has "
                f"{num_streams} streams. If streams are layers or beams, leave `tx_array` out."
            )
        settings = SlotSettings(
            whole_number("delay_order", delay_order),
            whole_number("num_iterations", num_iterations),
            positive_number("doppler_spread", doppler_spread) * grid.symbol_duration,
        )
        self._observations = despread(grid.pilots.reshape(-1, *grid.pilots.shape[2:]))
        self._transmitters = tuple(self._transmitter(tx, settings) for tx in range(num_tx))
        self._remember(
            resource_grid=grid.config(),
            rx_array=self._rx,
            tx_array=self._tx,
            delay_order=delay_order,
            num_iterations=num_iterations,
            doppler_spread=doppler_spread,
        )

    def _transmitter(self, tx: int, settings: SlotSettings) -> _Transmitter:
        grid, seen = self._grid, self._observations
        _, num_streams, num_symbols, _ = grid.pilots.shape
        own = np.flatnonzero(seen.stream // num_streams == tx)
        sounded, stream = np.unique(seen.stream[own] % num_streams, return_inverse=True)
        if self._tx is not None and len(own):
            warn_if_poor(self._tx, sounded[None])
            modelled, stream, points = (
                np.arange(num_streams),
                sounded[stream],
                self._tx.points("tx"),
            )
        else:
            modelled, points = sounded, Points({"stream": 1.0 * sounded}, np.arange(len(sounded)))
        if len(modelled) < num_streams:
            warnings.warn(
                f"Streams {np.setdiff1d(range(num_streams), modelled).tolist()} of transmitter {tx} "
                "send no pilots and cannot be predicted; their `err_var` is the channel's power. "
                "To predict them, sound some of its antennas and pass `tx_array`.",
                PlacementWarning,
                stacklevel=4,
            )
        if not len(own):
            return _Transmitter(own, modelled, None)
        symbol, subcarrier = np.meshgrid(range(num_symbols), grid.subcarriers, indexing="ij")
        pilots = Pilots(
            stream, seen.centre(symbol)[own], seen.centre(subcarrier)[own], seen.noise_gain[own]
        )
        regression = SlotRegression(
            self._rx.points("rx"), points, pilots, num_symbols, 1.0 * grid.subcarriers, settings
        )
        return _Transmitter(own, modelled, regression)

    @property
    def _axes(self) -> dict[str, int]:
        return {
            "num_rx_ant": self._rx.num_ant,
            "num_ofdm_symbols": self._grid.pilots.shape[2],
            "fft_size": self._grid.fft_size,
        }

    @plain_python
    def __call__(self, y: Any, no: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        return super().__call__(y, no, **kwargs)

    def call(self, y: tf.Tensor, no: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
        check_observations("y", y, self._axes)
        y = tf.cast(y, self.cdtype)
        blocks = Blocks.of(
            y, noise_variance(no, y, 2, "y"), list(self._axes.values()), [self._rx.num_ant]
        )
        h_hat, err_var = self._compiled(self._estimate, blocks.z, blocks.no)
        return blocks.restore(h_hat), blocks.restore(err_var)

    def compute_output_spec(self, y: Any, no: Any = None) -> tuple[Any, Any]:
        check_observations("y", y, self._axes)
        return self._output_spec((*y.shape[:-2], *self._grid.pilots.shape))

    def _estimate(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        entries = self._rx.num_ant * self._grid.pilots.size
        entries += sum(tx.regression.entries for tx in self._transmitters if tx.regression)
        chunk = max(_CHUNK_ENTRIES // entries, 1)
        return map_chunks(self._estimate_chunk, [y, no], (self.cdtype, self.rdtype), chunk)

    def _estimate_chunk(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        y, seen = tf.gather(y, self._grid.subcarriers, axis=-1), self._observations
        z = self._combine(y, seen.elements, seen.weights)
        fits = [
            tx.regression.learn(tf.gather(z, tx.observations, axis=2), no)
            if tx.regression
            else None
            for tx in self._transmitters
        ]
        h_hat, err_var = self._predict(fits, z, no)
        if seen.elements.shape[1] > 1:
            # Cover codes separate streams only where the channel is flat across a tile. Remove
            # what the first estimate says has leaked in, and estimate again.
            pilots = self._grid.pilots
            residual = y - tf.reduce_sum(h_hat * pilots.astype(y.dtype.as_numpy_dtype), axis=[2, 3])
            own = seen.elements + (seen.stream * pilots[0, 0].size)[:, None]
            z = self._combine(residual, seen.elements, seen.weights)
            z += self._combine(h_hat, own, seen.weights * pilots.ravel()[own])
            h_hat, err_var = self._predict(fits, z, no)
        return h_hat, err_var

    def _combine(self, x: tf.Tensor, elements: np.ndarray, weights: np.ndarray) -> tf.Tensor:
        """Weighted sums ``[B, num_rx_ant, n]`` of elements of each antenna's flattened grid."""
        x = tf.reshape(x, [-1, self._rx.num_ant, x.shape[2:].num_elements()])
        return tf.reduce_sum(
            tf.gather(x, elements, axis=2) * tf.constant(weights, x.dtype), axis=-1
        )

    def _predict(
        self, fits: list[SlotFit | None], z: tf.Tensor, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        results = [
            self._streams(tx, fit, z, no) for tx, fit in zip(self._transmitters, fits, strict=True)
        ]
        h_hat, err_var = (tf.stack(parts, axis=2) for parts in zip(*results, strict=True))
        return h_hat, err_var

    def _streams(
        self, tx: _Transmitter, fit: SlotFit | None, z: tf.Tensor, no: tf.Tensor
    ) -> list[tf.Tensor]:
        """Mean and variance of all a transmitter's streams, modelled or not."""
        _, num_streams, *grid_shape = self._grid.pilots.shape
        known = []
        if tx.regression and fit:
            known = tx.regression.predict(fit, tf.gather(z, tx.observations, axis=2), no)
        if len(tx.modelled) == num_streams:
            return known
        power = (fit.scale if fit else Scale.of(z, None)).power
        power = tf.cast(power, no.dtype)[:, None, None, None, None]
        power *= tf.ones([1, self._rx.num_ant, 1, *grid_shape], no.dtype)
        blank = [as_complex(_TOKEN * tf.sqrt(power)), power]
        source = np.full(num_streams, len(tx.modelled))
        source[tx.modelled] = range(len(tx.modelled))
        return [
            tf.gather(tf.concat([*known[k : k + 1], blank[k]], 2), source, axis=2) for k in (0, 1)
        ]
