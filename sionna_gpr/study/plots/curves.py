"""Curves of a study's results."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..._errors import StudyError, nearest
from ..results import swept_columns
from .style import axes, axis_label, display_name, line_style, literal, with_unit

_LOGARITHMIC = {"bler", "training_energy"}
_SWEEPS_BUDGET = {"num_active", "pilot_share", "training_energy", "energy_saving", "pilot_saving"}
_ALL_ANTENNAS = -1  # stands for a number of pilots that grows with the array
_MOST_MARKERS = 24


class Curve(NamedTuple):
    """Rows that one line joins, and Matplotlib's keywords for it."""

    rows: pd.DataFrame
    style: Any
    is_level: bool  # `x` does not apply to it, so it is a horizontal line


def plot_curves(
    results: pd.DataFrame,
    y: str = "nmse_db",
    *,
    x: str = "snr_db",
    ax: Axes | None = None,
    legend: bool = True,
    mathtext: bool | None = None,
) -> Axes:
    """Plot any column against another, a curve for each estimator, with its confidence band.

    Colour and marker tell the estimator, and the dashes its pilot budget and other settings.

    Parameters
    ----------
    results : pandas.DataFrame
        A study's results, or some of their rows.
    y : str
        The column on the vertical axis.
    x : str
        The column on the horizontal axis, such as a swept key's, or "training_energy". Against the
        pilot budget, perfect CSI and LS at a single budget are horizontal lines.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.
    legend : bool
        Whether to draw a legend, below the axes.
    mathtext : bool, optional
        Whether to typeset what labels hold between dollar signs; by default, as in the scenario.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from sionna_gpr.study import plot_curves, run_study
    >>> scenario = {"channels": {"model": "sv_wide"}, "estimators": {"name": "ls"}}
    >>> results = run_study(scenario, "results/ls", progress=False)
    >>> ax = plot_curves(results, "se")
    """
    if mathtext is None:
        mathtext = results.attrs.get("scenario", {}).get("mathtext", False)
    found = curves(results, x, y, mathtext=mathtext, by_channel=True)
    draw(ax := axes(ax), found, x, y)
    if legend and found:
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5}
        ax.legend(fontsize="small", frameon=False, handlelength=3.5, ncols=2, **below)
    return ax


def curves(
    results: pd.DataFrame, x: str, y: str, *, mathtext: bool, by_channel: bool
) -> list[Curve]:
    """Group the results into curves that all look different. Unless `by_channel`, one spans all."""
    swept = swept_columns(results)
    if "energy_saving" in results:
        results = results.assign(training_energy=1 - results["energy_saving"])
    for column in {x, y} - set(results.columns):
        advice = nearest(column, results.columns)
        raise StudyError(f"The results have no column '{column}'. {advice}")
    if not pd.api.types.is_numeric_dtype(results[y]):
        raise StudyError(f"The column '{y}' holds text. Choose one of numbers, such as 'se'.")

    is_measured = x not in (*swept, "channel") and y != "cdf"  # so it moves with the SNR
    along = _SWEEPS_BUDGET if x in _SWEEPS_BUDGET else {"snr_db" if is_measured else x}
    settings = ["num_active", "pilot_share", "snr_db", *swept, *["channel"] * by_channel]
    settings = [key for key in settings if key in results and key not in along]
    if x.startswith("tx_array."):
        budgets = results.groupby(["label", "placement"])["num_active"]
        at_each_x = results.groupby(["label", "placement", x])["num_active"]
        grows = (budgets.transform("nunique") > 1) & (at_each_x.transform("nunique") == 1)
        results = results.assign(num_active=results["num_active"].mask(grows, _ALL_ANTENNAS))
    # Where it can, a dash pattern means the same budget, or else the same SNR, for every estimator.
    dashed_by = "snr_db" if x in _SWEEPS_BUDGET else "num_active"
    dash_order = sorted(results.loc[results["num_active"] > 0, dashed_by].unique(), reverse=True)

    shown, found, taken = results.dropna(subset=[y]), [], set()
    keys = ["estimator", "label", "placement", *settings]
    varying = [key for key in settings if key == "num_active" or shown[key].nunique() > 1]
    latest: dict[tuple, int] = {}  # where the search for a free style goes on
    placements = shown.groupby("label")["placement"].nunique()
    for _, rows in shown.groupby(keys, sort=False, dropna=False):
        first = rows.iloc[0]
        wanted = dash_order.index(first[dashed_by]) if first[dashed_by] in dash_order else 0
        variant = latest.get((first["estimator"], wanted), wanted)
        while (look := repr(style := line_style(first["estimator"], variant))) in taken:
            variant += 1
        taken.add(look)
        latest[first["estimator"], wanted] = variant
        if x in _SWEEPS_BUDGET and len(placements) == 1 and varying == ["snr_db"]:
            style |= {"color": colormaps["viridis"](0.85 * variant / len(dash_order)), "ls": "-"}

        parts = [display_name(first["estimator"], first["label"], mathtext)]
        parts += [_setting(key, first[key], mathtext) for key in varying]
        parts += [first["placement"]] if placements[first["label"]] > 1 else []
        is_reference = first["estimator"] in ("ls", "perfect") and x in _SWEEPS_BUDGET
        if is_level := is_reference and rows[x].nunique() <= 1:
            parts.insert(1, _setting("num_active", first["num_active"], mathtext))
        found.append(Curve(rows, style | {"label": ", ".join(filter(None, parts))}, is_level))
    return found


