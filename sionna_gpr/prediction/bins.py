"""Unitary transforms from antennas and subcarriers to angle and delay.

A path between two bins of a DFT leaks into all. So there are four grids, half a bin apart, and
their predictions are averaged.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
from scipy.linalg import dft

from ..arrays import Geometry
from ..numerics import Tensor, xp

# In bins, for each grid: along delay, along an array's longest axis, and along any other. Eight
# grids would gain 0.05 dB.
_OFFSETS = np.array([[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
NUM_GRIDS = len(_OFFSETS)
# In standard errors: what is taken off an angle's or a delay's mean power, and the power that any
# of them may have unseen. Chosen for an error ratio of 1 at -10 dB SNR.
_SIGNIFICANT, _UNSEEN = 0.8, 0.3


def lattice_order(array: Geometry) -> np.ndarray:
    """Its antennas as ``[polarisations, columns, rows]``. If they fill no lattice, as a line."""
    ranks = [
        np.unique(np.round(x, 4), return_inverse=True)[1]
        for x in (array.polarization, array.y, array.z)
    ]
    shape = [rank.max() + 1 for rank in ranks]
    if np.prod(shape) != array.num_ant:
        return np.arange(array.num_ant)[None, :, None]
    return np.lexsort(ranks[::-1]).reshape(shape)


class Bins:
    """Between ``[B, places, series, subcarriers]`` and ``[B, bins of all grids, series]``.

    The places are those of a lattice of the given `shape`.
    """

    def __init__(self, shape: tuple[int, ...], num_subcarriers: int) -> None:
        def ramp(size: int, offset: float) -> np.ndarray:
            return np.exp(-2j * np.pi * offset * np.arange(size) / size)

        def to_angles(longest: float, other: float) -> np.ndarray:
            offsets = np.where(np.arange(len(shape)) == np.argmax(shape), longest, other)
            axes = [dft(n, "sqrtn") * ramp(n, x) for n, x in zip(shape, offsets, strict=True)]
            return reduce(np.kron, axes)

        self._angles = np.array([to_angles(*offsets) for offsets in _OFFSETS[:, 1:]])
        ramps = np.array([ramp(num_subcarriers, x) for x in _OFFSETS[:, 0]])[:, None, None]
        self._ramps = ramps * num_subcarriers**0.5  # and the scale that makes `ifft` unitary
        self.shape = NUM_GRIDS, self._angles.shape[1], num_subcarriers

    def of(self, z: Tensor) -> Tensor:
        (grids, places, delays), series = self.shape, z.shape[2]
        x = xp.asarray(self._angles) @ xp.reshape(z, [-1, 1, places, series * delays])
        x = xp.reshape(x, [-1, grids, places, series, delays]) * xp.asarray(self._ramps)
        return xp.reshape(xp.matrix_transpose(xp.ifft(x)), [-1, grids * places * delays, series])

    def channels(self, x: Tensor) -> Tensor:
        """What each grid's bins stand for, ``[B, grids, places, series, subcarriers]``."""
        (grids, places, delays), series = self.shape, x.shape[2]
        x = xp.matrix_transpose(xp.reshape(x, [-1, *self.shape, series]))
        x = xp.conj(xp.ifft(xp.conj(x)) * xp.asarray(self._ramps))
        x = xp.reshape(x, [-1, grids, places, series * delays])
        h = xp.matmul(xp.asarray(self._angles), x, adjoint_a=True)
        return xp.reshape(h, [-1, grids, places, series, delays])

    def powers(self, excess: Tensor, count: Tensor) -> Tensor:
        """Each bin's SNR, from its mean power over the noise's less 1, of ``count [B]`` samples.

        Most bins hold only noise. So each is shrunk towards the product of its angle's and its
        delay's mean, as by a linear MMSE estimate whose prior deviates by that very product.
        """
        excess = xp.reshape(excess, [-1, *self.shape])
        count = count[:, None, None, None]
        by_angle, by_delay = (
            xp.relu(xp.mean(excess, axis=k, keepdims=True) - _SIGNIFICANT * error)
            for k, error in ((k, xp.rsqrt(count * self.shape[k - 1])) for k in (3, 2))
        )
        unseen = _UNSEEN * xp.rsqrt(count * self.shape[1] * self.shape[2])
        total = xp.mean(by_angle, axis=2, keepdims=True) + unseen
        prior = (by_angle + unseen) * (by_delay + unseen) / total
        odds = count * xp.square(prior)  # the prior's variance over the sample's
        snr = xp.maximum(prior + (excess - prior) * odds / (1 + odds), prior / 10)
        return xp.reshape(snr, [-1, math.prod(self.shape)])
