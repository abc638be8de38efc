"""Look for delays at which a kernel leaves power unexplained, and move a component there."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import gamma

from ..gp.kernels import SpectralMixture
from ..numerics import DType, Tensor, xp
from ..numerics.linalg import abs2, in_precision
from .comb import Comb

_FALSE_ALARM = 0.002  # that noise alone gives a peak, as in the test for a direction
# The rest are nominal. A component moves only for a peak of twice that threshold, and only if the
# others make up over half of the spectrum at its centre.
_MARGIN, _REDUNDANT = 2.0, 0.5
# The rms width of a resolution cell, and of a component that has just moved, in resolutions.
_CELL_WIDTH, _NEW_WIDTH = 0.4, 0.25


class EchoFinder:
    """A matched filter for each stream and delay, over the observations `window` of `comb`.

    The variables of the delay `kernel` begin at `first_row` of theta.
    """

    def __init__(
        self, comb: Comb, window: np.ndarray, kernel: SpectralMixture, first_row: int, real: DType
    ) -> None:
        self._kernel, self._first_row, self._real = kernel, first_row, real
        stream, subcarrier = comb.stream[window], comb.subcarrier[window]
        self._resolution = 1 / (np.ptp(subcarrier) + comb.spacing)
        bins = 2 * math.ceil(np.ptp(subcarrier) / comb.spacing + 1)
        self._mu = -(np.arange(bins) - bins // 4) / (bins * comb.spacing)
        member = stream[:, None] == np.unique(stream)
        self._num_streams, self._length = member.shape[1], member.sum(axis=0).mean()
        atoms = np.exp(2j * np.pi * subcarrier[:, None, None] * self._mu)
        atoms = atoms * (member / np.sqrt(member.sum(axis=0)))[..., None]
        self._atoms = atoms.reshape(len(window), -1)

    def _profile(self, energy: Tensor) -> Tensor:
        """``[B, ..., atoms]``, summed to ``[B, delays]``."""
        rows = math.prod(energy.shape[1:]) // len(self._mu)
        return xp.sum(xp.reshape(energy, [-1, rows, len(self._mu)]), axis=1)

    def _threshold(self, terms: int) -> float:
        """What no delay's sum of `terms` of unit noise exceeds, but for a false alarm."""
        return float(gamma.isf(_FALSE_ALARM / len(self._mu), terms))

    def has_peak(self, white: Tensor) -> Tensor:
        """Whether ``white [B, ..., n, windows]``, of unit noise, has a delay that stands out."""
        rows = _as_rows(xp.matrix_transpose(white))
        profile = self._profile(abs2(rows @ xp.asarray(self._atoms.conj())))
        return xp.max(profile, axis=1) > self._threshold(rows.shape[1] * self._num_streams)

    def unexplained(
        self, columns: Tensor, rejected: Tensor, basis: Tensor, noise: Tensor
    ) -> Tensor:
        """The significant power of each delay outside a kernel, ``[B, delays]``.

        ``columns [B, ..., n, draws]`` are in its `basis`, times ``rejected [B, ..., n]``. They are
        about as strong as the noise, so single precision will do, if that is the layer's.
        """
        columns, basis = (in_precision(x, self._real) for x in (columns, basis))
        atoms = xp.rough_matmul(basis, xp.asarray(self._atoms[None], basis.dtype), adjoint_a=True)
        rows = _as_rows(xp.matrix_transpose(columns))
        seen = xp.astype(self._profile(abs2(xp.rough_matmul(rows, xp.conj(atoms)))), noise.dtype)
        free = xp.sum(
            xp.reshape(
                xp.square(rejected), [-1, rows.shape[1] // columns.shape[-1], rows.shape[2]]
            ),
            1,
            keepdims=True,
        )
        looks = self._profile(free @ xp.astype(abs2(atoms), noise.dtype)) * columns.shape[-1]
        looks, terms = looks + 1e-300, rows.shape[1] * self._num_streams
        # An echo stands out from the other delays; a misfit at a few subcarriers does not.
        usual = xp.sum(looks * xp.log(seen / looks + 1e-300), axis=1)
        level = xp.maximum(noise, xp.exp(usual / xp.sum(looks, axis=1)))
        # Delays inside the kernel have few looks left, so all get the threshold of the freest.
        limit = _MARGIN * self._threshold(terms) / terms * level * xp.max(looks, axis=1)
        return xp.relu(seen - limit[:, None]) / (terms * self._length)

    def relocate(self, theta: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """Move the most redundant component to the peak of ``power [B, delays]``, if it has one.

        `power` is relative to the channel's. Returns the new theta, and which of its entries moved.
        """
        kernel = self._kernel
        before, own, after = xp.split(theta, [self._first_row, len(kernel.variables), -1])
        log_pi, mu, v = kernel.unpack(own)
        width = xp.sqrt(v[0] + (_CELL_WIDTH * self._resolution) ** 2)
        height = xp.exp(log_pi[0]) / width
        spectrum = height * xp.exp(-xp.square((mu[0, :, None] - mu[0]) / width) / 2)
        share = height / xp.sum(spectrum, axis=1)
        peak = xp.max(power, axis=1)
        moved = xp.arange(kernel.order)[:, None] == xp.argmin(share, axis=0)
        moved = xp.tile(moved & (share < 1 - _REDUNDANT) & (peak > 0), [3, 1])

        logit = xp.log(peak + 1e-30) + xp.logsumexp(own[: kernel.order], axis=0)
        fresh = (
            logit,
            xp.take(self._mu, xp.argmax(power, axis=1)),
            (_NEW_WIDTH * self._resolution) ** 2,
        )
        own = xp.where(moved, kernel.pack(*(xp.zeros_like(v) + x for x in fresh)), own)
        moved = xp.pad(moved, [[self._first_row, after.shape[0]], [0, 0]])
        return xp.concat([before, own, after], axis=0), moved


def _as_rows(x: Tensor) -> Tensor:
    return xp.reshape(x, [-1, math.prod(x.shape[1:-1]), x.shape[-1]])
