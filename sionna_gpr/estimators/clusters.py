"""Spectral components, read as clusters of rays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Geometry
from ..gp.kernels.points import SAME_PLACE
from ..models.block.interface import Sounding
from ..numerics import Tensor, xp
from ..numerics.records import rebuildable

if TYPE_CHECKING:
    import pandas as pd

_DEGREES = 180 / np.pi


class _Fields(NamedTuple):
    power: Tensor
    rx_azimuth_deg: Tensor
    rx_elevation_deg: Tensor
    rx_azimuth_spread_deg: Tensor
    rx_elevation_spread_deg: Tensor
    tx_azimuth_deg: Tensor
    tx_elevation_deg: Tensor
    tx_azimuth_spread_deg: Tensor
    tx_elevation_spread_deg: Tensor


@rebuildable
class Clusters(_Fields):
    """Learned clusters of rays, the strongest first. Each field is ``[..., num_clusters]``.

    Angles are in each array's own frame, from broadside: azimuth towards +y and elevation
    towards +z. A planar array cannot tell front from back, so azimuth lies within 90 degrees.
    Where a block has fewer clusters than places, the last ones are all zero. An angle along which
    the sounded antennas have no extent is unknown: it is given as 0, with a spread of 90 degrees.

    Parameters
    ----------
    power
        What it gives a channel coefficient, in the units of ``|z|^2``: in this block, or on average
        over a pool.
    rx_azimuth_deg, rx_elevation_deg
        The direction of arrival.
    rx_azimuth_spread_deg, rx_elevation_spread_deg
        Its rms spread.
    tx_azimuth_deg, tx_elevation_deg
        The direction of departure.
    tx_azimuth_spread_deg, tx_elevation_spread_deg
        Its rms spread.

    Attributes
    ----------
    rx_distance_wavelengths, tx_distance_wavelengths
        How far a scatterer is from a large array; infinite for a plane wave. They are no fields of
        the tuple, so they read as infinite after ``_replace``, or outside a ``tf.function`` that
        has returned it.

    Examples
    --------
    >>> from sionna_gpr import GPRChannelEstimator
    >>> from sionna_gpr.link import SalehValenzuela
    >>> h, _ = SalehValenzuela((2, 2), (2, 2)).draw(1)
    >>> posterior = GPRChannelEstimator((2, 2), (2, 2), range(4)).posterior(h[0], 0.01)
    >>> table = posterior.clusters().to_dataframe()
    >>> list(table.columns[:2])
    ['power', 'rx_azimuth_deg']
    """

    _distances: tuple[Tensor, Tensor] | None = None

    @property
    def rx_distance_wavelengths(self) -> Tensor:
        return self._distances[0] if self._distances else self.power + np.inf

    @property
    def tx_distance_wavelengths(self) -> Tensor:
        return self._distances[1] if self._distances else self.power + np.inf

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Clusters:
        """With `function` applied to all fields and distances."""
        mapped = Clusters(*map(function, self))
        if self._distances:
            mapped._distances = function(self._distances[0]), function(self._distances[1])
        return mapped

    def to_dataframe(self) -> pd.DataFrame:
        """A row per cluster, indexed by the leading axes and then the cluster's rank."""
        import pandas as pd

        names = [*(f"axis_{k}" for k in range(self.power.ndim - 1)), "cluster"]
        index = pd.MultiIndex.from_product([range(n) for n in self.power.shape], names=names)
        columns = {name: xp.to_numpy(x).ravel() for name, x in self._asdict().items()}
        for side, x in zip(("rx", "tx"), self._distances or (), strict=False):
            columns[f"{side}_distance_wavelengths"] = xp.to_numpy(x).ravel()
        return pd.DataFrame(columns, index=index if len(names) > 1 else index.get_level_values(0))


def require_places(arrays: Sequence[Geometry]) -> None:
    if not all(array.known for array in arrays):
        raise ValueError(
            "Directions need the antennas' places, but an array was given as a number. Give it "
            "as (rows, cols) or as positions, or read `hyperparameters`."
        )


def unknown_angles(sounding: Sounding) -> list[str]:
    """The angles that the pilots cannot show, such as "rx_elevation" on a horizontal line."""
    combiner, codebook = sounding.beams.combiner, sounding.beams.codebook
    one_chain = combiner is not None and len(combiner) == 1
    one_port = sounding.subsets.shape[1] == 1
    tx = sounding.tx.positions[sounding.subsets if codebook is None else None]
    extents = {
        "rx": np.ptp(sounding.rx.positions, axis=0) * (not one_chain),
        "tx": np.ptp(tx, axis=1).max(axis=0) * (sounding.hops or not one_port),
    }
    angles = enumerate(("azimuth", "elevation"))
    return [f"{side}_{x}" for k, x in angles for side in extents if extents[side][k] < SAME_PLACE]


