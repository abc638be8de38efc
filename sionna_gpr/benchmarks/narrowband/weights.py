"""Weights: fit the constants that weigh one block's models (`models/block/evidence.py`) again.

The links have 1 x 4 to 4 x 4 arrays, with all or half of the antennas sounded, at noise variances
of 1 and 0.01. Their channels are CDL-A, B and D, Saleh-Valenzuela and Rayleigh fading. Each link's
hypotheses are worked out once. The cost is the mean NMSE in dB, plus three times any dB by which a
link trails its white hypothesis, which is LS with shrinkage. It is minimised on half of each link's
blocks and reported on the other half. The shipped constants also saw links that are not shipped."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from sionna.phy.channel import GenerateFlatFadingChannel
from sionna.phy.channel.tr38901 import AntennaArray

from ...estimators.single import GPRChannelEstimator
from ...link import CDLChannel, NarrowbandChannel, SalehValenzuela
from ...models.block.evidence import Evidence, EvidenceConstants
from ...numerics import Scale, xp
from ...pilots.placement import select_antennas
from ...pilots.training import SubsetSounding
from .. import Settings

_BLOCKS = 32
_BEHIND = 3.0  # the cost of each dB by which a link trails its white hypothesis


class _Link:
    """The hypotheses of some blocks, and the inner products of their errors."""

    def __init__(self, array: AntennaArray, h: Any, num_active: int, no: float) -> None:
        active = select_antennas(array, num_active)
        layer: Any = GPRChannelEstimator(array, array, active)
        blocks = layer._blocks(*SubsetSounding(array, num_active)(h, active, no * num_active))
        pilots, _ = layer._pilots(blocks.z, blocks.weight, blocks.no)
        kernel = layer._model.kernel.fit(pilots)
        self._candidates = layer._model.candidates(pilots, kernel)
        self._size = math.prod(pilots.z.shape[1:])
        errors = xp.to_numpy(Scale(kernel.power).restore(self._candidates.means) - h[:, None])
        products = np.einsum("bkrt,blrt->bkl", errors, errors.conj()).real
        self._gram = products / math.prod(h.shape[1:])

    def nmse_db(self, constants: EvidenceConstants, blocks: slice) -> tuple[float, float]:
        """The NMSE of the weighted average, and that of the white hypothesis alone."""
        evidence = Evidence(self._size, constants)
        weights = xp.to_numpy(self._candidates.probabilities(evidence))[blocks]
        errors = np.einsum("bk,bkl,bl->b", weights, self._gram[blocks], weights)
        return 10 * np.log10(errors.mean()), 10 * np.log10(self._gram[blocks, 1, 1].mean())


def _links(quick: bool) -> Iterator[_Link]:
    for shape in [(1, 4), (2, 4), (4, 4)][: 1 if quick else None]:
        array, size = AntennaArray(*shape, "single", "V", "38.901", 28e9), math.prod(shape)
        wide = NarrowbandChannel(SalehValenzuela(array, array, sector="wide"), mean_power=1.0)
        channels = [wide, GenerateFlatFadingChannel(size, size)]
        channels += [] if quick else [CDLChannel(model, array, array) for model in "ABD"]
        for channel, count, no in product(channels, (size, size // 2), (1.0, 0.01)[quick:]):
            yield _Link(array, channel(_BLOCKS), count, no)


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    links, shipped = list(_links(settings.quick)), np.array(EvidenceConstants())

    def cost(change: np.ndarray, blocks: slice) -> float:
        constants = EvidenceConstants(*map(float, shipped * np.exp(change)))
        ours, white = np.transpose([link.nmse_db(constants, blocks) for link in links])
        return float(np.mean(ours + _BEHIND * np.maximum(ours - white, 0)))

    halves, start = (slice(0, None, 2), slice(1, None, 2)), np.zeros(len(shipped))
    simplex = np.vstack([start, 0.3 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "maxfev": 40 if settings.quick else 600}
    best = minimize(cost, start, halves[:1], "Nelder-Mead", options=options).x
    yield pd.DataFrame(
        {"constants": name, "fitted half": cost(x, halves[0]), "other half": cost(x, halves[1])}
        | EvidenceConstants(*shipped * np.exp(x))._asdict()
        for name, x in (("shipped", start), ("fitted again", best))
    )
