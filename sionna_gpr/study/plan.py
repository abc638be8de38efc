"""A study as a list of points, each of which can be computed anywhere and in any order."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import StudyError
from .recorded import file_blocks
from .scenario.catalog import offered
from .scenario.loading import Source, check_scenario, load_scenario
from .scenario.schema import CHANNELS, Channel, Estimator, Scenario, canonical

Factories = Mapping[str, Callable[..., Any]]
Report = Callable[[float], None]  # is told the share of a point that is done


@dataclass(frozen=True)
class Point:
    channel: Channel  # at one speed
    estimator: Estimator
    num_active: int
    snr_db: float
    pilot_share: float
    varies_speed: bool = False

    def require_finite(self, values: Iterable[np.ndarray]) -> None:
        if not all(np.isfinite(x).all() for x in values):
            raise StudyError(
                f"'{self.estimator.title}' on '{self.channel.title}' at {self.snr_db} dB gave NaN "
                "or infinity. Check that estimator and channel on their own."
            )

    def row(self) -> dict[str, Any]:
        """The columns that say which point a row is."""
        return {
            "channel": self.channel.title,
            "estimator": self.estimator.name,
            "label": self.estimator.title,
            "placement": self.estimator.layout if self.num_active else "none",
            "num_active": self.num_active,
            "snr_db": self.snr_db,
            **({"speed_m_per_s": self.channel.speeds[0]} if self.varies_speed else {}),
        }


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    channels: Factories  # the user's own
    estimators: Factories

    @classmethod
    def of(cls, source: Source, channels: Factories | None, estimators: Factories | None) -> Plan:
        """Check a scenario, and add those of the user's own parts that it does not mention."""
        scenario = load_scenario(source)
        channels = _named(channels or {}, CHANNELS, "channel")
        reserved = [name for name, method in offered(scenario.kind).items() if method.reserved]
        estimators = _named(estimators or {}, reserved, "estimator")
        size = scenario.tx_array.num_ant
        budgets = sorted({n for e in scenario.estimators for n in e.budgets(size) if n}) or [size]
        models, names = [c.model for c in scenario.channels], [e.name for e in scenario.estimators]
        added = {
            "channels": scenario.channels + [Channel(model=m) for m in channels if m not in models],
            "estimators": scenario.estimators
            + [Estimator(name=n, num_active=budgets) for n in estimators if n not in names],
        }
        scenario = scenario.model_copy(update=added)
        check_scenario(scenario, channels, estimators)
        return cls(scenario, channels, estimators)

    def points(self) -> list[Point]:
        """In an order that reuses each channel's draws and each estimator's graph."""
        scenario = self.scenario
        return [
            Point(channel, estimator, num_active, snr_db, pilot_share, scenario.varies_speed)
            for listed in scenario.channels
            for channel in (listed.model_copy(update={"speed_m_per_s": x}) for x in listed.speeds)
            for estimator in scenario.estimators
            for num_active in estimator.budgets(scenario.tx_array.num_ant)
            for pilot_share in estimator.shares
            for snr_db in scenario.snr_db
        ]

    def is_own(self, point: Point) -> bool:
        """Whether the user's code has a part in it."""
        return point.channel.model in self.channels or point.estimator.name in self.estimators

    def fingerprints(self) -> dict[str, str]:
        """What the scenario only names: a digest of each data file, and the user's own parts."""
        prints = {}
        for channel in (c for c in self.scenario.channels if c.model == "file"):
            file_blocks(self.scenario, channel)  # a bad file is reported before any work is done
            with channel.file.open("rb") as file:
                prints[f"file {channel.title}"] = hashlib.file_digest(file, "sha256").hexdigest()
        for kind, factories in (("channel", self.channels), ("estimator", self.estimators)):
            prints |= {f"{kind} {name}": "own" for name in factories}
        return prints


def _named(factories: Factories, taken: Collection[str], what: str) -> Factories:
    for name, factory in factories.items():
        if canonical(name) in taken:
            raise StudyError(f"'{name}' is the name of a built-in {what}. Give yours another.")
        built = hasattr(factory, "precision") and not inspect.isclass(factory)
        if built or not callable(factory):
            arguments = "rx_array, tx_array" + ", active" * (what == "estimator")
            raise StudyError(
                f"The {what} '{name}' must be a function that builds it: lambda {arguments}: ..."
            )
    return {canonical(name): factory for name, factory in factories.items()}
