"""What a scenario may say. Nothing here loads Sionna, so mistakes are reported at once."""

from __future__ import annotations

import re
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    field_serializer,
    field_validator,
    model_validator,
)

from ..._errors import nearest
from ..._limits import FORGETTING_BELOW, MAX_ANTENNAS, MAX_POOL_BLOCKS, MAX_SOUNDINGS, MAX_SPACING
from .catalog import METHODS, USERS_OWN, Method
from .sweeps import Sweep, variants

_CDL_KEYS = (
    "delay_spread_ns",
    "direction",
    "element_pattern",
    "rx_turn_deg",
    "tx_turn_deg",
    "speed_m_per_s",
)
# The channel models, and the keys that each one takes.
CHANNELS: dict[str, tuple[str, ...]] = {
    **{f"cdl_{letter}": _CDL_KEYS for letter in "abcde"},
    **dict.fromkeys(("sv_narrow", "sv_wide"), ("num_clusters", "num_rays", "angular_spread_deg")),
    "file": ("path", "variable", "axes", "repeat"),
}
# The same for those added after version 0.1. They give way to a user's own channel of that name.
NEWER_CHANNELS = dict.fromkeys(("umi", "uma"), ("direction", "element_pattern", "speed_m_per_s"))


def canonical(word: Any) -> Any:
    """A name as it is stored: "CDL-A" is "cdl_a"."""
    return re.sub(r"[-\s]+", "_", word.strip().lower()) if isinstance(word, str) else word


def _plain(value: Any) -> Any:
    """Convert NumPy's arrays and numbers to Python's."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _unknown_array(value: Any) -> Any:
    """Expand a bare number of antennas to a row of them, whose geometry estimators are not told."""
    if isinstance(value, list | str):
        raise ValueError("must be a table, as in {rows = 2, cols = 4}, or a number of antennas.")
    is_count = isinstance(value, int | float) and not isinstance(value, bool)
    return {"rows": 1, "cols": value, "known_geometry": False} if is_count else value


def _pattern(value: Any) -> Any:
    """Accept the element pattern "38.901" without its quotes too."""
    return "38.901" if value == 38.901 else canonical(value)


def _holds_numbers(annotation: Any) -> bool:
    """Whether a key of this type takes a single number."""
    if get_origin(annotation) is list:
        return False
    is_number = annotation in (int, float) or type(annotation) is int  # the latter in a `Literal`
    return is_number or any(map(_holds_numbers, get_args(annotation)))


def _streams(value: Any, check: Any) -> Any:
    """Give one message, where pydantic would give one for each allowed type."""
    with suppress(ValidationError):
        return check(canonical(value))
    raise ValueError(f'must be an unquoted whole number from 1, or "best", not {value!r:.60}.')


Word = BeforeValidator(canonical)
Listed = BeforeValidator(_listed)
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Index = Annotated[int, BeforeValidator(_whole), Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
PilotShare = Annotated[float, Field(ge=1e-3, le=1)]
Spacing = Annotated[float, Field(gt=0, le=MAX_SPACING)]
Label = Annotated[str, Field(min_length=1, max_length=200)]
NonNegative = Annotated[float, Field(ge=0)]
Pattern = Annotated[Literal["38.901", "omni"], BeforeValidator(_pattern)]
RotationDeg = Annotated[list[float], Listed, Field(min_length=1, max_length=3)]


class _Table(BaseModel):
    """A TOML table. Its keys may be in any letter case, and unknown ones are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        table = {canonical(key): _plain(value) for key, value in given.items()}
        if len(table) < len(given):
            raise ValueError(f"a key is given twice, in different spellings, among {list(given)}.")
        for key in table.keys() - cls.model_fields.keys():
            raise ValueError(f"unknown key '{key}'. {nearest(key, cls.model_fields)}")
        return table

    @field_validator("*", mode="wrap")
    @classmethod
    def _one_value_or_a_sweep(cls, value: Any, check: Any, info: ValidationInfo) -> Any:
        key = str(info.field_name)
        if not (isinstance(value, list | range) and value) or key == "format_version":
            return check(value)
        lists_turns = key.endswith("_turn_deg") and any(isinstance(x, list) for x in value)
        if not (lists_turns or _holds_numbers(cls.model_fields[key].annotation)):
            return check(value)
        values = Sweep(map(check, value))
        if len(set(map(repr, values))) < len(values):
            raise ValueError("a value appears twice. Remove one.")
        return values

    @field_serializer("*", mode="wrap")
    def _sweep_as_a_list(self, value: Any, serialize: Any):  # type: ignore[no-untyped-def]
        return list(value) if isinstance(value, Sweep) else serialize(value)


