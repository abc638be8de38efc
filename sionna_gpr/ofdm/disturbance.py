"""Noise and interference: white over resource elements, but not always over antennas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, psd_eigh, scaled
from .comb import Comb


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

    def at_least(self, level: Tensor) -> Disturbance:
        least = level / xp.mean(self.floor, axis=1)
        return self._replace(excess=xp.maximum(self.excess, least[:, None]))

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


def noise_floor(no: Tensor, power: Tensor) -> Tensor:
    """``no [B, num_rx_ant]``, kept clear of zero and of the rounding error of `power` ``[B]``."""
    return no + 1e-6 * xp.mean(no, 1, keepdims=True) + 1e-10 * power[:, None] + 1e-100


class QuietDelays:
    """Combinations of neighbouring pilots that hold next to no channel.

    Of each run of a dozen pilots, they are the third that a Gaussian delay profile excites least.
    Its mean and rms width are `spread` periods of the comb: a wide one tolerates late echoes, and a
    narrow one has a deeper null at the first arrival.
    """

    def __init__(self, comb: Comb, spread: float) -> None:
        rows = [row for row in comb.rows() if len(row) >= 4]
        runs = [run for row in rows for run in np.array_split(row, max(len(row) // 12, 1))]
        width = max(map(len, runs), default=1)
        places, weights = [np.zeros((0, width), int)], [np.zeros((0, width), complex)]
        for run in runs:
            lag = spread * (comb.subcarrier[run, None] - comb.subcarrier[run]) / comb.spacing
            unit = comb.noise_gain[run] ** -0.5
            gram = np.exp(-2 * (np.pi * lag) ** 2 - 2j * np.pi * lag) * np.outer(unit, unit)
            quiet = np.linalg.eigh(gram)[1][:, : len(run) // 3].conj().T * unit
            weights.append(np.pad(quiet, [(0, 0), (0, width - len(run))]))
            places.append(np.tile(np.resize(run, width), (len(quiet), 1)))
        self._places, self._weights = np.concatenate(places), np.concatenate(weights)
        self.subcarrier = comb.subcarrier[self._places].mean(axis=1)  # of each sample

    def samples(self, z: Tensor) -> Tensor:
        """Draws ``[B, num_rx_ant, m]`` of the disturbance, from ``z [B, num_rx_ant, n]``."""
        return xp.sum(xp.take(z, self._places, axis=2) * xp.asarray(self._weights), axis=-1)

    def disturbance(self, z: Tensor, floor: Tensor) -> tuple[Disturbance, Tensor]:
        """A first reading, and a ceiling ``[B]`` on the mean power over `floor`."""
        samples, count = self.samples(z), xp.zeros_like(floor[:, :1]) + max(len(self._places), 1)
        sample = scaled(xp.matmul(samples, samples, adjoint_b=True), 1 / count[..., None])
        power = xp.mean(xp.real(xp.diagonal(sample)) / floor, axis=1)
        ceiling = upper_bound(power, count[:, 0]) + (1e-9 if len(self._places) else np.inf)
        return Disturbance.of(sample, count, floor), ceiling
