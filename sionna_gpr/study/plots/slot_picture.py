"""The picture that `sionna-gpr estimate-grid` saves: one slot's estimate, and its delay profile."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...files.atomic import replacing
from ...files.grids.grid_estimates import FirstSlot
from ...numerics import xp
from .views import plot_delay_profile


def save_slot_picture(slot: FirstSlot, path: Path) -> None:
    """Draw the channel from the first port with pilots to the first antenna, counting from 1."""
    port = slot.pilots.any(axis=(1, 2)).argmax()
    h, variance = (
        xp.to_numpy(x)[slot.place, 0, 0, 0, port]
        for x in (slot.posterior.mean, slot.posterior.variance)
    )
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    axes = figure.subplot_mosaic([["magnitude", "phase"], ["cut", "delay"]])
    figure.suptitle(f"Slot {slot.number + 1}, antenna 1, port {port + 1}")

    extent = 0.5, h.shape[1] + 0.5, 0.5, len(h) + 0.5

    def draw_map(ax: Axes, values: np.ndarray, label: str, **style: Any) -> None:
        image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, **style)
        ax.set(xlabel="Subcarrier", ylabel="Symbol")
        figure.colorbar(image, label=label)

    draw_map(axes["magnitude"], _db(h), "Magnitude (dB)")
    phase = np.angle(h, deg=True)
    draw_map(axes["phase"], phase, "Phase (degrees)", cmap="twilight", clim=(-180, 180))

    # The cut runs along the symbol with the most pilots.
    symbol = np.count_nonzero(slot.pilots[port], axis=1).argmax()
    subcarriers, pilots, ax = np.arange(h.shape[1]) + 1, slot.pilots[:, symbol], axes["cut"]
    # Two standard deviations of the error along h, which has half of the complex variance.
    magnitude, margin = np.abs(h[symbol]), 2 * np.sqrt(variance[symbol] / 2)
    ax.plot(subcarriers, magnitude, label=f"Estimate in symbol {symbol + 1}")
    lowest = np.maximum(magnitude - margin, 0)
    ax.fill_between(subcarriers, lowest, magnitude + margin, alpha=0.25, label="95% interval")
    unshared = (pilots[port] != 0) & (np.count_nonzero(pilots, axis=0) == 1)
    if unshared.any():
        least_squares = slot.y[0, symbol, unshared] / pilots[port, unshared]
        ax.plot(subcarriers[unshared], np.abs(least_squares), "k.", ms=3, label="Least squares")
    ax.set(xlabel="Subcarrier", ylabel="Magnitude")
    ax.legend(fontsize="small")

    plot_delay_profile(slot.posterior, slot=int(slot.place), ax=axes["delay"])
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=120)


def _db(h: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.abs(h) + 1e-6 * np.abs(h).max() + np.finfo(float).tiny)
