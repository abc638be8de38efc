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
    """Draw an array, with the antennas that send pilots filled in.

    Parameters
    ----------
    tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The transmitting array.
    active : [num_active], int
        The antennas that send pilots, from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from sionna_gpr import select_antennas
    >>> from sionna_gpr.study import plot_antennas
    >>> ax = plot_antennas((4, 4), select_antennas((4, 4), 8))
    """
    geometry, ax = Geometry.of(tx_array, "tx_array"), axes(ax)
    sounds = np.isin(range(geometry.num_ant), antenna_indices(active, geometry.num_ant))
    y, z = geometry.positions.T / 2  # in wavelengths
    # Two polarisations at one position are drawn side by side.
    y = y + 0.2 * (np.array(geometry.polarization) - 0.5) * geometry.dual
    color, size = line_style("gpr", 0)["color"], min(260, 5000 / geometry.num_ant)
    ax.scatter(y[sounds], z[sounds], s=size, c=color, label="Sends pilots")
    ax.scatter(y[~sounds], z[~sounds], s=size, c="white", edgecolors="grey", label="Predicted")
    for index in range(geometry.num_ant) if geometry.num_ant <= 32 else ():
        ink = "white" if sounds[index] else "grey"
        ax.text(y[index], z[index], str(index), ha="center", va="center", color=ink, fontsize=8)
    ax.set(xlabel="y (wavelengths)", ylabel="z (wavelengths)", aspect="equal")
    ax.set(xlim=(y.min() - 0.3, y.max() + 0.3), ylim=(z.min() - 0.3, z.max() + 0.3))
    return ax


def plot_spectrum(
    clusters: Clusters, *, side: str = "rx", truth: Clusters | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the angular power spectrum that an estimator learned, and mark the true clusters.

    Parameters
    ----------
    clusters : Clusters
        The learned clusters of one block or one pool, with fields ``[num_clusters]``.
    side : "rx" or "tx"
        Whether to show the angles of arrival or those of departure.
    truth : Clusters, optional
        The true clusters, as from ``CDLChannel.clusters()``. Stronger ones get larger circles.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from sionna_gpr import GPRChannelEstimator
    >>> from sionna_gpr.link import SalehValenzuela
    >>> from sionna_gpr.study import plot_spectrum
    >>> h, _ = SalehValenzuela((2, 2), (2, 2)).draw(1)
    >>> posterior = GPRChannelEstimator((2, 2), (2, 2), range(4)).posterior(h[0], 0.01)
    >>> ax = plot_spectrum(posterior.clusters(), side="tx")
    """
    one_of("side", side, "rx", "tx")
    power, azimuth, elevation, azimuth_spread, elevation_spread = _one_side(clusters, side)
    over_azimuth = _bell_curves(azimuth, azimuth_spread)
    over_elevation = _bell_curves(elevation, elevation_spread)
    density = (over_elevation * power) @ over_azimuth.T + 1e-300
    ax = axes(ax)
    image = ax.pcolormesh(
        _ANGLES_DEG, _ANGLES_DEG, 10 * np.log10(density / density.max()),
        vmin=_FLOOR_DB, vmax=0, cmap="Blues", rasterized=True,
    )  # fmt: skip
    ax.figure.colorbar(image, ax=ax, label="Learned spectrum (dB)")
    if truth is not None:
        power, azimuth, elevation, *_ = _one_side(truth, side)
        # A circle's radius falls linearly in dB, from 1 at the strongest to 0 at the floor.
        radius = np.maximum(1 - 10 * np.log10(power / power.max() + 1e-30) / _FLOOR_DB, 0)
        ax.scatter(
            azimuth, elevation, 130 * radius**2, "none", edgecolors="#D55E00", label="True clusters"
        )
        ax.legend(fontsize="small", loc="lower left")
    end = "arrival" if side == "rx" else "departure"
    ax.set(xlabel=f"Azimuth of {end} (degrees)", ylabel=f"Elevation of {end} (degrees)")
    return ax


def _bell_curves(mean_deg: np.ndarray, spread_deg: np.ndarray) -> np.ndarray:
    """A Gaussian for each cluster, ``[angles, clusters]``, wide enough to show on the grid."""
    width = np.maximum(spread_deg, 1.5)
    return np.exp(-0.5 * ((_ANGLES_DEG[:, None] - mean_deg) / width) ** 2) / width


def _one_side(clusters: Clusters, side: str) -> Sequence[np.ndarray]:
    """The power, azimuth, elevation, azimuth spread and elevation spread at one end."""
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
    """Plot each transmitter's delay profile in one OFDM slot, with its mean delay.

    Parameters
    ----------
    posterior : OFDMPosterior
        From ``OFDMGPRChannelEstimator.posterior(y, no)``.
    slot : int
        The slot's index in the batch.
    rx : int
        The receiver's index.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import OFDMGPRChannelEstimator, resource_grid_from_pilots
    >>> from sionna_gpr.study import plot_delay_profile
    >>> pilots = np.zeros((1, 1, 14, 24), complex)
    >>> pilots[..., [2, 11], ::2] = 1
    >>> grid = resource_grid_from_pilots(pilots, 30e3)
    >>> y = np.ones((1, 1, 2, 14, 24), np.complex64)  # a flat channel into two antennas
    >>> ax = plot_delay_profile(OFDMGPRChannelEstimator(grid, (1, 2)).posterior(y, 0.01))
    """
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
    power_db = 10 * np.log10(power / power.max() + 1e-30)
    for k, curve in enumerate(power_db):
        mean, spread = (float(x[at][k]) for x in (posterior.mean_delay, posterior.delay_spread))
        label = f"Transmitter {k}: mean {1e9 * mean:.0f} ns, spread {1e9 * spread:.0f} ns"
        ax.plot(1e6 * delay, curve, color=f"C{k}", label=label)
        ax.axvline(1e6 * mean, color=f"C{k}", linestyle=":", linewidth=1)
    shown = 1e6 * delay[power_db.max(axis=0) > _FLOOR_DB]
    margin = 0.25 * np.ptp(shown)
    ax.set(xlabel="Delay (\u00b5s)", ylabel="Relative power (dB)", ylim=(_FLOOR_DB - 5, 3))
    ax.set_xlim(shown[0] - margin, shown[-1] + margin)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def plot_channel(
    h: Any, h_hat: Any, err_var: Any, *, rx_ant: int = 0, active: Any = None, ax: Axes | None = None
) -> Axes:
    """Plot the real part of one row of a channel matrix, and its estimate with a 95% interval.

    Parameters
    ----------
    h : [num_rx_ant, num_tx_ant], complex
        The true channel of one block.
    h_hat : [num_rx_ant, num_tx_ant], complex
        Its estimate.
    err_var : [num_rx_ant, num_tx_ant], float
        The expected squared error of each entry of `h_hat`, half of which is the real part's.
    rx_ant : int
        The receive antenna whose row is shown.
    active : [num_active], int, optional
        The antennas that send pilots, which are shaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from sionna_gpr import GPRChannelEstimator
    >>> from sionna_gpr.link import SalehValenzuela
    >>> from sionna_gpr.study import plot_channel
    >>> h, _ = SalehValenzuela((2, 2), (2, 2)).draw(1)
    >>> posterior = GPRChannelEstimator((2, 2), (2, 2), range(4)).posterior(h[0], 0.01)
    >>> ax = plot_channel(h[0], posterior.mean, posterior.variance)
    """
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
