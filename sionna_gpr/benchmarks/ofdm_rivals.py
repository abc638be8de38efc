"""OFDM: 3.5 GHz uplink, 76 subcarriers of 30 kHz, 2 pilot symbols, 4 streams into 16 antennas."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL, Antenna, AntennaArray
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid, ResourceGridMapper

from ..estimators.ofdm import OFDMGPRChannelEstimator
from ..link import OFDMLink
from ..link.seeding import seeded
from ..link.urban import RandomDrops
from ..numerics.linalg import abs2
from . import Settings
from .tools import in_new_process, timed

_CARRIER, _BATCH = 3.5e9, 16
_CHANNELS = ("CDL-B", "CDL-D", "CDL-B, 30 m/s", "UMi, 4 users")


def _arrays() -> tuple[AntennaArray, AntennaArray]:
    return AntennaArray(2, 4, "dual", "cross", "38.901", _CARRIER), AntennaArray(
        1, 2, "dual", "cross", "38.901", _CARRIER
    )


def rivals(
    channel: str, snrs_db: Sequence[int], names: Sequence[str], num_slots: int, seed: int = 1
) -> list[dict]:
    """Each estimator on the same slots and noise. CDL has 300 ns and, unless stated, 10 m/s."""
    bs, ut = _arrays()
    users = 4 if channel.startswith("UMi") else 1
    grid = ResourceGrid(14, 76, 30e3, users, 4 // users, 6, (5, 6), True, "kronecker", [2, 11])
    phone = Antenna("single", "V", "omni", _CARRIER)
    speed = 30.0 if "30" in channel else 10.0
    model = (
        RandomDrops("umi", (phone, bs), _CARRIER, "uplink", num_users=users, speed=3.0)
        if users > 1
        else CDL(channel[4], 300e-9, _CARRIER, ut, bs, "uplink", min_speed=speed)
    )
    ours = OFDMGPRChannelEstimator(grid, bs, None if users > 1 else ut)
    links = {name: OFDMLink(grid, model, ours if name == "gpr" else name) for name in names}
    graphs = {name: tf.function(link.estimator) for name, link in links.items()}
    rows = []
    for snr_db in snrs_db:
        no = tf.constant(10 ** (-snr_db / 10))
        with seeded(1 + seed):
            slots = [links[names[0]]._send(_BATCH, no)[1:] for _ in range(num_slots // _BATCH)]
        for name, graph in graphs.items():
            if snr_db == snrs_db[0]:
                graph(slots[0][0], no)
            if name == "lmmse" and snr_db > 20:
                continue  # it is the slowest by far, and the joint one is more accurate
            runs = [timed(partial(graph, y, no), 0) for y, _ in slots]
            error = np.mean([abs2(run[0][0] - h) for run, (_, h) in zip(runs, slots, strict=True)])
            rows.append(
                {
                    "channel": channel,
                    "SNR dB": snr_db,
                    "estimator": name,
                    "NMSE dB": 10 * np.log10(error),
                    "err/var": error / np.mean([run[0][1] for run in runs]),
                    "ms/slot": 1e3 * np.mean([run[1] for run in runs]) / _BATCH,
                }
            )
    return rows


def _wide(num_prb: int) -> dict:
    config.seed, (bs, ut) = 1, _arrays()
    grid = ResourceGrid(
        14, 12 * num_prb, 30e3, 1, 4, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    h = GenerateOFDMChannel(
        CDL("B", 300e-9, _CARRIER, ut, bs, "uplink", min_speed=10.0), grid, True
    )(1)
    x = ResourceGridMapper(grid)(tf.zeros([1, 1, 4, grid.num_data_symbols], tf.complex64))
    y = ApplyOFDMChannel()(x, h, 0.1)
    (h_hat, _), first, seconds = timed(partial(OFDMGPRChannelEstimator(grid, bs, ut), y, 0.1))
    errors = [np.mean(abs2(x - h)) for x in (h_hat, LSChannelEstimator(grid, "lin")(y, 0.1)[0])]
    nmse_db = dict(zip(("NMSE dB at 10 dB", "LS"), 10 * np.log10(errors), strict=True))
    return {
        "resource blocks": num_prb,
        "ms/slot": 1e3 * seconds,
        "first result s": first,
        **nmse_db,
    }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    if settings.quick:
        rows = rivals("CDL-B", [10], ["joint_lmmse", "ls"], _BATCH, settings.seed)
    else:
        names = ["gpr", "joint_lmmse", "lmmse", "ls"]
        rows = [r for c in _CHANNELS for r in rivals(c, [0, 20, 40], names, 32, settings.seed)]
    for column in ("NMSE dB", "err/var", "ms/slot"):
        table = pd.DataFrame(rows).pivot_table(
            column, ["channel", "SNR dB"], "estimator", sort=False
        )
        yield table.add_prefix(f"{column}: ").reset_index()
    widths = [2] if settings.quick else [34, 273]
    yield pd.DataFrame([in_new_process(_wide, num_prb) for num_prb in widths])
