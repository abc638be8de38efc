"""Trained rivals: our untrained layers on our rebuilds of two networks' links.

The first is that of Arvinte and Tamir's score-based estimator: 38 random QPSK beams from a line of
64 antennas into one of 16, on CDL-C. The second is that of the predictor CSI-4CAST, whose NMSE is
linear. The networks' figures are the published ones. No constant was chosen on either link."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.utils import complex_normal

from ...estimators.predictor import GPRChannelPredictor
from ...estimators.single import GPRChannelEstimator
from ...link import CDLChannel
from ...numerics import xp
from ...pilots.training import SubsetSounding
from .. import Settings
from ..setups import cdl
from ..tools import error_ratio, nmse_db

# For each SNR in dB, the NMSE in dB of the score-based network.
_SCORE_BASED = {0: -7.6, 10: -16.0, 20: -24.5, 30: -33.0}
# For each CDL model, the NMSE of CSI-4CAST and of holding the last sounding.
_CSI_4CAST = {"A": (0.156, 2.17), "C": (0.207, 1.95), "D": (0.022, 1.37)}
_BEAMS, _SOUNDINGS, _HORIZONS, _PERIOD = 38, 16, 4, 2.352e-3


def _estimation_rows(settings: Settings) -> Iterator[dict]:
    rx, tx = (AntennaArray(n, 1, "single", "V", x, 40e9) for n, x in ((16, "omni"), (64, "38.901")))
    channel = CDLChannel("C", rx, tx, carrier_frequency=40e9, delay_spread=30e-9)
    h = xp.concat([channel(8) for _ in range(1 if settings.quick else 16)], 0)
    beams = 1j ** (np.random.default_rng(settings.seed).integers(4, size=(_BEAMS, 64)) + 0.5) / 8
    ours = GPRChannelEstimator(rx, tx, range(_BEAMS), codebook=beams)
    sounding = SubsetSounding(tx, _BEAMS, codebook=beams, pilot_power=1 / _BEAMS)  # `z` keeps `no`
    for snr_db in list(_SCORE_BASED)[: 1 if settings.quick else None]:
        z, no = sounding(h, np.arange(_BEAMS), 10 ** (-snr_db / 10))
        h_hat, err_var = ours(z, no)
        found = {"ours": nmse_db(h, h_hat), "err/var": error_ratio(h_hat, err_var, h)}
        yield {"SNR dB": snr_db, **found, "network": _SCORE_BASED[snr_db]}


def _prediction_rows(settings: Settings) -> Iterator[dict]:
    terminal = AntennaArray(1, 1, "single", "V", "omni", 2.4e9)
    station = AntennaArray(4, 4, "dual", "cross", "38.901", 2.4e9)
    ahead, schedule = [_PERIOD * (k + 1) for k in range(_HORIZONS)], [[0]] * _SOUNDINGS
    ours = GPRChannelPredictor(station, terminal, schedule, 300, period=_PERIOD, horizons=ahead)
    cases = list(product((30e-9, 100e-9, 300e-9), (1, 10, 30), range(0, 30, 5)))
    for model in list(_CSI_4CAST)[: 1 if settings.quick else None]:
        errors = []
        for delay_spread, speed, snr_db in cases[:: 27 if settings.quick else 1]:
            channel = cdl(model, delay_spread, terminal, station, speed, carrier=2.4e9)
            paths = channel(1, _SOUNDINGS + _HORIZONS, 1 / _PERIOD)
            band = cir_to_ofdm_channel(subcarrier_frequencies(750, 30e3), *paths, normalize=True)
            h = np.moveaxis(xp.to_numpy(band)[0, 0, :, 0, ..., :300], 2, 0)  # time comes first
            past, future, no = h[:_SOUNDINGS], h[_SOUNDINGS:], 10 ** (-snr_db / 10)
            z = past + xp.to_numpy(complex_normal(past.shape, no))
            guesses = xp.to_numpy(ours(z, no)[0]), z[-1]
            power = np.sum(abs(future) ** 2, axis=-1)
            errors.append([np.mean(np.sum(abs(x - future) ** 2, axis=-1) / power) for x in guesses])
        names = "ours", "holding", "CSI-4CAST", "holding, published"
        figures = *np.mean(errors, axis=0), *_CSI_4CAST[model]
        yield {"CDL": model} | {name: f"{x:.3f}" for name, x in zip(names, figures, strict=True)}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    yield pd.DataFrame(_estimation_rows(settings))
    yield pd.DataFrame(_prediction_rows(settings))