def _setting(key: str, value: Any, mathtext: bool) -> str:
    """How a legend gives one of a curve's settings; empty where it goes without saying."""
    if key == "num_active":
        return {_ALL_ANTENNAS: "all pilots", 0: "", 1: "1 pilot"}.get(value, f"{value} pilots")
    if key == "pilot_share":
        return f"{value:.0%} of the comb" if value < 1 else ""
    if key == "channel":
        return literal(value, mathtext)
    return "" if pd.isna(value) else with_unit(key, value)


def _counts(column: pd.Series) -> bool:
    """Whether it holds whole numbers, which pandas makes floats beside an empty cell."""
    is_count = str(column.name).startswith("num_") and pd.api.types.is_numeric_dtype(column)
    return bool(is_count or pd.api.types.is_integer_dtype(column))


def draw(ax: Axes, found: list[Curve], x: str, y: str) -> None:
    """Draw curves with their confidence bands, and label the axes."""
    for rows, style, is_level in found:
        rows = rows.sort_values(x, key=partial(pd.to_numeric, errors="coerce"), kind="stable")
        value = rows[y].where(rows[y] > 0) if y in _LOGARITHMIC else rows[y]
        if is_level or rows[x].isna().all():
            for level in value.unique():
                ax.axhline(level, **style | {"marker": ""})
            continue
        places = rows[x] if pd.api.types.is_numeric_dtype(rows[x]) else rows[x].astype(str)
        # A line through one point would not show.
        marker = style["marker"] or ("_" if len(rows) == 1 else "")
        every = 0.15 if len(rows) > _MOST_MARKERS else None  # of the axes' diagonal
        ax.plot(places, value, **style | {"marker": marker}, markevery=every)
        if f"{y}_ci" in rows:
            width = rows[f"{y}_ci"].astype(float)
            low = np.maximum(value - width, value / 10) if y in _LOGARITHMIC else value - width
            ax.fill_between(places, low, value + width, color=style["color"], alpha=0.12, lw=0)

    for column, name, axis in ((x, "x", ax.xaxis), (y, "y", ax.yaxis)):
        axis.set_label_text(axis_label(column))
        if column in _LOGARITHMIC and any((curve.rows[column] > 0).any() for curve in found):
            ax.set(**{f"{name}scale": "log"})
        elif column == "bits_per_joule":
            axis.set_major_formatter(lambda value, _: f"{value / 1e6:g}")
        elif any(_counts(curve.rows[column]) for curve in found):
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 4, 8, 10]))
    ax.grid(alpha=0.3, which="both")