def read_clusters(named: Mapping[str, Tensor], unknown: Sequence[str]) -> Clusters:
    """The clusters of the more probable model, from hyperparameters ``[B, ...]``."""
    clusters = _of_likelier_model(named)
    exists = xp.sign(clusters.power)
    blank = {f"{angle}_deg": 0 * exists for angle in unknown}
    known = clusters._replace(**blank, **{f"{x}_spread_deg": 90 * exists for x in unknown})
    known._distances = clusters._distances
    return known


def _of_likelier_model(named: Mapping[str, Tensor]) -> Clusters:
    of_kernel = _kernel_clusters(named)
    if "path_power" not in named:
        return of_kernel
    of_paths = _ranked(named["path_power"], *_angles(named, "path_rx"), *_angles(named, "path_tx"))
    size = max(of_kernel.power.shape[-1], of_paths.power.shape[-1])
    paths_win = (named["path_probability"] > named["separable_probability"])[:, None]

    def padded(x: Tensor) -> Tensor:
        return xp.pad(x, [[0, 0], [0, size - x.shape[-1]]])

    def of_winner(of_path: Tensor, of_component: Tensor) -> Tensor:
        return xp.where(paths_win, padded(of_path), padded(of_component))

    clusters = Clusters(*map(of_winner, of_paths, of_kernel))
    keys = [f"path_{side}_inverse_distance" for side in ("rx", "tx")]
    if named.keys() & keys:
        power = named["path_power"]
        order = xp.argsort(power, descending=True)

        def distance(key: str) -> Tensor:
            """Infinite for an unused path, for a small array, and where the kernel wins."""
            inverse = xp.take_each(named.get(key, 0 * power) * xp.sign(power), order)
            return 1 / xp.abs(xp.where(paths_win, padded(inverse), 0))

        clusters._distances = distance(keys[0]), distance(keys[1])
    return clusters


def _kernel_clusters(named: Mapping[str, Tensor]) -> Clusters:
    if "cluster_weight" in named:
        power = named["alpha"][:, None] * named["cluster_weight"]
        if "polarization_gain" in named:
            power = power * xp.mean(named["polarization_gain"], axis=-1, keepdims=True)
        return _ranked(power, *_angles(named, "rx"), *_angles(named, "tx"))
    # A separable kernel pairs every arrival with every departure.
    arrivals, departures = named["rx_weight"].shape[-1], named["tx_weight"].shape[-1]
    rx = [xp.repeat(x, departures, -1) for x in _angles(named, "rx")]
    tx = [xp.tile(x, [1, arrivals]) for x in _angles(named, "tx")]
    return _ranked(named["received_power"], *rx, *tx)


def _ranked(power: Tensor, *angles: Tensor) -> Clusters:
    """The strongest cluster first. One without power gets angles of zero."""
    order = xp.argsort(power, descending=True)
    fields = power, *(x * xp.sign(power) for x in angles)
    return Clusters(*(xp.take_each(x, order) for x in fields))


def _angles(named: Mapping[str, Tensor], side: str) -> list[Tensor]:
    """Azimuth, elevation and their spreads in degrees, from the components' means and variances.

    It inverts ``mu_y = sin(az) cos(el) / 2`` and ``mu_z = sin(el) / 2``. A spread is half the angle
    between ``mu - sqrt(v)`` and ``mu + sqrt(v)``.
    """

    def angle_and_spread(axis: str, cosine: Tensor | float) -> tuple[Tensor, Tensor]:
        mu, width = named[f"{side}_{axis}_mu"], xp.sqrt(named[f"{side}_{axis}_v"])
        mu = mu - xp.round(mu)  # past endfire, a half-wavelength lattice wraps around

        def angle(x: Tensor) -> Tensor:
            return xp.asin(xp.clip(2 * x / cosine, -1, 1))

        return angle(mu), (angle(mu + width) - angle(mu - width)) / 2

    elevation, elevation_spread = angle_and_spread("z", 1.0)
    azimuth, azimuth_spread = angle_and_spread("y", xp.maximum(xp.cos(elevation), 1e-6))
    return [x * _DEGREES for x in (azimuth, elevation, azimuth_spread, elevation_spread)]
