"""Which framework the installed Sionna runs on, found without importing either."""

from __future__ import annotations

import os
import re
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple


class _Stack(NamedTuple):
    """What one major version of Sionna needs."""

    least_minor: int  # of Sionna
    libraries: tuple[str, ...]  # the framework first
    requirement: str  # for pip


_STACKS = {
    1: _Stack(2, ("tensorflow", "keras"), '"sionna>=1.2,<2"'),
    2: _Stack(1, ("torch",), '"sionna-no-rt>=2.1,<3"'),
}
_TESTED = "1.2.2 or 2.2"
_DISTRIBUTIONS = ("sionna", "sionna-no-rt")  # both write the same files


def _installed() -> dict[str, str]:
    versions = {}
    for distribution in _DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            versions[distribution] = metadata.version(distribution)
    return versions


def sionna_version() -> str | None:
    """The version of the Sionna that an import would find, without that slow import."""
    if version := getattr(sys.modules.get("sionna"), "__version__", None):
        return str(version)
    with suppress(AttributeError, OSError, TypeError, ValueError):
        source = Path(find_spec("sionna").origin).read_text("utf-8")  # type: ignore[union-attr, arg-type]
        if stated := re.search(r"""^__version__\s*=\s*["'](.+?)["']""", source, re.MULTILINE):
            return stated[1]
    # Installing `sionna-rt` can replace that file with one that states no version.
    return next(iter(_installed().values()), None)


def _release(version: str) -> tuple[int, int]:
    major, minor, *_ = *map(int, re.findall(r"\d+", version)), 0, 0
    return major, minor


def _importable(name: str) -> bool:
    return sys.modules.get(name) is not None or find_spec(name) is not None


def _fault(version: str | None, installed: dict[str, str]) -> str | None:
    """What is wrong with this mix of packages, and the command that mends it."""
    major, minor = _release(version or "")
    torch_alone = _importable("torch") and not _importable("tensorflow")
    stack = _STACKS.get(major, _STACKS[2 if torch_alone or major > 2 else 1])
    install = f"pip install {stack.requirement}"
    replace = f"pip uninstall -y {' '.join(installed)} && {install}" if installed else install
    needs = "sionna_gpr needs Sionna 1.2 on TensorFlow, or Sionna 2.1 or a later 2.x on PyTorch"
    if version is None:
        return f"{needs}, but it is not installed. Run: {install}"
    if len({_release(x)[0] for x in installed.values()}) > 1:
        both = " and ".join(f"{name} {x}" for name, x in installed.items())
        return f"{both} are both installed, and overwrite each other's files. Run: {replace}"
    if major not in _STACKS or minor < stack.least_minor:
        return f"{needs}, but Sionna {version} is installed. Run: {replace}"
    if missing := " ".join(name for name in stack.libraries if not _importable(name)):
        return f"Sionna {version} is installed without its framework. Run: pip install {missing}"
    return None


@cache
def libraries() -> tuple[str, ...]:
    """The framework, and what else it needs. A mix that cannot work is an `ImportError`."""
    version = sionna_version()
    if fault := _fault(version, _installed()):
        raise (SystemExit if Path(sys.argv[0]).stem == "sionna-gpr" else ImportError)(fault)
    return _STACKS[_release(str(version))[0]].libraries


def framework() -> str:
    """Either "tensorflow" or "torch"."""
    return libraries()[0]


def private(owner: object, name: str) -> Any:
    """A private attribute of one of Sionna's objects, which a later version may not have."""
    try:
        return getattr(owner, name)
    except AttributeError:
        kind = owner if isinstance(owner, type) else type(owner)
        raise RuntimeError(
            f"sionna_gpr relies on `{kind.__name__}.{name}`, which Sionna {sionna_version()} does "
            f"not have. Upgrade sionna-gpr, or install Sionna {_TESTED}, with which it is tested."
        ) from None


def start_quietly() -> None:
    """Import the framework without its notes about the machine, unless it fails.

    TensorFlow's C++ side writes them straight to the file descriptor.
    """
    if framework() != "tensorflow" or "tensorflow" in sys.modules:
        return
    if os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "3":
        return
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as notes:
        os.dup2(notes.fileno(), 2)
        try:
            tf = import_module("tensorflow")
            tf.get_logger().setLevel("ERROR")
            tf.config.list_logical_devices()
        except Exception:
            notes.seek(0)
            os.write(stderr, notes.read())
            raise
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
