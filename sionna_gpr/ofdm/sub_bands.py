"""Find out whether a precoder changes from sub-band to sub-band."""

from __future__ import annotations

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2
from .comb import Comb

# One resource block, and 5G's precoding groups of two and four (TS 38.214, 5.1.2.3). Every
# boundary of a sub-band of whole resource blocks is a boundary of one of these.
SIZES = (12, 24, 48)
# In standard errors. One antenna and one boundary pass it by chance in 1 of 1,000 slots.
_SIGNIFICANCE = 6.0


class SubBands:
    """Compares the step between neighbouring pilots across boundaries with that elsewhere."""

    def __init__(self, comb: Comb, subcarriers: np.ndarray) -> None:
        self._subcarriers = subcarriers
        segment = self._segments(comb.subcarrier, np.array(SIZES)[:, None])
        gaps = [np.diff(comb.subcarrier[row])[np.diff(segment[0, row]) > 0] for row in comb.rows()]
        gap = np.median(np.concatenate(gaps)) if any(map(len, gaps)) else 0
        self._pairs = comb.pairs(gap)
        first, second = self._pairs
        # 0 inside a resource block, and otherwise 1 + the index of the largest size that ends.
        kind = (segment[:, first] != segment[:, second]).sum(axis=0)
        usable = SIZES[-1] % max(round(comb.spacing), 1) == 0 and np.sum(kind == 0) > 1
        present = [k for k in range(len(SIZES)) if usable and np.any(kind == k + 1)]
        self.sizes = {f"band_{SIZES[k]}": SIZES[k] for k in present}
        self._inside = kind == 0
        # Symbols and streams repeat the same chance steps, so each boundary counts once.
        self._boundaries = []
        for k in present:
            block = np.where(kind == k + 1, segment[0, second], -1)
            member = block[:, None] == np.unique(block[block >= 0])
            self._boundaries.append(member / member.sum(axis=0))

    def _segments(self, subcarrier: np.ndarray, size: int | np.ndarray) -> np.ndarray:
        return np.searchsorted(self._subcarriers, subcarrier) // size * 1.0

    def coords(self, subcarrier: np.ndarray, largest: int) -> dict[str, np.ndarray]:
        """The sub-band of each `subcarrier`, for every size, as if none exceeded `largest`."""
        return {axis: self._segments(subcarrier, min(n, largest)) for axis, n in self.sizes.items()}

    def find(self, z: Tensor) -> Tensor:
        """Theta of the `Breaks` kernel, ``[sizes, B]``, from ``z [B, num_rx_ant, n]``."""
        first, second = (xp.take(z, index, axis=2) for index in self._pairs)
        step = xp.mean(abs2(second - first), axis=1)
        inside = xp.take(step, np.flatnonzero(self._inside), axis=1)
        usual = xp.mean(inside, axis=1, keepdims=True)
        variance = xp.mean(xp.square(inside - usual), axis=1, keepdims=True)
        across = (step @ xp.asarray(member) for member in self._boundaries)
        means, counts = zip(*map(_mean, across), strict=True)
        excess = xp.stack(means, axis=1) - usual
        found = excess > _SIGNIFICANCE * xp.sqrt(variance / xp.asarray(counts, xp.float64))
        # A step's mean square is 2 (1 - correlation) times the power.
        signal = 2 * xp.mean(abs2(z), axis=[1, 2])[:, None] - usual
        correlation = xp.clip(1 - xp.divide_no_nan(excess, signal), 1e-6, 1)
        return xp.matrix_transpose(xp.where(found, -xp.log(correlation), 0))


def _mean(steps: Tensor) -> tuple[Tensor, int]:
    """The mean of ``steps [B, boundaries]``, and of how many.

    Of several, the largest is left out: a lone jump is no precoder, and may lie beside a boundary.
    """
    total, count = xp.sum(steps, axis=1), steps.shape[1]
    if count > 2:
        total, count = total - xp.max(steps, axis=1), count - 1
    return total / count, count
