"""What `sionna-gpr benchmark` measures. Private to the package."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module

from .._errors import StudyError, nearest
from ..numerics.framework import start_quietly

# Each part's module has a docstring that states its method, and a function `tables(settings)`.
PARTS = {
    "speed": "speed",
    "scale": "scale",
    "arrays": "any_array",
    "hardware": "hardware",
    "unknown": "unknown_array",
    "tracker": "turn",
    "time": "time",
    "beams": "beam_pilots",
    "near": "near",
    "weights": "weights",
    "ofdm": "ofdm_rivals",
    "orders": "lmmse_orders",
    "small": "small_slots",
    "slots": "slot_speed",
    "step": "pusch_step",
    "links": "sweep",
    "interference": "interferer",
    "combs": "thin_combs",
    "pusch": "two_users",
    "bench": "sionna_bench",
}


@dataclass(frozen=True)
class Settings:
    seed: int = 1
    quick: bool = False  # a few small rows, to see that it runs


def run_benchmarks(parts: list[str], settings: Settings) -> None:
    for part in set(parts) - set(PARTS):
        raise StudyError(f"There is no benchmark '{part}'. {nearest(part, PARTS)}")
    start_quietly()
    from sionna.phy import config

    for part in parts:
        config.seed = settings.seed  # on Sionna 2, even Kronecker pilots are drawn from it
        module = import_module(f"{__name__}.{PARTS[part]}")
        print(f"\n{module.__doc__}\n", flush=True)
        for table in module.tables(settings):
            text = table.to_string(index=False, na_rep="-", float_format="{:.2f}".format)
            print(text, end="\n\n", flush=True)
