"""Noise and interference: white over resource elements, but not always over antennas."""

from __future__ import annotations

from typing import NamedTuple

from ....numerics import TINIEST, TINY, Tensor, scaled, xp
from ....numerics.linalg import psd_eigh


class Disturbance(NamedTuple):
    """The covariance ``R = F^1/2 V diag(excess) V^H F^1/2``, where ``F = diag(floor)``.

    The floor is the noise variance that the user states, and ``V`` holds the `vectors`.
    """

    floor: Tensor  # [batch, num_rx_ant]
    excess: Tensor  # [batch, num_rx_ant], each at least 1
    vectors: Tensor  # [batch, num_rx_ant, num_rx_ant]

    @classmethod
    def of(cls, sample: Tensor, count: Tensor, floor: Tensor) -> Disturbance:
        """Shrink a `sample` covariance of ``count [batch, 1]`` vectors to white noise and spikes.

        Sampling spreads even white noise's eigenvalues widely, and whitening with those would cost
        an undisturbed link dearly. So only eigenvalues beyond that spread are kept, each an
        interferer, and the others are replaced by their mean, or by the floor.
        """
        unit = xp.rsqrt(floor)
        values, vectors = psd_eigh(scaled(sample, unit[:, None] * unit[..., None]))
        size, ascending = floor.shape[1], xp.sort(values)

        # Entry k - 1 of the last axis supposes that the k smallest eigenvalues are noise. Its
        # variance is their mean, corrected for the sample's worth that each larger one has taken.
        k = 1 + xp.arange(size, floor.dtype)
        mean = xp.cumulative_sum(ascending, axis=1) / k
        noise = mean * count / xp.maximum(count - (size - k), 1)
        # With too few samples for that, the mean of all eigenvalues stands in.
        noise = xp.where(count > size - k + 1, noise, noise[:, -1:])
        # The floor, which is 1 here, holds unless the noise is significantly above it.
        noise = xp.where(noise > upper_bound(1.0, k * count), noise, 1)

        # Choose the largest k whose eigenvalue could be noise, as the k - 1 below it measure that.
        noise_below = xp.concat([noise[:, :1], noise[:, :-1]], axis=1)
        plausible = ascending <= noise_below * largest_noise_eigenvalue(k, count)
        chosen = xp.argmax(xp.where(plausible, k, 0), axis=1)[:, None]
        noise, edge = xp.take_each(noise, chosen), xp.take_each(ascending, chosen)
        excess = xp.where(values > edge, xp.maximum(values, noise), noise)
        return cls(floor=floor, excess=excess, vectors=vectors)

    @property
    def noise_variance(self) -> Tensor:
        """The variance of the white part, ``[batch]``."""
        return xp.mean(self.floor, axis=1) * xp.min(self.excess, axis=1)

    def _power(self, exponent: float) -> Tensor:
        """``V diag(excess)^exponent V^H``."""
        stretched = scaled(self.vectors, self.excess[:, None] ** exponent)
        return xp.matmul(stretched, self.vectors, adjoint_b=True)

    def whitening(self) -> Tensor:
        """``W`` with ``W R W^H = I``. Without an excess, it only scales each antenna."""
        return scaled(self._power(-0.5), xp.rsqrt(self.floor)[:, None])

    def whitening_to_noise_variance(self) -> Tensor:
        """``W`` with ``W R W^H = noise_variance I``."""
        return scaled(self.whitening(), xp.sqrt(self.noise_variance)[:, None, None])

    def covariance(self) -> Tensor:
        root = xp.sqrt(self.floor)
        return scaled(self._power(1), root[:, None] * root[..., None])


def largest_noise_eigenvalue(size: Tensor | float, count: Tensor) -> Tensor:
    """What a sample covariance of white noise at unit power exceeds in 1 of 500 cases.

    It is the edge of the Marchenko-Pastur law, plus one unit of its Tracy-Widom fluctuation.
    """
    roots = size**0.5 + xp.sqrt(count)
    return (roots**2 + roots * (size**-0.5 + xp.rsqrt(count)) ** (1 / 3)) / count


def upper_bound(power: Tensor | float, count: Tensor) -> Tensor:
    """Three standard errors above the mean `power` of `count` samples."""
    return power * (1 + 3 * xp.rsqrt(count))


def quietest(scatter: Tensor, count: Tensor, weight: Tensor, floor: Tensor) -> list[Tensor]:
    """Pool the sets of samples whose power is not significantly above the lowest.

    The disturbance is the same in all sets, so one with clearly more holds channel too. Each set
    has a ``scatter [batch, sets, num_rx_ant, num_rx_ant]``, the sum of ``x x^H`` over `count`
    samples, which is expected to be `weight` times their covariance.

    All three are summed over the kept sets.
    """
    power = xp.sum(xp.real(xp.diagonal(scatter)) / floor[:, None], axis=2) / weight
    least = xp.min(upper_bound(power, count), axis=1, keepdims=True)
    kept = xp.astype(power <= upper_bound(least, count), power.dtype)
    scatter = scaled(scatter, kept[..., None, None])
    return [xp.sum(x, axis=1) for x in (scatter, kept * count, kept * weight)]


def noise_of_live_antennas(z: Tensor, sample: Tensor) -> Tensor:
    """A floor ``[batch, 1]`` on the noise if some antennas are dead or copies, and otherwise 0.

    The observations `z` are then exactly zero in some directions. That is no data, and not data
    without noise. So the least eigenvalue of the `sample` covariance in the others stands for all.
    """
    received = psd_eigh(xp.matmul(z, z, adjoint_b=True))[0]
    dead = xp.sum(xp.astype(received < TINY * xp.max(received, 1, keepdims=True), xp.int32), axis=1)
    least = xp.take_each(xp.sort(psd_eigh(sample)[0]), dead[:, None])
    return xp.where((dead[:, None] > 0) & (z.shape[2] > z.shape[1]), least, 0)


def noise_floor(no: Tensor, power: Tensor) -> Tensor:
    """``no [batch, num_rx_ant]``, raised above zero and the rounding of ``power [batch]``."""
    return no + 1e-6 * xp.mean(no, 1, keepdims=True) + 1e-10 * power[:, None] + TINIEST