class Array(_Table):
    """The table ``[rx_array]`` or ``[tx_array]``."""

    rows: Count = 4
    cols: Count = 4
    polarization: Annotated[Literal["v", "h", "vh", "cross"], Word] = "v"
    spacing_wavelengths: Spacing = 0.5
    vertical_spacing_wavelengths: Spacing | None = None
    horizontal_spacing_wavelengths: Spacing | None = None
    numbering: Annotated[Literal["column_by_column", "row_by_row"], Word] = "column_by_column"
    known_geometry: bool = True
    element_pattern: Pattern | None = None

    @property
    def spacings(self) -> tuple[float, float]:
        """The distances between rows and between columns, in wavelengths."""
        vertical = self.vertical_spacing_wavelengths or self.spacing_wavelengths
        horizontal = self.horizontal_spacing_wavelengths or self.spacing_wavelengths
        return vertical, horizontal

    @property
    def sionna_indices(self) -> np.ndarray:
        """Sionna's index of each antenna, listed in the scenario's `numbering`.

        Sionna counts column by column. Either way, the second polarisation comes last.
        """
        by_column = np.arange(self.num_ant).reshape(-1, self.cols, self.rows)
        return np.ravel(by_column.swapaxes(1, 2) if self.numbering == "row_by_row" else by_column)

    @property
    def num_ant(self) -> int:
        return self.rows * self.cols * (2 if self.polarization in ("vh", "cross") else 1)

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if (most := max(array.num_ant for array in variants(self))) > MAX_ANTENNAS:
            raise ValueError(f"the array has {most} antennas, and the limit is {MAX_ANTENNAS}.")
        return self


class Channel(_Table):
    """One ``[[channels]]`` table."""

    model: Annotated[str, Word]
    label: Label | None = None
    delay_spread_ns: Positive = 20.0
    direction: Annotated[Literal["downlink", "uplink"], Word] = "downlink"
    element_pattern: Pattern = "38.901"
    rx_turn_deg: RotationDeg = [0.0]
    tx_turn_deg: RotationDeg = [0.0]
    speed_m_per_s: NonNegative = 0.0
    num_clusters: Annotated[Count, Field(le=100)] = 3
    num_rays: Annotated[Count, Field(le=100)] = 2
    angular_spread_deg: Annotated[float, Field(ge=0, le=180)] = 10.0
    path: str | None = None
    variable: str | None = None
    axes: str | None = None
    repeat: bool = False

    @property
    def title(self) -> str:
        return self.label or self.model

    @property
    def file(self) -> Path:
        return Path(str(self.path))

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.model in CHANNELS:
            for key in sorted(self.model_fields_set - {"model", "label", *CHANNELS[self.model]}):
                raise ValueError(f"'{key}' does not apply to the model '{self.model}'. Remove it.")
        if self.model == "file" and not self.path:
            raise ValueError("the model 'file' needs a 'path'.")
        return self


class Estimator(_Table):
    """One ``[[estimators]]`` table."""

    name: Annotated[str, Word]
    label: Label | None = None
    num_active: Annotated[list[Count], Listed, Field(min_length=1)] | None = None
    placement: Annotated[Literal["designed", "equispaced", "hopping", "covering"], Word] | None = (
        None
    )
    antennas: Annotated[list[Index], Field(min_length=1)] | None = None
    codebook: Annotated[Literal["dft", "dft_and_antennas", "random_phase"], Word] | None = None
    num_chains: Count | None = None
    pilot_share: Annotated[list[PilotShare], Listed, Field(min_length=1)] | None = None
    num_starts: Annotated[Count, Field(le=256)] | None = None
    num_iterations: Annotated[Count, Field(le=10_000)] | None = None
    rx_order: Annotated[Count, Field(le=64)] | None = None
    tx_order: Annotated[Count, Field(le=64)] | None = None
    learn_noise: bool = False
    paths: bool | None = None
    use_error_covariance: bool = False
    num_clusters: Annotated[Count, Field(le=256)] | None = None
    forgetting: Annotated[float, Field(gt=0, lt=FORGETTING_BELOW)] | None = None
    adaptive: bool | None = None
    num_paths: Annotated[Count, Field(le=64)] | None = None
    oversampling: Annotated[Count, Field(le=8)] | None = None
    max_paths: Annotated[Count, Field(le=64)] | None = None
    false_alarm_rate: Annotated[float, Field(gt=0, lt=1)] | None = None
    threshold: Positive | None = None

    @property
    def title(self) -> str:
        return self.label or self.name

    @property
    def method(self) -> Method:
        return METHODS.get(self.name, USERS_OWN)

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of the estimator's layer: all keys that the study does not use."""
        for_study = {"name", "label", "num_active", "placement", "antennas", "pilot_share"}
        for_study |= {"learn_noise", "use_error_covariance", "codebook", "num_chains"}
        return self.model_dump(exclude=for_study, exclude_none=True)

    @property
    def effective_placement(self) -> str:
        """How pilots are placed: "given" by `antennas`, by `placement`, or the method's default."""
        return "given" if self.antennas else self.placement or self.method.placement

    @property
    def pilot_shares(self) -> list[float]:
        return self.pilot_share or [1.0]

    def budgets(self, num_tx_ant: int) -> list[int]:
        """Each number of active antennas to run with. Perfect knowledge has none."""
        if self.method.learns_from == "truth":
            return [0]
        return [len(self.antennas)] if self.antennas else self.num_active or [num_tx_ant]


