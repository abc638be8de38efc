"""A scenario, joined with the user's own channels and estimators."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from .._errors import StudyError
from .point import Point
from .recorded import file_blocks
from .scenario.catalog import offered
from .scenario.loading import Source, check_scenario, load_scenario
from .scenario.schema import CHANNELS, Channel, Estimator, Scenario, canonical
from .scenario.sweeps import variants

Factories = Mapping[str, Callable[..., Any]]
Report = Callable[[float], None]  # is called with the fraction of a point that is done
# Variants of a scenario that agree in these ask the same of a data file, so one of them checks it.
_ASKED_OF_A_FILE = attrgetter(
    "rx_array.num_ant", "tx_array.num_ant", "num_blocks", "num_users", "training.pool_blocks"
)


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

    def uses_user_code(self, point: Point) -> bool:
        """Whether the point's channel or estimator is the user's."""
        return point.channel.model in self.channels or point.estimator.name in self.estimators

    def fingerprints(self) -> dict[str, str]:
        """Identify each data file by its digest, and the user's code by its name."""
        fingerprints = {}
        for channel in (c for c in self.scenario.channels if c.model == "file"):
            for study in {_ASKED_OF_A_FILE(x): x for x in variants(self.scenario)}.values():
                file_blocks(study, channel)  # a bad file is reported before any work is done
            with channel.file.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
            fingerprints[f"file {channel.title}"] = digest.hexdigest()
        for kind, factories in (("channel", self.channels), ("estimator", self.estimators)):
            fingerprints |= {f"{kind} {name}": "own" for name in factories}
        return fingerprints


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
