"""Speed: CDL-A, 16 x 16 antennas, 8 pilots, 0 dB, batches of 256. Each row has its own process.

With omnidirectional elements at 20 dB, every block needs the longest search for paths.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sionna.phy import config

from ...baselines import KnownCovarianceEstimator
from ...estimators.pooled import PooledGPRChannelEstimator
from ...estimators.single import GPRChannelEstimator
from ...estimators.tracker import GPRChannelTracker
from ...link import CDLChannel
from ...numerics import xp
from ...pilots.placement import hopping_schedule, select_antennas
from ...pilots.training import SubsetSounding
from .. import Settings
from ..setups import planar
from ..tools import DEFAULT_MODE, in_new_process, nmse_db, timed

_BATCH, _PILOTS = 256, 8
_LINKS = 8  # of the tracker, which is timed on its first block
_RICH = "default, omni at 20 dB"


def _estimator(name: str) -> Any:
    array = planar()
    if name == "pooled":
        return PooledGPRChannelEstimator(array, array, hopping_schedule(array, _PILOTS, 64))
    if name == "tracker":
        return GPRChannelTracker(array, array, _PILOTS)
    active = select_antennas(array, _PILOTS)
    if name == "LMMSE":  # for its time alone, which does not depend on the covariance
        return KnownCovarianceEstimator(array, array, active, covariance=np.eye(256))
    return GPRChannelEstimator(array, array, active)


def _layer(h: np.ndarray, name: str, mode: str) -> dict:
    estimator, building, _ = timed(partial(_estimator, name), 0)
    if name == "tracker":
        h, state = h[:_LINKS], [estimator.initial_state(_LINKS)]
        active = state[0].active
    else:
        h, state = h.reshape(-1, *estimator.active.shape[:-1], *h.shape[1:]), []
        active = estimator.active
    config.seed, blocks = 2, h.size // 256
    z, no = SubsetSounding(planar(), _PILOTS)(h, active, 0.01 if name == _RICH else 1.0)
    graph = xp.MODES[mode](estimator)
    (h_hat, *_), first, seconds = timed(partial(graph, z, no, *state))
    columns = {"NMSE dB": nmse_db(h, h_hat), "first result s": building + first}
    if name == "default":
        columns["one block ms"] = 1e3 * timed(partial(graph, z[:1], no))[2]
    return {"ms/block": 1e3 * seconds / blocks, **columns}


def _draw() -> dict:
    channel = CDLChannel("A", planar(), planar())
    _, first, seconds = timed(xp.traced(lambda: channel.call(_BATCH)))
    return {"ms/block": 1e3 * seconds / _BATCH, "first result s": first}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    batches = 1 if settings.quick else _BATCH // 64
    channels = (CDLChannel("A", planar(4, x), planar(4, x)) for x in ("38.901", "omni"))
    h, rich = (xp.to_numpy(xp.concat([x(64) for _ in range(batches)], 0)) for x in channels)
    names = "default", _RICH, "pooled", "tracker", "LMMSE"
    jobs: dict[tuple[str, str], tuple] = {
        (name, mode): (_layer, rich if name == _RICH else h, name, mode)
        for name, mode in product(names, xp.MODES)
    }
    jobs["Sionna's CDL-A draw", DEFAULT_MODE] = (_draw,)
    rows = [
        {"estimator": name, "mode": mode, **in_new_process(*jobs[name, mode])}
        for name, mode in list(jobs)[: 1 if settings.quick else None]
    ]
    yield pd.DataFrame(rows)
