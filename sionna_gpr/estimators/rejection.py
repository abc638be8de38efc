"""Interference rejection in front of any of Sionna's OFDM equalisers and detectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sionna.phy.ofdm import ResourceGrid

from ..models.slot.disturbance.whitening import SlotWhitening
from ..models.slot.reading.grid import CHANGED, PilotGrid
from ..numerics import Tensor, phy, rearrange, xp
from ..numerics.shapes import check_observations, fits, per_block
from .inputs import Blocks, nan_unless

_STREAM_AXES = "num_tx", "num_streams_per_tx", "num_ofdm_symbols", "num_effective_subcarriers"


class InterferenceRejection(phy.Block):
    """Whitens noise and interference over the receive antennas, then calls `detector`.

    Their covariance is estimated in each slot and sub-band, from the residual of the pilots under
    `h_hat`. It works behind any channel estimator, and as ``PUSCHReceiver(mimo_detector=)``.
    Gradients reach `y`, `h_hat` and `err_var` with that covariance held fixed, and so not `no`.

    Parameters
    ----------
    resource_grid : sionna.phy.ofdm.ResourceGrid
        The grid of the received slots. Some of its resource elements must be free of data.
    detector : callable
        A built Sionna OFDM equaliser or detector for that grid, such as ``LMMSEEqualizer``.

    Input
    -----
    y : [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        The received resource grid.
    h_hat : [batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx, ...], complex
        The channel estimate. Its last axes are ``num_ofdm_symbols, num_effective_subcarriers``.
    prior : as for `detector`, optional
        Pass it only to a detector that takes a prior. It is handed on unchanged.
    err_var : broadcastable to the shape of `h_hat`, float
        The error variance of the channel estimate.
    no : [batch_size, num_rx, num_rx_ant], only the first n >= 0 of those axes, or None
        A floor on the variance of noise and interference. With None, all of it is learned.

    Output
    ------
    output : as for `detector`
        What `detector` returns for the whitened inputs and a noise variance of 1.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna.phy.mimo import StreamManagement
    >>> from sionna.phy.ofdm import LMMSEEqualizer
    >>> from sionna_gpr import InterferenceRejection, OFDMGPRChannelEstimator
    >>> from sionna_gpr import resource_grid_from_pilots
    >>> pilots = np.zeros((1, 1, 14, 24), complex)
    >>> pilots[..., [2, 11], ::2] = 1
    >>> grid = resource_grid_from_pilots(pilots, 30e3)
    >>> y = np.ones((1, 1, 2, 14, 24), np.complex64)  # a flat channel into two antennas
    >>> equalizer = LMMSEEqualizer(grid, StreamManagement(np.ones((1, 1), int), 1))
    >>> h_hat, err_var = OFDMGPRChannelEstimator(grid, (1, 2))(y, 0.01)
    >>> x_hat, no_eff = InterferenceRejection(grid, equalizer)(y, h_hat, err_var, 0.01)
    >>> tuple(x_hat.shape)
    (1, 1, 1, 312)
    """

    def __init__(self, resource_grid: ResourceGrid, detector: Callable[..., Any]) -> None:
        grid = PilotGrid.of(resource_grid)
        if not callable(detector) or isinstance(detector, type):
            raise TypeError(
                "`detector` must be a built Sionna OFDM equaliser or detector, but is "
                f"{detector!r}. Pass, say, `LMMSEEqualizer(resource_grid, stream_management)`."
            )
        precision = getattr(detector, "precision", resource_grid.precision)
        super().__init__(precision=precision, **phy.placed_like(resource_grid))
        self.detector, self._grid = detector, grid
        reserved = xp.to_numpy(resource_grid.pilot_pattern.mask).min(axis=(0, 1))
        self._whitening = SlotWhitening(grid, reserved)

    @xp.entry_point
    def call(self, y: Any, h_hat: Any, *rest: Any, **named: Any) -> Any:
        rest += tuple(named.pop(key) for key in ("prior", "err_var", "no") if key in named)
        if named or len(rest) not in (2, 3):
            raise TypeError("Call it like its detector, as `(y, h_hat, err_var, no)`.")
        *prior, err_var, no = rest
        with xp.keeping_constants(self):
            y, h_hat, err_var = self._whitened(xp.asarray(y), xp.asarray(h_hat), err_var, no)
        return self.detector(y, h_hat, *prior, err_var, xp.ones([], self.rdtype))

    def _whitened(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> list[Tensor]:
        grid, whitening, num_rx_ant = self._grid, self._whitening, y.shape[-3]
        axes = {"num_rx_ant": num_rx_ant, **dict(zip(_STREAM_AXES, grid.pilots.shape, strict=True))}
        check_observations("y", y, grid.axes(num_rx_ant))
        check_observations("h_hat", h_hat, axes)
        if not fits(h_hat.shape[:-5], y.shape[:-3]):
            raise ValueError(
                f"`y` has the batch size and receivers {list(y.shape[:-3])}, but `h_hat` has "
                f"{list(h_hat.shape[:-5])}. Pass the estimate of these very slots."
            )
        pilots = xp.stop_gradient(grid.current_pilots(xp.complex128))
        y = nan_unless(whitening.suits(pilots), y, CHANGED)

        # `y` and `h_hat` on the reserved elements are joined, so that `Blocks` screens both. A slot
        # with a NaN gives NaN, and must not upset the eigensolver for the others.
        streams = rearrange(h_hat, "batch rx ant tx stream t k -> (batch rx) ant (tx stream) (t k)")
        reserved = grid.gather(y, whitening.elements)
        received = rearrange(reserved, "batch rx ant element -> (batch rx) ant 1 element")
        joined = xp.concat([received, xp.take(streams, whitening.elements, axis=3)], axis=2)
        no = per_block(0.0 if no is None else no, y, 2, "y")
        blocks = Blocks.of(joined, no, joined.shape[1:], [num_rx_ant])
        received, streams = blocks.z[:, :, 0], blocks.z[:, :, 1:]
        disturbance = whitening.disturbance(received, streams, blocks.no, pilots)

        err_var = xp.broadcast_to(xp.astype(err_var, self.rdtype), xp.shape(h_hat))
        given = y, h_hat, xp.ensure_shape(err_var, h_hat.shape)
        rows = rearrange(given, "batch rx ant ... k -> (batch rx) ant (...) k")
        white = map(blocks.restore, whitening.apply(disturbance, *rows))
        return [
            xp.ensure_shape(xp.reshape(x, xp.shape(like)), like.shape)
            for x, like in zip(white, given, strict=True)
        ]
