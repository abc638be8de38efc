"""One look for each estimator, in every figure."""

from __future__ import annotations

import zlib
from typing import Any

from matplotlib.axes import Axes

from ..scenario.catalog import METHODS

_SPARE = [("#AA4499", "h"), ("#117733", "p"), ("#661100", "d"), ("#44AA99", "H")]
_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))]


def literal(text: object) -> str:
    """A user's text, safe from Matplotlib's reading of dollar signs and leading underscores."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def display_name(estimator: str, label: str) -> str:
    return METHODS[label].title if label == estimator and label in METHODS else literal(label)


def line_style(estimator: str, variant: int) -> dict[str, Any]:
    color, marker = _SPARE[zlib.crc32(estimator.encode()) % len(_SPARE)]
    if method := METHODS.get(estimator):
        color, marker = method.color, method.marker
    return {
        "color": color,
        "marker": marker,
        "linestyle": _DASHES[variant % len(_DASHES)],
        "markersize": 4.5,
        "linewidth": 1.3,
    }


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
