"""Unitary transforms from antennas and subcarriers to angle and delay.

A path between two bins of a DFT leaks into all. So there are four grids, half a bin apart, and
their predictions are averaged.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy.linalg import dft

from ...arrays import Geometry
from ...numerics import Tensor, rearrange, xp

# In bins, for each grid: along delay, along an array's longest axis, and along any other. Eight
# grids would gain 0.05 dB.
_OFFSETS = np.array([[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
NUM_GRIDS = len(_OFFSETS)
# In standard errors: what is subtracted from the mean power of an angle or a delay, and the power
# that any of them may hide in the noise. Chosen for an error ratio of 1 at -10 dB SNR.
_SIGNIFICANT, _HIDDEN = 0.8, 0.3


def lattice_order(array: Geometry) -> np.ndarray:
    """Antenna indices as ``[polarisations, columns, rows]``; as a line if they fill no lattice."""
    coordinates = array.polarization, array.y, array.z
    ranks = [np.unique(np.round(x, 4), return_inverse=True)[1] for x in coordinates]
    shape = [rank.max() + 1 for rank in ranks]
    if np.prod(shape) != array.num_ant:
        return np.arange(array.num_ant)[None, :, None]
    return np.lexsort(ranks[::-1]).reshape(shape)


class Bins:
    """The DFTs from the sites of a lattice of this `shape` to angles, and to delays, and back.

    The axis ``series``, of all draws and times, is left as it is.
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
        self._sizes = {"grid": NUM_GRIDS, "delay": num_subcarriers}

    def of(self, z: Tensor) -> Tensor:
        """Transform ``z [batch, sites, series, subcarriers]`` to ``[batch, bins, series]``."""
        x = xp.asarray(self._angles) @ rearrange(z, "b site series f -> b 1 site (series f)")
        x = rearrange(x, "b grid angle (series f) -> b grid angle series f", f=z.shape[3])
        x = xp.ifft(x * xp.asarray(self._ramps))
        return rearrange(x, "b grid angle series delay -> b (grid angle delay) series")

    def channels(self, x: Tensor) -> Tensor:
        """Invert `of` for each grid, which gives ``[batch, grids, sites, series, subcarriers]``."""
        x = rearrange(x, "b (grid angle delay) series -> b grid angle series delay", **self._sizes)
        x = xp.conj(xp.ifft(xp.conj(x)) * xp.asarray(self._ramps))
        x = rearrange(x, "b grid angle series f -> b grid angle (series f)")
        h = xp.matmul(xp.asarray(self._angles), x, adjoint_a=True)
        return rearrange(h, "b grid site (series f) -> b grid site series f", f=self.shape[2])

    def snr(self, excess: Tensor, count: Tensor) -> Tensor:
        """Estimate each bin's SNR, ``[batch, bins]``.

        `excess` is the raw estimate, ``mean |x|^2 / noise - 1``, over ``count [batch]`` samples.
        Most bins hold only noise. So each is shrunk towards the product of its angle's and its
        delay's mean, by a linear MMSE estimate whose prior has that product as both its mean and
        its standard deviation.
        """
        _, num_angles, num_delays = self.shape
        excess = rearrange(excess, "b (grid angle delay) -> b grid angle delay", **self._sizes)
        count = count[:, None, None, None]

        def significant_mean(axis: int, size: int) -> Tensor:
            standard_error = xp.rsqrt(count * size)
            mean = xp.mean(excess, axis=axis, keepdims=True)
            return xp.relu(mean - _SIGNIFICANT * standard_error)

        by_angle, by_delay = significant_mean(3, num_delays), significant_mean(2, num_angles)
        hidden = _HIDDEN * xp.rsqrt(count * num_angles * num_delays)
        total = xp.mean(by_angle, axis=2, keepdims=True) + hidden
        prior = (by_angle + hidden) * (by_delay + hidden) / total
        odds = count * xp.square(prior)  # the prior's variance over the sample's
        snr = xp.maximum(prior + (excess - prior) * odds / (1 + odds), prior / 10)
        return rearrange(snr, "b grid angle delay -> b (grid angle delay)")
