"""One transmitter's share of a slot: its observations, its timing and its regression."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ..arrays import Geometry
from ..gp.kernels.points import Points
from ..numerics.linalg import abs2, as_complex, in_precision, phasor
from ..pilots.placement import PlacementWarning, warn_if_poor
from .comb import Comb
from .despreading import Observations
from .grid import PilotGrid
from .layout import Layout
from .regression import SlotRegression
from .repair import LocalRepair
from .slot_kernel import SlotSettings
from .timing import Timing, TimingFinder

# Cover codes of streams a period apart coincide. They are nulled as if at most this far apart,
# where that triples the noise.
_MOST_APART = 0.6
_MOST_TAKEN = 0.8  # keeps the variance finite where streams have as many unknowns as observations


@dataclass(frozen=True, eq=False)
class Slot:
    """What all transmitters of a slot share."""

    grid: PilotGrid
    elements: np.ndarray  # those with pilots, in the flattened [symbols, effective subcarriers]
    rx: Geometry
    settings: SlotSettings


class Transmitter:
    """Streams that share one kernel.

    A channel is ``[B, num_rx_ant, streams, symbols, subcarriers]``, with only one symbol if the
    layout is static. A residual is ``[B, num_rx_ant, elements]``, and `pilots` are all
    streams', ``[streams, symbols * subcarriers]``; both are in double precision.
    """

    def __init__(self, slot: Slot, seen: Observations, tx: Geometry | None) -> None:
        grid, settings = slot.grid, slot.settings
        _, num_streams, num_symbols, width = grid.pilots.shape
        self._slot, self._seen, self.scrambled = slot, seen, seen.scrambled.any()
        index = seen.stream[0] // num_streams
        sounded, stream = np.unique(seen.stream % num_streams, return_inverse=True)
        if tx is None:
            modelled, points = sounded, Points({"stream": 1.0 * sounded}, np.arange(len(sounded)))
        else:
            warn_if_poor(tx, sounded[None])
            modelled, points, stream = np.arange(num_streams), tx.points("tx"), sounded[stream]
        self.streams = index * num_streams + modelled  # counted over all transmitters
        self.comb = comb = Comb.of(seen, stream, grid)
        if (widest := comb.gaps().max()) > max(8 * comb.spacing, 24):
            warnings.warn(
                f"The pilots of transmitter {index} leave a gap of {widest:.0f} subcarriers, "
                "in which the estimate is poor and `err_var` too low. Spread them more evenly.",
                PlacementWarning,
                stacklevel=2,
            )
        self.layout = Layout(points, comb, num_symbols, 1.0 * grid.subcarriers)
        self.regression = SlotRegression(slot.rx.points("rx"), self.layout, settings)
        earliest, latest = (comb.spacing * delay for delay in settings.delay_range)
        self.limits = earliest, latest
        self.find_timing = TimingFinder(comb, len(modelled), self.limits)
        self.shape = slot.rx.num_ant, len(modelled), len(self.layout.symbols), width
        self.repair = LocalRepair(comb, len(modelled), grid.subcarriers)
        self._places = np.searchsorted(slot.elements, seen.elements)

    def _at(self, h: tf.Tensor, stream: np.ndarray, elements: np.ndarray) -> tf.Tensor:
        size = self.shape[2] * self.shape[3]
        flat = tf.reshape(h, [-1, self.shape[0], self.shape[1] * size])
        return in_precision(tf.gather(flat, stream * size + elements % size, axis=2), tf.float64)

    def received(self, h: tf.Tensor, pilots: tf.Tensor) -> tf.Tensor:
        """What its pilots deliver through `h`, as a residual."""
        elements = self._slot.elements
        sent = tf.gather(tf.gather(pilots, self.streams), elements, axis=1)
        return tf.reduce_sum(self._at(h, np.arange(len(self.streams))[:, None], elements) * sent, 2)

    def uncertainty(self, variance: tf.Tensor, pilots: tf.Tensor) -> tf.Tensor:
        """The variance of what `received` gives, ``[B, num_rx_ant, elements]``."""
        return tf.math.real(self.received(as_complex(variance), as_complex(abs2(pilots))))

    def crowded(self, variance: tf.Tensor, others: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """`variance`, allowing for the `uncertainty` of others that only scrambling parts from it.

        Their estimates have taken a share of the observations' degrees of freedom, which is that
        uncertainty over the `noise` ``[B, num_rx_ant]``.
        """
        taken = tf.reduce_mean(tf.gather(others, self._places[:, 0], axis=2), axis=2) / noise
        taken = tf.minimum(taken, _MOST_TAKEN)
        own = self._at(variance, self.comb.stream, self._seen.elements[:, 0])
        added = tf.reduce_mean(own, axis=2) * taken / (1 - taken)
        return variance + tf.cast(added, variance.dtype)[..., None, None, None]

    def weights(self, pilots: tf.Tensor, delays: tf.Tensor) -> tf.Tensor:
        """Despreading weights ``[B, n, tile]``, given the mean ``delays [B, all streams]``.

        A delay, here in cycles per subcarrier, turns a cover code across its tile.
        """
        seen, comb, subcarriers = self._seen, self.comb, self._slot.grid.subcarriers
        delays = tf.gather(delays, np.maximum(seen.partners, 0), axis=1)
        own, most = delays[..., :1], _MOST_APART / comb.spacing
        delays = tf.clip_by_value(delays, own - most, own + most)
        across = subcarriers[seen.elements % len(subcarriers)] - comb.subcarrier[:, None]
        return seen.weights(seen.codes(pilots) * phasor(-delays[..., None] * across[:, None]))

    def observe(
        self, residual: tf.Tensor, h: tf.Tensor, pilots: tf.Tensor, weights: tf.Tensor
    ) -> tf.Tensor:
        """Despread `residual` plus each stream's own part of `h`, ``[B, num_rx_ant, n]``."""
        own = self._seen.codes(pilots)[:, 0] * self._at(
            h, self.comb.stream[:, None], self._seen.elements
        )
        return self.despread(residual, weights) + tf.reduce_sum(own * weights[:, None], axis=-1)

    def despread(self, residual: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.gather(residual, self._places, axis=2) * weights[:, None], axis=-1)

    def advanced(self, weights: tf.Tensor, timing: Timing) -> tf.Tensor:
        """`weights` that also take each stream's offset out of its observations."""
        offset = tf.gather(timing.offset, self.comb.stream, axis=1)
        return weights * phasor(offset * (self.comb.subcarrier / self.comb.spacing))[..., None]

    def response(self, timing: Timing) -> tf.Tensor:
        """The channel of a pure delay by each stream's offset."""
        position = self._slot.grid.subcarriers / self.comb.spacing
        return phasor(-timing.offset[:, None, :, None, None] * position)

    def finish(
        self, h: tf.Tensor, variance: tf.Tensor, timing: Timing, left: tf.Tensor
    ) -> list[tf.Tensor]:
        """Allow for what the pilots cannot show. `left` is what `h` leaves of the observations."""
        grid, comb, real = self._slot.grid, self.comb, variance.dtype
        correction, uncertainty = self.repair.correction(left)
        h += tf.cast(correction * self.response(timing), h.dtype)
        variance += tf.cast(uncertainty, real)

        # A period later, the channel is the same at the pilots and turns once between them.
        distance = np.stack([comb.distance(s, grid.subcarriers) for s in range(len(self.streams))])
        doubt = tf.cast(timing.doubt, real)[:, None, :, None, None]
        other = phasor(-tf.sign(doubt) * (distance[:, None] / comb.spacing))
        variance += tf.abs(doubt) * (1 - tf.abs(doubt)) * abs2(h * (other - 1))
        h *= 1 + as_complex(tf.abs(doubt)) * (other - 1)

        if self.layout.static:  # the channel ages as a Gaussian Doppler spectrum has it
            age = np.arange(grid.pilots.shape[2])[:, None] - comb.symbol[0]
            change = -2 * np.expm1(-2 * (np.pi * self._slot.settings.doppler * age) ** 2)
            variance += tf.reduce_mean(abs2(h) + variance, axis=-1, keepdims=True) * change
            h = tf.tile(h, [1, 1, 1, len(age), 1])
        return [h, variance]


def transmitters(slot: Slot, seen: Observations, tx: Geometry | None) -> list[Transmitter]:
    """One for each that sends pilots; or for each of its streams, if they share no sub-band."""
    found, owner = [], seen.stream // slot.grid.pilots.shape[1]
    for own in (seen[owner == index] for index in np.unique(owner)):
        whole = Transmitter(slot, own, tx)
        if whole.layout.learns_all_streams:
            found.append(whole)
        else:
            found += [Transmitter(slot, own[own.stream == s], None) for s in np.unique(own.stream)]
    return found
