"""One look for each estimator, in every figure."""

from __future__ import annotations

import zlib
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart, and a few darker ones.
_ESTIMATORS = {
    "gpr": ("GPR", "#0072B2", "o"),
    "gpr_published": ("GPR, published", "#D55E00", "s"),
    "gpr_pooled": ("GPR, pooled", "#009E73", "D"),
    "gpr_tracker": ("GPR, tracker", "#56B4E9", "P"),
    "sqexp": ("SqExp GPR", "#882255", "<"),
    "matern": ("Matérn GPR", "#CC79A7", ">"),
    "ls": ("LS", "#777777", "v"),
    "isotropic_lmmse": ("Isotropic LMMSE", "#999933", "^"),
    "omp": ("OMP", "#E69F00", "X"),
    "amp": ("AMP", "#8C564B", "*"),
    "known_covariance": ("LMMSE, true covariance", "#332288", "x"),
    "lmmse": ("Sionna LMMSE", "#332288", "x"),
    "perfect": ("Perfect CSI", "#000000", ""),
}
_SPARE = [("#AA4499", "h"), ("#117733", "p"), ("#661100", "d"), ("#44AA99", "H")]
_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))]


def literal(text: object) -> str:
    """A user's text, safe from Matplotlib's reading of dollar signs and leading underscores."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def display_name(estimator: str, label: str) -> str:
    return _ESTIMATORS[label][0] if label == estimator and label in _ESTIMATORS else literal(label)


def line_style(estimator: str, variant: int) -> dict[str, Any]:
    spare = "", *_SPARE[zlib.crc32(estimator.encode()) % len(_SPARE)]
    _, color, marker = _ESTIMATORS.get(estimator, spare)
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
