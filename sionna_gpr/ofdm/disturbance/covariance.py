"""Noise and interference: white over resource elements, but not always over antennas."""

from __future__ import annotations

from typing import NamedTuple

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, psd_eigh, scaled


class Disturbance(NamedTuple):
    """The covariance ``F^1/2 V diag(excess) V^H F^1/2``, where ``F = diag(floor)``."""

    floor: Tensor  # [B, num_rx_ant]
    excess: Tensor  # [B, num_rx_ant], each at least 1
    vectors: Tensor  # [B, num_rx_ant, num_rx_ant]

    @classmethod
    def of(cls, sample: Tensor, count: Tensor, floor: Tensor) -> Disturbance:
        """Shrink a `sample` covariance of `count` ``[B, 1]`` vectors to white noise plus spikes.

        Sampling spreads even white noise's eigenvalues widely, and whitening with those would cost
        an undisturbed link dearly. So only eigenvalues beyond that spread are kept, each an
        interferer, and the others are replaced by their mean, or by the floor.
        """
        unit = xp.rsqrt(floor)
        values, vectors = psd_eigh(scaled(sample, unit[:, None] * unit[..., None]))
        size, ascending = floor.shape[1], xp.sort(values)
        rank = 1 + xp.arange(size, floor.dtype)
        # The mean of the smallest k. Each larger one has taken a sample's worth of their power.
        white = (
            xp.cumulative_sum(ascending, axis=1)
            / rank
            * count
            / xp.maximum(count - (size - rank), 1)
        )
        white = xp.where(count > size - rank + 1, white, white[:, -1:])
        white = xp.where(white > upper_bound(1.0, rank * count), white, 1)
        below = xp.concat([white[:, :1], white[:, :-1]], axis=1)
        plausible = ascending <= below * largest_noise_eigenvalue(rank, count)
        last = xp.argmax(xp.where(plausible, rank, 0), axis=1)[:, None]
        level, edge = (xp.take_each(x, last) for x in (white, ascending))
        return cls(floor, xp.where(values > edge, xp.maximum(values, level), level), vectors)

    @property
    def level(self) -> Tensor:
        """The variance of the white part, ``[B]``."""
        return xp.mean(self.floor, axis=1) * xp.min(self.excess, axis=1)

    def _power(self, exponent: float) -> Tensor:
        stretched = scaled(self.vectors, self.excess[:, None] ** exponent)
        return xp.matmul(stretched, self.vectors, adjoint_b=True)

    def whitening(self) -> Tensor:
        """``W`` with ``W R W^H = I``. Without an excess, it only scales each antenna."""
        return scaled(self._power(-0.5), xp.rsqrt(self.floor)[:, None])

    def whitening_to_level(self) -> Tensor:
        """``W`` with ``W R W^H = level I``."""
        return scaled(self.whitening(), xp.sqrt(self.level)[:, None, None])

    def variances(self) -> Tensor:
        """At each antenna, ``[B, num_rx_ant]``."""
        return self.floor * xp.sum(abs2(self.vectors) * self.excess[:, None], axis=2)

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
    """Sums over the sets of samples that have no more power than any other.

    The disturbance is the same in all sets, so one with clearly more holds channel too. Each set
    has a ``scatter [B, sets, num_rx_ant, num_rx_ant]`` of `count` samples, whose mean is `weight`
    times their covariance.
    """
    level = xp.sum(xp.real(xp.diagonal(scatter)) / floor[:, None], axis=2) / weight
    least = xp.min(upper_bound(level, count), axis=1, keepdims=True)
    kept = xp.astype(level <= upper_bound(least, count), level.dtype)
    scatter = scaled(scatter, kept[..., None, None])
    return [xp.sum(x, axis=1) for x in (scatter, kept * count, kept * weight)]


def noise_floor(no: Tensor, power: Tensor) -> Tensor:
    """``no [B, num_rx_ant]``, kept clear of zero and of the rounding error of `power` ``[B]``."""
    return no + 1e-6 * xp.mean(no, 1, keepdims=True) + 1e-10 * power[:, None] + 1e-100
