"""Interference: one-layer PUSCH, 8 antennas, CDL-B at 300 ns and 20 dB SNR.

One user of another cell arrives over CDL-C, and `no` leaves it out. Entries are the SINR in dB of
the symbols after Sionna's LMMSE equaliser: plain, or inside `InterferenceRejection`. An
"aligned" interferer leaves the same elements empty as the user does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from sionna.phy import channel, mapping, mimo, ofdm

from ...baselines.known_statistics import least_squares
from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...estimators.rejection import InterferenceRejection
from ...link.seeding import seeded
from ...numerics import Tensor, xp
from .. import Settings
from ..setups import cdl, panel, pusch
from ..tools import error_db, error_ratio

_NO = 0.01


def rows(
    levels_db: Sequence[float],
    num_slots: int,
    seed: int,
    resource_blocks: int = 8,
    aligned: bool = False,
) -> Iterator[dict]:
    grid, bs = pusch(1, 1, resource_blocks).resource_grid, panel(8, "38.901")

    def through(model: str) -> Tensor:
        paths = cdl(model, 300e-9, panel(1, "omni"), bs, 3.0)
        return channel.GenerateOFDMChannel(paths, grid, normalize_channel=True)(num_slots)

    with seeded(seed):
        data = mapping.QAMSource(2)([num_slots, 1, 1, grid.num_data_symbols])
        h = through("B")
        sent = ofdm.ResourceGridMapper(grid)(data)
        clean = channel.ApplyOFDMChannel()(sent, h, _NO)
        symbols = mapping.QAMSource(2)([num_slots, 1, 1, 14, grid.fft_size])
        symbols = xp.where(xp.equal(sent, 0) & aligned, 0, symbols)
        other = channel.ApplyOFDMChannel()(symbols, through("C"))
    plain = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.ones((1, 1), int), 1))
    equalizers = {"plain": plain, "rejection": InterferenceRejection(grid, plain)}
    estimators = {
        "LS": least_squares(grid, interpolation_type="lin"),
        "GPR": OFDMGPRChannelEstimator(grid, bs),
    }
    for level_db in levels_db:
        y = clean + 10 ** (level_db / 20) * other
        row = {"resource blocks": resource_blocks, "aligned": aligned, "interferer dB": level_db}
        for name, estimator in estimators.items():
            h_hat, err_var = estimator(y, _NO)
            row[f"{name} NMSE"] = error_db(h_hat, h)
            row[f"{name} err/var"] = error_ratio(h_hat, err_var, h)
            for kind, equalizer in equalizers.items():
                row[f"{name}, {kind}"] = -error_db(equalizer(y, h_hat, err_var, _NO)[0], data)
        yield row


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    draws = 2 if settings.quick else 64, settings.seed
    found = [*rows([-np.inf, -10, 0, 20], *draws)]
    for aligned in (False, True):
        found += rows([0, 10], *draws, resource_blocks=1, aligned=aligned)
    yield pd.DataFrame(found)
