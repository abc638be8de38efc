"""Hardware errors: CDL-C, 4 x 4 elements a side, 8 designed pilots at 10 dB, over 128 blocks.

Each block has its own errors, of the rms size shown, and the estimator is not told of them.
Entries are errors in dB, on the sounded and on the silent antennas, against the channel through
that hardware. Ratios are measured over reported error."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...estimators.single import GPRChannelEstimator
from ...link import CDLChannel
from ...link.seeding import seeded
from ...numerics import xp
from ...pilots.placement import select_antennas
from .. import Settings
from ..setups import planar
from ..tools import error_db, error_ratio, gaussian

_NO = 1 / 80
# The side, and its errors of phase in degrees and of gain in dB.
_ERRORS = [
    ("none", 0, 0),
    *(("tx", phase, 0) for phase in (2, 5, 20, 180)),
    ("tx", 0, 1),
    *(("rx", phase, 0) for phase in (5, 20, 180)),
]


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    rng, active, rows = np.random.default_rng(settings.seed), select_antennas(planar(), 8), []
    with seeded(settings.seed):
        ideal = xp.to_numpy(CDLChannel("C", planar(), planar())(2 if settings.quick else 128))
    noise = np.sqrt(_NO) * gaussian(rng, len(ideal), 16, 8)
    phase, gain = rng.normal(size=(2, len(ideal), 16))
    estimator = GPRChannelEstimator(planar(), planar(), active)
    silent = np.delete(range(16), active)
    for side, phase_deg, gain_db in _ERRORS[: 2 if settings.quick else None]:
        response = np.exp(1j * np.radians(phase_deg) * phase) * 10 ** (gain_db * gain / 20)
        h = ideal * np.expand_dims(response, 1 if side == "tx" else 2)
        h_hat, err_var = map(xp.to_numpy, estimator(h[..., active] + noise, _NO))
        row: dict = {"side": side, "degrees": phase_deg, "dB": gain_db}
        row["LS"] = error_db(h[..., active] + noise, h[..., active])
        for name, columns in (("sounded", active), ("silent", silent)):
            estimate, reported, truth = (x[..., columns] for x in (h_hat, err_var, h))
            row[name] = error_db(estimate, truth)
            row[f"{name} ratio"] = error_ratio(estimate, reported, truth)
        rows.append(row)
    yield pd.DataFrame(rows)
