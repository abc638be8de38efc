"""Speed: CDL-A, 16 x 16 antennas, 8 pilots, 0 dB, batches of 256. Each row has its own process.

With omnidirectional elements at 20 dB, every block needs the longest search for paths.
"""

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
from . import Settings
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

    _, seconds, _ = timed(lambda: [estimate(k) for k in range(len(h))], 0)
    return _row(seconds, len(h))


def _layer(h: np.ndarray, name: str, xla: bool = False, snr: float = 1.0) -> dict:
    array = planar()

    def build() -> Any:
        if name == "pooled":
            return PooledGPRChannelEstimator(array, array, hopping_schedule(array, _PILOTS, 64))
        if name == "published":
            active = select_antennas(array, _PILOTS, method="equispaced")
            return GPRChannelEstimator.published(array, array, active)
        active = select_antennas(array, _PILOTS)
        return GPRChannelEstimator(array, array, active, paths=name == "default")

    estimator, building, _ = timed(build, 0)
    config.seed = 2
    h = h.reshape(-1, *estimator.active.shape[:-1], *h.shape[1:])
    z, no = SubsetSounding(array, _PILOTS)(h, estimator.active, 1 / snr)
    graph = tf.function(estimator, jit_compile=xla)
    (h_hat, _), first, seconds = timed(partial(graph, z, no))
    columns = {"NMSE dB": nmse_db(h, h_hat), "first result s": building + first}
    if name != "pooled":
        columns["one block ms"] = 1e3 * timed(partial(graph, z[:1], no))[2]
    return _row(seconds, h.size // 256, **columns)


def _draw() -> dict:
    channel = CDLChannel("A", planar(), planar())
    _, first, seconds = timed(tf.function(lambda: channel.call(_BATCH)))
    return _row(seconds, _BATCH, **{"first result s": first})


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    config.seed, batches = settings.seed, 1 if settings.quick else _BATCH // 64
    channels = (CDLChannel("A", planar(4, x), planar(4, x)) for x in ("38.901", "omni"))
    h, rich = (np.concatenate([channel(64) for _ in range(batches)]) for channel in channels)
    jobs: dict[str, tuple] = {
        "our dense reference": (_dense, h[: 1 if settings.quick else _DENSE_BLOCKS]),
        "default, graph": (_layer, h, "default"),
        "default, XLA": (_layer, h, "default", True),
        "default, omni at 20 dB, graph": (_layer, rich, "default", False, 100.0),
        "GB-SMCF alone, graph": (_layer, h, "separable"),
        "published, graph": (_layer, h, "published"),
        "published, XLA": (_layer, h, "published", True),
        "pooled over 64, graph": (_layer, h, "pooled"),
        "Sionna's CDL-A draw": (_draw,),
    }
    names = list(jobs)[: 2 if settings.quick else None]
    table = pd.DataFrame([{"": name, **in_new_process(*jobs[name])} for name in names])
    table.insert(2, "dense / this", (table["ms/block"][0] / table["ms/block"]).round().astype(int))
    yield table
