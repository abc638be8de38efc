"""The ports of a cover code that the grid does not list, and whether a user is sending on one.

Such a user sends a listed stream's pilots times a Walsh code, and would pass for a late echo or for
fast fading. It is found by filters that match its code and null the listed streams. Their output is
compared with that of filters which null both, and so pass only the disturbance.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import hadamard

from ....numerics import Tensor, abs2, phasor, scaled, xp
from ..disturbance.covariance import upper_bound
from ..reading.grid import PilotGrid

# All of these are nominal. Delays are fractions of a symbol.
_RUN = 24  # pilots along frequency that one filter spans
_LISTED, _DEPTH = (-0.04, 0.1), 1e5  # the delays at which listed streams are nulled, and how deep
_DELAYS = np.linspace(_LISTED[0], 0.06, 6)  # at which a user is looked for
# A user counts from this fraction of the received power. What a listed stream leaks into a code is
# less: along frequency, and along time at 50 m/s.
_WEAKEST, _WEAKEST_IN_TIME = 1e-3, 1e-2


@dataclass(frozen=True, eq=False)
class SparePort:
    """A port that sends the pilots of the stream `base`, times `code`."""

    base: int
    code: np.ndarray  # [symbols * subcarriers], 1 or -1, and 0 off the port's resource elements
    runs: np.ndarray  # [runs, n], those resource elements
    matched: np.ndarray  # [n, filters], each of unit norm
    quiet: np.ndarray  # likewise
    weakest: float
    length_in_time: int  # a run lists so many symbols, one after another

    def is_on_air(self, y: Tensor, no: Tensor, pilots: Tensor, elements: np.ndarray) -> Tensor:
        """``[B]``, from what `SlotEstimator.estimate` takes. `y` lies on the `elements`."""
        sent = xp.take(pilots[self.base], self.runs)
        runs = xp.astype(xp.take(y, np.searchsorted(elements, self.runs), axis=2), sent.dtype)
        runs = runs * scaled(xp.conj(sent), 1 / xp.abs(sent))
        runs = runs if self.length_in_time == 1 else self._without_offset(runs)
        matched, quiet = (abs2(runs @ xp.asarray(x.conj())) for x in (self.matched, self.quiet))
        stated = xp.astype(xp.mean(no, axis=1), quiet.dtype)
        disturbance = xp.maximum(xp.mean(quiet, axis=[1, 2, 3]), stated)
        least = 2 * upper_bound(disturbance, xp.asarray(float(len(self.runs)), quiet.dtype))
        least = xp.maximum(least, self.weakest * xp.mean(xp.sum(abs2(runs), axis=3), axis=[1, 2]))
        return xp.max(xp.mean(matched, axis=[1, 2]), axis=1) > least

    def _without_offset(self, runs: Tensor) -> Tensor:
        """Undo a common turn from symbol to symbol, which would leak into a code along time.

        Its sine is read, since a user on such a code changes the cosine alone.
        """
        width = runs.shape[3] // self.length_in_time
        later, earlier = runs[..., width:], runs[..., :-width]
        turned, power = (xp.sum(later * xp.conj(x), axis=[1, 2, 3]) for x in (earlier, later))
        turn = xp.asin(xp.clip(xp.divide_no_nan(xp.imag(turned), xp.real(power)), -1, 1))
        symbol = xp.asarray(np.arange(runs.shape[3]) // width / (2 * np.pi))
        return runs * phasor(-turn[:, None, None, None] * symbol)


def spare_ports(grid: PilotGrid, lengths: tuple[int, int]) -> list[SparePort]:
    """All spare ports of cover codes of these `lengths`, in frequency and in time."""
    pilots, ports = grid.by_stream.reshape(len(grid.by_stream), -1), []
    bases = np.unique(pilots != 0, axis=0, return_index=True)[1]
    for base in (int(x) for x in np.sort(bases) if pilots[x].any()):
        tiles = _tiles(grid.by_stream[base] != 0, lengths, base)
        listed = pilots[:, tiles] / pilots[base, tiles]  # their codes, relative to the base's
        listed = listed[listed.any(axis=(1, 2, 3, 4))]
        walsh = product(hadamard(lengths[1]), hadamard(lengths[0]))
        codes = [np.broadcast_to(t[:, None, None] * f, tiles.shape) for t, f in walsh]
        spare = [x for x in codes if np.allclose(np.sum(listed * x, axis=(2, 4)), 0, atol=1e-3)]
        ports += [_port(grid, base, tiles, code, listed, spare) for code in spare]
    return ports


def _tiles(sends: np.ndarray, lengths: tuple[int, int], stream: int) -> np.ndarray:
    """A stream's resource elements as ``[groups of symbols, in time, tiles, in frequency]``.

    Symbols with fewer pilots than others hold tracking pilots, which have no cover code.
    """
    counts = sends.sum(axis=1)
    full = counts == counts.max()
    if counts.max() % lengths[0] or full.sum() % lengths[1]:
        raise ValueError(
            f"`cdm_lengths` is {lengths}, in frequency and time, but stream {stream} has pilots on "
            f"{counts.max()} subcarriers of {full.sum()} symbols. Each length must divide those."
        )
    elements = np.flatnonzero(sends & full[:, None])
    return elements.reshape(-1, lengths[1], counts.max() // lengths[0], lengths[0])


def _port(
    grid: PilotGrid, base: int, tiles: np.ndarray, code: np.ndarray, listed: np.ndarray, spare: list
) -> SparePort:
    """The port with this `code` on the `tiles`. Its filters are designed on the first run."""
    size = min(_RUN // tiles.shape[3], tiles.shape[2])
    firsts = range(0, tiles.shape[2] - size + 1, size)
    runs = np.array([group[:, k : k + size].ravel() for group in tiles for k in firsts])
    at = grid.subcarriers[runs[0] % len(grid.subcarriers)]

    def waves(codes: np.ndarray | list, delays: np.ndarray) -> np.ndarray:
        tones = np.exp(-2j * np.pi * np.outer(at, delays))
        return np.hstack([x[0, :, :size].reshape(-1, 1) * tones for x in codes])

    own, others = waves(listed, np.linspace(*_LISTED, 4 * _RUN)), waves(spare, _DELAYS)
    nulled = _DEPTH * own @ own.conj().T / own.shape[1] + np.eye(len(at))
    matched = np.linalg.solve(nulled, waves([code], _DELAYS))
    quiet = np.linalg.eigh(nulled + others @ others.conj().T)[1][:, : max(len(at) // 6, 1)]
    whole = np.zeros(grid.by_stream[base].size)
    whole[tiles] = code
    weakest = _WEAKEST_IN_TIME if np.ptp(code, axis=1).any() else _WEAKEST
    matched = matched / np.linalg.norm(matched, axis=0)
    return SparePort(base, whole, runs, matched, quiet, weakest, tiles.shape[1])
