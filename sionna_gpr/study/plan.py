"""A study as a list of points, each of which can be computed anywhere and in any order."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import StudyError
from ..files.matrices import load_matrices, require_blocks
from .fingerprint import fingerprint
from .scenario.catalog import offered
from .scenario.loading import Source, check_scenario, load_scenario
from .scenario.schema import CHANNELS, Channel, Estimator, Scenario, canonical

Factories = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Point:
    channel: Channel
    estimator: Estimator
    num_active: int
    snr_db: float
    pilot_share: float

    def row(self) -> dict[str, Any]:
        """The columns that say which point a row is."""
        return {
            "channel": self.channel.title,
            "estimator": self.estimator.name,
            "label": self.estimator.title,
            "placement": self.estimator.layout if self.num_active else "none",
            "num_active": self.num_active,
            "snr_db": self.snr_db,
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
            Point(channel, estimator, num_active, snr_db, pilot_share)
            for channel in scenario.channels
            for estimator in scenario.estimators
            for num_active in estimator.budgets(scenario.tx_array.num_ant)
            for pilot_share in estimator.shares
            for snr_db in scenario.snr_db
        ]

    def matrices(self, channel: Channel) -> np.ndarray:
        """The blocks of a channel file."""
        scenario, path = self.scenario, str(channel.path)
        size = scenario.rx_array.num_ant, scenario.tx_array.num_ant
        h = load_matrices(path, *size, variable=channel.variable, axes=channel.axes)
        require_blocks(
            np.count_nonzero(h, axis=(1, 2)) > 0,
            f"{path} has only zeros, for which NMSE means nothing,",
        )
        if scenario.kind == "link" and len(h) < scenario.num_blocks and not channel.repeat:
            raise StudyError(
                f"{path} has {len(h)} blocks, but num_blocks is {scenario.num_blocks}. Lower it, "
                "or set repeat = true on the channel to use them again with new noise."
            )
        pool, spare = scenario.training.pool_blocks, len(h) - scenario.num_blocks
        needs = {
            "pool": (len(h), pool, "blocks to fill a pool. Lower training.pool_blocks"),
            "past": (spare, pool, "blocks beyond num_blocks to settle on. Lower that"),
            "other draws": (
                spare,
                h[0].size,
                "blocks beyond num_blocks to learn from. Lower that",
            ),
        }
        for estimator in scenario.estimators:
            have, need, purpose = needs.get(estimator.method.learns_from, (0, 0, ""))
            if have < need:
                raise StudyError(
                    f"{path} has {len(h)} blocks, and '{estimator.name}' needs {need} {purpose}."
                )
        return h

    def fingerprints(self) -> dict[str, str]:
        """Digests of what the scenario only names: data files, and the user's code."""
        prints = {}
        for channel in (c for c in self.scenario.channels if c.path and c.model == "file"):
            self.matrices(channel)  # a bad file is reported before any work is done
            with Path(str(channel.path)).open("rb") as file:
                prints[f"file {channel.title}"] = hashlib.file_digest(file, "sha256").hexdigest()
        for kind, factories in (("channel", self.channels), ("estimator", self.estimators)):
            for name, factory in factories.items():
                prints[f"{kind} {name}"] = fingerprint(factory)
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
