"""One look for each estimator, and one name for each column, in every figure."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.mathtext import MathTextParser

from ..._errors import StudyError
from ..scenario.catalog import METHODS

# Colours and markers for the user's estimators, chosen by a hash of the name.
_USER_STYLES = [("#AA4499", "h"), ("#117733", "p"), ("#661100", "d"), ("#44AA99", "H")]
_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))]
_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "ebno_db": "$E_b/N_0$ (dB)",
    "num_active": "Antennas that send pilots",
    "training_energy": "Training energy, relative to full training",
    "pilot_saving": "Share of pilots saved",
    "nmse_db": "NMSE (dB)",
    "nmse_gain_db": "Gain in NMSE (dB)",
    "se": "Spectral efficiency (bit/s/Hz)",
    "se_gain": "Gain in SE (bit/s/Hz)",
    "downlink_se": "Downlink SE (bit/s/Hz)",
    "relative_se": "Relative spectral efficiency",
    "beamforming_se": "SE with beamforming (bit/s/Hz)",
    "bits_per_joule": "Energy efficiency (Mbit/J)",
    "error_ratio": "Measured over reported error",
    "bler": "Block error rate",
    "cdf": "Share of blocks below",
}
# A key's name ends with its unit.
_UNITS = {
    "db": "dB", "m_per_s": "m/s", "ms": "ms", "ns": "ns", "deg": "deg", "w": "W", "ghz": "GHz",
    "mhz": "MHz", "khz": "kHz", "wavelengths": "wavelengths", "symbols": "symbols",
}  # fmt: skip


def literal(text: object, mathtext: bool = False) -> str:
    """A user's text, safe from Matplotlib's reading of leading underscores and of dollar signs."""
    if mathtext and (fault := mathtext_fault(str(text))):
        raise StudyError(fault)
    escaped = str(text) if mathtext else str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def mathtext_fault(text: str) -> str | None:
    """Say why Matplotlib cannot typeset `text`, or return None if it can."""
    try:
        if "$" in text:
            for line in text.split("\n"):
                MathTextParser("path").parse(line)
    except (ValueError, RecursionError) as error:
        cause = str(error).strip().splitlines()[-1][:120]
        return (
            f"{text!r} is not valid mathtext ({cause}). Pair its dollar signs, and in TOML put it "
            "in single quotes, which keep backslashes."
        )
    return None


def display_name(estimator: str, label: str, mathtext: bool = False) -> str:
    """The user's label, or else the title of a built-in estimator."""
    built_in = label == estimator and label in METHODS
    return METHODS[label].title if built_in else literal(label, mathtext)


def _name_and_unit(column: str) -> tuple[str, str]:
    """A swept key in words: "tx_array.spacing_wavelengths" is ("tx spacing", "wavelengths")."""
    table, _, key = column.rpartition(".")
    ending = next((end for end in _UNITS if key.removeprefix("num_").endswith(f"_{end}")), "")
    name = key.removesuffix(f"_{ending}").removeprefix("num_").replace("_", " ")
    side = table.removesuffix("_array") + " " if table.endswith("_array") else ""
    return literal(side + name), _UNITS.get(ending, "")


def axis_label(column: str) -> str:
    name, unit = _name_and_unit(column)
    return _AXIS_LABELS.get(column, name.capitalize() + (f" ({unit})" if unit else ""))


def with_unit(column: str, value: Any) -> str:
    """A setting for a legend, such as "10 dB" or "users 4"."""
    name, unit = _name_and_unit(column)
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return " ".join(filter(None, ["" if name in ("snr", "speed") else name, text, unit]))


def line_style(estimator: str, variant: int) -> dict[str, Any]:
    """Matplotlib's keywords for an estimator's curve. No two values of `variant` look alike."""
    color, marker = _USER_STYLES[zlib.crc32(estimator.encode()) % len(_USER_STYLES)]
    if method := METHODS.get(estimator):
        color, marker = method.color, method.marker
    rounds, dashes = divmod(variant, len(_DASHES))
    paler = 0.7 * rounds / (rounds + 1)  # when the dashes run out
    rgb = (1 - paler) * np.array(to_rgb(color)) + paler
    return {
        "color": to_hex(tuple(rgb)),
        "marker": marker,
        "fillstyle": "none" if variant % 2 else "full",
        "ls": _DASHES[dashes],
        "markersize": 4 + 2 * paler,
        "linewidth": 1.1,
    }


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
