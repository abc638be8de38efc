"""Step: a whole PUSCH link, from bits to decoded bits, with Sionna's LS and with our layer.

4 users of one layer, 16 resource blocks of 30 kHz, MCS 14, 16 antennas, the LMMSE detector and
LDPC decoding, in batches of 16 at 10 dB SNR. The channel is CDL-B, and the DMRS are of type 1 on
2 symbols. Each row has its own process."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import pandas as pd
from sionna.phy import channel, config, nr

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...numerics import Tensor, xp
from .. import Settings
from ..setups import cdl, panel, pusch
from ..tools import DEFAULT_MODE, in_new_process, timed

_USERS, _BATCH, _NO = 4, 16, 0.1


def _step(name: str, mode: str, blocks: int, seed: int) -> dict:
    config.seed, station = seed, panel(16, "38.901")
    transmitter = pusch(_USERS, 1, blocks)
    grid, apply = transmitter.resource_grid, channel.ApplyOFDMChannel()
    paths = cdl("B", 300e-9, panel(1, "omni"), station, 10.0)
    generate = channel.GenerateOFDMChannel(paths, grid, normalize_channel=True)

    def build() -> nr.PUSCHReceiver:
        estimator = OFDMGPRChannelEstimator(grid, station) if name == "ours" else None
        return nr.PUSCHReceiver(transmitter, estimator)

    receiver, building, _ = timed(build, 0)

    def step(no: Tensor) -> Tensor:
        x, b = transmitter(_BATCH)
        h = xp.concat(xp.split(generate(_USERS * _BATCH), _USERS), axis=3)
        return xp.any(receiver(apply(x, h, no), no) != b, axis=-1)

    graph, no = xp.MODES[mode](step), xp.asarray(_NO, xp.float32)
    lost, first, seconds = timed(lambda: xp.to_numpy(graph(no)))
    return {
        "ms/slot": 1e3 * seconds / _BATCH,
        "first result s": building + first,
        "BLER": lost.mean(),
    }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    modes, blocks = ([DEFAULT_MODE], 1) if settings.quick else (list(xp.MODES), 16)
    yield pd.DataFrame(
        {"mode": mode, "estimator": name} | in_new_process(_step, name, mode, blocks, settings.seed)
        for mode, name in product(modes, ("LS", "ours"))
    )
