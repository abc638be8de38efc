"""Combs: 16 streams from a 4 x 4 array into 4 antennas, 384 subcarriers of 30 kHz, one symbol.

Entries are NMSE in dB and, for GPR, measured over reported error. The SNR is that of one pilot:
10 dB, or 22 dB, which is 10 dB for each stream once its pilots have the power of all 16."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sionna.phy import channel, ofdm
from sionna.phy.channel.tr38901 import AntennaArray

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...link.seeding import seeded
from ...numerics import xp
from ...pilots.placement import select_antennas
from ...pilots.subset_pattern import SubsetPilotPattern
from .. import Settings
from ..setups import CARRIER, cdl, panel
from ..tools import error_db, error_ratio

_STREAMS = 16
_CHANNELS = {"CDL-C, 100 ns": ("C", 100e-9), "CDL-B, 300 ns": ("B", 300e-9)}
# The antennas that sound, the spacing of each one's pilots, and whether the order is designed.
PATTERNS = {
    "all": (16, 16, False),
    "half, thinner": (16, 32, True),
    "half, silent": (8, 16, False),
    "quarter, thinner": (16, 64, True),
    "quarter, thinner, in order": (16, 64, False),
    "quarter, silent": (4, 16, False),
}


def rows(patterns: Sequence[str], num_slots: int, seed: int) -> Iterator[dict]:
    tx, rx = AntennaArray(4, 4, "single", "V", "38.901", CARRIER), panel(4, "omni")
    grid = ofdm.ResourceGrid(2, 384, 30e3, 1, _STREAMS)
    channels = {}
    with seeded(seed):
        for name, model in _CHANNELS.items():
            paths = cdl(*model, rx, tx, 0.0, "downlink")
            channels[name] = channel.GenerateOFDMChannel(paths, grid, True)(num_slots)
    for pattern in patterns:
        count, spacing, designed = PATTERNS[pattern]
        active, order = select_antennas(tx, count), tx if designed else None
        grid.pilot_pattern = SubsetPilotPattern(grid, active, [0], spacing=spacing, tx_array=order)
        silence = xp.zeros([num_slots, 1, _STREAMS, grid.num_data_symbols], grid.cdtype)
        x = ofdm.ResourceGridMapper(grid)(silence)
        layer = OFDMGPRChannelEstimator(grid, rx, tx, doppler_spread=1.0)
        ls: Any = count == _STREAMS and ofdm.LSChannelEstimator(grid, "lin")
        for name, h in channels.items():
            for snr_db in (10, 22):
                no = _STREAMS * 10 ** (-snr_db / 10)
                with seeded(seed, 1):
                    y = channel.ApplyOFDMChannel()(x, h, no)
                h_hat, err_var = layer(y, no)
                yield {
                    "channel": name,
                    "SNR dB": snr_db,
                    "pilots": pattern,
                    "GPR": error_db(h_hat, h),
                    "err/var": error_ratio(h_hat, err_var, h),
                    "LS": error_db(ls(y, no)[0], h) if ls else np.nan,
                }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    patterns, num_slots = (["quarter, thinner"], 1) if settings.quick else (list(PATTERNS), 24)
    table = pd.DataFrame(rows(patterns, num_slots, settings.seed))
    yield table.sort_values(["channel", "SNR dB"], kind="stable")
