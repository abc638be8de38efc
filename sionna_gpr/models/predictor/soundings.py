"""All indexing between a predictor's input, series along time, and its output."""

from __future__ import annotations

import numpy as np

from ...arrays import Geometry
from ...numerics import Tensor, rearrange, xp
from .bins import lattice_order


class Soundings:
    """Each coefficient of the channel is at one *site* of a lattice, in one *draw*.

    A DFT takes the sites to angles. The draws of one angle and delay fade independently, but have
    one Doppler spectrum. They are the polarisations, and also the transmit antennas unless all of
    those sound every time. Draws that are sounded at the same `times` form a *group*.
    """

    def __init__(self, rx: Geometry, tx: Geometry, schedule: np.ndarray) -> None:
        self.lattice, rx_ant, tx_ant = _sites_and_draws(rx, tx, schedule)

        # Sort the draws by group. All sites of a draw sound together, so the first stands for them.
        sounded = (schedule[..., None] == tx_ant[0]).any(axis=1).T  # [draws, soundings]
        patterns, group = np.unique(sounded, axis=0, return_inverse=True)
        order = np.argsort(group.ravel(), kind="stable")
        rx_ant, tx_ant = rx_ant[:, order], tx_ant[:, order]
        group, sounded = group.ravel()[order], sounded[order]
        self.times = [np.flatnonzero(pattern) for pattern in patterns]
        self._draws = np.bincount(group)  # how many each group has

        # The axis `series` lists the first draw's soundings, then the second's, and so on. Each
        # site and series has its source in z's flattened [soundings, num_rx_ant, num_active].
        draw, self.time_of_series = np.nonzero(sounded)
        column = (schedule[self.time_of_series] == tx_ant[:, draw, None]).argmax(axis=2)
        row = self.time_of_series * rx.num_ant + rx_ant[:, draw]
        self._sources = row * schedule.shape[1] + column

        # The way back: each coefficient's index in the flattened [sites, draws], and each transmit
        # antenna's group. Antennas that never sound point one past the end, which `channels` pads.
        self._entries = np.full((rx.num_ant, tx.num_ant), rx_ant.size)
        self._entries[rx_ant, tx_ant] = np.arange(rx_ant.size).reshape(rx_ant.shape)
        self._groups = np.full(tx.num_ant, len(patterns))
        self._groups[tx_ant] = group

    def series(self, z: Tensor) -> Tensor:
        """Rearrange the predictor's input as ``[batch, sites, series, subcarriers]``."""
        flat = rearrange(z, "b sounding rx port f -> b (sounding rx port) f")
        return xp.take(flat, self._sources, axis=1)

    def by_group(self, x: Tensor) -> list[Tensor]:
        """Split ``x [batch, bins, series]`` into one ``[batch, bins, draws, n]`` for each group."""
        lengths = [len(times) for times in self.times]
        parts = xp.split(x, (self._draws * lengths).tolist(), axis=2)
        pairs = zip(parts, lengths, strict=True)
        return [rearrange(y, "b bin (draw n) -> b bin draw n", n=n) for y, n in pairs]

    def channels(self, mean: Tensor, variances: list[Tensor], power: Tensor) -> list[Tensor]:
        """Lay out `h_hat` and `err_var`, ``[batch, horizons, rx_ant, tx_ant, subcarriers]``.

        `mean` is ``[batch, sites, draws * horizons, subcarriers]``, and each group has a variance
        ``[batch, horizons]``. Antennas that never sound get zero, with the channel's
        ``power [batch]`` as their variance.
        """
        horizons = variances[0].shape[1]
        mean = rearrange(mean, "b site (draw h) f -> b h (site draw) f", h=horizons)
        mean = xp.pad(mean, [[0, 0], [0, 0], [0, 1], [0, 0]])
        mean = xp.take(mean, self._entries, axis=2)
        variance = xp.stack([*variances, power[:, None] + 0 * variances[0]], axis=2)
        variance = xp.take(variance, self._groups, axis=2)[:, :, None, :, None]
        return [mean, xp.broadcast_to(variance, xp.shape(mean))]


def _sites_and_draws(
    rx: Geometry, tx: Geometry, schedule: np.ndarray
) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    """The lattice's shape, and the receive and the transmit antenna of each ``[sites, draws]``."""
    # Each side's antennas are [draws, columns, rows].
    receive, all_sound = lattice_order(rx), schedule.shape[1] == tx.num_ant
    send = lattice_order(tx) if all_sound else np.unique(schedule)[:, None, None]
    lattice = *receive.shape[1:], *send.shape[1:]
    rx_ant, tx_ant = np.broadcast_arrays(  # [rx sites, tx sites, tx draws, rx draws]
        receive.reshape(len(receive), -1).T[:, None, None, :],
        send.reshape(len(send), -1).T[None, :, :, None],
    )
    num_sites = np.prod(lattice)
    return lattice, rx_ant.reshape(num_sites, -1), tx_ant.reshape(num_sites, -1)
