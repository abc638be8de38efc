"""Average the kernel over its banks: along time given the band, and along the band given time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....gp.banks.bank import Bank, Samples, probabilities
from ....gp.banks.spectra import Powers
from ....gp.solvers.factor import Eigensystem
from ....gp.solvers.kronecker import along
from ....numerics import Tensor, abs2, rearrange, xp
from ..kernel.slot_kernel import SlotKernel
from ..reading.layout import Layout
from .cyclic_shifts import CyclicShifts, aligned

# The pilots cannot tell which alias an echo is; only the rough outline of the profile can. A
# channel's few clusters fix that outline no better than this many samples would.
# Chosen on urban links: fewer hedge too much with timing errors, and more too little without.
_CLUSTERS = 6.0
_ANY_DELAY = 0.1  # the power that the first average over Doppler allows at all delays; nominal


class Average(NamedTuple):
    """The posterior mean of the spectra, over the hypotheses of the banks."""

    powers: Powers
    shifts: CyclicShifts
    snr: Tensor  # [batch], of an observation
    dof: Tensor  # [batch], the effective degrees of freedom of the fit
    evidence: Tensor  # [batch], the log Bayes factor of the delay bank against noise alone


class Averaging:
    """Bayesian model averaging of the spectra: ``p = sum_k P(k | z) p_k`` over hypotheses ``k``.

    The data are those of `Layout.to_learn_from`: ``[batch, num_rx_ant, ..., n, windows]``.
    """

    def __init__(self, kernel: SlotKernel, layout: Layout) -> None:
        self._kernel, self._layout, band = kernel, layout, kernel.factors["band"]
        # Streams count as independent, so every shape is zero at the lags between two of them.
        stream, same_stream = layout.window_streams, np.zeros(len(band.observed))
        same_stream[band.observed.index] = stream[0, :, None] == stream[0]
        self._delay_bank = Bank(
            band.observed,
            shapes=kernel.delay.shapes(band.observed) * same_stream[:, None],
            axis="subcarrier",
            shifts=-kernel.delay.arrivals,
            stream=stream,
            noise_gain=band.noise_gain,
        )
        if not layout.static:
            factor = kernel.factors.get("doppler", band)
            shapes, shifts = kernel.doppler.shapes(factor.observed), kernel.doppler.shifts
            gain = factor.noise_gain
            self._doppler_bank = Bank(factor.observed, shapes, "symbol", shifts, noise_gain=gain)

    def from_priors(self, white: Tensor) -> Average:
        """Average Doppler, and then delay given Doppler, with the other spectra at their priors.

        `white` are data in white noise of unit power. Antennas and streams count as independent.
        """
        kernel, layout = self._kernel, self._layout
        noise = xp.asarray(layout.learning.noise_gain[:, None])
        excess = xp.mean(abs2(white) - noise, axis=list(range(1, white.ndim)))
        # The power above the noise, but about one standard error where none shows.
        snr = (excess + xp.sqrt(excess**2 + 4 / math.prod(white.shape[1:]))) / 2
        powers = kernel.prior(snr)
        if not layout.static:
            x = rearrange(self._along_time(white), "b other window n -> b 1 (other window) n")
            # On a comb that moves, a late echo would otherwise pass for fast fading.
            wide = powers | {"delay": powers["delay"] + _ANY_DELAY / kernel.delay.size}
            powers["doppler"] = self._mean_doppler(Samples.of(x, snr[:, None]), wide)

        folded = kernel.part_of_band(["doppler"], powers) if layout.folded else None
        samples = self._along_band(white, snr, powers)
        evidence = self._delay_bank.evidence(samples, folded)
        fit, shifts = aligned(evidence, kernel.delay, layout)
        log_prior, log_likelihood = xp.asarray(kernel.delay.log_prior), fit - evidence.log_det
        probability = probabilities(log_likelihood + log_prior)
        dof = xp.sum(xp.sum(probability, axis=2) * evidence.dof, axis=1)
        powers |= kernel.delay.mean(probability)
        if layout.comb.spacing > 1 and not layout.shuffled:  # no data tell aliases apart
            tempering = _CLUSTERS / (_CLUSTERS + dof[:, None, None] * evidence.tempering)
            outline = kernel.delay.mean(probabilities(tempering * log_likelihood + log_prior))
            powers["delay"] = kernel.delay.split_among_aliases(powers["delay"], outline["delay"])
        of_bank = xp.logsumexp(log_likelihood + log_prior, axis=[1, 2])
        energy = xp.real(xp.diagonal(samples.scatter)) / noise[:, 0]
        of_noise = -evidence.tempering[:, 0, 0] * xp.sum(energy, axis=[1, 2, 3])
        return Average(powers, shifts, snr, dof, evidence=of_bank - of_noise)

    def doppler(
        self, data: Tensor, systems: dict[str, Eigensystem], alpha: Tensor, powers: Powers
    ) -> Tensor:
        """Average Doppler again, given the other factors, whose `systems` decorrelate `data`."""
        with_time, snr = "band" if self._layout.folded else "doppler", alpha[:, None]
        for axis, (name, system) in enumerate(systems.items()):
            if name != with_time:
                data = along(system.basis, data, axis, adjoint=True)
                snr = snr[..., None] * system.values[:, None]
                snr = rearrange(snr, "batch before this -> batch (before this)")
        return self._mean_doppler(Samples.of(self._along_time(data), snr), powers)

    def _mean_doppler(self, samples: Samples, powers: Powers) -> Tensor:
        """The posterior probability of each Doppler hypothesis, which is its atom's power."""
        kernel, log_prior = self._kernel, self._kernel.doppler.log_prior
        others = [name for name in kernel.kernels["band"].spectra if name != "doppler"]
        folded = kernel.part_of_band(others, powers) if self._layout.folded else None
        fit, log_det, *_ = self._doppler_bank.evidence(samples, folded)
        probability = probabilities(fit[:, 0] + (xp.asarray(log_prior) - log_det))
        return rearrange(probability, "batch shape shift -> (shape shift) batch")

    def _along_time(self, data: Tensor) -> Tensor:
        """Vectors along the factor that holds time: ``[batch, other coordinates, windows, n]``."""
        if self._layout.folded:
            return rearrange(data, "batch ... n window -> batch (...) window n")
        return rearrange(data, "batch rx n ... window -> batch (rx ...) window n")

    def _along_band(self, white: Tensor, snr: Tensor, powers: Powers) -> Samples:
        """Vectors along the band, in the strongest Doppler mode, which holds nearly all power."""
        if "doppler" in self._kernel.factors:
            modes = self._kernel.eigensystem("doppler", powers)
            value, place = xp.top_k(modes.values, 1)
            white = along(xp.take_each(modes.basis, place, axis=2), white, 1, adjoint=True)
            snr = snr * value[:, 0]
        # Between the antennas and the points lie the stacked streams, and at most one mode.
        x = rearrange(white, "batch rx ... n window -> batch 1 (...) n (rx window)")
        count = 0 * snr[:, None] + x.shape[2] * x.shape[4]
        return Samples(scatter=xp.matmul(x, x, adjoint_b=True), count=count, snr=snr[:, None])
