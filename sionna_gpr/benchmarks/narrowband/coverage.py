"""Coverage: the percentage of coefficients that lie in their 95% interval, from one block.

A complex Gaussian error has |h_hat - h|^2 < ln(20) err_var with a probability of 95%. There are 16
antennas at each end, and 256 blocks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from ...estimators.single import GPRChannelEstimator
from ...link import CDLChannel
from ...numerics import xp
from ...pilots.placement import select_antennas
from ...pilots.training import SubsetSounding
from .. import Settings
from ..setups import planar


def _rows(settings: Settings) -> Iterator[dict]:
    first = slice(1 if settings.quick else None)
    subsets = [select_antennas(planar(), n) for n in [8, 4][first]]
    layers = [GPRChannelEstimator(planar(), planar(), active) for active in subsets]
    for model, pattern in list(product("ABCD", ("38.901", "omni")))[first]:
        channel = CDLChannel(model, planar(4, pattern), planar(4, pattern))
        h = xp.to_numpy(channel(32 if settings.quick else 256))
        for (active, layer), snr_db in product(zip(subsets, layers, strict=True), (0, 20)):
            z, no = SubsetSounding(planar(), len(active))(h, active, 10 ** (-snr_db / 10))
            h_hat, err_var = map(xp.to_numpy, layer(z, no))
            covered = 100 * np.mean(abs(h_hat - h) ** 2 < np.log(20) * err_var, axis=(0, 1))
            case = {"channel": f"CDL-{model}, {pattern}", "pilots": len(active), "SNR dB": snr_db}
            silent = np.delete(covered, active)
            yield case | {"sounded": covered[active].mean(), "silent": silent.mean()}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    yield pd.DataFrame(_rows(settings))
