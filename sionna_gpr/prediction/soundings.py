"""All indexing between a predictor's input, series along time, and its output."""

from __future__ import annotations

import numpy as np

from ..arrays import Geometry
from ..numerics import Tensor, xp
from .bins import lattice_order


class Soundings:
    """Each coefficient of the channel is at one *place* of a lattice, in one *draw*.

    The places go to angles. The draws of one angle and delay have their own fading, but one Doppler
    spectrum. They are the polarisations, and the transmit antennas unless all of those sound every
    time. Draws that are sounded at the same `times` form a group.
    """

    def __init__(self, rx: Geometry, tx: Geometry, schedule: np.ndarray) -> None:
        receive, num_active = lattice_order(rx), schedule.shape[1]
        whole = num_active == tx.num_ant
        send = lattice_order(tx) if whole else np.unique(schedule)[:, None, None]
        self.lattice = *receive.shape[1:], *send.shape[1:]
        # The receive and the transmit antenna of each, as [places, draws].
        r, t = np.broadcast_arrays(
            receive.reshape(len(receive), -1).T[:, None, None, :],
            send.reshape(len(send), -1).T[None, :, :, None],
        )
        r, t = (x.reshape(np.prod(self.lattice), -1) for x in (r, t))

        sounded = (schedule[..., None] == t[0]).any(axis=1).T  # [draws, soundings]
        patterns, group = np.unique(sounded, axis=0, return_inverse=True)
        order = np.argsort(group.ravel(), kind="stable")
        r, t, group, sounded = r[:, order], t[:, order], group.ravel()[order], sounded[order]
        self.times, self._draws = [np.flatnonzero(x) for x in patterns], np.bincount(group)
        draw, self.time_of_series = np.nonzero(sounded)
        column = (schedule[self.time_of_series] == t[:, draw, None]).argmax(axis=2)
        self._sources = (self.time_of_series * rx.num_ant + r[:, draw]) * num_active + column

        # Antennas that never sound point behind the last entry, and the last group.
        self._entries = np.full((rx.num_ant, tx.num_ant), r.size)
        self._entries[r, t] = np.arange(r.size).reshape(r.shape)
        self._groups = np.full(tx.num_ant, len(patterns))
        self._groups[t] = group

    def series(self, z: Tensor) -> Tensor:
        """``[B, places, each draw's soundings in turn, subcarriers]``."""
        flat = xp.reshape(z, [-1, int(np.prod(z.shape[1:4])), z.shape[4]])
        return xp.take(flat, self._sources, axis=1)

    def by_group(self, x: Tensor) -> list[Tensor]:
        """The series of ``[B, bins, ...]`` as ``[B, bins, draws, n]`` for each group."""
        shapes = [(int(k), len(times)) for k, times in zip(self._draws, self.times, strict=True)]
        parts = xp.split(x, [draws * n for draws, n in shapes], axis=2)
        return [xp.reshape(y, [-1, x.shape[1], *s]) for y, s in zip(parts, shapes, strict=True)]

    def channels(self, mean: Tensor, variances: list[Tensor], power: Tensor) -> list[Tensor]:
        """Both as ``[B, horizons, num_rx_ant, num_tx_ant, subcarriers]``.

        From ``mean [B, places, draws * horizons, subcarriers]``, each group's variance
        ``[B, horizons]``, and the channel's ``power [B]`` for antennas that never sound.
        """
        (_, places, series, width), horizons = mean.shape, variances[0].shape[1]
        mean = xp.reshape(mean, [-1, places * series // horizons, horizons, width])
        mean = xp.pad(xp.permute_dims(mean, [0, 2, 1, 3]), [[0, 0], [0, 0], [0, 1], [0, 0]])
        mean = xp.take(mean, self._entries, axis=2)
        variance = xp.stack([*variances, power[:, None] + 0 * variances[0]], axis=2)
        variance = xp.take(variance, self._groups, axis=2)[:, :, None, :, None]
        return [mean, xp.broadcast_to(variance, xp.shape(mean))]
