"""Scale: the time and peak memory of the largest jobs, each built and run in its own process.

The channel is flat and still, at 10 dB SNR. Arrays have 8 columns. The tracker takes two blocks."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from inspect import signature

import numpy as np
import pandas as pd

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...estimators.pooled import PooledGPRChannelEstimator
from ...estimators.predictor import GPRChannelPredictor
from ...estimators.single import GPRChannelEstimator
from ...estimators.tracker import GPRChannelTracker
from ...pilots.custom_grid import resource_grid_from_pilots
from ...pilots.placement import hopping_schedule
from .. import Settings
from ..tools import in_new_process, timed


def _received(*shape: int) -> np.ndarray:
    parts = np.random.default_rng(0).standard_normal((*shape, 2), np.float32)
    return 1 + 0.05**0.5 * parts.view(np.complex64)[..., 0]


def block(antennas: int, pilots: int, batch: int, calls: int) -> None:
    array, active = (antennas // 8, 8), np.random.default_rng(0).permutation(antennas)[:pilots]
    layer = GPRChannelEstimator(array, array, active)
    for _ in range(calls):
        layer(_received(batch, antennas, pilots), 0.1)


def pool(antennas: int, pilots: int, blocks: int) -> None:
    array = antennas // 8, 8
    layer = PooledGPRChannelEstimator(array, array, hopping_schedule(array, pilots, blocks))
    layer(_received(blocks, antennas, pilots), 0.1)


def tracker(antennas: int, pilots: int) -> None:
    layer = GPRChannelTracker((antennas // 8, 8), (antennas // 8, 8), pilots)
    z = _received(2, 1, antennas, pilots)
    layer(z[1], 0.1, layer(z[0], 0.1, layer.initial_state(1))[2])


def prediction(soundings: int, rx: int, tx: int, subcarriers: int) -> None:
    link = (rx // 8, 8), (1, tx), [list(range(tx))] * soundings, subcarriers
    predictor = GPRChannelPredictor(*link, period=5e-3, horizons=5e-3)
    predictor(_received(soundings, rx, tx, subcarriers), 0.1)


def slot(subcarriers: int, rx: int, ports: int, calls: int) -> None:
    pilots = np.zeros((1, ports, 14, subcarriers), complex)
    pilots[:, :, [2, 11]] = np.arange(subcarriers) % ports == np.arange(ports)[:, None, None]
    layer = OFDMGPRChannelEstimator(resource_grid_from_pilots(pilots, 30e3), (rx // 8, 8))
    for _ in range(calls):
        layer(_received(1, 1, rx, 14, subcarriers), 0.1)


def packet(symbols: int) -> None:
    pilots = np.zeros((1, 1, symbols, 52), complex)
    pilots[..., :2, :] = pilots[..., 5::14] = 1
    grid = resource_grid_from_pilots(pilots, 312.5e3)
    OFDMGPRChannelEstimator(grid, 1)(_received(1, *pilots.shape), 0.1)


_JOBS: dict = {
    slot: [(3276, 8, 2, 0), (32768, 8, 2, 0), (3276, 64, 4, 1), (240, 1024, 2, 1)],
    packet: [(10,), (100,), (1000,)],
    prediction: [(64, 8, 2, 240), (8, 64, 4, 3276)],
    tracker: [(64, 16)],
    pool: [(16, 8, 4096), (64, 16, 8)],
    block: [(16, 8, 256, 1), (16, 8, 2560, 1), (16, 8, 4, 1000), (1024, 256, 1, 1)],
}


def _seconds(job: partial) -> dict:
    sizes = zip(signature(job.func).parameters, job.args, strict=True)
    return {"job": job.func.__name__, "size": dict(sizes), "s": timed(job, 0)[1]}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    jobs = [partial(job, *size) for job, sizes in _JOBS.items() for size in sizes]
    yield pd.DataFrame(in_new_process(_seconds, x) for x in jobs[: 1 if settings.quick else None])
