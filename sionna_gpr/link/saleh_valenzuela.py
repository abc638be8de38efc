"""The Saleh-Valenzuela channel of the paper's simulations."""

from __future__ import annotations

import numpy as np
from sionna.phy.channel import ChannelModel
from sionna.phy.utils import complex_normal

from .._checks import one_of, positive_number, whole_number
from ..arrays import ArrayLike, Geometry
from ..estimators.clusters import Clusters
from ..numerics import Tensor, abs2, phasor, phy, xp

# Each pair is (azimuth, elevation).
_SECTORS_DEG = {"narrow": (20.0, 10.0), "wide": (60.0, 30.0)}
_ELEVATION_OVER_AZIMUTH_SPREAD = 0.7  # the paper has 7 and 10 degrees


class SalehValenzuela(ChannelModel):
    """A few clusters of rays with Rayleigh gains, at new angles in every draw, at unit power.

    Elements are isotropic, each pair of polarisations fades on its own, and all rays have zero
    delay and Doppler. It is a Sionna ``ChannelModel``, and called like any other; `draw` gives
    matrices and their rays instead.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The receiving and the transmitting array.
    sector : "narrow" or "wide"
        Cluster centres are uniform within +-20 degrees of azimuth and +-10 of elevation in the
        narrow sector, and within +-60 and +-30 in the wide one.
    num_clusters : int
        The number of clusters.
    num_rays : int
        The number of rays in each cluster.
    angular_spread_deg : float
        How far rays scatter around their cluster's centre in azimuth, rms. In elevation, they
        scatter 0.7 times as far.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    batch_size : int
        The number of independent draws.
    num_time_steps : int
        The number of time steps, which are all alike.
    sampling_frequency : float
        It has no effect, since nothing moves.

    Output
    ------
    a : [batch_size, 1, num_rx_ant, 1, num_tx_ant, num_paths, num_time_steps], complex
        The coefficient of each ray, where ``num_paths = num_clusters * num_rays``.
    tau : [batch_size, 1, 1, num_paths], float
        The delays, which are zero.

    Examples
    --------
    >>> from sionna_gpr.link import SalehValenzuela
    >>> h, rays = SalehValenzuela((2, 4), (2, 2), sector="wide").draw(5)
    >>> tuple(h.shape)
    (5, 8, 4)
    """

    _spread_deg = 10.0  # of a model that was pickled without one

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        *,
        sector: str = "narrow",
        num_clusters: int = 3,
        num_rays: int = 2,
        angular_spread_deg: float = 10.0,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        self._sides = Geometry.of(rx_array, "rx_array"), Geometry.of(tx_array, "tx_array")
        self._sector = _SECTORS_DEG[one_of("sector", sector, *_SECTORS_DEG)]
        self._counts = (
            whole_number("num_clusters", num_clusters),
            whole_number("num_rays", num_rays),
        )
        if angular_spread_deg != 0:
            angular_spread_deg = positive_number("angular_spread_deg", angular_spread_deg)
        self._spread_deg = angular_spread_deg

    def _rays(self, batch_size: int | Tensor) -> tuple[Tensor, Clusters]:
        """Each ray's matrix ``[batch_size, rays, num_rx_ant, num_tx_ant]``, and its parameters."""
        clusters, rays = self._counts
        total, real = clusters * rays, xp.real_dtype(self.cdtype)
        spreads = self._spread_deg * np.array([1, _ELEVATION_OVER_AZIMUTH_SPREAD])
        sector, spread = (xp.asarray(x, real) for x in (self._sector, spreads))
        # The axes are [rx or tx, batch_size, cluster, ray, azimuth or elevation].
        centres = phy.uniform([2, batch_size, clusters, 1, 2], real) * sector
        offsets = phy.normal([2, batch_size, clusters, rays, 2], real) * spread
        angles = xp.unstack(xp.reshape(centres + offsets, [2, -1, total, 2]))
        rx, tx = (self._steering(side, x) for side, x in zip(self._sides, angles, strict=True))
        rx_pol, tx_pol = (list(side.polarization) for side in self._sides)
        gains = complex_normal(  # for each pair of a receive and a transmit polarisation
            [batch_size, total, 2, 2], 1 / total, precision=self.precision, **phy.placed_like(self)
        )
        gains = xp.take(xp.take(gains, rx_pol, axis=2), tx_pol, axis=3)
        power = xp.mean(abs2(gains), axis=[2, 3])
        no_spread = 0 * power, 0 * power  # a single ray has none, in azimuth or in elevation
        arrival, departure = ([*xp.unstack(x, axis=-1), *no_spread] for x in angles)
        parameters = Clusters(power, *arrival, *departure)
        return gains * rx[..., :, None] * tx[..., None, :], parameters

    def _steering(self, side: Geometry, angles_deg: Tensor) -> Tensor:
        """``exp(j pi (y sin(az) cos(el) + z sin(el)))``, with y and z in half wavelengths."""
        azimuth, elevation = xp.unstack(angles_deg[..., None] * (np.pi / 180), axis=-2)
        y, z = (xp.asarray(x, azimuth.dtype) for x in (side.y, side.z))
        return phasor((xp.sin(azimuth) * xp.cos(elevation) * y + xp.sin(elevation) * z) / 2)

    @xp.entry_point
    def draw(self, batch_size: int | Tensor) -> tuple[Tensor, Clusters]:
        """Draw narrowband matrices, with the rays that make each.

        Parameters
        ----------
        batch_size : int
            The number of independent draws.

        Returns
        -------
        h : [batch_size, num_rx_ant, num_tx_ant], complex
            The sum of the rays.
        rays : Clusters
            Each field is ``[batch_size, num_clusters * num_rays]``, the strongest ray first. The
            spreads are zero.
        """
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
