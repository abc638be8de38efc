"""From users' antenna arrays to the coordinates that kernels work in."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from sionna.phy.channel.tr38901 import PanelArray

from ._checks import whole_number
from ._limits import MAX_ANTENNAS
from .gp.kernels.points import Points
from .numerics import xp

# Limits on positions, in wavelengths. All are nominal.
_FLATNESS = 1 / 32  # an element this far off the plane is wrong by at most 11 degrees of phase
_DENSEST = 0.1  # closer neighbours suggest positions in metres
_LARGEST_AREA = 4096  # searches have a grid of directions that grows with it


@runtime_checkable
class _RayTracerArray(Protocol):
    """Sionna RT's ``AntennaArray`` and ``PlanarArray``, known without importing them."""

    normalized_positions: Any
    antenna_pattern: Any


@dataclass(frozen=True)
class Geometry:
    """Where an array's elements are, in half wavelengths from its centre, in the user's order.

    The array lies in its local y-z plane and looks along x. A plane wave from azimuth ``az``
    and elevation ``el`` has the spatial frequency ``(sin az cos el, sin el) / 2``. If the user gave
    only a number of antennas, `known` is False, and the positions are those of a line, for methods
    that cannot do without any.
    """

    y: tuple[float, ...]
    z: tuple[float, ...]
    polarization: tuple[int, ...]
    known: bool = True

    @classmethod
    def of(cls, array: ArrayLike, name: str = "array") -> Geometry:
        """Read any kind of array that a user may pass. Errors call the argument `name`."""
        if isinstance(array, Geometry):
            return array
        if isinstance(array, dict) and "y" in array:  # from `saved`
            return cls(tuple(array["y"]), tuple(array["z"]), tuple(array["polarization"]))
        if isinstance(array, PanelArray):
            _check_size(name, int(array.num_ant))
            return cls._of_panels(array)
        if isinstance(array, _RayTracerArray):  # all of one polarisation come first
            places = np.array(array.normalized_positions, float).reshape(3, -1).T
            num_patterns = len(array.antenna_pattern.patterns)
            return cls._of_positions(np.tile(places, (num_patterns, 1)), name)
        try:
            given = xp.to_numpy(array) if xp.is_tensor(array) else np.asarray(array)
        except ValueError:  # rows of different lengths
            given = np.array(None)
        if given.ndim == 0 and isinstance(given.item(), numbers.Number):
            _check_size(name, size := whole_number(name, given.item()))
            return replace(cls.of((1, size)), known=False)
        if given.shape == (2,):
            rows, cols = (whole_number(f"{name}[{i}]", n) for i, n in enumerate(array))  # type: ignore[arg-type]
            _check_size(name, rows * cols)
            y, z = np.repeat(np.arange(cols), rows), -np.tile(np.arange(rows), cols)
            return cls._centred(y, z, np.zeros(rows * cols, int))
        if given.ndim == 2 and given.dtype.kind in "iuf" and given.size:
            return cls._of_positions(given.astype(float), name)
        raise TypeError(
            f"`{name}` must be a Sionna AntennaArray, PanelArray or PlanarArray; (rows, cols); "
            "positions in wavelengths, with a row (y), (y, z) or (x, y, z) for each antenna, as in "
            "[[0], [0.5]]; or the number of antennas, if their places are unknown. It is "
            f"{array!r:.200}."
        )

    @classmethod
    def _of_positions(cls, places: np.ndarray, name: str) -> Geometry:
        """Read positions in wavelengths. The second antenna at a place has polarisation 1."""
        if places.shape[1] > 3 or not np.isfinite(places).all():
            raise ValueError(
                f"As positions, `{name}` must have a row of 1 to 3 finite coordinates for each "
                f"antenna, but has shape {list(places.shape)}, or NaN. Transpose it, or mend it."
            )
        _check_size(name, len(places))
        if places.shape[1] == 3:
            places = _plane_coordinates(places, name)
        places = np.c_[places, np.zeros(len(places))][:, :2]
        places = np.round(places - places[0], 5)  # undo any rounding to single precision
        distance = np.linalg.norm(places[:, None] - places, axis=-1)
        polarization = np.tril(distance == 0, -1).sum(axis=1)  # earlier antennas at the same place
        if polarization.max() > 1:
            raise ValueError(
                f"`{name}` has {polarization.max() + 1} antennas at one place, and two "
                "polarisations are the most. Check the positions, or pass the number of antennas."
            )
        if np.prod(size := np.ptp(places, axis=0) + 0.5) > _LARGEST_AREA:
            raise ValueError(
                f"`{name}` spans {size[0]:.4g} by {size[1]:.4g} wavelengths, and the limit is an "
                f"area of {_LARGEST_AREA}. Divide the positions by the wavelength, in their own "
                "unit. For a distributed array, pass the number of antennas."
            )
        if (nearest := distance[distance > 0].min(initial=np.inf)) < _DENSEST:
            warnings.warn(
                f"Two antennas of `{name}` are only {nearest:.3g} wavelengths apart. If the "
                "positions are in metres, divide them by the wavelength.",
                stacklevel=2,
            )
        return cls._centred(2 * places[:, 0], 2 * places[:, 1], polarization)

    @classmethod
    def _of_panels(cls, array: PanelArray) -> Geometry:
        # `ant_pos` is in metres and the wavelength is private, so rebuild it from the spacings.
        # The order is: panel column, panel row, polarisation, element column, element row.
        panels = int(array.num_cols), int(array.num_rows)
        within = int(array.num_cols_per_panel), int(array.num_rows_per_panel)
        shape = *panels, 2 if array.polarization == "dual" else 1, *within
        panel_col, panel_row, polarization, col, row = np.indices(shape).reshape(5, -1)

        def step(spacing: Any) -> float:
            return 2 * round(float(spacing), 6)  # undo the rounding to single precision

        y = panel_col * step(array.panel_horizontal_spacing)
        y = y + col * step(array.element_horizontal_spacing)
        z = panel_row * step(array.panel_vertical_spacing)
        z = z + row * step(array.element_vertical_spacing)
        return cls._centred(y, -z, polarization)

    @classmethod
    def _centred(cls, y: np.ndarray, z: np.ndarray, polarization: np.ndarray) -> Geometry:
        y, z = y - y.mean(), z - z.mean()
        return cls(tuple(y.tolist()), tuple(z.tolist()), tuple(polarization.tolist()))

    @property
    def num_ant(self) -> int:
        return len(self.y)

    @property
    def dual(self) -> bool:
        return max(self.polarization) > 0

    @property
    def positions(self) -> np.ndarray:
        """Each antenna's y and z in half wavelengths, ``[num_ant, 2]``."""
        return np.c_[self.y, self.z]

    @property
    def assumed(self) -> Geometry:
        """The same array, with the line that stands in for unknown positions taken as true."""
        return replace(self, known=True)

    def saved(self) -> dict[str, list] | int:
        """The plain data that a saved layer stores, and that `of` reads back."""
        fields = {"y": self.y, "z": self.z, "polarization": self.polarization}
        return {key: list(x) for key, x in fields.items()} if self.known else self.num_ant

    def points(self, side: str) -> Points:
        """The elements as points with the axes ``<side>_y``, ``_z`` and, if dual, ``_pol``.

        `side` is "rx" or "tx". If the positions are unknown, the points differ only along
        ``<side>_antenna``, and each is a group by itself.
        """
        if not self.known:
            each, zeros = np.arange(self.num_ant), np.zeros(self.num_ant)
            return Points({f"{side}_y": zeros, f"{side}_z": zeros, f"{side}_antenna": each}, each)
        coords = {f"{side}_y": np.array(self.y), f"{side}_z": np.array(self.z)}
        if self.dual:
            coords[f"{side}_pol"] = np.array(self.polarization, float)
        return Points(coords, np.array(self.polarization))

    def steering(self, mu: np.ndarray) -> np.ndarray:
        """Steering vectors ``exp(j 2 pi position . mu)``, ``[num_ant, n]``, for ``mu [n, 2]``."""
        return np.exp(2j * np.pi * self.positions @ mu.T)


