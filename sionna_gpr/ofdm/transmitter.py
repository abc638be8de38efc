"""Alike transmitters' share of a slot: their observations, their timing and their regression."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Geometry
from ..gp.kernels.points import Points
from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, as_complex, phasor
from ..pilots.placement import PlacementWarning, warn_if_poor
from .comb import Comb
from .despreading import Observations
from .grid import PilotGrid
from .layout import Layout
from .reception import Reception
from .regression import SlotRegression
from .repair import LocalRepair
from .slot_kernel import SlotSettings
from .sub_bands import SIZES, SubBands
from .timing import Timing, TimingFinder


@dataclass(frozen=True, eq=False)
class Slot:
    """What all transmitters of a slot share."""

    grid: PilotGrid
    elements: np.ndarray  # those with pilots, in the flattened [symbols, effective subcarriers]
    rx: Geometry
    settings: SlotSettings


class Transmitters:
    """Transmitters whose combs differ only by a shift, so that one graph serves them all.

    Each has streams that share one kernel. A lane is one of them in one slot, and they change
    fastest. A channel is ``[lanes, num_rx_ant, symbols, streams, subcarriers]``, with only one
    symbol if the layout is static.
    """

    def __init__(self, slot: Slot, members: Sequence[Observations], tx: Geometry | None) -> None:
        grid, settings = slot.grid, slot.settings
        _, num_streams, num_symbols, width = grid.pilots.shape
        self._slot, self.count = slot, len(members)
        self.streams = np.array([np.unique(own.stream) for own in members])  # over all transmitters
        owners, (sounded, stream) = self.streams[:, 0] // num_streams, _sounded(members[0], grid)
        if tx is None:
            points = Points({"stream": 1.0 * sounded}, np.arange(len(sounded)))
        else:
            warn_if_poor(tx, sounded[None])
            points, stream = tx.points("tx"), sounded[stream]
            self.streams = owners[:, None] * num_streams + np.arange(num_streams)
        combs = [Comb.of(own, stream, grid) for own in members]
        self.comb = comb = combs[0]
        if (widest := comb.gaps().max()) > max(8 * comb.spacing, 24):
            warnings.warn(
                f"The pilots of transmitter {', '.join(map(str, np.unique(owners)))} leave a gap "
                f"of {widest:.0f} subcarriers, in which the estimate is poor and `err_var` too "
                "low. Spread them more evenly.",
                PlacementWarning,
                stacklevel=2,
            )
        shifts = np.array([own.subcarrier[0] - comb.subcarrier[0] for own in combs])
        self.layout = Layout(points, comb, num_symbols, 1.0 * grid.subcarriers, shifts)
        self.regression = SlotRegression(slot.rx.points("rx"), self.layout, settings)
        earliest, latest = (comb.spacing * delay for delay in settings.delay_range)
        self.limits = earliest, latest
        self.find_timing = TimingFinder(comb, len(points), self.limits)
        self.shape = slot.rx.num_ant, len(self.layout.symbols), len(points), width
        self.reception = Reception(members, combs, grid, slot.elements, self.shape)
        positions = grid.subcarriers - shifts[:, None]  # as if each had the first one's comb
        self.repair = LocalRepair(comb, len(points), positions)
        self._distance = np.array(
            [[comb.distance(s, own) for s in range(len(points))] for own in positions]
        )

    def response(self, timing: Timing) -> Tensor:
        """The channel of a pure delay by each stream's offset."""
        position = xp.asarray(self._slot.grid.subcarriers / self.comb.spacing)
        return phasor(-timing.offset[:, None, None, :, None] * position)

    def finish(self, h: Tensor, variance: Tensor, timing: Timing, left: Tensor) -> list[Tensor]:
        """Allow for what the pilots cannot show. `left` is what `h` leaves of the observations.

        Results are ``[B, num_rx_ant, all their streams, symbols, subcarriers]``.
        """
        outliers = self.repair.outliers(left)

        def repaired() -> tuple[Tensor, Tensor]:
            correction, uncertainty = map(self.repair.interpolated, outliers)
            turned = xp.astype(correction * self.response(timing), h.dtype)
            return self._hedged(
                h + turned, variance + xp.astype(uncertainty, variance.dtype), timing
            )

        # Few slots need either, and each takes several passes over the whole grid.
        needed = xp.any(outliers[1] > 0) | xp.any(timing.doubt != 0)
        h, variance = xp.cond(needed, repaired, lambda: (h, variance))
        h, variance = (self._by_slot(x) for x in (h, variance))

        if self.layout.static:  # the channel ages as a Gaussian Doppler spectrum has it
            age = np.arange(self._slot.grid.pilots.shape[2])[:, None] - self.comb.symbol[0]
            change = -2 * np.expm1(-2 * (np.pi * self._slot.settings.doppler * age) ** 2)
            power = xp.mean(abs2(h) + variance, axis=-1, keepdims=True)
            variance = variance + power * xp.asarray(change, power.dtype)
            h = xp.tile(h, [1, 1, 1, len(age), 1])
        return [h, variance]

    def _hedged(self, h: Tensor, variance: Tensor, timing: Timing) -> tuple[Tensor, Tensor]:
        """A period later, the channel is the same at the pilots and turns once between them."""
        doubt = xp.reshape(xp.astype(timing.doubt, variance.dtype), [-1, *self.streams.shape, 1])
        distance = xp.asarray(self._distance / self.comb.spacing, doubt.dtype)
        change = phasor(-xp.sign(doubt) * distance) - 1
        odds, shape = xp.abs(doubt), [-1, 1, 1, *self.shape[2:]]
        variance = variance + abs2(h) * xp.reshape(odds * (1 - odds) * abs2(change), shape)
        return h * xp.reshape(1 + as_complex(odds) * change, shape), variance

    def _by_slot(self, x: Tensor) -> Tensor:
        antennas, symbols, _, width = self.shape
        x = xp.permute_dims(xp.reshape(x, [-1, self.count, *self.shape]), [0, 2, 1, 4, 3, 5])
        return xp.reshape(x, [-1, antennas, self.streams.size, symbols, width])


