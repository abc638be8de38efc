"""The estimator for Sionna's OFDM and 5G PUSCH receivers."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike, Geometry
from ..ofdm.grid import GridLike, PilotGrid
from ..ofdm.regression import SlotSettings
from ..ofdm.slot import SlotEstimator
from .base import EstimatorLayer, plain_python
from .inputs import Blocks, check_observations, per_block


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
        num_iterations: int = 12,
        doppler_spread: float = 50.0,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self._grid = grid = PilotGrid.of(resource_grid)
        self._rx = Geometry.of(rx_array, "rx_array")
        self._tx = None if tx_array is None else Geometry.of(tx_array, "tx_array")
        num_streams = grid.pilots.shape[1]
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
        self._slot = SlotEstimator(grid, self._rx, self._tx, settings)
        self._remember(
            resource_grid=grid.config(),
            rx_array=self._rx,
            tx_array=self._tx,
            delay_order=delay_order,
            num_iterations=num_iterations,
            doppler_spread=doppler_spread,
        )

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
        # Only pilots are read, so that a NaN among the data is the detector's concern alone.
        y = tf.where(self._grid.occupied, tf.cast(y, self.cdtype), tf.zeros([], self.cdtype))
        blocks = Blocks.of(
            y, per_block(no, y, 2, "y"), list(self._axes.values()), [self._rx.num_ant]
        )
        h_hat, err_var = self._compiled(self._slot.estimate, blocks.z, blocks.no)
        return blocks.restore(h_hat), blocks.restore(err_var)

    def compute_output_spec(self, y: Any, no: Any = None) -> tuple[Any, Any]:
        check_observations("y", y, self._axes)
        return self._output_spec((*y.shape[:-2], *self._grid.pilots.shape))