ArrayLike: TypeAlias = PanelArray | _RayTracerArray | Sequence | np.ndarray | int | Geometry | dict


def _plane_coordinates(places: np.ndarray, name: str) -> np.ndarray:
    """Rotate coplanar points ``(x, y, z)`` to face along x, and return their ``(y, z)``."""
    places, (x, y, z) = places - places.mean(axis=0), np.eye(3)
    if np.abs(places @ x).max() <= _FLATNESS:
        return places[:, 1:]
    # A normal is a principal axis along which the points do not extend. A line has two.
    axes = np.linalg.eigh(places.T @ places)[1].T
    normals = axes[np.abs(places @ axes.T).max(axis=0) <= _FLATNESS]
    if not len(normals):
        raise ValueError(
            f"The antennas of `{name}` do not lie in one plane, as the kernel needs. Pass their "
            f"number, {len(places)}, instead; their covariance is then learned."
        )

    def first_projected(projection: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
        """The unit vector along the first projection of `vectors` that does not vanish."""
        kept = next(v for v in (projection @ w for w in vectors) if np.linalg.norm(v) > 1e-3)
        return kept / np.linalg.norm(kept)

    # To rotate as little as possible, the normal stays nearest to x, and "up" nearest to z.
    normal = first_projected(normals.T @ normals, x, y, z)
    up = first_projected(np.eye(3) - np.outer(normal, normal), z, -x)
    return places @ np.c_[np.cross(up, normal), up]


def _check_size(name: str, num_ant: int) -> None:
    if num_ant > MAX_ANTENNAS:
        raise ValueError(
            f"`{name}` has {num_ant} antennas, and the limit is {MAX_ANTENNAS}. "
            "Estimate it panel by panel."
        )


def antenna_indices(
    active: Any, num_ant: int, name: str = "active", rank: int = 1, of_codebook: bool = False
) -> np.ndarray:
    """Check that `active` has `rank` axes and distinct antennas in each row, and make it int32.

    If they are `of_codebook`, the errors speak of beams.
    """
    port, owner = ("beam", "codebook") if of_codebook else ("antenna", "array")
    layout = "a list" if rank == 1 else "a [num_blocks, num_active] table"
    try:
        indices = xp.to_numpy(active)
    except ValueError as error:
        raise ValueError(f"`{name}` must be {layout}, but its rows differ in length.") from error
    if indices.ndim != rank or indices.size == 0:
        raise ValueError(
            f"`{name}` must be {layout} of {port} indices, with at least one, but has shape "
            f"{list(indices.shape)}. `select_antennas` and `hopping_schedule` make them."
        )
    if indices.dtype.kind not in "iu":
        raise TypeError(
            f"`{name}` must hold integer antenna indices, but holds {indices.dtype}. "
            "For a mask, pass `np.flatnonzero(mask)`."
        )
    outside = indices[(indices < 0) | (indices >= num_ant)]
    if outside.size:
        raise ValueError(
            f"`{name}` has {port} {outside[0]}, which is out of range: the {owner}'s {num_ant} "
            f"{port}s are numbered 0 to {num_ant - 1}."
        )
    ordered = np.sort(indices, axis=-1)
    repeated = ordered[..., 1:][np.diff(ordered, axis=-1) == 0]
    if repeated.size:
        raise ValueError(f"`{name}` has {port} {repeated[0]} repeated. List each {port} once.")
    return indices.astype(np.int32)
