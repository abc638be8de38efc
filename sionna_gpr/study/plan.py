"""A scenario, joined with the user's own channels and estimators."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import StudyError
from .point import Point, points_of
from .recorded import file_blocks
from .scenario.catalog import offered
from .scenario.loading import Source, check_scenario, load_scenario
from .scenario.schema import CHANNELS, Channel, Estimator, Scenario, canonical
from .scenario.sweeps import variants

Factories = Mapping[str, Callable[..., Any]]
Report = Callable[[float], None]  # is called with the fraction of a point that is done


@dataclass(frozen=True)
class Plan:
    """A checked scenario, with the functions that build the user's channels and estimators."""

    scenario: Scenario
    channels: Factories
    estimators: Factories

    @classmethod
    def of(cls, source: Source, channels: Factories | None, estimators: Factories | None) -> Plan:
        """Check a scenario, and add those of the user's own parts that it does not mention."""
        scenario = load_scenario(source)
        channels = _checked_factories(channels or {}, CHANNELS, "channel")
        reserved = [name for name, method in offered(scenario.kind).items() if method.reserved]
        estimators = _checked_factories(estimators or {}, reserved, "estimator")
        num_tx_ant = min(array.num_ant for array in variants(scenario.tx_array))
        budgets = {n for e in scenario.estimators for n in e.budgets(num_tx_ant) if n}
        num_active = sorted(budgets) if budgets - {num_tx_ant} else None  # all, of any array
        models, names = [c.model for c in scenario.channels], [e.name for e in scenario.estimators]
        more_channels = [Channel(model=model) for model in channels if model not in models]
        more_estimators = [
            Estimator(name=name, num_active=num_active) for name in estimators if name not in names
        ]
        scenario = scenario.model_copy(
            update={
                "channels": scenario.channels + more_channels,
                "estimators": scenario.estimators + more_estimators,
            }
        )
        check_scenario(scenario, channels, estimators)
        return cls(scenario, channels, estimators)

    def points(self) -> list[Point]:
        return points_of(self.scenario)

    def uses_user_code(self, point: Point) -> bool:
        """Whether the point's channel or estimator is the user's."""
        return point.channel.model in self.channels or point.estimator.name in self.estimators

    def fingerprints(self) -> dict[str, str]:
        """Identify each data file by its digest, and the user's code by its name."""
        fingerprints = {}
        for channel in (c for c in self.scenario.channels if c.model == "file"):
            for study in _file_readings(self.scenario):
                file_blocks(study, channel)  # a bad file is reported before any work is done
            with channel.file.open("rb") as file:
                fingerprints[f"file {channel.title}"] = hashlib.file_digest(
                    file, "sha256"
                ).hexdigest()
        for kind, factories in (("channel", self.channels), ("estimator", self.estimators)):
            fingerprints |= {f"{kind} {name}": "own" for name in factories}
        return fingerprints


def _file_readings(scenario: Scenario) -> Iterable[Scenario]:
    """The scenario's variants that ask different things of a data file."""
    return {
        (
            x.rx_array.num_ant,
            x.tx_array.num_ant,
            x.num_blocks,
            x.num_users,
            x.training.pool_blocks,
        ): x
        for x in variants(scenario)
    }.values()


def _checked_factories(factories: Factories, taken: Collection[str], what: str) -> Factories:
    """The user's `factories` under their canonical names, none of which may be `taken`."""
    for name, factory in factories.items():
        if canonical(name) in taken:
            raise StudyError(f"'{name}' is the name of a built-in {what}. Give yours another.")
        is_built_already = hasattr(factory, "precision") and not inspect.isclass(factory)
        if is_built_already or not callable(factory):
            arguments = "rx_array, tx_array" + (", active" if what == "estimator" else "")
            raise StudyError(
                f"The {what} '{name}' must be a function that builds it: lambda {arguments}: ..."
            )
    return {canonical(name): factory for name, factory in factories.items()}
