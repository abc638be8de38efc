"""OFDM: 3.5 GHz uplink, 76 subcarriers of 30 kHz, 2 pilot symbols, 4 streams into 16 antennas."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...link import OFDMLink
from ...link.seeding import seeded
from ...link.urban import RandomDrops
from ...numerics import xp
from .. import Settings
from ..setups import CARRIER, cdl, kronecker, panel

_BATCH = 16
_CHANNELS = ("CDL-B", "CDL-D", "CDL-B, 30 m/s", "UMi, 4 users")


def rivals(
    channel: str, snrs_db: Sequence[int], names: Sequence[str], num_slots: int, seed: int = 1
) -> list[dict]:
    """Each estimator on the same slots and noise. CDL has 300 ns and, unless stated, 10 m/s."""
    bs, ut = panel(16, "38.901"), panel(4, "38.901")
    users = 4 if channel.startswith("UMi") else 1
    grid = kronecker(users, 4 // users)
    if users > 1:
        phone = panel(1, "omni")
        model = RandomDrops("umi", (phone, bs), CARRIER, "uplink", num_users=users, speed=3.0)
    else:
        model = cdl(channel[4], 300e-9, ut, bs, speed=30.0 if "30" in channel else 10.0)
    ours = OFDMGPRChannelEstimator(grid, bs, None if users > 1 else ut)
    links = {name: OFDMLink(grid, model, ours if name == "gpr" else name) for name in names}
    graphs = {name: xp.traced(link.estimator) for name, link in links.items()}
    rows = []
    for snr_db in snrs_db:
        no = xp.asarray(10 ** (-snr_db / 10), xp.float32)
        with seeded(1 + seed):
            slots = [links[names[0]]._send(_BATCH, no)[1:] for _ in range(num_slots // _BATCH)]
        for name, graph in graphs.items():
            if name == "lmmse" and snr_db > 20:
                continue  # it is the slowest by far, and the joint one is more accurate
            results = [[*map(xp.to_numpy, (*graph(y, no), h))] for y, h in slots]
            h_hat, err_var, h = map(np.concatenate, zip(*results, strict=True))
            error = np.mean(np.abs(h_hat - h) ** 2)
            found = {"NMSE dB": 10 * np.log10(error), "err/var": error / err_var.mean()}
            rows.append({"channel": channel, "SNR dB": snr_db, "estimator": name} | found)
    return rows


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    if settings.quick:
        rows = rivals("CDL-B", [10], ["joint_lmmse", "ls"], _BATCH, settings.seed)
    else:
        names = ["gpr", "joint_lmmse", "lmmse", "ls"]
        rows = [r for c in _CHANNELS for r in rivals(c, [0, 20, 40], names, 32, settings.seed)]
    found = pd.DataFrame(rows)
    for column in ("NMSE dB", "err/var"):
        table = found.pivot_table(column, ["channel", "SNR dB"], "estimator", sort=False)
        yield table.add_prefix(f"{column}: ").reset_index()
