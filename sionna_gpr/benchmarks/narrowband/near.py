"""Near field: four paths from a large array at 28 GHz into a line of 4, at 10 dB SNR on each pilot.

A quarter of the antennas send pilots. Each row has the same paths, within 60 degrees of broadside,
at other distances; their spherical waves also vary in amplitude. In the last row of a line, three
of the paths each reach only a random half of it. Entries are over 32 blocks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...arrays import Geometry
from ...estimators.single import GPRChannelEstimator
from ...pilots.placement import select_antennas
from .. import Settings
from ..tools import error_db, error_ratio, gaussian

_WAVELENGTH, _NO, _PATHS = 3e8 / 28e9, 0.1, 4
_RANGES = {(1, 128): (3.0, 15.0), (1, 64): (0.64, 3.0), (16, 16): (0.3, 1.5)}  # in metres


def spherical_waves(shape: tuple, azimuth: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """``[..., num_ant]``, from scatterers at `distance` wavelengths on the horizon."""
    y, z = Geometry.of(shape).positions.T / 2
    along, across = (distance[..., None] * f(azimuth)[..., None] for f in (np.sin, np.cos))
    length = np.sqrt((along - y) ** 2 + across**2 + z**2)
    return distance[..., None] / length * np.exp(-2j * np.pi * (length - distance[..., None]))


def _rows(shape: tuple[int, int], blocks: int, seed: int) -> Iterator[dict]:
    rng, size = np.random.default_rng(seed), shape[0] * shape[1]
    active = select_antennas(shape, size // 4)
    estimator = GPRChannelEstimator((1, 4), shape, active)
    arrival, departure = np.radians(rng.uniform(-60, 60, (2, blocks, _PATHS)))
    near = rng.uniform(*_RANGES[shape], arrival.shape) / _WAVELENGTH
    gains = gaussian(rng, blocks, _PATHS, 1) / _PATHS**0.5
    rx = spherical_waves((1, 4), arrival, 1e6 * near) * gains
    noise = _NO**0.5 * gaussian(rng, blocks, 4, len(active))
    place = np.arange(size) - rng.integers(size // 2, size=(blocks, _PATHS, 1))
    reached = (place >= 0) & (place < size // 2) | (np.arange(_PATHS)[:, None] == 0)
    waves = {"far": spherical_waves(shape, departure, 1e6 * near)}
    curved = spherical_waves(shape, departure, near)
    waves["{:g} to {:g} m".format(*_RANGES[shape])] = curved
    if shape[0] == 1:
        waves["the same, partly hidden"] = curved * reached
    for name, tx in waves.items():
        h = np.einsum("bpr,bpt->brt", rx, tx)
        h_hat, err_var = estimator(h[..., active] + noise, _NO)
        found = {"NMSE dB": error_db(h_hat, h), "err/var": error_ratio(h_hat, err_var, h)}
        yield {"array": "{} x {}".format(*shape), "scatterers": name, **found}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    shapes, blocks = ([(1, 64)], 4) if settings.quick else (list(_RANGES), 32)
    yield pd.DataFrame(row for shape in shapes for row in _rows(shape, blocks, settings.seed))
