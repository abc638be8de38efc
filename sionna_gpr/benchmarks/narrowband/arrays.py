"""Any array: the default against LS and zeros, on channels that it fits badly. Errors are in dB.

Each row is the worst of the noise variances 1, 0.1 and 0.01, and of seven channels: independent
Rayleigh fading; CDL-B, C and D with omnidirectional elements; CDL-C with gain and phase errors
of 1 dB and 20 degrees; a steep ray with as much Rayleigh fading; and two steep rays alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd
from sionna.phy import config
from sionna.phy.channel.tr38901 import AntennaArray

from ...arrays import Geometry
from ...estimators.single import GPRChannelEstimator
from ...link import CDLChannel
from ...numerics import xp
from ...pilots.placement import select_antennas
from .. import Settings
from ..tools import error_db, error_ratio, gaussian

# Rows, columns and polarisations, of the receiver and the transmitter.
_LINKS = [
    ((1, 1, 1), (1, 4, 1)),
    ((1, 1, 1), (4, 4, 1)),
    ((1, 2, 1), (2, 4, 1)),
    ((2, 2, 1), (2, 2, 1)),
    ((1, 2, 2), (2, 4, 2)),
    ((4, 4, 1), (4, 4, 1)),
    ((8, 8, 1), (8, 8, 1)),
]
_NOISES = (1.0, 0.1, 0.01)
_ENTRIES = 16384  # of all blocks of one channel


def _channels(rx: AntennaArray, tx: AntennaArray, blocks: int) -> dict[str, np.ndarray]:
    rng, sides = config.np_rng, (Geometry.of(rx), Geometry.of(tx))

    def steep(side: Geometry) -> np.ndarray:
        azimuth = rng.uniform(-np.pi / 2, np.pi / 2, blocks)
        elevation = np.radians(rng.uniform(45, 85, blocks) * rng.choice([-1, 1], blocks))
        return side.steering(np.c_[np.sin(azimuth) * np.cos(elevation), np.sin(elevation)] / 2).T

    def miscalibration(side: Geometry) -> np.ndarray:
        gain_db, phase_deg = rng.normal(size=(2, blocks, side.num_ant)) * [[[1]], [[20]]]
        return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))

    def outer(draw: Callable[[Geometry], np.ndarray]) -> np.ndarray:
        return draw(sides[0])[:, :, None] * draw(sides[1])[:, None]

    h = {"Rayleigh": gaussian(rng, blocks, sides[0].num_ant, sides[1].num_ant)}
    h |= {f"CDL-{x}": xp.to_numpy(CDLChannel(x, rx, tx)(blocks)) for x in "BCD"}
    return h | {
        "miscalibrated": h["CDL-C"] * outer(miscalibration),
        "ray and Rayleigh": (outer(steep) + h["Rayleigh"]) / np.sqrt(2),
        "two rays": sum(outer(steep) * gaussian(rng, blocks, 1, 1) for _ in range(2)) / np.sqrt(2),
    }


def _array(rows: int, cols: int, polarizations: int) -> AntennaArray:
    kind = ("single", "V") if polarizations == 1 else ("dual", "cross")
    return AntennaArray(rows, cols, *kind, "omni", 28e9)


def _rows(rx: AntennaArray, tx: AntennaArray, entries: int) -> Iterator[dict]:
    num_rx, num_tx = int(rx.num_ant), int(tx.num_ant)
    channels = _channels(rx, tx, max(entries // (num_rx * num_tx), 8))
    for count in (num_tx, num_tx // 2):
        active = select_antennas(tx, count)
        estimator, points = GPRChannelEstimator(rx, tx, active), []
        columns = active if count == num_tx else np.setdiff1d(range(num_tx), active)
        for (name, h), no in product(channels.items(), _NOISES):
            z = h[..., active] + np.sqrt(no) * gaussian(config.np_rng, len(h), num_rx, count)
            h_hat, err_var = (xp.to_numpy(x)[..., columns] for x in estimator(z, no))
            h = h[..., columns]
            lead = (error_db(z, h) if count == num_tx else 0) - error_db(h_hat, h)
            points.append((lead, name, error_ratio(h_hat, err_var, h)))
        leads, names, ratios = zip(*points, strict=True)
        yield {
            "antennas": f"{num_rx} x {num_tx}",
            "pilots": count,
            "rival": "LS" if count == num_tx else "zeros, where silent",
            "least lead": min(leads),
            "on": names[np.argmin(leads)],
            "median lead": np.median(leads),
            "least ratio": min(ratios),
            "most ratio": max(ratios),
        }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    rows: list[dict] = []
    for rx, tx in _LINKS[: 1 if settings.quick else None]:
        rows += _rows(_array(*rx), _array(*tx), 32 if settings.quick else _ENTRIES)
    yield pd.DataFrame(rows)
