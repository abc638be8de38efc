"""Links: 200 random OFDM uplinks, then 100 with the faults of real radios, against Sionna's LS.

LS interpolates linearly, or takes the nearest pilot after a preamble or across a hop.
"lead" is LS's NMSE less ours, in dB. "err/var" is our measured over reported error."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...numerics import xp
from ...numerics.framework import start_quietly
from .. import Settings
from ..tools import error_db, error_ratio
from .radio_links import RadioLink
from .random_links import RandomLink

_NUM_LINKS, _NUM_RADIOS, _NUM_WORST = 200, 100, 8
_MAX_WORKERS = 8  # each takes about 2 GB


def measure(seed: int, index: int) -> dict:
    xp.run_eagerly(True)  # in this worker, each layer is called once, so tracing would not pay
    slots = (RandomLink if index < _NUM_LINKS else RadioLink)(seed, index).draw()
    layer = OFDMGPRChannelEstimator(slots.grid, slots.rx_array, **slots.options)
    results = *layer(slots.y, slots.no), slots.ls(slots.y, 1.0)[0], slots.h
    scored = np.broadcast_to(slots.scored, slots.h.shape)
    h_hat, err_var, ls, h = (xp.to_numpy(x)[scored] for x in results)
    ours, ratio = error_db(h_hat, h), error_ratio(h_hat, err_var, h)
    return {**slots.description, "NMSE dB": ours, "lead": error_db(ls, h) - ours, "err/var": ratio}


def _summary(links: pd.DataFrame) -> dict:
    return {
        "links": len(links),
        "least lead": links["lead"].min(),
        "median lead": links["lead"].median(),
        "over 0.3 dB behind": int((~(links["lead"] >= -0.3)).sum()),
        "err/var in 0.5 to 2": int(links["err/var"].between(0.5, 2).sum()),
    }


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    indices = [0, _NUM_LINKS] if settings.quick else range(_NUM_LINKS + _NUM_RADIOS)
    workers = min(os.cpu_count() or 1, _MAX_WORKERS, len(indices))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, start_quietly) as pool:
        links = pd.DataFrame(pool.map(partial(measure, settings.seed), indices))
    groups = []
    for name, part in links.groupby(np.where(links["link"] < _NUM_LINKS, "links", "radios")):
        groups += [*part.groupby("fault"), (f"all {name}", part)]
    yield pd.DataFrame({"fault": fault, **_summary(part)} for fault, part in groups)
    yield links.nsmallest(_NUM_WORST, "lead")
    yield links[~links["err/var"].between(0.5, 2)].sort_values("err/var")
