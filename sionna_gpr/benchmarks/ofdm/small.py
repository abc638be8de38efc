"""Small slots: one stream with pilots on all subcarriers of symbols 2 and 11, at 30 kHz.

Antennas are uncorrelated. The first table is NMSE in dB over 256 slots, and the second is BLER over
1,024 slots with rate-1/3 QPSK on 24 subcarriers into 2 antennas. LMMSE is the joint one, with the
covariances of 160 true slots; it also knows the channel's power, which we learn from each slot."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
from sionna.phy.channel.tr38901 import TDL

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...link import OFDMLink
from ...link.seeding import seeded
from ...numerics import xp
from .. import Settings
from ..setups import CARRIER, unguarded
from ..tools import error_db, error_ratio

# Subcarriers, antennas, TDL model, its delay spread in ns, and the speed in m/s.
_SLOTS = [(12, 2, "C", 300, 3), (48, 2, "C", 300, 3), (48, 4, "A", 300, 3), (72, 1, "A", 30, 1)]
_SLOTS += [(288, 2, "B", 100, 30)]
_CELL_EDGE, _EDGE_SNR_DB = (24, 2, "C", 300, 3), -3.0
_BASELINES = {"LMMSE": "joint_lmmse", "LS": "ls", "perfect": "perfect"}


def _link(name: str, width: int, antennas: int, model: str, ns: int, speed: int) -> OFDMLink:
    with seeded(0):  # on Sionna 2, the pilots are random
        grid = unguarded(1, width // 12)
    tdl = TDL(model, 1e-9 * ns, CARRIER, min_speed=speed, max_speed=speed, num_rx_ant=antennas)
    estimator = _BASELINES.get(name) or OFDMGPRChannelEstimator(grid, antennas)
    return OFDMLink(grid, tdl, estimator, num_bits_per_symbol=2, coderate=1 / 3)


def cell_edge_bler(name: str, num_slots: int, seed: int) -> float:
    link = _link(name, *_CELL_EDGE)
    with seeded(seed):
        sent = link.transmit(num_slots, _EDGE_SNR_DB)
    return float(xp.to_numpy(sent.b != sent.b_hat).any(axis=-1).mean())


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    rows: dict[tuple, dict] = {}
    for slot in _SLOTS[: 1 if settings.quick else None]:
        for name in ("ours", "LMMSE", "LS"):
            link = _link(name, *slot)
            for snr_db in (-5, 5, 20):
                no = xp.asarray(10 ** (-snr_db / 10), xp.float32)
                with seeded(settings.seed):
                    _, y, h = link._send(64 if settings.quick else 256, no)
                assert link.estimator is not None
                h_hat, err_var = link.estimator(y, no)
                found = {name: error_db(h_hat, h)}
                if name == "ours":
                    found["err/var"] = error_ratio(h_hat, err_var, h)
                rows.setdefault((*slot, snr_db), {}).update(found)
    columns = ["subcarriers", "antennas", "TDL", "ns", "m/s", "SNR dB"]
    yield pd.DataFrame(dict(zip(columns, key, strict=True)) | row for key, row in rows.items())
    count = 128 if settings.quick else 1024
    yield pd.DataFrame(
        [{x: cell_edge_bler(x, count, settings.seed) for x in ("ours", *_BASELINES)}]
    )
