"""The kernel of one transmitter, as a Kronecker product of factors:

    alpha  receive array  x  Doppler  x  transmit array  x  (delay, sub-bands)

The last factor is the *band*. Doppler joins it if the symbols differ in their pilots, and the
transmit array does if the streams differ in theirs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ....gp.banks.spectra import Powers, ProductOfSpectra
from ....gp.kernels.points import Pairs, Points
from ....gp.solvers.factor import Eigensystem, Factor
from ....numerics import Tensor, xp
from ..reading.layout import Layout
from .delay import DelayPrior
from .doppler_prior import DopplerPrior, on_symbols
from .space import angular_spectrum


@dataclass(frozen=True, kw_only=True)
class SlotSettings:
    """What the user states about the model. A range that is not known is infinite."""

    num_iterations: int
    subcarrier_spacing: float  # Hz
    doppler: float  # the typical rms spread, in cycles per symbol
    doppler_range: tuple[float, float]  # of the shift, in cycles per symbol
    delay_range: tuple[float, float]  # in cycles per subcarrier
    data_pairs: Pairs | None = None  # of subcarriers, if data serve as pilots and need the kernel


class SlotKernel:
    """The kernel's `spectra`, and the `factors` that they form, in the order of the data's axes.

    `kernels` has the product of the spectra in each factor. The names are "rx", "doppler" and "tx"
    for both, "delay" and "sub_bands" for spectra only, and "band" for the last factor.
    """

    def __init__(self, rx: Points, layout: Layout, settings: SlotSettings) -> None:
        times = np.unique(layout.comb.symbol)
        typical, limits = settings.doppler, settings.doppler_range
        self.doppler = DopplerPrior(times, layout.num_symbols, typical, limits)
        self.delay = DelayPrior(layout, settings.subcarrier_spacing, settings.delay_range)

        # Each separate factor is a spectrum, the points where it is observed, and its targets.
        outer = {"rx": (angular_spectrum(rx, "rx", np.arange(len(rx))), rx, rx)}
        band, streams = dict(self.delay.spectra), layout.streams
        if layout.folded:
            band["doppler"] = self.doppler.spectrum
        elif not layout.static:
            outer["doppler"] = self.doppler.spectrum, on_symbols(times), on_symbols(layout.symbols)
        if len(streams) > 1:
            spectrum = angular_spectrum(streams, "tx", np.unique(layout.comb.stream))
            if len(layout.stacked) > 1:
                outer["tx"] = spectrum, streams[layout.stacked], streams
            else:
                band["tx"] = spectrum

        self.spectra = {name: spectrum for name, (spectrum, _, _) in outer.items()} | band
        self.kernels = {name: ProductOfSpectra({name: self.spectra[name]}) for name in outer}
        self.kernels["band"] = ProductOfSpectra(band)
        self.factors = {
            name: Factor.on(self.kernels[name], observed, targets)
            for name, (_, observed, targets) in outer.items()
        }
        window = layout.learning
        factor = Factor.on(self.kernels["band"], window.observed, window.observed)
        self.factors["band"] = factor.with_noise(window.noise_gain)

    def prior(self, like: Tensor) -> Powers:
        """The prior mean of every spectrum, repeated for the batch of ``like [batch]``."""
        return {name: xp.asarray(x.prior[:, None]) + 0 * like for name, x in self.spectra.items()}

    def eigensystem(self, factor: str, powers: Powers) -> Eigensystem:
        return self.factors[factor].eigensystem(self.kernels[factor].theta(powers))

    def part_of_band(self, names: list[str], powers: Powers, pairs: Pairs | None = None) -> Tensor:
        """The product of some of the band's spectra, ``[L, batch]``, at its lags or at `pairs`."""
        pairs = pairs or self.factors["band"].observed
        first, *others = (self.spectra[name].on(pairs).combined(powers[name]) for name in names)
        return math.prod(others, start=first)