class Training(_Table):
    """The table ``[training]``: the blocks and pilots of a narrowband study."""

    coherence_length_symbols: Count = 100
    pilot_length_symbols: Count | None = None
    pilot_power_linear: Positive = 1.0
    snr_definition: Annotated[Literal["pilot", "observation"], Word] = "pilot"
    pool_blocks: Annotated[Count, Field(le=MAX_POOL_BLOCKS)] = 64
    covariance_blocks: Count = 4096
    block_period_ms: Positive | None = None


class Power(_Table):
    """The table ``[power]``: what a transmitter draws. The defaults are those of a small cell."""

    bandwidth_mhz: Positive = 100.0
    radiated_w: Positive = 1.0
    amplifier_efficiency: Annotated[float, Field(gt=0, le=1)] = 0.3
    chain_w: NonNegative = 0.25
    fixed_w: NonNegative = 10.0


class Prediction(_Table):
    """The table ``[prediction]``: the users and their soundings."""

    num_users: Annotated[Count, Field(le=64)] = 4
    num_soundings: Annotated[Count, Field(le=MAX_SOUNDINGS)] = 8
    period_ms: Positive = 5.0
    horizon_ms: NonNegative = 5.0
    num_subcarriers: Annotated[Count, Field(le=4096)] = 48
    subcarrier_spacing_khz: Positive = 360.0
    downlink_snr_db: Annotated[float, Field(ge=-60, le=100)] = 20.0

    @property
    def periods_ahead(self) -> Fraction:
        """The horizon, in sounding periods."""
        return Fraction(self.horizon_ms / self.period_ms).limit_denominator(10)

    @model_validator(mode="after")
    def _on_a_grid(self) -> Self:
        for variant in variants(self):
            ahead = variant.horizon_ms / variant.period_ms
            if ahead > 32 or abs(ahead - variant.periods_ahead) > 1e-6:
                raise ValueError(
                    f"'horizon_ms' is {ahead:.4g} periods. It must be at most 32, in whole halves, "
                    "thirds and so on to tenths of a period: the channel is drawn on such a grid."
                )
        return self


class Grid(_Table):
    """The table ``[ofdm]``: the resource grid, the modulation and the code."""

    fft_size: Annotated[Count, Field(le=4096)] = 76
    subcarrier_spacing_khz: Positive = 30.0
    num_symbols: Annotated[Count, Field(le=56)] = 14
    pilot_symbols: Annotated[list[Index], Listed, Field(min_length=1)] = [2, 11]
    guard_subcarriers: Annotated[list[Index], Field(min_length=2, max_length=2)] = [5, 6]
    dc_null: bool = True
    cyclic_prefix_samples: Index = 6
    bits_per_symbol: Literal[2, 4, 6, 8] = 4
    coderate: Annotated[float, Field(ge=0.2, le=0.9)] = 0.5


Kind = Literal["link", "ofdm", "landscape", "prediction"]
_BY_SPEED, _FOR_ALL = ("speed_nmse", "speed_se"), ("calibration", "se_cdf")
_FOR_LINKS = "pilots_nmse", "pilots_se", *_BY_SPEED, *_FOR_ALL  # narrowband or coded
# The plots that each kind of study offers. The first few are drawn by default.
_PLOTS = {
    "link": ("nmse", "se", "beamforming", "energy", "efficiency", *_FOR_LINKS),
    "ofdm": ("nmse", "se", "bler", *_FOR_LINKS),
    "prediction": (*_BY_SPEED, "nmse", "se", *_FOR_ALL),
    "landscape": ("landscape",),
}
_NUM_DEFAULT_PLOTS = {"link": 2, "ofdm": 3, "prediction": 2, "landscape": 1}
Plot: Any = Literal[*(plot for plots in _PLOTS.values() for plot in plots)]


