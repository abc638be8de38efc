"""The last step of a slot's recipe, if the modulation is known: learn from the data too.

1. Whiten the slot and the pilots' estimate, with the disturbance that the pilots showed.
2. Find the resource elements that are not empty (`cross_validation.py`).
3. Learn the channel from those and the pilots (`steps.py`).
4. Keep the result only if it predicts the data better than the pilots' did (`cross_validation.py`).
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ....gp.solvers.kronecker import along
from ....numerics import TINY, Tensor, held_fixed, in_chunks, in_precision, rearrange, xp
from ....numerics.linalg import abs2, congruence, scaled
from ..disturbance.covariance import noise_floor
from ..kernel.doppler_prior import DopplerPrior
from ..kernel.slot_kernel import SlotSettings
from ..reading.grid import PilotGrid
from .cross_validation import acceptance, constellation_odds, log_likelihood, occupancy
from .dense_smoother import Basis, DenseSmoother
from .equalizer import Equalized, Gaussian, equalize
from .soft_pilots import known_pilots
from .steps import Given, Steps, distance
from .symbols import Constellations

_COPIES = 4  # of a channel that a step works on, for a chunk's size; chosen by timing
_LARGEST = 1e7  # over the disturbance. A sample beyond it, or NaN, is corrupt and counts as empty


class DataAided:
    """Refines the estimate of a `grid` whose streams send QAM of ``num_bits [num_tx, streams]``."""

    def __init__(self, grid: PilotGrid, num_bits: np.ndarray, settings: SlotSettings) -> None:
        self._is_data = is_data = grid.is_data
        # The stated constellations, and QPSK and 16-QAM where those are sparser.
        bits = num_bits.ravel(), *np.arange(2, min(num_bits.max(), 6), 2)[:, None]
        self._qams = [Constellations(x, is_data) for x in bits]
        self.llr_shape = *num_bits.shape, self._qams[0].num_llrs
        times, limits = np.flatnonzero(grid.by_stream.any(axis=(0, 2))), settings.doppler_range
        doppler = DopplerPrior(times, len(is_data), settings.doppler, limits, coarse=True)
        self.smoother = DenseSmoother(len(is_data), grid.subcarriers, doppler)

    def estimate(
        self, first: tuple, no: Tensor, pilots: Tensor, y: Tensor, llr: Tensor | None
    ) -> Gaussian:
        """Refine `first`, the results of `SlotEstimator.estimate` for this `no` and these `pilots`.

        `y` is the whole received grid, and ``llr [B, streams, bits]`` a prior on its data.
        """
        entries = _COPIES * math.prod(first[0].shape[1:])
        return in_chunks(partial(self._estimate_chunk, pilots), (y, llr, no, *first), entries)

    def _estimate_chunk(self, pilots: Tensor, inputs: tuple) -> Gaussian:
        y, llr, no, h, variance, *fit = inputs
        (covariance, rx, band), real = held_fixed(in_precision(tuple(fit), xp.float64)), no.dtype
        noise = xp.real(xp.diagonal(covariance))
        # A floor lifts the covariance above its rounding. A slot of zeros may take any unit.
        noise = xp.where(noise > 0, noise_floor(noise, 0 * noise[:, 0]), 1)
        covariance = xp.with_diagonal(covariance, xp.astype(noise, covariance.dtype))
        whitening, noise = xp.inverse_root(covariance), xp.astype(noise, real)
        y, mean = (along(in_precision(whitening, real), x, 0) for x in (y, h))
        y = xp.where(xp.abs(xp.stop_gradient(y)) < _LARGEST, y, 0)
        # An estimate's error comes from the disturbance and has its colour, so it whitens with it.
        error = xp.sum(xp.divide_no_nan(variance, noise[..., None, None, None]), axis=1)
        mean = rearrange(mean, "b rx stream ... -> b stream rx ...")
        start = Gaussian(mean, xp.stop_gradient(error) + TINY)
        basis = self.smoother.basis(congruence(whitening[:, None], rx), band, held_fixed(start))

        # Interference shows as noise beyond `no` on the pilots, or as more power on the data.
        expected = 1 + xp.sum(basis.power, axis=[1, 2, 3]) / y.shape[1]
        explained = expected / xp.maximum(xp.mean(abs2(y), axis=[1, 2, 3]), expected)
        stated_noise = explained * xp.mean(xp.divide_no_nan(no, noise), axis=1)
        end, weight = self._validated(y, llr, pilots, start, basis, stated_noise)
        change = scaled(end.mean - start.mean, weight[:, None])
        colouring = in_precision(covariance @ xp.adjoint(whitening), real)
        change = along(colouring, rearrange(change, "b stream rx ... -> b rx stream ..."), 0)
        factor = 1 + weight * (end.variance / start.variance - 1)
        return Gaussian(h + change, variance * factor[:, None])

    def _validated(
        self,
        y: Tensor,
        llr: Tensor | None,
        pilots: Tensor,
        start: Gaussian,
        basis: Basis,
        stated_noise: Tensor,
    ) -> tuple[Gaussian, Tensor]:
        """Steps 2 to 4: the new estimate, and its weight ``[B, 1, 1, subcarriers]``."""
        log_prior = None if llr is None else self._qams[0].log_prior(llr)
        is_data = xp.asarray(self._is_data, start.variance.dtype)

        def judged(channel: Gaussian) -> tuple[Equalized, Tensor]:
            seen = equalize(y, channel.mean, basis.noise(channel), Gaussian.unit(channel.variance))
            return seen, log_likelihood(y, channel.mean, seen)

        old, old_fit = judged(start)
        occupied = xp.stop_gradient(occupancy(y, old_fit, is_data))
        usable = occupied * is_data

        known = basis.rotated(known_pilots(y, pilots, start.mean))
        q = known.precision[:, :, 0]
        # Dense observations leave no more error than LS. What the pilots leave beyond that stays.
        of_ls = y.shape[1] / (xp.max(q, axis=2, keepdims=True) + TINY)
        unseen = xp.relu(xp.min(start.variance, axis=2, keepdims=True) - of_ls)
        given = Given(y, usable, log_prior, start, known, unseen, basis)
        end = Steps(self._qams[0], self.smoother).settled(given)

        new, new_fit = judged(end)
        odds = constellation_odds(old, new, self._qams, log_prior, usable)
        at_pilots = [q * x for x in (distance(end, start), start.variance, end.variance)]
        accepted = acceptance(odds, (new_fit - old_fit) * usable, at_pilots, stated_noise)
        weight = accepted[:, None, None, None] * xp.max(occupied, axis=2, keepdims=True)
        return end, xp.stop_gradient(weight)
