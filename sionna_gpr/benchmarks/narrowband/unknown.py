"""Unknown arrays: 4 x 4 elements a side at 0 dB, with the antennas of each side shuffled.

Entries are errors in dB, with the arrays given by their positions, as numbers, and wrongly as
unshuffled 4 x 4 arrays. "ratio" is the measured over the reported error, for numbers. The OFDM
rows have one stream, 8 resource blocks and 300 ns, and their LS is interpolated linearly.

The second table has small pools of CDL-C, between numbers of antennas, half of which sound. Its
entries are the ratio on the sounded and on the silent antennas, over 192 blocks."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
from sionna.phy import channel, ofdm
from sionna.phy.channel.tr38901 import AntennaArray

from ...arrays import Geometry
from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...estimators.pooled import PooledGPRChannelEstimator
from ...estimators.single import GPRChannelEstimator
from ...link import CDLChannel
from ...link.seeding import seeded
from ...numerics import xp
from ...pilots.placement import PlacementWarning, hopping_schedule
from .. import Settings
from ..setups import cdl, panel, planar
from ..tools import error_db, error_ratio, gaussian

_NO = 1.0


def _columns(estimate: Callable[[Any], Any], h: np.ndarray, order: np.ndarray) -> dict:
    given = {"positions": Geometry.of((4, 4)).positions[order] / 2, "wrong": (4, 4), "numbers": 16}
    found = {name: estimate(array) for name, array in given.items()}
    errors = {name: error_db(h_hat, h) for name, (h_hat, _) in found.items()}
    return errors | {"ratio": error_ratio(found["numbers"][0], found["numbers"][1], h)}


def _narrowband(h: np.ndarray, noise: np.ndarray, order: np.ndarray) -> Iterator[dict]:
    def estimate(pooled: bool, schedule: np.ndarray, array: Any) -> Any:
        z = np.take_along_axis(h + noise, schedule[:, None], axis=-1)
        if pooled:
            return PooledGPRChannelEstimator(array, array, schedule)(z, _NO)
        return GPRChannelEstimator(array, array, schedule[0])(z, _NO)

    for pooled, count in product((False, True), (16, 8)):
        schedule = hopping_schedule(16, count, len(h) if pooled else 1)
        sounded = np.eye(16)[schedule].sum(axis=1, keepdims=True)
        row: dict = {"estimator": "pooled" if pooled else "one block", "pilots": count}
        row["LS"] = error_db((h + noise) * sounded, h)
        yield row | _columns(partial(estimate, pooled, schedule), h, order)


def _ofdm(model: str, order: np.ndarray, slots: int) -> dict:
    grid = ofdm.ResourceGrid(14, 96, 30e3, 1, 1, 6, (0, 0), False, "kronecker", [2, 11])
    user = panel(1, "omni")
    bs = AntennaArray(4, 4, "single", "V", "38.901", 3.5e9)
    paths = cdl(model, 300e-9, user, bs, 3.0)
    h = channel.GenerateOFDMChannel(paths, grid, normalize_channel=True)(slots)
    h = xp.take(h, order, axis=2)
    x = ofdm.ResourceGridMapper(grid)(xp.zeros([slots, 1, 1, int(grid.num_data_symbols)], h.dtype))
    y = channel.ApplyOFDMChannel()(x, h, _NO)
    least_squares = error_db(ofdm.LSChannelEstimator(grid, "lin")(y, _NO)[0], h)
    columns = _columns(lambda array: OFDMGPRChannelEstimator(grid, array)(y, _NO), h, order)
    return {"estimator": "OFDM", "pilots": 1, "LS": least_squares} | columns


def _small_pools(rng: np.random.Generator, blocks: int) -> Iterator[dict]:
    whole = xp.to_numpy(CDLChannel("C", planar(), planar())(blocks))
    for (rx, tx), size, snr_db in product(((4, 4), (4, 8), (1, 8)), (4, 16, 64), (-10, 0, 20)):
        h = whole[:, rng.permutation(16)[:rx]][..., rng.permutation(16)[:tx]]
        h, no = h.reshape(-1, size, rx, tx), 10 ** (-snr_db / 10)
        schedule = hopping_schedule(tx, tx // 2, size)
        noisy = h + np.sqrt(no) * gaussian(rng, *h.shape)
        z = np.take_along_axis(noisy, schedule[None, :, None], axis=-1)
        estimate = [*map(xp.to_numpy, PooledGPRChannelEstimator(rx, tx, schedule)(z, no)), h]
        sounded = np.broadcast_to(np.eye(tx, dtype=bool)[schedule].any(axis=1)[:, None], h.shape)
        yield {"antennas": f"{rx} x {tx}", "blocks": size, "SNR dB": snr_db} | {
            name: error_ratio(*(x[where] for x in estimate))
            for name, where in (("sounded", sounded), ("silent", ~sounded))
        }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    rng, rows = np.random.default_rng(settings.seed), []
    order, blocks = rng.permutation(16), 2 if settings.quick else 64
    with seeded(settings.seed), warnings.catch_warnings():
        warnings.simplefilter("ignore", PlacementWarning)
        for model in "A" if settings.quick else "ACD":
            h = xp.to_numpy(CDLChannel(model, planar(), planar())(blocks))[:, order][..., order]
            noise = np.sqrt(_NO) * gaussian(rng, *h.shape)
            found = _narrowband(h, noise, order)
            of_model = [next(found)] if settings.quick else [*found, _ofdm(model, order, 16)]
            rows += [{"channel": f"CDL-{model}"} | row for row in of_model]
        pools = [
            *islice(_small_pools(rng, 64 if settings.quick else 192), 1 if settings.quick else None)
        ]
    yield pd.DataFrame(rows)
    yield pd.DataFrame(pools)
