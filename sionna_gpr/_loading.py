"""Import late, but leave nothing for the user to do about it."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any

# The names under which layers are saved, and the public module of each. They never change.
SAVED_LAYERS = {
    "GPRChannelEstimator": "sionna_gpr",
    "GPRChannelPredictor": "sionna_gpr",
    "GPRChannelTracker": "sionna_gpr",
    "OFDMGPRChannelEstimator": "sionna_gpr",
    "PooledGPRChannelEstimator": "sionna_gpr",
    "AMPEstimator": "sionna_gpr.baselines",
    "IsotropicLMMSEEstimator": "sionna_gpr.baselines",
    "KnownCovarianceEstimator": "sionna_gpr.baselines",
    "LSEstimator": "sionna_gpr.baselines",
    "NOMPEstimator": "sionna_gpr.baselines",
    "OMPEstimator": "sionna_gpr.baselines",
    "RadialGPREstimator": "sionna_gpr.baselines",
}


def lazy_names(
    package: str, modules: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's ``__getattr__`` and ``__dir__``, for names that its relative `modules` define."""
    home = {name: module for module, names in modules.items() for name in names}

    def attribute(name: str) -> Any:
        if name not in home:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(home[name], package), name)

    return attribute, lambda: sorted(home)
