"""Pictures of one array, one spectrum, one delay profile or one channel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._checks import one_of, whole_number
from ...arrays import ArrayLike, Geometry, antenna_indices
from ...estimators.clusters import Clusters
from ...estimators.ofdm_posterior import OFDMPosterior
from ...numerics import xp
from .style import axes, line_style

_ANGLES_DEG = np.linspace(-90, 90, 181)
_FLOOR_DB = -35


def plot_antennas(tx_array: ArrayLike, active: Any, *, ax: Axes | None = None) -> Axes:
    """The array, with the antennas that send pilots filled in."""
    geometry, ax = Geometry.of(tx_array, "tx_array"), axes(ax)
    sounds = np.isin(range(geometry.num_ant), antenna_indices(active, geometry.num_ant))
    places = geometry.positions / 2
    places[:, 0] += 0.2 * (np.array(geometry.polarization) - 0.5) * geometry.dual
    color, size = line_style("gpr", 0)["color"], min(260, 5000 / geometry.num_ant)
    ax.scatter(places[sounds, 0], places[sounds, 1], s=size, c=color, label="Sends pilots")
    ax.scatter(
        places[~sounds, 0],
        places[~sounds, 1],
        s=size,
        c="white",
        edgecolors="grey",
        label="Predicted",
    )
    for index, place in enumerate(places if geometry.num_ant <= 32 else []):
        ink = "white" if sounds[index] else "grey"
        ax.text(place[0], place[1], str(index), ha="center", va="center", color=ink, fontsize=8)
    (left, bottom), (right, top) = places.min(axis=0) - 0.3, places.max(axis=0) + 0.3
    ax.set(
        xlabel="y (wavelengths)",
        ylabel="z (wavelengths)",
        aspect="equal",
        xlim=(left, right),
        ylim=(bottom, top),
    )
    return ax


def plot_spectrum(
    clusters: Clusters, *, side: str = "rx", truth: Clusters | None = None, ax: Axes | None = None
) -> Axes:
    """The angular power spectrum of one block's or pool's `clusters`, and the true ones."""
    one_of("side", side, "rx", "tx")
    power, azimuth, elevation, *spreads = _one_side(clusters, side)
    wide, high = (np.maximum(x, 1.5) for x in spreads)
    across = np.exp(-0.5 * ((_ANGLES_DEG[:, None] - azimuth) / wide) ** 2) / wide
    upward = np.exp(-0.5 * ((_ANGLES_DEG[:, None] - elevation) / high) ** 2) / high
    density = (upward * power) @ across.T + 1e-300
    ax = axes(ax)
    image = ax.pcolormesh(
        _ANGLES_DEG, _ANGLES_DEG, 10 * np.log10(density / density.max()),
        vmin=_FLOOR_DB, vmax=0, cmap="Blues", rasterized=True,
    )  # fmt: skip
    ax.figure.colorbar(image, ax=ax, label="Learned spectrum (dB)")
    if truth is not None:
        power, azimuth, elevation, *_ = _one_side(truth, side)
        level = np.maximum(1 - 10 * np.log10(power / power.max() + 1e-30) / _FLOOR_DB, 0)
        ax.scatter(
            azimuth, elevation, 130 * level**2, "none", edgecolors="#D55E00", label="True clusters"
        )
        ax.legend(fontsize="small", loc="lower left")
    end = "arrival" if side == "rx" else "departure"
    ax.set(xlabel=f"Azimuth of {end} (degrees)", ylabel=f"Elevation of {end} (degrees)")
    return ax


def _one_side(clusters: Clusters, side: str) -> Sequence[np.ndarray]:
    fields = [
        xp.to_numpy(x) for name, x in clusters._asdict().items() if name.startswith(("power", side))
    ]
    if fields[0].size != fields[0].shape[-1]:
        raise ValueError(
            f"These clusters have shape {list(fields[0].shape)}, but a plot shows one block. "
            "Pass one block's `z` to the estimator, as in `posterior(z[0], no)`."
        )
    return [x.ravel() for x in fields]


def plot_delay_profile(
    posterior: OFDMPosterior, *, slot: int = 0, rx: int = 0, ax: Axes | None = None
) -> Axes:
    """Each transmitter's delay profile in one slot of an OFDM `posterior`, with its mean delay."""
    if not isinstance(posterior, OFDMPosterior):
        raise TypeError(
            f"`posterior` must come from `OFDMGPRChannelEstimator.posterior(y, no)`, but is a "
            f"{type(posterior).__name__}."
        )
    slots, receivers = posterior.snr.shape[:2]
    at = whole_number("slot", slot, 0, slots - 1), whole_number("rx", rx, 0, receivers - 1)
    (delay, power), ax = posterior.delay_profile(), axes(ax)
    power = xp.to_numpy(power)[at]
    if not power.max() > 0:
        raise ValueError(f"Slot {slot} is empty or has NaN in its input. Choose another `slot`.")
    level = 10 * np.log10(power / power.max() + 1e-30)
    for k, curve in enumerate(level):
        mean, spread = (float(x[at][k]) for x in (posterior.mean_delay, posterior.delay_spread))
        label = f"Transmitter {k}: mean {1e9 * mean:.0f} ns, spread {1e9 * spread:.0f} ns"
        ax.plot(1e6 * delay, curve, color=f"C{k}", label=label)
        ax.axvline(1e6 * mean, color=f"C{k}", linestyle=":", linewidth=1)
    shown = 1e6 * delay[level.max(axis=0) > _FLOOR_DB]
    margin = 0.25 * np.ptp(shown)
    ax.set(xlabel="Delay (\u00b5s)", ylabel="Relative power (dB)", ylim=(_FLOOR_DB - 5, 3))
    ax.set_xlim(shown[0] - margin, shown[-1] + margin)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def plot_channel(
    h: Any, h_hat: Any, err_var: Any, *, rx_ant: int = 0, active: Any = None, ax: Axes | None = None
) -> Axes:
    """The real part of one row of a channel matrix, and its estimate with a 95% interval."""
    h, h_hat, err_var = (xp.to_numpy(x) for x in (h, h_hat, err_var))
    if not (h.ndim == 2 and h.shape == h_hat.shape == err_var.shape):
        raise ValueError(
            "`h`, `h_hat` and `err_var` must each be one [num_rx_ant, num_tx_ant] matrix, but have "
            f"shapes {h.shape}, {h_hat.shape} and {err_var.shape}. Pick a block, as in h[0]."
        )
    ax, antennas = axes(ax), np.arange(h.shape[1])
    for index in [] if active is None else antenna_indices(active, len(antennas)):
        ax.axvspan(index - 0.5, index + 0.5, color="0.93", linewidth=0, zorder=0)
    ax.errorbar(
        antennas, h_hat[rx_ant].real, 1.96 * np.sqrt(err_var[rx_ant] / 2),
        fmt="o", color=line_style("gpr", 0)["color"], capsize=2, label="Estimate, 95% interval",
    )  # fmt: skip
    ax.plot(antennas, h[rx_ant].real, "kx", label="True", zorder=3)
    shading = "" if active is None else " (shaded: sends pilots)"
    ax.set(xlabel=f"Transmit antenna{shading}", ylabel=f"Re h at receive antenna {rx_ant}")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(fontsize="small")
    return ax
