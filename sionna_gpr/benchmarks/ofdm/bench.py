"""Bench: our rebuild of the uplink of NVIDIA's Sionna Bench (NVlabs/sionna-bench). It is no entry.

UMi at 2.6 GHz without path loss or shadowing, and a new drop for every slot. Four users with one
omnidirectional antenna move at 3 km/h, and a 4 x 4 array receives them on 624 subcarriers of
15 kHz, with Kronecker pilots on symbols 2 and 11. They send 16-QAM at rate 0.6, to an LMMSE
detector. NMSE is summed error over summed power, and BLER counts codewords. The original has 252
slots and version 19.2 of TR 38.901, which needs Sionna 2; this has 64 slots."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sionna.phy import channel, mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import AntennaArray, UMi
from sionna.phy.utils import complex_normal, ebnodb2no

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...link.codewords import Codewords
from ...link.seeding import seeded
from ...numerics import Tensor, phy, xp
from .. import Settings
from ..setups import KRONECKER

_CARRIER, _USERS, _SPEED, _BITS, _RATE = 2.6e9, 4, 3 / 3.6, 4, 0.6
_BATCH, _NMSE_AT, _BLER_AT = 4, (-10, 0, 5, 15), 2.5
_COLUMNS = ["estimator", *(f"NMSE at {x} dB" for x in _NMSE_AT), f"BLER at {_BLER_AT} dB"]
# Read from that repository's stored results.
_PUBLISHED = [
    ("published: RKHS", -18.70, -26.60, -30.29, -36.26, 0.131),
    ("published: spectral GMM", -15.09, -23.50, -27.83, -35.20, 0.146),
    ("published: LMMSE", -14.84, -21.65, -25.33, -32.74, 0.154),
    ("published: ReEsNet", -13.89, -20.93, -23.50, -26.01, 0.165),
    ("published: LS, linear", -3.19, -13.18, -18.14, -27.68, 0.303),
]


class Uplink:
    def __init__(self) -> None:
        grid = ofdm.ResourceGrid(14, 624, 15e3, _USERS, cyclic_prefix_length=44, **KRONECKER)
        self.grid, self.array = grid, AntennaArray(4, 4, "single", "V", "38.901", _CARRIER)
        handset = AntennaArray(1, 1, "single", "V", "omni", _CARRIER)
        self._model = UMi(_CARRIER, "low", handset, self.array, "uplink", False, False)
        self._code = Codewords(int(grid.num_data_symbols) * _BITS, _RATE, grid.precision)
        streams = mimo.StreamManagement(np.ones((1, _USERS), int), 1)
        self._detector = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", _BITS)

    def batch(self, size: int) -> tuple[Tensor, ...]:
        """Bits, the noiseless grid, unit noise and the channel."""
        speeds = {"min_ut_velocity": _SPEED, "max_ut_velocity": _SPEED}
        drop = channel.gen_single_sector_topology(size, _USERS, "umi", **speeds)
        phy.set_topology(self._model, drop)
        h = channel.GenerateOFDMChannel(self._model, self.grid)(size)
        b = mapping.BinarySource()([size, _USERS, 1, self._code.k])
        x = ofdm.ResourceGridMapper(self.grid)(mapping.Mapper("qam", _BITS)(self._code.encode(b)))
        y = channel.ApplyOFDMChannel()(x, h)
        return b, y, complex_normal(y.shape), h

    def noise(self, ebno_db: float) -> float:
        return float(ebnodb2no(ebno_db, _BITS, _RATE, self.grid))

    def nmse_db(self, batches: list, estimator: Callable[..., Any], ebno_db: float) -> float:
        no, sums = self.noise(ebno_db), np.zeros(2)
        for _, y, noise, h in batches:
            error = estimator(y + no**0.5 * noise, no)[0] - h
            sums += [np.linalg.norm(xp.to_numpy(x).ravel()) ** 2 for x in (error, h)]
        return float(10 * np.log10(sums[0] / sums[1]))

    def bler(self, batches: list, estimator: Callable[..., Any] | None, ebno_db: float) -> float:
        no, lost = self.noise(ebno_db), []
        for b, y, noise, h in batches:
            y = y + no**0.5 * noise
            h_hat, err_var = estimator(y, no) if estimator else (h, 0.0)
            b_hat = self._code.decode(self._detector(y, h_hat, err_var, no))
            wrong = xp.to_numpy(b != b_hat).reshape(-1, self._code.k // self._code.count)
            lost.append(wrong.any(axis=1).mean())
        return float(np.mean(lost))


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    link = Uplink()
    with seeded(settings.seed):
        batches = [link.batch(1)] if settings.quick else [link.batch(_BATCH) for _ in range(16)]
    estimators = {
        "ours": OFDMGPRChannelEstimator(link.grid, link.array),
        "LS, linear": ofdm.LSChannelEstimator(link.grid, "lin"),
    }
    rows: list[tuple] = [
        (name, *(link.nmse_db(batches, f, x) for x in _NMSE_AT), link.bler(batches, f, _BLER_AT))
        for name, f in estimators.items()
    ]
    rows.append(("perfect CSI", *[np.nan] * len(_NMSE_AT), link.bler(batches, None, _BLER_AT)))
    yield pd.DataFrame(rows + _PUBLISHED, columns=_COLUMNS)
