"""Which transmit antennas send pilots."""

from __future__ import annotations

import warnings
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
_MAX_SUBSETS = (8, 32)  # in a cycle, if many antennas sound at once and if few do
_CRITERION_WEIGHT = 0.3  # of how good a subset is alone, beside the lags that it adds to the cycle
# These costs are large enough to act as constraints.
_SAME_SUBSET_PENALTY = 100
_SAME_ANTENNA_PENALTY = 1e4  # for sounding an antenna twice in one round


class PlacementWarning(UserWarning):
    """The antennas that send pilots cannot support a good estimate of the others.

    An estimator warns so if its antennas confuse some directions, if they leave a polarisation
    unsounded, or if an antenna at an unknown position never sounds.

    Examples
    --------
    >>> from sionna_gpr import GPRChannelEstimator, PlacementWarning
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     layer = GPRChannelEstimator((1, 4), (1, 8), [0, 2, 4, 6])  # a wavelength apart
    >>> caught[0].category is PlacementWarning
    True
    """


def select_antennas(
    tx_array: ArrayLike, num_active: int, *, method: str = "designed", codebook: Any = None
) -> np.ndarray:
    """Choose the transmit antennas that send pilots.

    Parameters
    ----------
    tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The transmit array. A number is taken for a line at half a wavelength.
    num_active : int
        How many antennas send pilots.
    method : "designed" or "equispaced"
        "designed", the default, minimises the expected error of predicting a cluster from an
        unknown direction, aliasing included. "equispaced" spreads the indices evenly from the
        first to the last, which is the rule of Shah and Mahmood.
    codebook : [..., num_tx_ant], complex, optional
        Beams to choose among, numbered along its flattened leading axes. If it holds every antenna
        alone, "designed" chooses among those, since an antenna sees all directions.

    Returns
    -------
    active : [num_active], int
        A NumPy array of antenna or beam indices from 0, sorted.

    Examples
    --------
    >>> from sionna_gpr import select_antennas
    >>> select_antennas((1, 8), 4, method="equispaced").tolist()
    [0, 2, 5, 7]
    """
    geometry = Geometry.of(tx_array, "tx_array")
    beams = checked_matrix(codebook, "codebook", "beam", geometry.num_ant)
    size = geometry.num_ant if beams is None else len(beams)
    count = whole_number("num_active", num_active, 1, size)
    if one_of("method", method, "designed", "equispaced") == "equispaced":
        # Halves round up, as in MATLAB. Steps of at least 1 can never pick an antenna twice.
        last, gaps = size - 1, max(count - 1, 1)
        return (2 * np.arange(count) * last + gaps) // (2 * gaps)
    if beams is None:
        return _designed(geometry, count).copy()
    return subset_cycle(geometry, count, beams)[0]


def hopping_schedule(
    tx_array: ArrayLike,
    num_active: int,
    num_blocks: int,
    *,
    all_antennas: bool = False,
    codebook: Any = None,
) -> np.ndarray:
    """Choose the antennas of each block, so that together they see as many lags as they can.

    A lag is the difference of two antennas' positions, and a pool or a tracker learns its kernel
    from the lags that are sounded together. The schedule cycles through a few subsets, each of
    which is also good alone: 3 of them for 8 of 16 antennas. A longer schedule begins with the
    shorter one.

    Parameters
    ----------
    tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The transmit array. A number is taken for a line at half a wavelength.
    num_active : int
        How many antennas send pilots in each block.
    num_blocks : int
        The length of the schedule.
    all_antennas : bool
        Sound every antenna in each round of ``ceil(num_tx_ant / num_active)`` blocks. A slow link
        needs that, and so does a predictor. Otherwise some antennas may never sound, and the cycle
        has at most 32 subsets.
    codebook : [..., num_tx_ant], complex, optional
        Beams to choose among, as in `select_antennas`. `all_antennas` then means all beams,
        unless the antennas themselves are among them.

    Returns
    -------
    schedule : [num_blocks, num_active], int
        A NumPy array of antenna or beam indices from 0, sorted in each row.

    Examples
    --------
    >>> from sionna_gpr import hopping_schedule
    >>> hopping_schedule((4, 4), 8, 64).shape
    (64, 8)
    """
    geometry = Geometry.of(tx_array, "tx_array")
    beams = checked_matrix(codebook, "codebook", "beam", geometry.num_ant)
    size = geometry.num_ant if beams is None else len(beams)
    count = whole_number("num_active", num_active, 1, size)
    cycle = subset_cycle(geometry, count, beams, flag("all_antennas", all_antennas))
    return cycle[np.arange(whole_number("num_blocks", num_blocks)) % len(cycle)]


def subset_cycle(
    geometry: Geometry, count: int, codebook: np.ndarray | None, all_antennas: bool = False
) -> np.ndarray:
    """The subsets of antennas or beams that a schedule repeats, ``[num_subsets, count]``."""
    if codebook is None:
        return hopping_cycle(geometry, count, all_antennas)
    if (antennas := antennas_among(codebook)) is not None and count <= geometry.num_ant:
        return np.sort(antennas[hopping_cycle(geometry, count, all_antennas)], axis=1)
    return BeamDesign(geometry, codebook).cycle(count, every_beam=all_antennas)