def _sounded(seen: Observations, grid: PilotGrid) -> tuple[np.ndarray, np.ndarray]:
    """The streams of a transmitter that send pilots, and which of them each observation is of."""
    return np.unique(seen.stream % grid.pilots.shape[1], return_inverse=True)


def _likeness(seen: Observations, grid: PilotGrid, tx: Geometry | None) -> bytes:
    """Equal for combs that differ by less than their spacing, and cross the same boundaries."""
    sounded, stream = _sounded(seen, grid)
    comb = Comb.of(seen, stream, grid)
    start = comb.subcarrier.min() - grid.subcarriers[0]
    parts = [
        [start // comb.spacing, seen.scrambled.any()],
        sounded - sounded[0] * (tx is None),
        *(stream, comb.symbol, comb.subcarrier - start, np.log(comb.noise_gain)),
        *SubBands(comb, 1.0 * grid.subcarriers).coords(comb.subcarrier, SIZES[-1]).values(),
    ]
    return (np.round(np.concatenate(parts), 4) + 0.0).tobytes()


def group(slot: Slot, members: Sequence[Observations], tx: Geometry | None) -> list[Transmitters]:
    """Gather alike `members`. Streams that share no sub-band become transmitters of their own."""
    alike: dict[bytes, list[Observations]] = {}
    for own in members:
        alike.setdefault(_likeness(own, slot.grid, tx), []).append(own)
    found, streams = [], []
    for together in alike.values():
        whole = Transmitters(slot, together, tx)
        if whole.layout.learns_all_streams:
            found.append(whole)
        else:
            streams += [own[own.stream == s] for own in together for s in np.unique(own.stream)]
    return found + (group(slot, streams, None) if streams else [])
