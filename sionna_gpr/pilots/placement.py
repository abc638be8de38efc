"""Which transmit antennas send pilots."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from .._checks import flag, one_of, whole_number
from ..arrays import ArrayLike, Geometry
from ..gp.kernels.points import Pairs
from .beam_design import BeamDesign, antennas_among
from .criterion import Criterion
from .front_end import checked_matrix
from .search import best_subset

# Nominal. A pool factorises one matrix for each distinct subset, so their number is capped.
_SUBSETS = (8, 32)  # the most in a cycle, for large and for small budgets
_OWN_MERIT = 0.3  # the weight of a subset's own criterion, beside the lags it adds to the others


class PlacementWarning(UserWarning):
    """The antennas that send pilots cannot support a good estimate of the others."""


def select_antennas(
    tx_array: ArrayLike, num_active: int, *, method: str = "designed", codebook: Any = None
) -> np.ndarray:
    """Choose the transmit antennas that send pilots.

    Parameters
    ----------
    tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
    num_active : int
        How many antennas send pilots.
    method : "designed" or "equispaced"
        "designed" minimises the expected error of predicting a cluster from an unknown
        direction, aliasing included. "equispaced" is the paper's rule.
    codebook : [..., num_tx_ant], optional
        Choose among its beams. If it holds every antenna alone, those are chosen, since they see
        all directions.

    Output
    ------
    active : [num_active], int
        Antenna indices from 0, sorted.
    """
    geometry = Geometry.of(tx_array, "tx_array")
    count = whole_number("num_active", num_active, 1, geometry.num_ant)
    book = checked_matrix(codebook, "codebook", "beam", geometry.num_ant)
    if one_of("method", method, "designed", "equispaced") == "equispaced":
        # Halves round up, as in MATLAB. Steps of at least 1 can never pick an antenna twice.
        size = geometry.num_ant if book is None else len(book)
        last, gaps = size - 1, max(whole_number("num_active", count, 1, size) - 1, 1)
        return (2 * np.arange(count) * last + gaps) // (2 * gaps)
    if book is None:
        return _designed(geometry, count).copy()
    return subset_cycle(geometry, count, book)[0]


def hopping_schedule(
    tx_array: ArrayLike,
    num_active: int,
    num_blocks: int,
    *,
    all_antennas: bool = False,
    codebook: Any = None,
) -> np.ndarray:
    """Choose the antennas of each block, so that together they see as many lags as they can.

    The schedule cycles through a few subsets, each of which is also good on its own. A longer
    schedule begins with the shorter one.

    Parameters
    ----------
    all_antennas : bool
        Sound every antenna in each round of ``ceil(num_tx_ant / num_active)`` blocks. A slow link
        needs that, and so does a predictor. Otherwise some antennas may never sound.
    codebook : [..., num_tx_ant], optional
        Choose among its beams, as in `select_antennas`. `all_antennas` then means all beams,
        unless the antennas themselves are among them.

    Output
    ------
    schedule : [num_blocks, num_active], int
        Antenna indices from 0, sorted in each row.
    """
    geometry = Geometry.of(tx_array, "tx_array")
    count = whole_number("num_active", num_active, 1, geometry.num_ant)
    book = checked_matrix(codebook, "codebook", "beam", geometry.num_ant)
    cycle = subset_cycle(geometry, count, book, flag("all_antennas", all_antennas))
    return cycle[np.arange(whole_number("num_blocks", num_blocks)) % len(cycle)]


def subset_cycle(
    geometry: Geometry, count: int, codebook: np.ndarray | None, every: bool = False
) -> np.ndarray:
    """`hopping_cycle`, of antennas or of a `codebook`'s beams."""
    if codebook is None:
        return hopping_cycle(geometry, count, every)
    if (antennas := antennas_among(codebook)) is not None:
        return np.sort(antennas[hopping_cycle(geometry, count, every)], axis=1)
    whole_number("num_active", count, 1, len(codebook))
    return BeamDesign(geometry, codebook).cycle(count, every_beam=every)


_criterion = lru_cache(maxsize=4)(Criterion)


@lru_cache(maxsize=64)
def _designed(geometry: Geometry, count: int) -> np.ndarray:
    if count == geometry.num_ant:
        return np.arange(count)
    return best_subset(_criterion(geometry).with_each, geometry.num_ant, count)


