"""Import late, but leave nothing for the user to do about it."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import wrapt

# The names under which layers are saved, and the public module of each. They never change.
SAVED_LAYERS = {
    "GPRChannelEstimator": "sionna_gpr",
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


def sionna_version() -> str | None:
    """The version of the Sionna that an import would find, without that slow import."""
    if version := getattr(sys.modules.get("sionna"), "__version__", None):
        return str(version)
    with suppress(AttributeError, OSError, TypeError, ValueError):
        source = Path(find_spec("sionna").origin).read_text("utf-8")  # type: ignore[union-attr, arg-type]
        if stated := re.search(r"""^__version__\s*=\s*["'](.+?)["']""", source, re.MULTILINE):
            return stated[1]
    # Installing `sionna-rt` can replace that file with one that states no version.
    for distribution in ("sionna", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(distribution)
    return None


def require_sionna_1() -> None:
    version = sionna_version()
    if version is None or version.split(".")[0] != "1" or int(version.split(".")[1]) < 2:
        found = "it is not installed" if version is None else f"Sionna {version} is installed"
        error = SystemExit if Path(sys.argv[0]).stem == "sionna-gpr" else ImportError
        raise error(
            f"sionna_gpr needs Sionna 1.2, which runs on TensorFlow (Sionna 2 runs on PyTorch), "
            f'but {found}. In an environment of its own, run: pip install "sionna>=1.2,<2"'
        )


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


class _NotYetImported:
    """Stands in Keras's registry for a layer class, until a saved model asks for it."""

    def __init__(self, name: str) -> None:
        self.name = name

    def from_config(self, config: dict[str, Any]) -> Any:
        return getattr(import_module(SAVED_LAYERS[self.name]), self.name).from_config(config)


def announce_layers_to_keras() -> None:
    """Make ``import sionna_gpr`` enough for ``load_model``, whenever Keras is imported."""

    def announce(keras: Any) -> None:
        registry = keras.saving.get_custom_objects()
        for name in SAVED_LAYERS:
            registry.setdefault(f"sionna_gpr>{name}", _NotYetImported(name))

    wrapt.register_post_import_hook(announce, "keras")
