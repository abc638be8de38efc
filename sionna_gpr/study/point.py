"""A study as a list of points, each of which can be computed anywhere and in any order."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from .._errors import StudyError
from .scenario.schema import CHANNELS, NEWER_CHANNELS, Channel, Estimator, Scenario
from .scenario.sweeps import swept, variants

# Keys that decide only how results are shown, or what is derived from them when they are read.
AFTERWARDS = {"title", "plots", "mathtext", "reference", "power"}


@dataclass(frozen=True)
class Point:
    """One estimator at one pilot budget on one channel at one SNR: the unit of work and saving.

    In its three tables, every swept key has one value. `swept` has the columns that show those.
    """

    scenario: Scenario
    channel: Channel
    estimator: Estimator
    num_active: int
    snr_db: float
    pilot_share: float  # in OFDM, each antenna's pilots over those of the Kronecker pattern
    swept: Mapping[str, Any]

    @property
    def pilot_length(self) -> int:
        """The symbols of a narrowband block that the pilots of all users take."""
        least = self.num_active * (self.scenario.num_users or 1)
        return max(self.scenario.training.pilot_length_symbols or 0, least) if least else 0

    def require_finite(self, values: Iterable[np.ndarray]) -> None:
        if not all(np.isfinite(x).all() for x in values):
            raise StudyError(
                f"'{self.estimator.title}' on '{self.channel.title}' at {self.snr_db} dB gave NaN "
                "or infinity. Check that estimator and channel on their own."
            )

    def row(self) -> dict[str, Any]:
        """The columns that say which point a row is."""
        placement = self.estimator.effective_placement
        placement = "covering" if self.scenario.kind == "prediction" else placement
        return {
            "channel": self.channel.title,
            "estimator": self.estimator.name,
            "label": self.estimator.title,
            "placement": placement if self.num_active else "none",
            "num_active": self.num_active,
            "snr_db": self.snr_db,
            **self.swept,
            **({"pilot_share": self.pilot_share} if self.scenario.kind == "ofdm" else {}),
        }

    def conditions(self) -> str:
        """All that decides its numbers but the estimator: points that share it can be paired."""
        study = self.scenario.model_dump(exclude=AFTERWARDS | {"snr_db", "channels", "estimators"})
        return json.dumps([study, self.channel.model_dump(exclude={"path"}), self.snr_db])

    def identity(self, fingerprints: Mapping[str, str]) -> tuple:
        """All that decides its numbers. A data file counts by its content, not by its place."""
        return (
            self.conditions(),
            self.estimator.model_dump_json(exclude={"num_active", "pilot_share"}),
            self.num_active,
            self.pilot_share,
            fingerprints.get(f"file {self.channel.title}"),
            f"channel {self.channel.model}" in fingerprints,  # whether it is the user's own
            f"estimator {self.estimator.name}" in fingerprints,
        )


def points_of(scenario: Scenario) -> list[Point]:
    """Every point, in an order that reuses each channel's draws and each estimator's graph.

    Stored studies list their files in this order, so it must not change.
    """
    channels = [channel for listed in scenario.channels for channel in variants(listed)]
    estimators = [estimator for listed in scenario.estimators for estimator in variants(listed)]
    of_study, of_channels, of_estimators = swept_keys(scenario)
    return [
        Point(
            study, channel, estimator, num_active, snr_db, pilot_share,
            _cells(study, of_study)
            | _cells(channel, of_channels)
            | _cells(estimator, of_estimators),
        )
        for study in variants(scenario)
        for channel in channels
        for estimator in estimators
        for num_active in estimator.budgets(study.tx_array.num_ant)
        for pilot_share in estimator.pilot_shares
        for snr_db in scenario.snr_db
    ]  # fmt: skip


def swept_keys(scenario: Scenario) -> tuple[list[str], list[str], list[str]]:
    """The keys that get a column: the scenario's own, its channels' and its estimators'."""
    of_channels = ["speed_m_per_s"] if scenario.varies_speed else []
    of_channels += [key for channel in scenario.channels for key in swept(channel)]
    of_estimators = [key for estimator in scenario.estimators for key in swept(estimator)]
    return [*swept(scenario)], [*dict.fromkeys(of_channels)], [*dict.fromkeys(of_estimators)]


def _cells(table: Scenario | Channel | Estimator, keys: list[str]) -> dict[str, Any]:
    """The table's values of these keys. A channel has none for a key that its model lacks."""
    cells = {key: attrgetter(key)(table) for key in keys}
    if isinstance(table, Channel):
        known = "speed_m_per_s", *(CHANNELS | NEWER_CHANNELS).get(table.model, keys)
        cells = {key: value if key in known else None for key, value in cells.items()}
    for key, value in cells.items():
        if isinstance(value, list):  # a turn
            cells[key] = value[0] if len(value) == 1 else str(value)
    return cells
