"""What `sionna-gpr benchmark` measures. Private to the package."""

from __future__ import annotations

from importlib import import_module

from .._errors import StudyError, nearest
from .._quiet import import_tensorflow_quietly

_PARTS = {"speed": "speed", "scale": "scale", "ofdm": "ofdm_rivals", "tracker": "turn"}


def run_benchmarks(parts: list[str]) -> None:
    for part in set(parts) - set(_PARTS):
        raise StudyError(f"There is no benchmark '{part}'. {nearest(part, _PARTS)}")
    import_tensorflow_quietly()
    for part in parts:
        module = import_module(f"{__name__}.{_PARTS[part]}")
        print(f"\n{module.__doc__}\n", flush=True)
        for table in module.tables():
            print(
                table.to_string(index=False, na_rep="-", float_format="{:.2f}".format),
                end="\n\n",
                flush=True,
            )
