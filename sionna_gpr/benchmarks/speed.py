"""Speed: CDL-A, 16 x 16 antennas, 8 pilots, 0 dB, batches of 256. Each row has its own process."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from sionna.phy import config

from ..arrays import Geometry
from ..estimators.pooled import PooledGPRChannelEstimator
from ..estimators.single import GPRChannelEstimator
from ..gp.solvers.reference import DenseReference
from ..link import CDLChannel
from ..pilots.placement import hopping_schedule, select_antennas
from ..pilots.training import SubsetSounding
from .ofdm_rivals import rivals
from .tools import in_new_process, nmse_db, planar, timed

_BATCH, _PILOTS, _DENSE_BLOCKS = 256, 8, 4


def _row(seconds: float, blocks: int, **more: Any) -> dict:
    return {"ms/block": 1e3 * seconds / blocks, **more}


def _dense(h: np.ndarray) -> dict:
    active, positions = (
        select_antennas(planar(), _PILOTS, method="equispaced"),
        Geometry.of(planar()).positions,
    )
    config.seed = 2
    z, no = (x.numpy() for x in SubsetSounding(planar(), _PILOTS)(h, active, 1.0))
    model, power = (
        DenseReference(positions, positions, active),
        np.mean(np.abs(z) ** 2, axis=(1, 2)),
    )

    def estimate(k: int) -> np.ndarray:
        block = z[k] / np.sqrt(power[k]), no / power[k]
        return model.posterior(model.learn(*block, seed=k), *block)[0] * np.sqrt(power[k])

    _, seconds, _ = timed(lambda: [estimate(k) for k in range(_DENSE_BLOCKS)], 0)
    return _row(seconds, _DENSE_BLOCKS)


def _layer(h: np.ndarray, name: str, xla: bool = False) -> dict:
    array = planar()

    def build() -> Any:
        if name == "pooled":
            return PooledGPRChannelEstimator(array, array, hopping_schedule(array, _PILOTS, 64))
        active = select_antennas(
            array, _PILOTS, method="designed" if name == "robust" else "equispaced"
        )
        return GPRChannelEstimator(array, array, active, learning=name)

    estimator, building, _ = timed(build, 0)
    config.seed = 2
    h = h.reshape(-1, *estimator.active.shape[:-1], *h.shape[1:])
    z, no = SubsetSounding(array, _PILOTS)(h, estimator.active, 1.0)
    graph = tf.function(estimator, jit_compile=xla)
    (h_hat, _), first, seconds = timed(partial(graph, z, no))
    columns = {"NMSE dB": nmse_db(h, h_hat), "first result s": building + first}
    if name != "pooled":
        columns["one block ms"] = 1e3 * timed(partial(graph, z[:1], no))[2]
    return _row(seconds, _BATCH, **columns)


def _draw(_: np.ndarray) -> dict:
    channel = CDLChannel("A", planar(), planar())
    _, first, seconds = timed(tf.function(lambda: channel.call(_BATCH)))
    return _row(seconds, _BATCH, **{"first result s": first})


def _interpolator(_: np.ndarray) -> dict:
    return {"ms/block": rivals("CDL-B", [10], ["lmmse"], 16)[0]["ms/slot"]}


def tables() -> Iterator[pd.DataFrame]:
    config.seed = 1
    channel = CDLChannel("A", planar(), planar())
    h = np.concatenate([channel(_BATCH // 4) for _ in range(4)])
    rows = {
        "dense reference": in_new_process(_dense, h),
        "default, graph": in_new_process(_layer, h, "robust"),
        "default, XLA": in_new_process(_layer, h, "robust", True),
        "published, graph": in_new_process(_layer, h, "published"),
        "published, XLA": in_new_process(_layer, h, "published", True),
        "pooled over 64, graph": in_new_process(_layer, h, "pooled"),
        "Sionna's CDL-A draw": in_new_process(_draw, h),
        "LMMSEInterpolator, one OFDM slot": in_new_process(_interpolator, h),
    }
    table = pd.DataFrame([{"": name, **row} for name, row in rows.items()])
    table.insert(2, "dense / this", (table["ms/block"][0] / table["ms/block"]).round().astype(int))
    yield table