class Scenario(_Table):
    """A validated study, which cannot be changed. `load_scenario` makes one.

    Every estimator runs on every channel, at each of its pilot budgets and each SNR. The
    parameters are the top-level keys of a scenario file, and attributes too. The manual's page on
    scenarios lists the keys of each table. A list in place of any one number sweeps that key.

    Parameters
    ----------
    format_version : 1
        The version of the scenario format.
    title : str
        A title for the plots.
    mathtext : bool
        Whether to typeset what titles and labels hold between dollar signs.
    kind : "link", "ofdm", "prediction" or "landscape"
        A narrowband link; a coded link, whose blocks are slots; a prediction, whose blocks are
        drops of users; or the likelihood of one block.
    seed : int
        Fixes the channels and the noise.
    num_blocks : int
        The number of blocks for each point.
    snr_db : float, or list of float
        The SNRs in dB.
    carrier_frequency_ghz : float
        The carrier frequency in GHz.
    num_streams : int or "best", optional
        Each transmitter's precoded streams, as in `MIMOLink`.
    num_users : int, optional
        The users who share `rx_array` as their base station, as in `MultiUserLink`.
    reference : str, optional
        The label of the estimator that gains are measured over.
    num_beams : int
        The number of streams of the column ``beamforming_se``.
    plots : list of str, optional
        The plots to write, among `possible_figures`. Each kind has a default.
    rx_array, tx_array : dict or int
        Each array's table, or a number of antennas whose geometry estimators are not told.
    training : dict
        The blocks and pilots of a narrowband study.
    power : dict, optional
        The power model behind ``bits_per_joule``.
    ofdm : dict
        The resource grid, modulation and code of an OFDM study.
    prediction : dict
        The users and soundings of a prediction study.
    channels : list of dict
        A table for each channel.
    estimators : list of dict
        A table for each estimator.

    Examples
    --------
    >>> from sionna_gpr.study import Scenario, load_scenario
    >>> scenario = load_scenario("cdl_a")
    >>> isinstance(scenario, Scenario), scenario.tx_array.rows
    (True, 4)
    """

    format_version: Literal[1] = 1
    title: Annotated[str, Field(max_length=200)] = ""
    mathtext: bool = False
    kind: Annotated[Kind, Word] = "link"
    seed: Annotated[Index, Field(lt=2**63)] = 0
    num_blocks: Annotated[Count, Field(le=10**9)] = 128
    snr_db: Annotated[
        list[Annotated[float, Field(ge=-60, le=100)]], Listed, Field(min_length=1)
    ] = [0.0]
    carrier_frequency_ghz: Annotated[float, Field(ge=0.1, le=1000)] = 28.0
    num_streams: Annotated[Count | Literal["best"] | None, WrapValidator(_streams)] = None
    num_users: Annotated[Count, Field(le=256)] | None = None
    reference: Label | None = None
    num_beams: Count = 1
    plots: Annotated[list[Annotated[Plot, Word]], Listed] | None = None
    rx_array: Annotated[Array, BeforeValidator(_unknown_array)] = Array()
    tx_array: Annotated[Array, BeforeValidator(_unknown_array)] = Array()
    training: Training = Training()
    power: Power | None = None
    ofdm: Grid = Grid()
    prediction: Prediction = Prediction()
    channels: Annotated[list[Channel], Listed] = []
    estimators: Annotated[list[Estimator], Listed] = []

    @property
    def figures(self) -> list[str]:
        """The names of the plots that a run writes: `plots`, or else its kind's default."""
        default = _PLOTS[self.kind][: _NUM_DEFAULT_PLOTS[self.kind]]
        return list(default if self.plots is None else self.plots)

    @property
    def varies_speed(self) -> bool:
        """Whether its results have a column for the speed."""
        moves = self.kind == "prediction" or self.training.block_period_ms is not None
        return moves or any(isinstance(c.speed_m_per_s, list) for c in self.channels)

    @property
    def blocks_per_sample(self) -> int:
        """How many blocks in a row depend on each other: a whole batch, if it is a moving link."""
        return self.training.pool_blocks if self.training.block_period_ms else 1

    @property
    def possible_figures(self) -> tuple[str, ...]:
        """The names of all plots that its kind of study offers."""
        return _PLOTS[self.kind]
