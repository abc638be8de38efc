"""Curves of a study's results."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..._errors import StudyError, nearest
from .style import axes, display_name, line_style, literal

_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "ebno_db": "$E_b/N_0$ (dB)",
    "num_active": "Antennas that send pilots",
    "training_energy": "Training energy, relative to full training",
    "pilot_saving": "Share of pilots saved",
    "speed_m_per_s": "Speed (m/s)",
    "nmse_db": "NMSE (dB)",
    "se": "Spectral efficiency (bit/s/Hz)",
    "relative_se": "Relative spectral efficiency",
    "beamforming_se": "Spectral efficiency with beamforming (bit/s/Hz)",
    "error_ratio": "Measured over reported error",
    "bler": "Block error rate",
}
_LOGARITHMIC = {"bler", "training_energy"}
_SWEEPS_BUDGET = {"num_active", "training_energy", "energy_saving", "pilot_saving"}


def plot_curves(
    results: pd.DataFrame,
    y: str = "nmse_db",
    *,
    x: str = "snr_db",
    ax: Axes | None = None,
    legend: bool = True,
    mathtext: bool | None = None,
) -> Axes:
    """Column `y` against column `x`, a curve for each estimator, with its confidence band.

    Colour and marker tell the estimator, and the dashes its pilot budget. `x` may also be
    "training_energy", which gives a curve for each SNR. With `mathtext`, by default as in the
    scenario, what labels hold between dollar signs is typeset.
    """
    if mathtext is None:
        mathtext = results.attrs.get("scenario", {}).get("mathtext", False)
    if "energy_saving" in results:
        results = results.assign(training_energy=1 - results["energy_saving"])
    for column in {x, y} - set(results.columns):
        raise StudyError(
            f"The results have no column '{column}'. {nearest(column, results.columns)}"
        )
    ax, by_snr = axes(ax), x in _SWEEPS_BUDGET
    varying = "snr_db" if by_snr else "num_active"
    levels = sorted(results.loc[results["num_active"] > 0, varying].unique(), reverse=True)
    shown = results.dropna(subset=[y])
    shown = shown[shown["num_active"] > 0] if by_snr else shown
    used: set[tuple[str, int]] = set()
    shown = shown.assign(comb=1.0 if by_snr else shown.get("pilot_share", 1.0))
    # Whatever else varies within a curve splits it: the speed, or against the speed, the SNR.
    other, unit = ("snr_db", "dB") if x == "speed_m_per_s" else ("speed_m_per_s", "m/s")
    shown = shown.assign(other=shown.get(other, 0.0))
    keys = ["channel", "estimator", "label", "placement", varying, "comb", "other"]
    for (channel, estimator, label, placement, level, comb, setting), curve in shown.groupby(
        keys, sort=False
    ):
        variant = levels.index(level) if level in levels else 0
        while (estimator, variant) in used:
            variant += 1
        used.add((estimator, variant))
        style = line_style(estimator, variant)
        if by_snr and shown["label"].nunique() == 1:  # nothing to tell apart but the SNR
            style |= {"color": colormaps["viridis"](0.85 * variant / len(levels)), "linestyle": "-"}
        parts = [display_name(estimator, label, mathtext)]
        parts += [f"{level:g} dB"] if by_snr else [f"{level} pilots"] * bool(level)
        parts += [f"{comb:.0%} of the comb"] * (comb < 1)
        parts += [f"{setting:.3g} {unit}"] * (shown["other"].nunique() > 1)
        parts += [placement] * (shown.loc[shown["label"] == label, "placement"].nunique() > 1)
        parts += [literal(channel, mathtext)] * (shown["channel"].nunique() > 1)
        curve = curve.sort_values(x)
        value = curve[y].where(curve[y] > 0) if y in _LOGARITHMIC else curve[y]
        style["marker"] = style["marker"] or "_" * (len(curve) == 1)
        ax.plot(curve[x], value, label=", ".join(parts), **style)
        if f"{y}_ci" in curve:
            width = curve[f"{y}_ci"].astype(float)
            low = np.maximum(value - width, value / 10) if y in _LOGARITHMIC else value - width
            ax.fill_between(
                curve[x], low, value + width, color=style["color"], alpha=0.12, linewidth=0
            )
    for column, axis in ((x, "x"), (y, "y")):
        positive = column in _LOGARITHMIC and (shown[column] > 0).any()
        ax.set(
            **{
                f"{axis}label": _AXIS_LABELS.get(column, literal(column)),
                f"{axis}scale": "log" if positive else "linear",
            }
        )
    ax.grid(alpha=0.3, which="both")
    if legend and used:
        ax.legend(fontsize="small")
    return ax
