"""From Sionna's antenna arrays to the coordinates that kernels work in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from sionna.phy.channel.tr38901 import PanelArray

from ._checks import whole_number
from ._limits import MAX_ANTENNAS
from .gp.kernels.points import Points
from .numerics import xp


@dataclass(frozen=True)
class Geometry:
    """Where an array's elements are, in half wavelengths from its centre, in Sionna's order.

    The array lies in its local y-z plane and looks along x. A plane wave from azimuth ``az``
    and elevation ``el`` has the spatial frequency ``(sin az cos el, sin el) / 2``.
    """

    y: tuple[float, ...]
    z: tuple[float, ...]
    polarization: tuple[int, ...]

    @classmethod
    def of(cls, array: ArrayLike, name: str = "array") -> Geometry:
        if isinstance(array, Geometry):
            return array
        if isinstance(array, dict):  # from a saved layer
            return cls(*(tuple(array[key]) for key in ("y", "z", "polarization")))
        if isinstance(array, PanelArray):
            _check_size(name, int(array.num_ant))
            return cls._of_panels(array)
        if isinstance(array, Sequence | np.ndarray) and len(array) == 2:
            rows, cols = (whole_number(f"{name}[{i}]", n) for i, n in enumerate(array))
            _check_size(name, rows * cols)
            y, z = np.repeat(np.arange(cols), rows), -np.tile(np.arange(rows), cols)
            return cls._centred(y, z, np.zeros(rows * cols, int))
        raise TypeError(
            f"`{name}` must be a Sionna AntennaArray or PanelArray from "
            f"sionna.phy.channel.tr38901, or (rows, cols), but is {array!r}."
        )

    @classmethod
    def _of_panels(cls, array: PanelArray) -> Geometry:
        # `ant_pos` is in metres and the wavelength is private, so rebuild it from the spacings.
        # The order is: panel column, panel row, polarisation, element column, element row.
        panel_col, panel_row, polarization, col, row = np.indices(
            (
                int(array.num_cols),
                int(array.num_rows),
                2 if array.polarization == "dual" else 1,
                int(array.num_cols_per_panel),
                int(array.num_rows_per_panel),
            )
        ).reshape(5, -1)

        def step(spacing: Any) -> float:
            return 2 * round(float(spacing), 6)  # undo the rounding to single precision

        y = panel_col * step(array.panel_horizontal_spacing)
        y = y + col * step(array.element_horizontal_spacing)
        z = panel_row * step(array.panel_vertical_spacing)
        z = z + row * step(array.element_vertical_spacing)
        return cls._centred(y, -z, polarization)

    @classmethod
    def _centred(cls, y: np.ndarray, z: np.ndarray, polarization: np.ndarray) -> Geometry:
        return cls(*(tuple(x.tolist()) for x in (y - y.mean(), z - z.mean(), polarization)))

    @property
    def num_ant(self) -> int:
        return len(self.y)

    @property
    def dual(self) -> bool:
        return max(self.polarization) > 0

    @property
    def positions(self) -> np.ndarray:
        """``[num_ant, 2]``: y and z."""
        return np.c_[self.y, self.z]

    def points(self, side: str) -> Points:
        """The elements as points with the axes ``<side>_y``, ``_z`` and, if dual, ``_pol``."""
        coords = {f"{side}_y": np.array(self.y), f"{side}_z": np.array(self.z)}
        if self.dual:
            coords[f"{side}_pol"] = np.array(self.polarization, float)
        return Points(coords, np.array(self.polarization))

    def steering(self, mu: np.ndarray) -> np.ndarray:
        """Responses ``[num_ant, n]`` to the spatial frequencies ``mu [n, 2]``."""
        return np.exp(2j * np.pi * self.positions @ mu.T)


ArrayLike: TypeAlias = PanelArray | Sequence[int] | Geometry | dict


def _check_size(name: str, num_ant: int) -> None:
    if num_ant > MAX_ANTENNAS:
        raise ValueError(
            f"`{name}` has {num_ant} antennas, and the limit is {MAX_ANTENNAS}. "
            "Estimate it panel by panel."
        )


def antenna_indices(active: Any, num_ant: int, name: str = "active", rank: int = 1) -> np.ndarray:
    """`active` as an integer array of `rank` axes, whose rows are distinct antennas."""
    layout = "a list" if rank == 1 else "a [num_blocks, num_active] table"
    try:
        indices = xp.to_numpy(active)
    except ValueError as error:
        raise ValueError(f"`{name}` must be {layout}, but its rows differ in length.") from error
    if indices.ndim != rank or indices.size == 0:
        raise ValueError(
            f"`{name}` must be {layout} of antenna indices, with at least one, but has shape "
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
            f"`{name}` has antenna {outside[0]}, which is out of range: the array's {num_ant} "
            f"antennas are numbered 0 to {num_ant - 1}."
        )
    ordered = np.sort(indices, axis=-1)
    repeated = ordered[..., 1:][np.diff(ordered, axis=-1) == 0]
    if repeated.size:
        raise ValueError(f"`{name}` has antenna {repeated[0]} repeated. List each antenna once.")
    return indices.astype(np.int32)
