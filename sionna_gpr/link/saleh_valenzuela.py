"""The Saleh-Valenzuela channel of the paper's simulations."""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel
from sionna.phy.utils import complex_normal

from .._checks import one_of, whole_number
from ..arrays import ArrayLike, Geometry
from ..estimators.clusters import Clusters
from ..numerics.linalg import abs2

_SECTORS_DEG = {"narrow": (20.0, 10.0), "wide": (60.0, 30.0)}
_RAY_SPREAD_DEG = (10.0, 7.0)


class SalehValenzuela(ChannelModel):
    """A few clusters of rays with Rayleigh gains, at new angles in every draw, at unit power.

    Cluster centres are uniform within +-20 degrees of azimuth and +-10 of elevation in the
    "narrow" `sector`, and +-60 and +-30 in the "wide" one. Rays scatter around them by 10 and
    7 degrees rms. Elements are isotropic, each pair of polarisations fades on its own, and all
    rays have zero delay and Doppler. It is called like any Sionna ``ChannelModel``.
    """

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        *,
        sector: str = "narrow",
        num_clusters: int = 3,
        num_rays: int = 2,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        self._sides = Geometry.of(rx_array, "rx_array"), Geometry.of(tx_array, "tx_array")
        self._sector = _SECTORS_DEG[one_of("sector", sector, *_SECTORS_DEG)]
        self._counts = (
            whole_number("num_clusters", num_clusters),
            whole_number("num_rays", num_rays),
        )

    def _rays(self, batch_size: int | tf.Tensor) -> tuple[tf.Tensor, Clusters]:
        """Each ray's matrix ``[batch_size, rays, num_rx_ant, num_tx_ant]``, and its parameters."""
        clusters, rays = self._counts
        rng, total = config.tf_rng, clusters * rays
        centres = rng.uniform([2, batch_size, clusters, 1, 2], -1, 1, self.rdtype) * self._sector
        offsets = (
            rng.normal([2, batch_size, clusters, rays, 2], dtype=self.rdtype) * _RAY_SPREAD_DEG
        )
        angles = tf.unstack(tf.reshape(centres + offsets, [2, -1, total, 2]))
        rx, tx = (self._steering(side, x) for side, x in zip(self._sides, angles, strict=True))
        rx_pol, tx_pol = (list(side.polarization) for side in self._sides)
        gains = complex_normal([batch_size, total, 2, 2], 1 / total, precision=self.precision)
        gains = tf.gather(tf.gather(gains, rx_pol, axis=2), tx_pol, axis=3)
        power = tf.reduce_mean(abs2(gains), axis=[2, 3])
        fields = (x for side in angles for x in (*tf.unstack(side, axis=-1), 0 * power, 0 * power))
        return gains * rx[..., :, None] * tx[..., None, :], Clusters(power, *fields)

    def _steering(self, side: Geometry, angles_deg: tf.Tensor) -> tf.Tensor:
        azimuth, elevation = tf.unstack(angles_deg[..., None] * (np.pi / 180), axis=-2)
        phase = np.pi * (tf.sin(azimuth) * tf.cos(elevation) * side.y + tf.sin(elevation) * side.z)
        return tf.complex(tf.cos(phase), tf.sin(phase))

    def draw(self, batch_size: int | tf.Tensor) -> tuple[tf.Tensor, Clusters]:
        """Matrices ``[batch_size, num_rx_ant, num_tx_ant]``, and the rays that make each."""
        matrices, rays = self._rays(batch_size)
        order = tf.argsort(rays.power, direction="DESCENDING")
        return tf.reduce_sum(matrices, axis=1), Clusters(
            *(tf.gather(x, order, batch_dims=1) for x in rays)
        )

    def __call__(
        self, batch_size: int | tf.Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[tf.Tensor, tf.Tensor]:
        matrices, rays = self._rays(batch_size)
        a = tf.transpose(matrices, [0, 2, 3, 1])[:, None, :, None, :, :, None]
        return tf.repeat(a, num_time_steps, axis=-1), tf.zeros_like(rays.power)[:, None, None]