@lru_cache(maxsize=64)
def hopping_cycle(geometry: Geometry, count: int, all_antennas: bool = False) -> np.ndarray:
    """The distinct subsets of a schedule, ``[num_subsets, count]``."""
    cycle = [_designed(geometry, count)]
    if count == geometry.num_ant:
        return np.array(cycle)
    points, criterion = geometry.points("tx"), _criterion(geometry)
    lag = Pairs.between(points, points).index
    importance = np.bincount(lag.ravel()) / lag.size

    def lag_counts(subset: np.ndarray) -> np.ndarray:
        return np.bincount(lag[np.ix_(subset, subset)].ravel(), minlength=len(importance))

    def with_each(subset: np.ndarray) -> np.ndarray:
        # A lag seen n times leaves an uncertainty of about 1 / n in the pooled kernel.
        seen = np.tile(sum(map(lag_counts, [*cycle, subset])), (len(lag), 1))
        for new in (lag[:, subset], lag[subset].T, np.diag(lag)[:, None]):
            np.add.at(seen, (np.arange(len(lag))[:, None], new), 1)
        rarity = (importance / (seen + 0.25)).sum(axis=1)
        cost = np.log(criterion.with_each(subset)) * _OWN_MERIT + np.log(rarity)
        for earlier in cycle:  # never the same subset twice
            if np.isin(subset, earlier).all() and len(subset) == count - 1:
                cost[earlier] += 100
        return cost

    if all_antennas:
        return _covering(cycle, with_each, geometry.num_ant)
    most = min(np.clip(2 * geometry.num_ant // count, *_SUBSETS), geometry.num_ant)
    while len(cycle) < most and (len(cycle) < 3 or not np.all(sum(map(lag_counts, cycle)))):
        cycle.append(best_subset(with_each, geometry.num_ant, count))
    return np.array(cycle)


def _covering(cycle: list[np.ndarray], with_each: Callable, num_ant: int) -> np.ndarray:
    """Extend `cycle` to rounds that each sound every antenna. `with_each` sees it grow."""
    count = len(cycle[0])
    length = -(-num_ant // count)
    # One antenna at a time shows no lag, so further rounds would have nothing to add.
    total = length * (max(_SUBSETS[0] // length, 1) if count > 1 else 1)
    while len(cycle) < total:
        sounded = np.isin(range(num_ant), cycle[len(cycle) - len(cycle) % length :])

        def cost(subset: np.ndarray, sounded: np.ndarray = sounded) -> np.ndarray:
            return with_each(subset) + 1e4 * (sounded + sounded[subset].sum())

        cycle.append(best_subset(cost, num_ant, count))
    return np.array(cycle)


def any_aliases(geometry: Geometry, subsets: np.ndarray) -> bool:
    """Whether one of ``subsets [n, num_active]``, taken alone, confuses some directions."""
    if subsets.shape[1] == geometry.num_ant or not geometry.known:
        return False
    return any(_criterion(geometry).is_ambiguous(x[None]) for x in np.unique(subsets, axis=0))


def warn_if_poor(geometry: Geometry, subsets: np.ndarray) -> None:
    """Warn about ``subsets [n, num_active]`` that miss what better ones would see."""
    count = subsets.shape[1]
    if count == geometry.num_ant:
        return
    ambiguous = _criterion(geometry).is_ambiguous
    remedy = "`select_antennas` and `hopping_schedule` choose antennas that avoid this."
    if not geometry.known:
        if len(np.unique(subsets)) == geometry.num_ant:
            return
        problem = "say nothing of the others, whose places are unknown; those are estimated as 0."
        remedy = "Give the array's shape or positions, or pool blocks along a `hopping_schedule`."
    elif geometry.dual and len({geometry.polarization[i] for i in subsets.ravel()}) == 1:
        problem = "leave one polarisation unsounded, so its channel cannot be predicted."
        remedy = remedy if count > 1 else "Sound at least two antennas."
    elif ambiguous(subsets) and not ambiguous(_designed(geometry, count)[None]):
        problem = (
            "cannot tell some directions apart (they alias, as on a line or a sub-lattice), "
            "so the other antennas will be predicted poorly."
        )
    else:
        return
    antennas = np.unique(subsets).tolist()
    warnings.warn(f"The antennas {antennas} {problem} {remedy}", PlacementWarning, stacklevel=4)
