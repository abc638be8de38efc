"""Beams: 16 x 16 antennas, and the same pilot energy for antennas and for beams.

The first table is the adaptive tracker on independent blocks, with 4 pilots at 0 dB SNR: the mean
over blocks 33 to 96 of 4 links. DFT beams are twice oversampled. The second is one block through 8
random-phase beams into 8 random-phase chains, over 128 blocks. There NOMP and OMP each have the
best of three settings for every row."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sionna.phy.mimo import grid_of_beams_dft

from ...baselines import NOMPEstimator, OMPEstimator
from ...estimators.single import GPRChannelEstimator
from ...estimators.tracker import GPRChannelTracker
from ...link import CDLChannel, NarrowbandChannel, SalehValenzuela
from ...link.estimation import track
from ...link.seeding import seeded
from ...numerics import Tensor, xp
from ...pilots.training import SubsetSounding
from .. import Settings
from ..setups import planar
from ..tools import error_db, error_ratio

_TRACKED = [("A", "38.901"), ("C", "38.901"), ("A", "omni")]


def _tracked(h: Tensor, codebook: Any, first: int) -> dict[str, float]:
    """The tracker's errors on ``h [links, blocks, 16, 16]``, from block number `first` on."""
    tracker = GPRChannelTracker(planar(), planar(), 4, adaptive=True, codebook=codebook)
    sounding = SubsetSounding(planar(), 4, codebook=codebook)
    found = track(tracker, sounding, h, xp.asarray(1.0), state=None, with_covariance=False)
    h_hat, err_var, h = (x[:, first:] for x in (found.h_hat, found.err_var, h))
    return {"NMSE dB": error_db(h_hat, h), "err/var": error_ratio(h_hat, err_var, h)}


def _tracker_rows(settings: Settings) -> Iterator[dict]:
    dft = xp.to_numpy(grid_of_beams_dft(4, 4, 2, 2)).reshape(-1, 16)
    books = {"DFT beams": dft, "antennas": None, "both": np.vstack([dft, np.eye(16)])}
    blocks, links = (36, 1) if settings.quick else (96, 4)
    for (model, pattern), name in list(product(_TRACKED, books))[: 1 if settings.quick else None]:
        with seeded(settings.seed):
            channel = CDLChannel(model, planar(4, pattern), planar(4, pattern))
            h = xp.stack([channel(links) for _ in range(blocks)], axis=1)
            found = _tracked(h, books[name], 32)
        yield {"channel": f"CDL-{model}, {pattern}", "pilots": name, **found}


def _one_block_rows(settings: Settings) -> Iterator[dict]:
    phases = np.random.default_rng(settings.seed).random((2, 8, 16))
    codebook, combiner = np.exp(2j * np.pi * phases) / 4
    front: dict[str, Any] = {"codebook": codebook, "combiner": combiner}
    link = planar(), planar(), range(8)
    ours, sounding = GPRChannelEstimator(*link, **front), SubsetSounding(planar(), 8, **front)
    baselines = {
        "NOMP": [NOMPEstimator(*link, false_alarm_rate=x, **front) for x in (0.01, 0.2, 0.7)],
        "OMP": [OMPEstimator(*link, num_paths=x, **front) for x in (2, 7, 14)],
    }
    wide = SalehValenzuela(planar(), planar(), sector="wide")
    channels = {
        "CDL-A": CDLChannel("A", planar(), planar()),
        "CDL-C, omni": CDLChannel("C", planar(4, "omni"), planar(4, "omni")),
        "Saleh-Valenzuela, wide": NarrowbandChannel(wide, mean_power=1.0),
    }
    for name, snr_db in list(product(channels, (-10, 0, 10, 20)))[: 1 if settings.quick else None]:
        with seeded(settings.seed):
            h = channels[name](16 if settings.quick else 128)
            z, no = sounding(h, np.arange(8), 10 ** (-snr_db / 10))
        h_hat, err_var = ours(z, no)
        best = {key: min(error_db(x(z, no)[0], h) for x in each) for key, each in baselines.items()}
        found = {"ours": error_db(h_hat, h), "err/var": error_ratio(h_hat, err_var, h)}
        yield {"channel": name, "SNR dB": snr_db, **found, **best}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    yield pd.DataFrame(_tracker_rows(settings))
    yield pd.DataFrame(_one_block_rows(settings))
