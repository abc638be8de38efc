"""Slots: the time of OFDM estimators in each mode, at 20 dB SNR, 16 slots at once, 16 antennas.

"4 streams" is the CDL-B link of `benchmark ofdm`. "PUSCH" has two layers on 16 resource blocks of
the same channel. Each row has its own process."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product

import pandas as pd
from sionna.phy import channel, config, mapping, ofdm

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...link import OFDMLink
from ...numerics import Tensor, phy, xp
from .. import Settings
from ..setups import cdl, kronecker, panel, pusch
from ..tools import DEFAULT_MODE, error_db, in_new_process, timed

_BATCH, _NO = 16, 0.01
_OURS = {"ours": None, "ours, with data": 2}  # their `num_bits_per_symbol`
_RIVALS = {"ls": "LS", "joint_lmmse": "joint LMMSE", "lmmse": phy.LMMSE_NAME}


def _slots(grid: ofdm.ResourceGrid, count: int) -> tuple[Tensor, Tensor]:
    """The received grid, and the channel on the effective subcarriers."""
    paths = cdl("B", 300e-9, panel(grid.num_streams_per_tx, "38.901"), panel(16, "38.901"), 10.0)
    generate = channel.GenerateOFDMChannel(paths, grid, normalize_channel=True)
    # Slot by slot, so that drawing them is not what sets the peak of memory.
    users = [xp.concat([generate(1) for _ in range(count)], 0) for _ in range(grid.num_tx)]
    data = mapping.QAMSource(2)([count, *grid.pilot_pattern.mask.shape[:2], grid.num_data_symbols])
    h, x = xp.concat(users, axis=3), ofdm.ResourceGridMapper(grid)(data)
    return channel.ApplyOFDMChannel()(x, h, _NO), ofdm.RemoveNulledSubcarriers(grid)(h)


def _row(link: str, name: str, mode: str, count: int, seed: int) -> dict:
    config.seed, bs = seed, panel(16, "38.901")
    grid = pusch(1, 2, 16).resource_grid if link == "PUSCH" else kronecker(1, 4)
    (y, h), no = _slots(grid, count), xp.asarray(_NO, xp.float32)
    terminal = panel(grid.num_streams_per_tx, "38.901")
    if name in _OURS:
        build = partial(OFDMGPRChannelEstimator, grid, bs, None if link == "PUSCH" else terminal)
        estimator, building, _ = timed(partial(build, num_bits_per_symbol=_OURS[name]), 0)
    else:  # measuring the covariances is not counted
        estimator = OFDMLink(grid, cdl("B", 300e-9, terminal, bs, 10.0), name).estimator
        building = 0.0
    repeats = 1 if name == "lmmse" else 5
    (h_hat, _), first, seconds = timed(partial(xp.MODES[mode](estimator), y, no), repeats)
    return {
        "NMSE dB": error_db(h_hat, h),
        "ms/slot": 1e3 * seconds / count,
        "first result s": building + first,
    }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    cases = list(product(("4 streams", "PUSCH"), _OURS | _RIVALS, xp.MODES))
    # Sionna's own LMMSE takes seconds a slot on the wider grid, and minutes to compile.
    cases = [x for x in cases if x[1] != "lmmse" or (x[0], x[2]) == ("4 streams", DEFAULT_MODE)]
    rows = [
        {"link": link, "estimator": _RIVALS.get(name, name), "mode": mode}
        | in_new_process(_row, link, name, mode, 2 if settings.quick else _BATCH, settings.seed)
        for link, name, mode in ([("4 streams", "ls", DEFAULT_MODE)] if settings.quick else cases)
    ]
    yield pd.DataFrame(rows)
