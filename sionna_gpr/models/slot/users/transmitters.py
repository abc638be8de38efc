"""Groups of alike transmitters, each with its observations, its model and its outliers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....arrays import Geometry
from ....gp.kernels.points import Points
from ....numerics import Tensor, abs2, phasor, rearrange, xp
from ....pilots.placement import warn_if_poor
from ..disturbance.outliers import Outliers
from ..kernel.slot_kernel import SlotKernel, SlotSettings
from ..learning.learner import Learner, SlotFit
from ..reading.comb import Comb
from ..reading.despreading import Observations
from ..reading.grid import PilotGrid
from ..reading.layout import Layout, sub_band_coords
from ..smoothing.eigenbasis import BandFactor, Eigenbasis
from ..smoothing.smoother import Smoother, smoother
from .reception import Reception

# A typical Doppler spread is a median. Real ones scatter about it, nominally by 45% either way, and
# their mean square is this many times its square.
_MEAN_SQUARE = 1.5


@dataclass(frozen=True, eq=False)
class Slot:
    """What all transmitters of a slot share."""

    grid: PilotGrid
    elements: np.ndarray  # those with pilots, in the flattened [symbols, effective subcarriers]
    rx: Geometry
    settings: SlotSettings


class Transmitters:
    """Transmitters whose combs differ only by a shift, so that one graph serves them all.

    They are the group's `count` *members*, and the streams of each share one kernel. A batch
    element is one member in one slot, and the member changes fastest. A channel is ``[batch,
    num_rx_ant, symbols, streams, subcarriers]``, with only one symbol if the layout is static.
    """

    def __init__(
        self, slot: Slot, members: Sequence[Observations], tx_array: Geometry | None
    ) -> None:
        grid, settings = slot.grid, slot.settings
        _, num_streams, num_symbols, width = grid.pilots.shape
        self._slot, self.count, self.data_pairs = slot, len(members), settings.data_pairs
        # The streams that are estimated, [members, streams], as numbered over the whole grid.
        self.streams = np.array([np.unique(member.stream) for member in members])
        sounded, stream = _sounded(members[0], grid)
        if tx_array is None:
            points = Points({"stream": 1.0 * sounded}, np.arange(len(sounded)))
        else:  # the array's silent antennas are estimated too
            warn_if_poor(tx_array, sounded[None])
            points, stream = tx_array.points("tx"), sounded[stream]
            transmitter = self.streams[:, 0] // num_streams
            self.streams = transmitter[:, None] * num_streams + np.arange(num_streams)
        combs = [Comb.of(member, stream, grid).evened() for member in members]
        self.comb = comb = combs[0]
        offsets = np.array([other.subcarrier[0] - comb.subcarrier[0] for other in combs])
        self.layout = Layout(points, comb, num_symbols, 1.0 * grid.subcarriers, offsets)
        if self.layout.static and np.isfinite(settings.doppler_range[0]):
            warnings.warn(
                "`doppler_range` has no effect on pilots that lie at one instant or in hops, since "
                "they show no shift. Remove a known offset from `y` first, or add a pilot symbol.",
                stacklevel=2,
            )
        self.shape = slot.rx.num_ant, len(self.layout.symbols), len(points), width
        self.kernel = SlotKernel(slot.rx.points("rx"), self.layout, settings)
        self.learner = Learner(self.kernel, self.layout, settings)
        self._band = BandFactor(self.kernel, self.layout)
        self.reception = Reception(members, combs, grid, slot.elements, self.shape)
        positions = grid.subcarriers - offsets[:, None]  # as if each had the first one's comb
        self.outliers = Outliers(comb, len(points), positions)

    def smoother(self, fit: SlotFit, z: Tensor, noise: Tensor) -> Smoother:
        return smoother(Eigenbasis.of(fit, self._band, self.layout), z, noise)

    def by_slot(self, tensors: Any) -> Any:
        """A nest of tensors with the batch split, so that single slots can be picked out."""
        return rearrange(tensors, "(slot member) ... -> slot member ...", member=self.count)

    def as_batch(self, tensors: Any) -> Any:
        """The inverse of `by_slot`."""
        return rearrange(tensors, "slot member ... -> (slot member) ...")

    def repeat_for_members(self, x: Tensor) -> Tensor:
        """Repeat ``x [B, ...]`` to ``[batch, ...]``."""
        return xp.repeat(x, self.count, axis=0)

    def any_member(self, flags: Tensor) -> Tensor:
        """Whether ``flags [batch]`` holds for any member of each slot, ``[B]``."""
        return xp.any(self.by_slot(flags), axis=1)

    def members_of_stage(self, stage: Tensor, slots: Tensor) -> Tensor:
        """The mask ``[batch]`` of the members that a sweep's `stage` updates in ``slots [B]``."""
        return self.as_batch(slots[:, None] & xp.equal(stage, self.reception.stage))

    def mean_delays(self, fit: SlotFit) -> Tensor:
        """The mean delay of each stream, ``[batch, streams]``."""
        mean = xp.sum(fit.powers["delay"] * xp.asarray(self.kernel.delay.delays[:, None]), axis=0)
        return fit.shifts.delay + mean[:, None]

    def kernel_for_data(self, fit: SlotFit) -> tuple[Tensor, ...]:
        """Each stream's kernel over the receive antennas, and at the lags of the `data_pairs`."""
        pairs, powers = self.data_pairs, fit.powers
        if pairs is None:
            return ()
        rx = self.kernel.factors["rx"].target_gram(powers["rx"])[:, None]
        band = self.kernel.part_of_band([*self.kernel.delay.spectra], powers, pairs)
        shift = phasor(-fit.shifts.delay[..., None] * xp.asarray(pairs.lag["subcarrier"]))
        return xp.tile(rx, [1, self.shape[2], 1, 1]), xp.matrix_transpose(band)[:, None] * shift

    def finish(self, h: Tensor, variance: Tensor, residual: Tensor, no: Tensor) -> list[Tensor]:
        """Add what the kernel does not model to `h` and its `variance`: outliers, and ageing.

        `residual` is despread, ``[batch, num_rx_ant, n]``, and `no` is ``[B, num_rx_ant]``. The
        results are ``[B, num_rx_ant, streams of all members, symbols, subcarriers]``.
        """
        noise = self.repeat_for_members(no)
        h, variance = self.outliers.added_to(h, variance, residual=residual, noise=noise)
        pattern = "(slot member) rx symbol stream k -> slot rx (member stream) symbol k"
        h, variance = rearrange((h, variance), pattern, member=self.count)
        if self.layout.static:
            ageing = self._ageing()
            power = xp.mean(abs2(h) + variance, axis=-1, keepdims=True)
            variance = variance + power * xp.asarray(ageing, power.dtype)
            h = xp.tile(h, [1, 1, 1, ageing.shape[1], 1])
        return [h, variance]

    def _ageing(self) -> np.ndarray:
        """The relative error of holding an estimate, ``[streams, symbols, subcarriers]``.

        At ``t`` symbols from the nearest pilot it is ``2 (1 - rho)``. A Gaussian Doppler spectrum
        of rms spread ``sigma`` has the correlation ``rho = exp(-2 (pi sigma t)^2)``.
        """
        streams, grid = range(len(self.layout.streams)), self._slot.grid
        sounded = np.array([self.comb.nearest_symbol(s, grid.subcarriers) for s in streams])
        sounded = np.tile(sounded, (self.count, 1))
        age = np.arange(grid.pilots.shape[2])[:, None] - sounded[:, None]
        return -2 * np.expm1(-2 * _MEAN_SQUARE * (np.pi * self._slot.settings.doppler * age) ** 2)


