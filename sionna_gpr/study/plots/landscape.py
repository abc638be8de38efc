"""The likelihood's landscape, and the searches across it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..._errors import StudyError
from .style import axes


def _landscape(results: pd.DataFrame) -> dict[str, Any]:
    if "landscape" not in results.attrs:
        raise StudyError("These results have no landscape. Run a scenario of kind 'landscape'.")
    return dict(results.attrs["landscape"])


def plot_landscape(results: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the likelihood over the strongest transmit component's frequency, with each search.

    The shading is the gap: how far the log likelihood lies below the best that any search found.

    Parameters
    ----------
    results : pandas.DataFrame
        The results of a study of kind "landscape".
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from sionna_gpr.study import load_scenario, plot_landscape, run_study
    >>> scenario = load_scenario("paper_landscape", rx_array={"rows": 1, "cols": 2})
    >>> results = run_study(scenario, "results/landscape", progress=False)
    >>> ax = plot_landscape(results)
    """
    data, ax = _landscape(results), axes(ax)
    filled = ax.contourf(data["mu"], data["mu"], data["gap"], levels=14, cmap="Greys_r", alpha=0.75)
    ax.figure.colorbar(filled, ax=ax, label="Log-likelihood gap (nats)")
    for k, path in enumerate(map(np.array, data["paths"])):
        ax.plot(*path.T, color=f"C{k}", linewidth=1.2)
        ax.plot(*path[0], "o", color=f"C{k}", markerfacecolor="white")
        ax.plot(*path[-1], "*", color=f"C{k}", markersize=10)
    ax.set(xlabel=r"$\mu_y$ (cycles per element)", ylabel=r"$\mu_z$ (cycles per element)")
    ax.set_title("Each search runs from a circle to a star", fontsize="medium")
    return ax


def plot_convergence(results: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot how far each search's log likelihood lies below the best one found, by iteration.

    Parameters
    ----------
    results : pandas.DataFrame
        The results of a study of kind "landscape".
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from sionna_gpr.study import load_scenario, plot_convergence, run_study
    >>> scenario = load_scenario("paper_landscape", rx_array={"rows": 1, "cols": 2})
    >>> results = run_study(scenario, "results/landscape", progress=False)
    >>> ax = plot_convergence(results)
    """
    ax = axes(ax)
    for k, gaps in enumerate(_landscape(results)["gaps"]):
        ax.semilogy(np.maximum(gaps, 1e-3), color=f"C{k}", label=f"Start {k + 1}")
    ax.set(xlabel="Iteration", ylabel="Log-likelihood gap (nats)")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
