"""The kernel of one transmitter: receive array x Doppler x transmit array x (sub-bands, delay).

Doppler and the transmit array join the last factor where symbols or streams have their own combs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..gp.kernels import Breaks, Kernel, Product
from ..gp.kernels.points import Points
from ..gp.kernels.priors import KNOWN_NOISE, LOG_ALPHA, array_kernel, default_order, with_gains
from ..gp.processes.separable import Conditioned, SeparableProcess
from ..gp.solvers.factor import Factor
from ..numerics import DType, Tensor, xp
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
from .smoother import BandFactor, BandSystem


@dataclass(frozen=True, kw_only=True)
class SlotSettings:
    delay_order: int
    num_iterations: int
    doppler: float  # the typical rms spread, in cycles per symbol
    delay_range: tuple[float, float]  # in cycles per subcarrier; infinite if it is not known
    real: DType  # of the layer's output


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
        windows, outer = layout.learning, self._outer_factors(doppler)
        band = Factor.on(self._band_kernel(doppler, delay), windows.observed, windows.observed)
        factors = [*outer, band.with_noise(windows.noise_gain)]
        self.search = SeparableProcess(factors, LOG_ALPHA, KNOWN_NOISE)

        lobes = doppler.resized(2, limit=1.0) if len(layout.times) == 2 else doppler
        self._outer = self._outer_factors(lobes)
        self._band = BandFactor(self._band_kernel(lobes, self._aliases.kernel), layout)
        # How many rows of theta each part has.
        self._rows = {
            "head": 2 + len(self._rx.kernel.variables),
            "doppler": len(doppler.variables) * (len(layout.times) > 1),
            "streams": len(outer[-1].kernel.variables) * (len(layout.stacked) > 1),
            "breaks": len(layout.sub_bands.sizes),
            "delay": len(delay.variables),
            "rest": -1,
        }
        first_row = sum(self._rows[part] for part in ("head", "doppler", "streams", "breaks"))
        self.echoes = EchoFinder(comb, layout.window, delay, first_row, settings.real)

    def _outer_factors(self, doppler: Kernel) -> list[Factor]:
        layout, factors = self._layout, [self._rx]
        if len(layout.times) > 1:
            factors.append(Factor.on(doppler, *map(_on_symbols, (layout.times, layout.symbols))))
        if len(layout.stacked) > 1:
            streams = layout.streams
            factors.append(Factor.on(_stream_kernels(layout)[0], streams[layout.stacked], streams))
        return factors

    def _band_kernel(self, doppler: Kernel, delay: Kernel) -> Kernel:
        layout = self._layout
        breaks = [Breaks(tuple(layout.sub_bands.sizes))] * bool(layout.sub_bands.sizes)
        streams = _stream_kernels(layout) if len(layout.stacked) == 1 else []
        return Product(*breaks, delay, *[doppler] * layout.folded, *streams)

    def _split(self, theta: Tensor) -> dict[str, Tensor]:
        return dict(zip(self._rows, xp.split(theta, list(self._rows.values())), strict=True))

    def start(self, z: Tensor, data: Tensor, noise: Tensor) -> Tensor:
        """Theta, from all observations `z`, the `data` of the search and ``noise [lanes]``."""
        layout, rows = self._layout, self._split(self.search.start(data, noise, 1, 0))
        if len(layout.times) > 1:
            gap = layout.times[1] - layout.times[0]
            rows["doppler"] = widened(self._doppler, rows["doppler"], data, noise, gap)
        if layout.sub_bands.sizes:
            rows["breaks"] = layout.sub_bands.find(z)
        return xp.concat([*rows.values()], axis=0)

    def condition(
        self, theta: Tensor, prior: DelayPrior, whitening: Tensor, noise: Tensor
    ) -> tuple[Conditioned, BandSystem]:
        """The outer factors and the band's; `whitening` leaves white ``noise [lanes]``."""
        rows, times = self._split(theta), self._layout.times
        if len(times) == 2:
            rows["doppler"] = flattened(self._doppler, rows["doppler"], times[1] - times[0])
        rows["delay"] = self._aliases.unfold(rows["delay"], prior)
        parts = [*rows.values()]
        outer, band = (xp.stop_gradient(xp.concat(x, axis=0)) for x in (parts[:3], parts[3:]))
        factors = [self._rx.whitened(whitening), *self._outer[1:]]
        process = replace(self.search, factors=factors)
        return process.condition(outer, noise), self._band.system(band)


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