def _sounded(observations: Observations, grid: PilotGrid) -> tuple[np.ndarray, np.ndarray]:
    """The streams of a transmitter that send pilots, and which of them each observation is of."""
    return np.unique(observations.stream % grid.pilots.shape[1], return_inverse=True)


def _likeness(observations: Observations, grid: PilotGrid, tx_array: Geometry | None) -> bytes:
    """A key that is equal for alike transmitters.

    Their combs differ by a shift of less than the spacing, and lie alike in the sub-bands.
    """
    sounded, stream = _sounded(observations, grid)
    comb = Comb.of(observations, stream, grid)
    start = comb.subcarrier.min() - grid.subcarriers[0]
    parts = [
        [start // comb.spacing, observations.scrambled.any()],
        sounded - sounded[0] * (tx_array is None),
        *(stream, comb.symbol, comb.subcarrier - start, np.log(comb.noise_gain)),
        *sub_band_coords(comb, grid.subcarriers, comb.subcarrier).values(),
    ]
    return (np.round(np.concatenate(parts), 4) + 0.0).tobytes()


def group(
    slot: Slot, transmitters: Sequence[Observations], tx_array: Geometry | None
) -> list[Transmitters]:
    """Gather alike `transmitters` into groups.

    If a transmitter's streams lie so far apart that no window to learn from holds them all, each
    stream is treated as a transmitter.
    """
    alike: dict[bytes, list[Observations]] = {}
    for observations in transmitters:
        alike.setdefault(_likeness(observations, slot.grid, tx_array), []).append(observations)
    groups, single_streams = [], []
    for members in alike.values():
        candidate = Transmitters(slot, members, tx_array)
        if candidate.layout.learns_all_streams:
            groups.append(candidate)
        else:
            single_streams += [x[x.stream == s] for x in members for s in np.unique(x.stream)]
    return groups + (group(slot, single_streams, None) if single_streams else [])
