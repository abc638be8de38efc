"""Step: a whole PUSCH link, from bits to decoded bits, with Sionna's LS and with our layer.

4 users of one layer, 16 resource blocks of 30 kHz, MCS 14, 16 antennas, the LMMSE detector and
LDPC decoding, in batches of 16 at 10 dB SNR. UMi draws a new topology in each step, and has DMRS
of type 2 on 4 symbols; CDL-B has type 1 on 2. Each row has its own process."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import pandas as pd
import tensorflow as tf
from sionna.phy import channel, config, nr
from sionna.phy.channel.tr38901 import CDL

from ..estimators.ofdm import OFDMGPRChannelEstimator
from ..link.urban import RandomDrops
from . import Settings
from .random_links import CARRIER, panel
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


def _step(model: str, ours: bool, xla: bool, blocks: int, seed: int) -> dict:
    config.seed, arrays = seed, (panel(1, "omni"), panel(16, "38.901"))
    transmitter = pusch(_USERS, 1, blocks, doubled=model == "UMi")
    grid, apply = transmitter.resource_grid, channel.ApplyOFDMChannel()
    if model == "UMi":
        draws, paths = 1, RandomDrops("umi", arrays, CARRIER, "uplink", num_users=_USERS, speed=3.0)
    else:
        draws, paths = _USERS, CDL("B", 300e-9, CARRIER, *arrays, "uplink", min_speed=10.0)
    generate = channel.GenerateOFDMChannel(paths, grid, normalize_channel=True)

    def build() -> nr.PUSCHReceiver:
        return nr.PUSCHReceiver(
            transmitter, OFDMGPRChannelEstimator(grid, arrays[1]) if ours else None
        )

    receiver, building, _ = timed(build, 0)

    @tf.function(jit_compile=xla)
    def step(no: tf.Tensor) -> tf.Tensor:
        x, b = transmitter(_BATCH)
        h = tf.concat(tf.split(generate(draws * _BATCH), draws), axis=3)
        return tf.reduce_any(receiver(apply(x, h, no), no) != b, axis=-1)

    lost, first, seconds = timed(lambda: step(tf.constant(_NO)).numpy())
    return {
        "ms/slot": 1e3 * seconds / _BATCH,
        "first result s": building + first,
        "BLER": lost.mean(),
    }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    rows, cases = [], list(product(("UMi", "CDL-B"), (False, True)))
    for model, xla in cases[2:3] if settings.quick else cases:
        ls, ours = (
            in_new_process(_step, model, x, xla, 1 if settings.quick else 16, settings.seed)
            for x in (False, True)
        )
        case = {"channel": model, "mode": "XLA" if xla else "graph"}
        ratios = {f"{name} / LS": ours[name] / ls[name] for name in ("ms/slot", "first result s")}
        rows += [case | {"estimator": "LS"} | ls, case | {"estimator": "ours"} | ours | ratios]
    yield pd.DataFrame(rows)
