"""The kernel of one transmitter: receive array x Doppler x (sub-bands, delay, transmit array).

The last three share a factor, because each stream has its own comb of subcarriers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from ..gp.kernels import Breaks, Kernel, Product
from ..gp.kernels.points import Points
from ..gp.kernels.priors import KNOWN_NOISE, LOG_ALPHA, array_kernel, default_order, with_gains
from ..gp.processes.separable import Conditioned, SeparableProcess
from ..gp.solvers.factor import Factor
from .aliases import Aliases, DelayPrior
from .delay_doppler import (
    delay_kernel,
    doppler_kernel,
    flattened,
    overflow_kernel,
    stream_kernel,
    widened,
)
from .echoes import EchoFinder
from .layout import Layout
from .windows import Windows


@dataclass(frozen=True, kw_only=True)
class SlotSettings:
    delay_order: int
    num_iterations: int
    doppler: float  # the typical rms spread, in cycles per symbol
    delay_range: tuple[float, float]  # in cycles per subcarrier; infinite if it is not known


class SlotKernel:
    """The process that a search climbs, and those that predict with what it found.

    The latter differ where pilots cannot tell: in aliases, and in the Doppler spectrum's shape.
    """

    def __init__(self, rx: Points, layout: Layout, settings: SlotSettings) -> None:
        self._layout, comb = layout, layout.comb
        self._rx = Factor.on(array_kernel(rx, "rx", default_order(rx)), rx, rx)
        self._doppler = doppler = doppler_kernel(comb.times(), settings.doppler)
        delay = delay_kernel(comb.subcarrier[layout.window], comb.spacing, settings.delay_order)
        self._aliases = Aliases(delay, comb.spacing)
        self.search = self._process(layout.learning, doppler, delay)
        lobes = doppler.resized(2, limit=1.0) if len(layout.times) == 2 else doppler
        self._posteriors = [
            self._process(w, lobes, self._aliases.kernel) for w in layout.predicting
        ]
        # How many rows of theta each part has.
        self._rows = {
            "head": 2 + len(self._rx.kernel.variables),
            "doppler": len(doppler.variables) * (len(layout.times) > 1),
            "breaks": len(layout.sub_bands.sizes),
            "delay": len(delay.variables),
            "rest": -1,
        }
        first_row = sum(self._rows[part] for part in ("head", "doppler", "breaks"))
        self.echoes = EchoFinder(comb, layout.window, delay, first_row)

    def _process(self, windows: Windows, doppler: Kernel, delay: Kernel) -> SeparableProcess:
        layout, factors = self._layout, [self._rx]
        if len(layout.times) > 1:
            factors.append(Factor.on(doppler, *map(_on_symbols, (layout.times, layout.symbols))))
        breaks = [Breaks(tuple(layout.sub_bands.sizes))] * bool(layout.sub_bands.sizes)
        joint = Product(*breaks, delay, *[doppler] * layout.folded, *_stream_kernels(layout))
        factor = Factor.on(joint, windows.observed, windows.targets)
        if not np.allclose(windows.noise_gain, 1):
            factor = factor.whitened(windows.noise_gain[None] ** -0.5)
        return SeparableProcess([*factors, factor], LOG_ALPHA, KNOWN_NOISE)

    def _split(self, theta: tf.Tensor) -> dict[str, tf.Tensor]:
        return dict(zip(self._rows, tf.split(theta, list(self._rows.values())), strict=True))

    def start(self, z: tf.Tensor, data: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Theta, from all observations `z`, the `data` of the search and their ``noise [B]``."""
        layout, rows = self._layout, self._split(self.search.start(data, noise, 1, 0))
        if len(layout.times) > 1:
            gap = layout.times[1] - layout.times[0]
            rows["doppler"] = widened(self._doppler, rows["doppler"], data, noise, gap)
        if layout.sub_bands.sizes:
            rows["breaks"] = layout.sub_bands.find(z)
        return tf.concat([*rows.values()], axis=0)

    def condition(
        self, theta: tf.Tensor, prior: DelayPrior, whitening: tf.Tensor, noise: tf.Tensor
    ) -> list[Conditioned]:
        """The posterior of each kind of window; `whitening` leaves white ``noise [B]``."""
        rows, times = self._split(theta), self._layout.times
        if len(times) == 2:
            rows["doppler"] = flattened(self._doppler, rows["doppler"], times[1] - times[0])
        rows["delay"] = self._aliases.unfold(rows["delay"], prior)
        theta, rx = tf.stop_gradient(tf.concat([*rows.values()], 0)), self._rx.whitened(whitening)
        return [
            replace(process, factors=[rx, *process.factors[1:]]).condition(theta, noise)
            for process in self._posteriors
        ]


def _on_symbols(symbols: np.ndarray) -> Points:
    return Points({"symbol": symbols}, np.zeros(len(symbols), int))


def _stream_kernels(layout: Layout) -> list[Kernel]:
    streams, comb = layout.streams, layout.comb
    if len(streams) == 1:
        return []
    if "stream" in streams.coords:
        return [with_gains(stream_kernel(streams.coords["stream"]), "stream", streams.num_groups)]
    array = array_kernel(streams, "tx", default_order(streams))
    return [array, overflow_kernel(comb.spacing)] if comb.is_shuffled() else [array]
