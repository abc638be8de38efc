"""The Saleh-Valenzuela channel of the paper's simulations."""

from __future__ import annotations

import numpy as np
from sionna.phy.channel import ChannelModel
from sionna.phy.utils import complex_normal

from .._checks import one_of, whole_number
from ..arrays import ArrayLike, Geometry
from ..estimators.clusters import Clusters
from ..numerics import Tensor, phy, xp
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

    def _rays(self, batch_size: int | Tensor) -> tuple[Tensor, Clusters]:
        """Each ray's matrix ``[batch_size, rays, num_rx_ant, num_tx_ant]``, and its parameters."""
        clusters, rays = self._counts
        total, real = clusters * rays, xp.real_dtype(self.cdtype)
        sector, spread = (xp.asarray(x, real) for x in (self._sector, _RAY_SPREAD_DEG))
        centres = phy.uniform([2, batch_size, clusters, 1, 2], real) * sector
        offsets = phy.normal([2, batch_size, clusters, rays, 2], real) * spread
        angles = xp.unstack(xp.reshape(centres + offsets, [2, -1, total, 2]))
        rx, tx = (self._steering(side, x) for side, x in zip(self._sides, angles, strict=True))
        rx_pol, tx_pol = (list(side.polarization) for side in self._sides)
        gains = complex_normal(
            [batch_size, total, 2, 2], 1 / total, precision=self.precision, **phy.placed_like(self)
        )
        gains = xp.take(xp.take(gains, rx_pol, axis=2), tx_pol, axis=3)
        power = xp.mean(abs2(gains), axis=[2, 3])
        fields = (x for side in angles for x in (*xp.unstack(side, axis=-1), 0 * power, 0 * power))
        return gains * rx[..., :, None] * tx[..., None, :], Clusters(power, *fields)

    def _steering(self, side: Geometry, angles_deg: Tensor) -> Tensor:
        azimuth, elevation = xp.unstack(angles_deg[..., None] * (np.pi / 180), axis=-2)
        y, z = (xp.asarray(x, azimuth.dtype) for x in (side.y, side.z))
        phase = np.pi * (xp.sin(azimuth) * xp.cos(elevation) * y + xp.sin(elevation) * z)
        return xp.complex(xp.cos(phase), xp.sin(phase))

    @xp.entry_point
    def draw(self, batch_size: int | Tensor) -> tuple[Tensor, Clusters]:
        """Matrices ``[batch_size, num_rx_ant, num_tx_ant]``, and the rays that make each."""
        matrices, rays = self._rays(batch_size)
        order = xp.argsort(rays.power, descending=True)
        return xp.sum(matrices, axis=1), Clusters(*(xp.take_each(x, order) for x in rays))

    @xp.entry_point
    def __call__(
        self, batch_size: int | Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        matrices, rays = self._rays(batch_size)
        a = xp.permute_dims(matrices, [0, 2, 3, 1])[:, None, :, None, :, :, None]
        return xp.repeat(a, num_time_steps, axis=-1), xp.zeros_like(rays.power)[:, None, None]
