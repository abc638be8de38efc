"""Sizes: the time and peak memory of the largest jobs, each built and run in its own process.

The channel is flat and still, at 10 dB SNR. The tracker takes two blocks."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import sionna_gpr as gpr

from .. import Settings
from ..tools import in_new_process, timed


def _received(*shape: int) -> np.ndarray:
    parts = np.random.default_rng(0).standard_normal((*shape, 2), np.float32)
    return 1 + 0.05**0.5 * parts.view(np.complex64)[..., 0]


def build_slot(subcarriers: int) -> None:
    pilots = np.zeros((1, 1, 14, subcarriers), complex)
    pilots[..., [2, 11], ::2] = 1
    gpr.OFDMGPRChannelEstimator(gpr.resource_grid_from_pilots(pilots, 30e3), 4)


def packet(symbols: int) -> None:
    pilots = np.zeros((1, 1, symbols, 52), complex)
    pilots[..., :2, :] = pilots[..., 5::14] = 1
    grid = gpr.resource_grid_from_pilots(pilots, 312.5e3)
    gpr.OFDMGPRChannelEstimator(grid, 1)(_received(1, *pilots.shape), 0.1)


def prediction(soundings: int, rx: int, tx: int, subcarriers: int) -> None:
    link = (rx // 8, 8), (1, tx), [list(range(tx))] * soundings, subcarriers
    predictor = gpr.GPRChannelPredictor(*link, period=5e-3, horizons=5e-3)
    predictor(_received(soundings, rx, tx, subcarriers), 0.1)


def tracker(antennas: int, pilots: int) -> None:
    layer = gpr.GPRChannelTracker((antennas // 8, 8), (antennas // 8, 8), pilots)
    z = _received(2, 1, antennas, pilots)
    layer(z[1], 0.1, layer(z[0], 0.1, layer.initial_state(1))[2])


def _seconds(job: partial) -> dict:
    return {"job": job.func.__name__, "size": job.args, "s": timed(job, 0)[1]}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    jobs = [partial(build_slot, 3276), partial(build_slot, 32768), partial(tracker, 64, 16)]
    jobs += [partial(packet, symbols) for symbols in (10, 100, 1000)]
    jobs += [partial(prediction, 64, 8, 2, 240), partial(prediction, 8, 64, 4, 3276)]
    yield pd.DataFrame(
        in_new_process(_seconds, job) for job in jobs[: 1 if settings.quick else None]
    )
