"""The figures that a scenario asks for, as files."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._errors import StudyError
from ...files.atomic import replacing
from ..results import load_blocks, swept_columns
from ..scenario.schema import Scenario
from .curves import curves, draw
from .landscape import plot_convergence, plot_landscape
from .style import literal

# Each figure's columns, (x, y).
_CURVES = {
    "nmse": ("snr_db", "nmse_db"),
    "se": ("snr_db", "se"),
    "beamforming": ("snr_db", "beamforming_se"),
    "calibration": ("snr_db", "error_ratio"),
    "energy": ("training_energy", "nmse_db"),
    "pilots_nmse": ("pilot_saving", "nmse_db"),
    "pilots_se": ("pilot_saving", "se"),
    "speed_nmse": ("speed_m_per_s", "nmse_db"),
    "speed_se": ("speed_m_per_s", "se"),
    "bler": ("ebno_db", "bler"),
    "efficiency": ("num_active", "bits_per_joule"),
    "se_cdf": ("se", "cdf"),
}
_COLUMN_IN, _PAGE_IN = 3.5, 7.16  # the widths of an IEEE journal's column and page
_PANEL_IN = 2.3  # the least width of a panel
_MOST_KEYS = 100  # a longer legend would not fit on a page
# Journals refuse Type 3 fonts.
_PRINT: Any = {"pdf.fonttype": 42, "font.size": 8, "savefig.dpi": 300, "text.usetex": False}


def save_figures(
    results: pd.DataFrame,
    folder: Path,
    *,
    x: str | None = None,
    y: str | None = None,
    width: float | None = None,
) -> list[Path]:
    """Write the scenario's figures, or those of `y` against `x`, as PNG and PDF."""
    if results.empty:
        raise StudyError("No point of this study is finished yet. Run it first.")
    scenario, paths = Scenario.model_validate(results.attrs["scenario"]), []
    wanted = {name: _columns(name, scenario, results) for name in scenario.figures}
    if x or y:
        x = x or _columns("se", scenario, results)[0]
        wanted = {f"{column}_vs_{x}": (x, column) for column in ([y] if y else ["nmse_db", "se"])}
    with mpl.rc_context(_PRINT):
        for name, columns in wanted.items():
            if name == "landscape":
                figure = _landscape(results, width or _PAGE_IN)
            else:
                table = _distribution(results, folder) if name == "se_cdf" else results
                figure = _panels(table, *columns, scenario.mathtext, width)
            if scenario.title:
                figure.suptitle(literal(scenario.title, scenario.mathtext), size=8, wrap=True)
            for suffix in ("png", "pdf"):
                paths.append(folder / f"{name}.{suffix}")
                with replacing(paths[-1]) as scratch:
                    figure.savefig(scratch)
    return paths


def _columns(name: str, scenario: Scenario, results: pd.DataFrame) -> tuple[str, str]:
    """A figure's (x, y). If its `x` has one value, the curves run over something that varies."""
    x, y = _CURVES.get(name, _CURVES["nmse"])
    if x == "pilot_saving" and scenario.kind == "link":
        return "num_active", y
    if x in ("snr_db", "speed_m_per_s") and results[x].nunique() == 1:
        swept = results[swept_columns(results)].dropna(axis=1)  # those that all rows have
        # The seed has no order, and the power model moves no curve but that of efficiency.
        keys = [key for key in swept if not key.startswith(("seed", "power."))]
        others = [key for key in keys if swept[key].nunique() > 1]
        others += ["num_active"] if results["num_active"].nunique() > 2 else []
        return next(iter(others), x), y
    return x, y


def _distribution(results: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Each block's SE, beside its rank within its point."""
    blocks = load_blocks(folder)
    points = (blocks["block"] == 0).cumsum()
    blocks["cdf"] = blocks.groupby(points)["se"].rank(method="first", pct=True)
    blocks.attrs = results.attrs
    return blocks.sort_values("cdf", kind="stable")


def _landscape(results: pd.DataFrame, width: float) -> Figure:
    side_by_side = width >= 2 * _PANEL_IN
    figure = Figure((width, width * (0.42 if side_by_side else 1.5)), layout="constrained")
    first, second = figure.subplots(*((1, 2) if side_by_side else (2, 1)))
    plot_landscape(results, ax=first)
    plot_convergence(results, ax=second)
    return figure


def _panels(results: pd.DataFrame, x: str, y: str, mathtext: bool, width: float | None) -> Figure:
    """A panel for each channel, and one legend below them."""
    found = curves(results, x, y, mathtext=mathtext, by_channel=False)
    channels = results["channel"].unique()
    width = width or (_COLUMN_IN if len(channels) == 1 else _PAGE_IN)
    rows = -(-len(channels) // max(int(width / _PANEL_IN), 1))
    cols = -(-len(channels) // rows)
    figure = Figure((width, rows * (0.55 * width / cols + 0.9)), layout="constrained")
    entries: dict[Any, Line2D] = {}
    for k, channel in enumerate(channels, 1):
        ax = figure.add_subplot(rows, cols, k)
        here = (c._replace(rows=c.rows[c.rows["channel"] == channel]) for c in found)
        draw(ax, [curve for curve in here if len(curve.rows)], x, y)
        entries |= {line.get_label(): line for line in ax.lines}
        if len(channels) > 1:
            ax.set_title(literal(channel, mathtext), fontsize="medium", wrap=True)
    if len(entries) > _MOST_KEYS:
        warnings.warn(
            f"A plot of {len(entries)} curves gets no legend. Draw fewer with `plot_curves`.",
            stacklevel=1,
        )
    elif entries:
        _add_legend(figure, list(entries.values()))
    return figure


def _add_legend(figure: Figure, lines: list[Line2D]) -> None:
    """Put a legend below the panels, in as many columns as fit, and make the figure that taller."""
    look: Any = {"frameon": False, "fontsize": 7, "handlelength": 3.5, "columnspacing": 1}
    for ncols in (4, 3, 2, 1):
        legend = figure.legend(handles=lines, loc="outside lower center", ncols=ncols, **look)
        width, height = np.divide(legend.get_window_extent().size, figure.dpi)
        if width <= figure.get_figwidth() or ncols == 1:
            break
        legend.remove()
    # A label that is wider than the figure widens it, and is not cut off.
    figure.set_size_inches(max(width, figure.get_figwidth()), figure.get_figheight() + height)