_criterion = lru_cache(maxsize=4)(Criterion)


@lru_cache(maxsize=64)
def _designed(geometry: Geometry, count: int) -> np.ndarray:
    if count == geometry.num_ant:
        return np.arange(count)
    return best_subset(_criterion(geometry).cost_of_adding, geometry.num_ant, count)


@lru_cache(maxsize=64)
def hopping_cycle(geometry: Geometry, count: int, all_antennas: bool = False) -> np.ndarray:
    """The subsets of antennas that a schedule repeats, ``[num_subsets, count]``."""
    if count == geometry.num_ant:
        return np.arange(count)[None]
    cycle = _Cycle(geometry, count)
    if all_antennas:
        cycle.cover_antennas()
    else:
        cycle.cover_lags()
    return np.array(cycle.subsets)


class _Cycle:
    """Subsets of `count` antennas: the designed one, then others that add its rarest lags."""

    def __init__(self, geometry: Geometry, count: int) -> None:
        self.subsets = [_designed(geometry, count)]
        self._count, self._num_ant, self._criterion = count, geometry.num_ant, _criterion(geometry)
        points = geometry.points("tx")
        self._lag = Pairs.between(points, points).index  # [num_ant, num_ant]: each pair's lag
        self._importance = np.bincount(self._lag.ravel()) / self._lag.size  # by fraction of pairs

    def cover_lags(self) -> None:
        """Add subsets until there are at least three and every lag is sounded, or up to the cap."""
        most = min(np.clip(2 * self._num_ant // self._count, *_MAX_SUBSETS), self._num_ant)
        while len(self.subsets) < most:
            if len(self.subsets) >= 3 and np.all(self._lag_counts(self.subsets)):
                break
            self.subsets.append(best_subset(self._cost_of_adding, self._num_ant, self._count))

    def cover_antennas(self) -> None:
        """Add subsets to make whole rounds, each of which sounds every antenna."""
        round_length = -(-self._num_ant // self._count)
        # One antenna at a time shows no lag, so further rounds would have nothing to add.
        num_rounds = max(_MAX_SUBSETS[0] // round_length, 1) if self._count > 1 else 1
        for k in range(len(self.subsets), num_rounds * round_length):
            this_round = self.subsets[k - k % round_length :]
            sounded = np.isin(range(self._num_ant), this_round)

            def cost(subset: np.ndarray, sounded: np.ndarray = sounded) -> np.ndarray:
                repeats = sounded + sounded[subset].sum()  # by the candidate, and by the subset
                return self._cost_of_adding(subset) + _SAME_ANTENNA_PENALTY * repeats

            self.subsets.append(best_subset(cost, self._num_ant, self._count))

    def _lag_counts(self, subsets: list[np.ndarray]) -> np.ndarray:
        """How many pairs of antennas within the `subsets` have each lag, ``[num_lags]``."""
        lags = np.concatenate([self._lag[np.ix_(subset, subset)].ravel() for subset in subsets])
        return np.bincount(lags, minlength=len(self._importance))

    def _cost_of_adding(self, subset: np.ndarray) -> np.ndarray:
        """The cost of `subset` and one more antenna as the cycle's next, for each candidate."""
        lag, candidates = self._lag, np.arange(self._num_ant)[:, None]
        counts = np.tile(self._lag_counts([*self.subsets, subset]), (self._num_ant, 1))
        # A candidate adds its lags to the subset, those from the subset, and that to itself.
        for new in (lag[:, subset], lag[subset].T, np.diag(lag)[:, None]):
            np.add.at(counts, (candidates, new), 1)
        # A lag sounded n times leaves an uncertainty of about 1 / n in the pooled kernel.
        uncertainty = (self._importance / (counts + 0.25)).sum(axis=1)
        error_alone = self._criterion.cost_of_adding(subset)
        cost = np.log(error_alone) * _CRITERION_WEIGHT + np.log(uncertainty)
        for earlier in self.subsets:
            if np.isin(subset, earlier).all() and len(subset) == self._count - 1:
                cost[earlier] += _SAME_SUBSET_PENALTY
        return cost


def any_aliases(geometry: Geometry, subsets: np.ndarray) -> bool:
    """Whether one of ``subsets [n, num_active]``, taken alone, confuses some directions."""
    if subsets.shape[1] == geometry.num_ant or not geometry.known:
        return False
    return any(_criterion(geometry).is_ambiguous(x[None]) for x in np.unique(subsets, axis=0))


def all_alias(geometry: Geometry, subsets: np.ndarray) -> bool:
    """Whether ``subsets [n, num_active]`` confuse some directions even when taken together."""
    if subsets.shape[1] == 1 or not geometry.known:
        return subsets.shape[1] == 1
    return _criterion(geometry).is_ambiguous(np.unique(subsets, axis=0))


def warn_if_poor(geometry: Geometry, subsets: np.ndarray) -> None:
    """Warn about ``subsets [n, num_active]`` that miss antennas, a polarisation or directions."""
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
