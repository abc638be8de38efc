"""Tell a late echo from a disturbance: an echo has one delay, and a disturbance has all alike."""

from __future__ import annotations

import numpy as np

from ....numerics import Tensor, rearrange, scaled, xp
from ..reading.comb import Comb
from .covariance import upper_bound

# The comb's period is cut into sectors of delay, of which a few are taken to hold no channel. A run
# has one to three samples in each. The taper's sidelobes lie 58 dB down. All are nominal.
_SECTORS, _QUIET_SECTORS, _MOST_PER_SECTOR, _KAISER = 8, 3, 3, 8
_FEWEST = 12  # pilots; with fewer, the taper smears one path over most sectors


class Sectors:
    """A tapered periodogram over delay, of long runs of each stream's pilots in one symbol.

    A `comb` that moves from symbol to symbol is taken as a whole. Samples lie two resolution cells
    apart, which makes them nearly independent.
    """

    def __init__(self, comb: Comb) -> None:
        rows = [np.flatnonzero(comb.stream == s) for s in np.unique(comb.stream)]
        longest = max(map(len, rows))
        per_sector = int(np.clip(longest // (2 * _SECTORS), 1, _MOST_PER_SECTOR))
        size = min(2 * _SECTORS * per_sector, longest)
        firsts = [(row, k) for row in rows for k in range(0, len(row) - size + 1, size)]
        self._runs = np.array([row[k : k + size] for row, k in firsts])
        taper = np.kaiser(size, _KAISER)
        norm = np.sqrt(comb.noise_gain[self._runs] @ taper**2)[:, None, None]
        delays = np.linspace(0, 1 / comb.spacing, _SECTORS * per_sector, endpoint=False)
        tones = np.exp(2j * np.pi * comb.subcarrier[self._runs][..., None] * delays)
        self._transforms = tones * taper[:, None] / norm  # [runs, size, delays]

    @classmethod
    def of(cls, comb: Comb) -> Sectors | None:
        """None if no stream has enough pilots."""
        return cls(comb) if np.bincount(comb.stream).max() >= _FEWEST else None

    def quiet_scatter(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of ``x x^H`` in the quiet sectors of ``z [batch, rx, symbols, n]``; how many."""
        antennas, symbols = z.shape[1:3]
        runs = rearrange(xp.take(z, self._runs, axis=3), "b rx symbol run k -> run (b rx symbol) k")
        pattern = "run (b rx symbol) (sector k) -> b sector rx (run symbol k)"
        sizes = {"rx": antennas, "symbol": symbols, "sector": _SECTORS}
        x = rearrange(runs @ xp.asarray(self._transforms), pattern, **sizes)
        scatter, count = xp.matmul(x, x, adjoint_b=True), xp.asarray(float(x.shape[3]), xp.float64)
        power = xp.real(xp.trace(scatter))
        quiet = power <= upper_bound(xp.sort(power)[:, _QUIET_SECTORS - 1, None], count)
        quiet = xp.astype(quiet, xp.float64)
        return xp.sum(scaled(scatter, quiet[..., None, None]), axis=1), count * xp.sum(
            quiet, axis=1
        )
