"""The estimator for Sionna's OFDM and 5G PUSCH receivers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import positive_number, whole_number
from .._limits import SLOT_BYTES, require_memory
from ..arrays import ArrayLike, Geometry
from ..models.slot.data.recipe import DataAided
from ..models.slot.kernel.slot_kernel import SlotSettings
from ..models.slot.reading.grid import CHANGED, GridLike, PilotGrid
from ..models.slot.recipe import SlotEstimator
from ..models.slot.unlisted import WithUnlistedUsers
from ..models.slot.users.spare_ports import spare_ports
from ..numerics import Tensor, phy, rearrange, xp
from ..numerics.shapes import check_observations, per_block
from .base import EXTENDED_FORMAT, EstimatorLayer
from .data_inputs import bits_of_streams, prior_llrs
from .inputs import Blocks, nan_unless
from .ofdm_posterior import OFDMPosterior
from .outputs import equalizable
from .screening import is_wild

_OMITTED: Any = object()
_LS_KEYWORDS = {"interpolation_type", "interpolator"}
_DELAY_RANGE = (
    "`delay_range` must be (earliest, latest) in seconds, as in (-1e-6, 3e-6), and within one "
    "symbol of zero ({:.3g} s)"
)
_DOPPLER_RANGE = (
    "`doppler_range` must be (lowest, highest) in Hz, as in (500, 3000), and within half the "
    "symbol rate of zero ({:.0f} Hz)"
)
# The slot's model weighs outliers itself. Only those that rounding would spread are zeroed first.
_BEYOND_SPURS = 1e4
_FORMATS = {"doppler_range": 4, "cdm_lengths": 7, "num_bits_per_symbol": 9}  # that added each


@phy.saved
class OFDMGPRChannelEstimator(EstimatorLayer):
    """A drop-in replacement for Sionna's ``LSChannelEstimator`` that learns the channel's kernel.

    The kernel spans both arrays, delay and Doppler. It is learned for each transmitter and
    receiver from the slot's own pilots, which may lie anywhere. Antennas that send no pilots
    are predicted.

    Parameters
    ----------
    resource_grid : sionna.phy.ofdm.ResourceGrid
        New phases of its pilots, as from slot to slot, are followed. Other changes are an error.
    rx_array : array
        A Sionna array, ``(rows, cols)``, positions in wavelengths, or a number of antennas.
    tx_array : array, optional
        Give it if each stream is one antenna. Leave it out for layers or beams. Silent antennas,
        and delays beyond the period of a thin comb, need it.
    delay_order : int
        It has no effect: the delay profile is learned on a fine grid, and has no order.
    num_iterations : int
        The most steps that refine the kernel. Without `tx_array`, half as many, rounded up.
    doppler_spread : float
        A typical rms Doppler spread in Hz. It is a weak prior if the pilots span the slot. If they
        lie at one instant or in hops, it alone sets how `err_var` grows away from them.
    delay_range : (float, float), optional
        The earliest and latest delay, in seconds. Pilots ``c`` subcarriers apart fix a delay only
        up to ``1 / (c * subcarrier_spacing)``; without this, the arrival nearest zero is taken.
    doppler_range : (float, float), optional
        The lowest and highest frequency shift, in Hz. Pilots ``T`` seconds apart fix a shift only
        up to ``1 / T``; without this, the one nearest zero is taken.
    cdm_lengths : (int, int), optional
        The lengths of the pilots' cover codes in frequency and time, each 1, 2 or 4. Users on
        other ports of those codes are then found and cancelled, though the grid does not list
        them. A PUSCH grid has its own by default; ``(1, 1)`` says that nobody else sends.
    num_bits_per_symbol : int, or one for each transmitter, optional
        2, 4, 6 or 8, for Sionna's QPSK to 256-QAM. The data then serve as further pilots. At a data
        element, `h_hat` and `err_var` leave out that element's own symbol.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    y : [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        The received resource grid.
    no : [batch_size, num_rx, num_rx_ant], only the first n >= 0 of those axes, or None
        A floor on the variance of noise and interference. What exceeds it is learned, with its
        covariance over the antennas. None learns all of it.
    prior : [batch_size, num_tx, num_streams_per_tx, num_data_symbols * num_bits_per_symbol], float
        Optional: a decoder's LLRs, as Sionna's OFDM detectors give and take them. If a transmitter
        has fewer bits than others, pad its LLRs at the end.

    Output
    ------
    h_hat : [batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx, ...], complex
        The estimate. Its last axes are ``num_ofdm_symbols, num_effective_subcarriers``.
    err_var : the shape of `h_hat`, float
        The expected squared error of each entry of `h_hat`.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import OFDMGPRChannelEstimator, resource_grid_from_pilots
    >>> pilots = np.zeros((1, 1, 14, 24), complex)
    >>> pilots[..., [2, 11], ::2] = 1
    >>> grid = resource_grid_from_pilots(pilots, 30e3)
    >>> y = np.ones((1, 1, 2, 14, 24), np.complex64)  # a flat channel into two antennas
    >>> h_hat, err_var = OFDMGPRChannelEstimator(grid, (1, 2))(y, 0.01)
    >>> tuple(h_hat.shape)
    (1, 1, 2, 1, 1, 14, 24)
    """

    _format_version = 2  # which added `delay_range` and the grid's `subcarrier_spacing`
    _further_formats = (EXTENDED_FORMAT, *_FORMATS.values())

    def __init__(
        self,
        resource_grid: GridLike,
        rx_array: ArrayLike | None = None,
        tx_array: ArrayLike | None = None,
        *,
        delay_order: int = 6,
        num_iterations: int = 12,
        doppler_spread: float = 50.0,
        delay_range: tuple[float, float] | None = None,
        doppler_range: tuple[float, float] | None = None,
        cdm_lengths: tuple[int, int] | None = None,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        if rx_array is None or isinstance(rx_array, str) or kwargs.keys() & _LS_KEYWORDS:
            raise TypeError(
                "Build it as `OFDMGPRChannelEstimator(resource_grid, rx_array)`, with a Sionna "
                "AntennaArray or (rows, cols). It learns its own interpolation, so it takes no "
                "`interpolation_type` or `interpolator`."
            )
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
        remedy = "Estimate parts of the band one by one, or use fewer antennas or streams."
        require_memory(SLOT_BYTES * self._rx.num_ant * grid.pilots.size, "One slot", remedy)
        whole_number("delay_order", delay_order)
        spacing = grid.subcarrier_spacing or 1 / grid.symbol_duration
        if delay_range is not None:
            spacing = grid.spacing  # the same, but it warns if the spacing was not saved
        settings = SlotSettings(
            num_iterations=whole_number("num_iterations", num_iterations),
            subcarrier_spacing=spacing,
            doppler=positive_number("doppler_spread", doppler_spread) * grid.symbol_duration,
            doppler_range=_in_cycles(doppler_range, grid.symbol_duration, 0.5, _DOPPLER_RANGE),
            delay_range=_in_cycles(delay_range, spacing, 1.0, _DELAY_RANGE),
        )
        self._doppler_spread, self._data = float(doppler_spread), None
        optional: dict[str, Any] = {}  # what only a later format holds
        if num_bits_per_symbol is not None:
            bits = bits_of_streams(num_bits_per_symbol, grid)
            optional["num_bits_per_symbol"] = bits[:, 0]
            self._data = DataAided(grid, bits, settings)
            settings = replace(settings, data_pairs=self._data.smoother.pairs)
        # Unknown receive antennas are tried as a line, as in one block. Unknown transmit antennas
        # are like beams.
        placed = self._tx if self._tx is not None and self._tx.known else None
        arguments = grid, self._rx.assumed, placed, settings
        lengths = grid.cdm_lengths if cdm_lengths is None else _checked_lengths(cdm_lengths)
        ports = spare_ports(grid, lengths) if lengths else []
        self._slot = WithUnlistedUsers(*arguments, ports) if ports else SlotEstimator(*arguments)
        if ports or cdm_lengths is not None:
            optional["cdm_lengths"] = lengths
        if doppler_range is not None:
            optional["doppler_range"] = np.asarray(doppler_range, float).ravel()
        self._remember(
            rx_array=self._rx,
            tx_array=self._tx,
            delay_order=delay_order,
            num_iterations=num_iterations,
            doppler_spread=doppler_spread,
            delay_range=None if delay_range is None else np.asarray(delay_range, float).ravel(),
            **optional,
        )

    @property
    def _axes(self) -> dict[str, int]:
        return self._grid.axes(self._rx.num_ant)

    @xp.entry_point
    def __call__(self, y: Any, no: Any = _OMITTED, **kwargs: Any) -> Any:  # type: ignore[override]
        if no is _OMITTED:
            raise TypeError(
                "Call it with two arguments, as `h_hat, err_var = layer(y, no)`, not with a list. "
                "To learn all of the noise, pass `no=None`."
            )
        return super().__call__(y, no, **kwargs)

    def _estimate(self, y: Any, no: Any, prior: Any) -> tuple[Blocks, tuple[Tensor, ...]]:
        """The pilots of each slot and receiver, and `_estimate_slots`'s results for them."""
        y, grid = xp.asarray(y), self._grid
        check_observations("y", y, self._axes)
        y = xp.astype(y, self.cdtype)
        no = per_block(0.0 if no is None else no, y, 2, "y")
        y = xp.ensure_shape(y, [..., *self._axes.values()])
        with xp.keeping_constants(self):
            pilots = xp.stop_gradient(grid.current_pilots(xp.complex128))
            data = xp.take(y, grid.subcarriers, axis=-1) if self._data else None
            data = rearrange(data, "... rx t k -> (...) rx t k")
            llr = None if prior is None else prior_llrs(prior, y, self._data)
            # A NaN among the data is the detector's concern alone.
            y = nan_unless(self._slot.suits(pilots), self._slot.gather(y), CHANGED)
        blocks = Blocks.of(y, no, [self._rx.num_ant, self._slot.size], [self._rx.num_ant])
        return blocks, self._compiled(self._estimate_slots, blocks.z, blocks.no, pilots, data, llr)

    def _can_follow(self, pilots: np.ndarray) -> bool:
        """Whether its grid may be given these ``pilots [streams, symbols, subcarriers]``."""
        return bool(self._slot.suits(xp.asarray(pilots.reshape(len(pilots), -1), xp.complex128)))

    def _estimate_slots(self, y: Tensor, no: Tensor, pilots: Tensor, *data: Any) -> tuple:
        """`h_hat`, `err_var`, and the covariance of noise and interference over the antennas.

        `data` are the whole effective grid and the `prior_llrs`, or None for each.
        """
        y = xp.where(is_wild(y, _BEYOND_SPURS), 0, y)
        h_hat, err_var, covariance, *_ = first = self._slot.estimate(y, no, pilots)
        if self._data:
            h_hat, err_var = self._data.estimate(first, no, pilots, *data)
        noise = xp.mean(xp.real(xp.diagonal(covariance)), axis=1)
        estimate = equalizable(h_hat, err_var, noise[:, None, None, None, None])
        streams = self._grid.pilots.shape[1]
        by_tx = rearrange(estimate, "b ant (tx stream) ... -> b ant tx stream ...", stream=streams)
        return *by_tx, covariance

    def call(self, y: Tensor, no: Any = None, prior: Any = None) -> tuple[Tensor, Tensor]:
        blocks, (h_hat, err_var, _) = self._estimate(y, no, prior)
        return blocks.restore(h_hat), blocks.restore(err_var)

    @xp.entry_point
    def posterior(self, y: Any, no: Any, prior: Any = None) -> OFDMPosterior:
        """The estimate with the disturbance, SNR, delay and Doppler, from the same input."""
        return OFDMPosterior(*self._estimate(y, no, prior), self._grid, self._doppler_spread)

    def get_config(self) -> dict[str, Any]:
        grid = self._grid if self._grid.source is None else PilotGrid.of(self._grid.source)
        config = super().get_config() | {"resource_grid": grid.config()}
        if needed := [version for name, version in _FORMATS.items() if name in config]:
            config["format_version"] = max(needed)
        elif len(grid.empty):
            config["format_version"] = EXTENDED_FORMAT
        elif grid.subcarrier_spacing is None and config["delay_range"] is None:
            del config["delay_range"]  # it came from format 1, which still holds all of it
            config["format_version"] = 1
        return config

    def _shared_arguments(self) -> dict[str, Any]:
        """Saved beside its transmitter, it goes on following the pilots of their one grid."""
        return {} if self._grid.source is None else {"resource_grid": self._grid.source}

    def compute_output_spec(self, y: Any, no: Any = None, prior: Any = None) -> tuple[Any, Any]:
        check_observations("y", y, self._axes)
        return self._output_spec((*y.shape[:-2], *self._grid.pilots.shape))


def _checked_lengths(given: Any) -> tuple[int, int]:
    lengths = np.asarray(given)
    if lengths.shape != (2,) or lengths.dtype.kind not in "iuf" or set(lengths) - {1, 2, 4}:
        raise ValueError(
            "`cdm_lengths` must be the cover codes' lengths in frequency and in time, each 1, 2 or "
            f"4, as in (2, 1), but is {given!r}."
        )
    return int(lengths[0]), int(lengths[1])


def _in_cycles(given: Any, cycles_per_unit: float, most: float, form: str) -> tuple[float, float]:
    """The `given` range in cycles, or an infinite one if it is None.

    It must lie within `most` cycles of zero. Otherwise the error begins with `form`.
    """
    if given is None:
        return -np.inf, np.inf
    message = f"{form.format(most / cycles_per_unit)}, but is {given!r}."
    try:
        low, high = np.asarray(given, float).reshape(2) * cycles_per_unit
    except (TypeError, ValueError):
        raise TypeError(message) from None
    if not -most <= low < high <= most:
        raise ValueError(message)
    return float(low), float(high)
