"""Step: a whole PUSCH link, from bits to decoded bits, with Sionna's LS and with our layer.

4 users of one layer, 16 resource blocks of 30 kHz, MCS 14, 16 antennas, the LMMSE detector and
LDPC decoding, in batches of 16 at 10 dB SNR. UMi draws a new topology in each step, and has DMRS
of type 2 on 4 symbols; CDL-B has type 1 on 2. Each row has its own process."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product

import pandas as pd
from sionna.phy import channel, config, nr, ofdm

from ..estimators.ofdm import OFDMGPRChannelEstimator
from ..link.urban import RandomDrops
from ..numerics import Tensor, xp
from . import Settings
from .random_links import CARRIER, cdl, panel
from .rate import USUAL_MODE, least_ms, with_share_of_rate
from .tools import in_new_process, timed

_USERS, _BATCH, _NO = 4, 16, 0.1


def pusch(users: int, layers: int, blocks: int, doubled: bool = False) -> nr.PUSCHTransmitter:
    """With DMRS of type 1 on 2 symbols or, if `doubled`, of type 2 on 4."""
    configs = []
    for user in range(users):
        own = nr.PUSCHConfig(num_antenna_ports=layers, num_layers=layers)
        own.carrier.subcarrier_spacing, own.carrier.n_size_grid = 30, blocks
        own.dmrs.config_type = own.dmrs.length = 1 + doubled
        own.dmrs.additional_position, own.dmrs.num_cdm_groups_without_data = 1, 2 + doubled
        own.dmrs.dmrs_port_set = list(range(user * layers, (user + 1) * layers))
        own.tb.mcs_index = 14
        configs.append(own)
    return nr.PUSCHTransmitter(configs)


def unguarded(users: int, blocks: int) -> ofdm.ResourceGrid:
    """As wide as that, with Kronecker pilots on the same symbols, and one stream a user."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return ofdm.ResourceGrid(14, 12 * blocks, 30e3, users, **pilots)


def _step(model: str, ours: bool, mode: str, blocks: int, seed: int) -> dict:
    config.seed, arrays = seed, (panel(1, "omni"), panel(16, "38.901"))
    transmitter = pusch(_USERS, 1, blocks, doubled=model == "UMi")
    grid, apply = transmitter.resource_grid, channel.ApplyOFDMChannel()
    if model == "UMi":
        draws, paths = 1, RandomDrops("umi", arrays, CARRIER, "uplink", num_users=_USERS, speed=3.0)
    else:
        draws, paths = _USERS, cdl("B", 300e-9, *arrays, 10.0)
    generate = channel.GenerateOFDMChannel(paths, grid, normalize_channel=True)

    def build() -> nr.PUSCHReceiver:
        return nr.PUSCHReceiver(
            transmitter, OFDMGPRChannelEstimator(grid, arrays[1]) if ours else None
        )

    receiver, building, _ = timed(build, 0)

    def step(no: Tensor) -> Tensor:
        x, b = transmitter(_BATCH)
        h = xp.concat(xp.split(generate(draws * _BATCH), draws), axis=3)
        return xp.any(receiver(apply(x, h, no), no) != b, axis=-1)

    graph, no = xp.MODES[mode](step), xp.asarray(_NO, xp.float32)
    lost, first, seconds = timed(lambda: xp.to_numpy(graph(no)))
    return {
        "ms/slot": 1e3 * seconds / _BATCH,
        "first result s": building + first,
        "BLER": lost.mean(),
        "count": partial(least_ms, partial(step, no), _BATCH) if mode == USUAL_MODE else None,
    }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    rows, cases = [], list(product(("CDL-B", "UMi"), xp.MODES))
    for model, mode in cases[: 1 if settings.quick else None]:
        ls, ours = (
            in_new_process(_step, model, x, mode, 1 if settings.quick else 16, settings.seed)
            for x in (False, True)
        )
        case = {"channel": model, "mode": mode}
        ratios = {f"{name} / LS": ours[name] / ls[name] for name in ("ms/slot", "first result s")}
        rows += [case | {"estimator": "LS"} | ls, case | {"estimator": "ours"} | ours | ratios]
    yield with_share_of_rate(pd.DataFrame(rows), "ms/slot", ["channel", "estimator"])
