"""What `sionna-gpr benchmark` measures. Private to the package."""

from __future__ import annotations

from importlib import import_module

from .._quiet import import_tensorflow_quietly
from ..study.errors import StudyError, nearest

_PARTS = ("speed", "scale", "ofdm", "tracker")


def run_benchmarks(parts: list[str]) -> None:
    for part in set(parts) - set(_PARTS):
        raise StudyError(f"There is no benchmark '{part}'. {nearest(part, _PARTS)}")
    import_tensorflow_quietly()
    for part in parts:
        module = import_module(f"{__name__}.{part}")
        print(f"\n{module.__doc__}\n", flush=True)
        for table in module.tables():
            print(
                table.to_string(index=False, na_rep="-", float_format="{:.2f}".format),
                end="\n\n",
                flush=True,
            )
