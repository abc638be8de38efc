"""Run the OFDM layer over the slots of a file, a few at a time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import StudyError
from ...numerics.framework import start_quietly
from ..result_file import ResultFile
from ..roles import PORT, RX, SUBCARRIER
from .grid_file import GridFile, GridRequest
from .received import GridAxes
from .slots import Slots

Progress = Callable[[int, int], None]  # it is told how many slots are done, and how many there are

FORMAT_VERSION = 1
READ_OUTS = ("snr", "mean_delay", "delay_spread", "doppler_shift", "doppler_spread")
# A batch has at most this many channel coefficients, and at most this many slots. They bound the
# working memory and the time between two reports of progress; nominal.
_BATCH_ENTRIES, _BATCH_SLOTS = 2**20, 16
_FAINTEST_DB = -5  # pilots that do not fit the grid give less SNR than this; nominal


class FirstSlot(NamedTuple):
    """The first slot that has an estimate, for a picture of it."""

    number: int  # from 0
    y: np.ndarray  # [num_rx_ant, symbols, subcarriers]
    pilots: np.ndarray  # [ports, symbols, subcarriers]
    posterior: Any  # an `OFDMPosterior`, of a batch that holds it
    place: int  # in that batch


@dataclass
class GridEstimate:
    """The results for a whole file. They start as NaN, and are filled in batch by batch."""

    name: str  # of the received grid in its file
    axes: GridAxes  # of `h_hat` and `err_var`
    slots: Slots
    variables: dict[str, np.ndarray]  # `h_hat`, `err_var`, `no` and the read-outs
    first: FirstSlot | None = None


def estimate_grid_file(
    source: Path, target: Path, request: GridRequest, progress: Progress
) -> GridEstimate:
    """Write the channel of the grid in `source`."""
    result = ResultFile(target)
    # Nothing here holds on to the received grid, so its memory is free again for the writing.
    estimate = _estimate(GridFile.read(source, request), request, result, progress)
    result.write(estimate.variables | {"format_version": FORMAT_VERSION})
    return estimate


def _estimate(
    file: GridFile, request: GridRequest, result: ResultFile, progress: Progress
) -> GridEstimate:
    axes, slots, is_single = file.channel_axes, file.slots, file.y.dtype == np.complex64
    dtype = np.dtype(np.complex64 if is_single else np.complex128)
    result.check_size(math.prod(axes.shape) * dtype.itemsize)
    variables = {
        "h_hat": np.full(axes.shape, np.nan, dtype),
        "err_var": np.full(axes.shape, np.nan, np.float32 if is_single else np.float64),
        **{name: np.full(slots.shape, np.nan) for name in ("no", *READ_OUTS)},
    }
    estimate = GridEstimate(name=file.name, axes=axes, slots=slots, variables=variables)
    start_quietly()
    layers = _Layers(request, axes, "single" if is_single else "double")
    batch_size = np.clip(_BATCH_ENTRIES * slots.count // math.prod(axes.shape), 1, _BATCH_SLOTS)
    done = num_without_pilots = 0
    progress(done, slots.count)
    for pilots, members in slots.by_pilots():
        if not pilots.any():
            num_without_pilots = len(members)
            progress(done := done + len(members), slots.count)
            continue
        layer = layers.for_pilots(pilots, f"The pilots of {file.what}")
        for batch in np.split(members, range(batch_size, len(members), batch_size)):
            y = file.received(batch).astype(dtype)
            posterior = layer.posterior(y[:, None], None if file.no is None else file.no[batch])
            _store(estimate, posterior, batch=batch, y=y, pilots=pilots)
            progress(done := done + len(batch), slots.count)
    _warn_of_missing(file.what, np.isnan(variables["no"]).ravel(), num_without_pilots)
    _warn_of_mismatch(file.what, variables["snr"].ravel())
    return estimate


class _Layers:
    """Provides a layer for each set of pilots.

    If they differ from the last set only in phase, the last layer gets them in its resource grid,
    which is far quicker than building a new one.
    """

    def __init__(self, request: GridRequest, axes: GridAxes, precision: str) -> None:
        self._request, self._axes, self._precision = request, axes, precision
        self._layer: Any = None
        self._grid: Any = None

    def for_pilots(self, pilots: np.ndarray, what: str) -> Any:
        from ...estimators.ofdm import OFDMGPRChannelEstimator
        from ...pilots.custom_grid import resource_grid_from_pilots
        from ...pilots.placement import PlacementWarning

        request = self._request
        # The cyclic prefix, as a fraction of the symbol without it.
        prefix = (request.symbol_duration or 0) * request.subcarrier_spacing - 1
        grid = resource_grid_from_pilots(
            pilots[None],
            request.subcarrier_spacing,
            cyclic_prefix_length=round(max(prefix, 0) * self._axes.count(SUBCARRIER)),
            precision=self._precision,
        )
        if self._layer is not None and self._layer._can_follow(pilots):
            self._grid.pilot_pattern = grid.pilot_pattern
            return self._layer
        if len(silent := np.flatnonzero(~pilots.any(axis=(1, 2)))):
            warnings.warn(
                f"{what} leave the ports {(silent + 1).tolist()} of {self._axes.count(PORT)} "
                "silent. Their h_hat is next to 0, and their err_var is the channel's power.",
                stacklevel=1,
            )
        try:
            with warnings.catch_warnings(action="ignore", category=PlacementWarning):
                self._layer = OFDMGPRChannelEstimator(
                    grid,
                    request.rx.for_layers if request.rx else self._axes.count(RX),
                    delay_range=request.delay_range,
                    doppler_range=request.doppler_range,
                    cdm_lengths=request.cdm_lengths,
                    num_bits_per_symbol=request.num_bits_per_symbol,
                    precision=self._precision,
                )
        except ValueError as error:
            raise StudyError(f"{what} cannot be used. {error} Streams are ports, from 0.") from None
        self._grid = grid
        return self._layer


def _store(
    estimate: GridEstimate, posterior: Any, *, batch: np.ndarray, y: np.ndarray, pilots: np.ndarray
) -> None:
    """Copy the results of the slots whose numbers are `batch` into `estimate`."""
    from ...numerics import xp

    variables = estimate.variables
    for name, result in (("h_hat", posterior.mean), ("err_var", posterior.variance)):
        target = estimate.axes.in_sionnas_order(variables[name])
        for slot, channel in zip(batch, xp.to_numpy(result)[:, 0, :, 0], strict=True):
            target[estimate.slots.where(slot)] = channel
    covariance = xp.to_numpy(posterior.noise_covariance)[:, 0]
    no = np.diagonal(covariance, axis1=1, axis2=2).real.mean(axis=1)
    variables["no"].flat[batch] = no
    for name in READ_OUTS:
        variables[name].flat[batch] = xp.to_numpy(getattr(posterior, name))[:, 0, 0]
    for place in np.flatnonzero(np.isfinite(no) & y.any(axis=(1, 2, 3)))[:1]:
        if estimate.first is None or batch[place] < estimate.first.number:
            estimate.first = FirstSlot(
                number=batch[place], y=y[place], pilots=pilots, posterior=posterior, place=place
            )


def _warn_of_missing(what: str, missing: np.ndarray, num_without_pilots: int) -> None:
    """`missing` marks the slots without an estimate."""
    if missing.all():
        raise StudyError(
            f"{what} has NaN or infinite entries at the pilots of every slot. If an antenna or "
            "some subcarriers are missing throughout, cut them from the grid or from the pilots."
        )
    if missing.any():
        causes = {
            "have no pilots": num_without_pilots,
            "have NaN or infinite entries at their pilots": missing.sum() - num_without_pilots,
        }
        warnings.warn(
            f"Of the {len(missing)} slots of {what}, "
            + " and ".join(f"{count} {cause}" for cause, count in causes.items() if count)
            + f". Their estimates are NaN; the first is slot {missing.argmax() + 1} (from 1).",
            stacklevel=1,
        )


def _warn_of_mismatch(what: str, snr: np.ndarray) -> None:
    """Wrong pilots look like a link with no signal, and would otherwise pass unnoticed."""
    if (faint := snr < 10 ** (_FAINTEST_DB / 10)).any():
        warnings.warn(
            f"{faint.sum()} of the {len(snr)} slots of {what} show next to no channel, with an SNR "
            f"under {_FAINTEST_DB} dB; the first is slot {faint.argmax() + 1} (from 1). Unless the "
            "link is that weak, the pilots do not fit the grid. Check that indices count from 1, "
            "the order of the axes, and that each slot has its own scrambling.",
            stacklevel=1,
        )
