"""What `sionna-gpr benchmark` measures. Private to the package."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from .._errors import StudyError, nearest
from ..numerics.framework import start_quietly

# A part is the module of its name, in its subject's folder. Its docstring states its method, and
# its function `tables(settings)` measures.
_SUBJECTS = {
    "cost": "speed scale time slots step files",
    "narrowband": "arrays hardware unknown tracker beams near weights trained coverage",
    "ofdm": "ofdm orders small links interference combs pusch data bench packets",
}
PARTS = {part: f"{subject}.{part}" for subject, x in _SUBJECTS.items() for part in x.split()}


@dataclass(frozen=True)
class Settings:
    seed: int = 1
    quick: bool = False  # a few small rows, to see that it runs
    recordings: tuple[Path, ...] = ()  # of Wi-Fi packets


def run_benchmarks(parts: list[str], settings: Settings) -> None:
    for part in set(parts) - set(PARTS):
        raise StudyError(f"There is no benchmark '{part}'. {nearest(part, PARTS)}")
    if settings.recordings and "packets" not in parts:
        raise StudyError("Only the benchmark 'packets' reads a --recording. Name it, as a part.")
    start_quietly()
    from sionna.phy import config

    for part in parts:
        config.seed = settings.seed  # on Sionna 2, even Kronecker pilots are drawn from it
        module = import_module(f"{__name__}.{PARTS[part]}")
        print(f"\n{module.__doc__}\n", flush=True)
        for table in module.tables(settings):
            text = table.to_string(index=False, na_rep="-", float_format="{:.2f}".format)
            print(text, end="\n\n", flush=True)
