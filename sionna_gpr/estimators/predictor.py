"""The predictor of a wideband channel between soundings."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import positive_number, whole_number
from .._limits import MAX_HORIZONS, MAX_SOUNDINGS, PREDICTION_BYTES, require_memory
from ..arrays import ArrayLike, Geometry, antenna_indices
from ..models.predictor.recipe import Forecast
from ..numerics import Tensor, abs2, phy, rearrange, xp
from ..numerics.shapes import check_observations, per_block
from ..pilots.placement import PlacementWarning
from .base import EstimatorLayer
from .inputs import Blocks
from .outputs import equalizable
from .screening import is_wild

_FARTHEST = 1000  # periods; a horizon beyond that was given in another unit


@phy.saved
class GPRChannelPredictor(EstimatorLayer):
    """Predicts a wideband MIMO channel from its last few soundings, with no known statistics.

    Every angle and delay gets its own Doppler spectrum, learned from those soundings. What cannot
    be predicted falls back towards zero, and shows in `err_var`. If a radio gives each sounding its
    own phase, timing and gain, the prediction has those of the last one, and `err_var` leaves out
    that the next will differ. Antennas that did not sound then have an unknown phase.

    Parameters
    ----------
    rx_array, tx_array : array
        Each is a Sionna array, ``(rows, cols)``, positions in wavelengths, or a number of antennas.
    schedule : [num_soundings, num_active], int
        The transmit antennas of up to 64 soundings, the oldest first. All antennas should sound at
        some time, as in ``hopping_schedule(..., all_antennas=True)``.
    num_subcarriers : int
        The number of subcarriers, which must be evenly spaced.
    period : float
        The seconds from one sounding to the next.
    horizons : float or sequence of float
        When to predict, in seconds after the last sounding. 0 estimates the present.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [..., num_soundings, num_rx_ant, num_active, num_subcarriers], complex
        The channel plus noise. A sounding of zeros counts as lost. A NaN makes its whole link NaN.
    no : float, or a tensor over the first axes of `z` up to `num_soundings`
        The noise variance of each entry of `z`.

    Output
    ------
    h_hat : [..., num_horizons, num_rx_ant, num_tx_ant, num_subcarriers], complex
        The estimate of the whole channel.
    err_var : the shape of `h_hat`, float
        The expected squared error of each entry of `h_hat`.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import GPRChannelPredictor
    >>> predictor = GPRChannelPredictor((1, 4), 1, [[0]] * 8, 24, period=5e-3, horizons=5e-3)
    >>> h_hat, err_var = predictor(np.ones((8, 4, 1, 24), complex), 0.1)
    >>> tuple(h_hat.shape)
    (1, 4, 1, 24)
    """

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        schedule: Any,
        num_subcarriers: int,
        *,
        period: float,
        horizons: float | Sequence[float],
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        rx, tx = Geometry.of(rx_array, "rx_array"), Geometry.of(tx_array, "tx_array")
        self._schedule = schedule = antenna_indices(schedule, tx.num_ant, "schedule", rank=2)
        if len(schedule) > MAX_SOUNDINGS:
            raise ValueError(
                f"`schedule` has {len(schedule)} soundings, and the limit is {MAX_SOUNDINGS}. "
                "Predict from the last ones; eight are usually enough."
            )
        num_subcarriers = whole_number("num_subcarriers", num_subcarriers)
        period = positive_number("period", period)
        seconds = _checked_horizons(horizons, period)
        if len(silent := np.setdiff1d(range(tx.num_ant), schedule)):
            warnings.warn(
                f"The transmit antennas {silent.tolist()} never sound, and are predicted as 0. "
                "`hopping_schedule(..., all_antennas=True)` sounds every antenna.",
                PlacementWarning,
                stacklevel=2,
            )
        self._axes = {
            "num_soundings": len(schedule),
            "num_rx_ant": rx.num_ant,
            "num_active": schedule.shape[1],
            "num_subcarriers": num_subcarriers,
        }
        self._output = len(seconds), rx.num_ant, tx.num_ant, num_subcarriers
        samples = rx.num_ant * num_subcarriers * max(schedule.size, len(seconds) * tx.num_ant)
        remedy = "Predict parts of the band one by one, or use fewer soundings or horizons."
        require_memory(PREDICTION_BYTES * samples, "One prediction", remedy)
        self._forecast = Forecast(rx, tx, schedule, num_subcarriers, seconds / period)
        self._remember(
            rx_array=rx,
            tx_array=tx,
            schedule=schedule,
            num_subcarriers=num_subcarriers,
            period=period,
            horizons=seconds,
        )

    @property
    def schedule(self) -> np.ndarray:
        """The transmit antennas of each sounding."""
        return self._schedule.copy()

    def call(self, z: Tensor, no: Any) -> tuple[Tensor, Tensor]:
        z, inner = xp.asarray(z), list(self._axes.values())
        check_observations("z", z, self._axes)
        z = xp.astype(z, self.cdtype)
        links = Blocks.of(z, per_block(no, z, 3, "z"), inner, inner[:1])
        h_hat, err_var = self._compiled(self._predict, links.z, links.no, links.weight)
        return links.restore(h_hat), links.restore(err_var)

    def _predict(self, z: Tensor, no: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        # A wild sample becomes zero, and its sounding noisier by the power that is then missing.
        z = xp.where(wild := is_wild(z), 0, z)
        power = xp.mean(abs2(xp.stop_gradient(z)), axis=4, keepdims=True)
        no = no + xp.mean(xp.where(wild, power, 0), axis=[2, 3, 4])
        # `equalizable` takes each horizon of each link as a block.
        blocks = rearrange(self._forecast(z, no, weight), "link h ... -> (link h) ...")
        return rearrange(equalizable(*blocks), "(link h) ... -> link h ...", h=self._output[0])

    def compute_output_spec(self, z: Any, no: Any) -> tuple[Any, Any]:
        check_observations("z", z, self._axes)
        return self._output_spec((*z.shape[:-4], *self._output))


def _checked_horizons(horizons: Any, period: float) -> np.ndarray:
    seconds = np.atleast_1d(xp.to_numpy(horizons))
    if seconds.ndim != 1 or seconds.dtype.kind not in "iuf" or not 0 < len(seconds) <= MAX_HORIZONS:
        raise ValueError(
            f"`horizons` must be 1 to {MAX_HORIZONS} times in seconds, as in (2.5e-3, 5e-3), but "
            f"is {horizons!r:.200}."
        )
    if not np.all((seconds >= 0) & (seconds <= _FARTHEST * period)):
        raise ValueError(
            f"`horizons` are seconds after the last sounding, from 0 to {_FARTHEST} periods of "
            f"{period:g} s, but are {seconds.tolist()}. Give them and `period` in seconds."
        )
    return seconds.astype(float)
