"""Interference rejection in front of any of Sionna's OFDM equalisers and detectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.ofdm import ResourceGrid

from ..ofdm.grid import CHANGED, PilotGrid
from ..ofdm.interference import SlotWhitening
from .base import plain_python
from .inputs import Blocks, as_tensor, check_observations, nan_unless, per_block

_STREAM_AXES = "num_tx", "num_streams_per_tx", "num_ofdm_symbols", "num_effective_subcarriers"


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
                "`detector` must be a built Sionna OFDM equaliser or detector, but is "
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
        y, h_hat, err_var = self._whitened(as_tensor(y), as_tensor(h_hat), err_var, no)
        return self.detector(y, h_hat, *prior, err_var, tf.ones([], self.rdtype))

    def _whitened(self, y: tf.Tensor, h_hat: tf.Tensor, err_var: Any, no: Any) -> list[tf.Tensor]:
        grid, whitening, size = self._grid, self._whitening, y.shape[-3]
        axes = {"num_rx_ant": size, **dict(zip(_STREAM_AXES, grid.pilots.shape, strict=True))}
        check_observations("y", y, grid.axes(size))
        check_observations("h_hat", h_hat, axes)
        pilots = tf.stop_gradient(grid.current_pilots(tf.complex128))
        y = nan_unless(whitening.suits(pilots), y, CHANGED)

        # A slot with a NaN gives NaN, and must not upset the eigensolver for the others.
        streams = tf.reshape(h_hat, [-1, size, *pilots.shape])
        seen = tf.reshape(
            grid.gather(y, whitening.elements), [-1, size, 1, len(whitening.elements)]
        )
        seen = tf.concat([seen, tf.gather(streams, whitening.elements, axis=3)], axis=2)
        no = per_block(0.0 if no is None else no, y, 2, "y")
        blocks = Blocks.of(seen, no, seen.shape[1:], [size])
        found = whitening.disturbance(blocks.z[:, :, 0], blocks.z[:, :, 1:], blocks.no, pilots)

        err_var = tf.broadcast_to(tf.cast(err_var, self.rdtype), tf.shape(h_hat))
        given = y, h_hat, tf.ensure_shape(err_var, h_hat.shape)
        rows = (tf.reshape(x, [-1, size, x.shape[3:-1].num_elements(), x.shape[-1]]) for x in given)
        white = map(blocks.restore, whitening.apply(found, *rows))
        return [
            tf.ensure_shape(tf.reshape(x, tf.shape(like)), like.shape)
            for x, like in zip(white, given, strict=True)
        ]
