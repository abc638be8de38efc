"""Interference rejection in front of any of Sionna's OFDM equalisers and detectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.ofdm import ResourceGrid

from ..numerics.linalg import in_precision
from ..ofdm.grid import CHANGED, PilotGrid
from ..ofdm.interference import SlotWhitening
from .base import plain_python
from .inputs import Blocks, as_tensor, check_observations, nan_unless, per_block


class InterferenceRejection(Block):
    """Whitens noise and interference over the receive antennas, then calls `detector`.

    The disturbance's covariance is estimated in each slot and sub-band, from what `h_hat` leaves
    of the pilots. It works behind any channel estimator, and as ``PUSCHReceiver(mimo_detector=)``.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``
    detector : a Sionna OFDM equaliser or detector for that grid

    Input
    -----
    y, h_hat, err_var, no
        As for `detector`; one that takes a prior gets it after `h_hat`. `no` is a floor on the
        disturbance, and None learns all of it.

    Output
    ------
    That of `detector`.
    """

    def __init__(self, resource_grid: ResourceGrid, detector: Callable[..., Any]) -> None:
        self._grid = grid = PilotGrid.of(resource_grid)
        if not callable(detector) or isinstance(detector, type):
            raise TypeError(
                f"`detector` must be a built Sionna OFDM equaliser or detector, but is "
                f"{detector!r}. Pass, say, `LMMSEEqualizer(resource_grid, stream_management)`."
            )
        super().__init__(precision=getattr(detector, "precision", resource_grid.precision))
        self.detector = detector
        self._whitening = SlotWhitening(grid, np.all(resource_grid.pilot_pattern.mask, axis=(0, 1)))

    @plain_python
    def call(self, y: Any, h_hat: Any, *rest: Any, **named: Any) -> Any:
        rest += tuple(named.pop(key) for key in ("prior", "err_var", "no") if key in named)
        if named or len(rest) not in (2, 3):
            raise TypeError("Call it like its detector, as `(y, h_hat, err_var, no)`.")
        *prior, err_var, no = rest
        return self.detector(*self._whitened(y, h_hat, err_var, no, prior))

    def _whitened(self, y: Any, h_hat: Any, err_var: Any, no: Any, prior: list) -> tuple:
        grid, elements = self._grid, self._whitening.elements
        y, h_hat = as_tensor(y), as_tensor(h_hat)
        size, (*_, symbols, width) = y.shape[-3], grid.pilots.shape
        check_observations(
            "y", y, {"num_rx_ant": size, "num_ofdm_symbols": symbols, "fft_size": grid.fft_size}
        )
        names = "num_tx", "num_streams_per_tx", "num_ofdm_symbols", "num_effective_subcarriers"
        check_observations(
            "h_hat", h_hat, {"num_rx_ant": size, **dict(zip(names, grid.pilots.shape, strict=True))}
        )
        pilots = tf.stop_gradient(grid.current_pilots(tf.complex128))
        y = nan_unless(self._whitening.suits(pilots), y, CHANGED)

        # A slot with a NaN gives NaN, and must not upset the eigensolver for the others.
        slots = tf.reshape(h_hat, [-1, size, len(grid.by_stream), symbols * width])
        seen = tf.reshape(grid.gather(y, elements), [-1, size, 1, len(elements)])
        seen = tf.concat([seen, tf.gather(slots, elements, axis=3)], axis=2)
        no = per_block(0.0 if no is None else no, y, 2, "y")
        blocks = Blocks.of(seen, no, seen.shape[1:], [size])
        disturbance = self._whitening.disturbance(
            blocks.z[:, :, 0], blocks.z[:, :, 1:], blocks.no, pilots
        )
        band = self._whitening.sub_bands(size)

        def by_slot(x: tf.Tensor) -> tf.Tensor:
            x = tf.reshape(in_precision(x, self.rdtype), [-1, band[-1] + 1, *x.shape[1:]])
            return blocks.restore(x)

        def whiten(x: tf.Tensor, band: np.ndarray) -> tf.Tensor:
            parts = tf.split(
                tf.reshape(x, [-1, size, x.shape[3:-1].num_elements(), len(band)]),
                np.bincount(band),
                axis=3,
            )
            white = [
                tf.einsum("bij,bjsk->bisk", w, part)
                for w, part in zip(matrices, parts, strict=True)
            ]
            return tf.ensure_shape(tf.reshape(tf.concat(white, axis=3), tf.shape(x)), x.shape)

        matrices = tf.unstack(by_slot(disturbance.whitening()), axis=1)
        nearest = np.minimum(np.searchsorted(grid.subcarriers, range(grid.fft_size)), width - 1)
        # An estimate's error comes from the disturbance and has its colour, so it whitens with it.
        power = by_slot(tf.math.real(tf.linalg.diag_part(disturbance.covariance())))
        power = tf.linalg.matrix_transpose(tf.gather(power, band, axis=1))
        power = tf.reshape(power, [*tf.unstack(tf.shape(y)[:3]), 1, 1, 1, width])
        err_var = tf.cast(err_var, self.rdtype) / power
        return (
            whiten(y, band[nearest]),
            whiten(h_hat, band),
            *prior,
            err_var,
            tf.ones([], self.rdtype),
        )
