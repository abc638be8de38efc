"""A first estimate of the disturbance, before anything is known of the channel."""

from __future__ import annotations

import numpy as np
from scipy.fft import dct

from ....numerics import TINY, Tensor, abs2, chosen, phasor, rearrange, scaled, xp
from ..reading.comb import Comb
from .covariance import Disturbance, noise_of_live_antennas, quietest, upper_bound
from .sectors import Sectors

_RUN = 12  # pilots; one resource block of the densest comb
# A mean delay counts if its squared t statistic exceeds this. An interferer would otherwise move
# the quiet delays onto the channel; on one resource block, it passed 8 in 1 of 32 slots.
_SIGNIFICANT = 20.0
# Of the received power, which is 1. Less is the tail of a long profile, and helps where it is read
# as noise: the slot's first average over Doppler has no model for it. Chosen on the random links.
_FAINTEST_ECHO = 1e-3
_PICKED = 1.5  # the quiet sectors of a disturbance alone understate it by up to about this factor


class QuietDelays:
    """Combinations of neighbouring pilots that hold next to no channel.

    Of each run of pilots, they are the third that a Gaussian delay profile excites least. The
    profile lies at each stream's mean delay, and its rms width is `spread` periods of the comb: a
    wide one tolerates late echoes, and a narrow one has a deeper null.
    """

    def __init__(self, comb: Comb, num_streams: int, spread: float) -> None:
        self._comb, self._symbols = comb, comb.by_symbol()
        self._first = first = comb[self._symbols[0]]  # the comb of the first symbol
        self._sectors = Sectors.of(first)
        rows = [row for row in first.rows() if len(row) >= 3]
        runs = [run for row in rows for run in np.array_split(row, max(len(row) // _RUN, 1))]
        width = max(map(len, runs), default=1)
        places, weights = [np.zeros((0, width), int)], [np.zeros((0, width), complex)]
        for run in runs:
            lag = spread * (first.subcarrier[run, None] - first.subcarrier[run]) / comb.spacing
            unit = first.noise_gain[run] ** -0.5
            gram = np.exp(-2 * (np.pi * lag) ** 2) * np.outer(unit, unit)
            quiet = np.linalg.eigh(gram)[1][:, : len(run) // 3].T * unit
            weights.append(np.pad(quiet, [(0, 0), (0, width - len(run))]))
            places.append(np.tile(np.resize(run, width), (len(quiet), 1)))
        # Quiet sample i is the sum of `_weights[i]` times the observations at `_places[i]`.
        self._places, self._weights = np.concatenate(places), np.concatenate(weights)
        # The subcarrier of each quiet sample, in one symbol after another.
        self.subcarrier = np.tile(first.subcarrier[self._places].mean(axis=1), len(self._symbols))

        # `_pairs` are neighbours one spacing apart, and `_member [pairs, streams]` marks whose.
        pairs = np.hstack([np.zeros((2, 0), int), *([row[:-1], row[1:]] for row in rows)])
        gap = np.diff(first.subcarrier[pairs], axis=0)[0]
        self._pairs = pairs[:, np.isclose(gap, comb.spacing)]
        self._member = first.stream[self._pairs[0], None] == np.arange(num_streams)

    def mean_delays(self, z: Tensor) -> Tensor:
        """Each stream's mean delay in cycles per subcarrier, from ``z [batch, num_rx_ant, n]``.

        It follows from the phase of the correlation between neighbouring pilots (pulse-pair
        estimation), and is 0 where that correlation is not significant.
        """
        first, second = (xp.take(z, self._symbols[:, x], axis=2) for x in self._pairs)
        products = xp.sum(second * xp.conj(first), axis=1)
        in_stream = xp.asarray(self._member * 1.0)
        correlation = xp.sum(products, axis=1) @ xp.astype(in_stream, z.dtype)
        count = xp.asarray(np.maximum(self._member.sum(axis=0) * len(self._symbols), 1.0))
        variance = xp.sum(abs2(products), axis=1) @ in_stream - abs2(correlation) / count
        correlation = xp.where(abs2(correlation) > _SIGNIFICANT * xp.relu(variance), correlation, 1)
        return -xp.angle(correlation) / (2 * np.pi * self._comb.spacing)

    def samples(self, z: Tensor) -> Tensor:
        """`z` at its quiet delays, which sample the disturbance: ``[batch, rx, symbols, m]``."""
        delay = xp.take(self.mean_delays(z), self._comb.stream, axis=1)
        z = z * phasor(delay * xp.asarray(self._comb.subcarrier))[:, None]
        runs = xp.take(z, self._symbols[:, self._places], axis=2)
        return xp.sum(runs * xp.asarray(self._weights), axis=-1)

    def disturbance(self, z: Tensor, floor: Tensor) -> tuple[Disturbance, Tensor]:
        """The estimate, and a ceiling ``[batch]`` on its mean power over `floor`.

        It uses the quiet delays, and the changes between symbols if those are as quiet. A DCT over
        the symbols separates their mean, in mode 0, from ever faster changes. If `Sectors` find
        far less, an echo has hit the quiet delays, and they take over.
        """
        modes = xp.asarray(dct(np.eye(len(self._symbols)), norm="ortho", axis=0) + 0j)
        parts = [modes @ self.samples(z)] if len(self._places) else []
        if len(self._symbols) > 1:
            unit = xp.asarray(self._first.noise_gain**-0.5)
            parts.append(modes[1:] @ scaled(xp.take(z, self._symbols, axis=2), unit))
        parts = parts or [0 * z[:, :, None]]
        parts = [rearrange(x, "batch rx mode n -> batch mode rx n") for x in parts]
        scatter = xp.concat([xp.matmul(x, x, adjoint_b=True) for x in parts], axis=1)
        count = np.concatenate([np.full(x.shape[1], 1.0 * x.shape[3]) for x in parts])
        count = xp.asarray(count) + 0 * floor[:, :1]
        scatter, count, _ = quietest(scatter, count, count, floor)
        sample = scaled(scatter, 1 / count[:, None, None])
        if self._sectors:
            scatter, fewer = self._sectors.quiet_scatter(xp.take(z, self._symbols, axis=2))
            other = scaled(scatter, 1 / fewer[:, None, None])
            # The power of each in the directions of `sample`, less the bias that sampling gives.
            own, others = (xp.real(xp.sum(sample * xp.conj(x), [1, 2])) for x in (sample, other))
            has_echo = own - abs2(xp.trace(sample)) / count > upper_bound(_PICKED * others, fewer)
            least = xp.maximum(xp.real(xp.trace(other)), _FAINTEST_ECHO * z.shape[1])
            has_echo = has_echo & (xp.real(xp.trace(sample)) > least)
            sample, count = chosen(has_echo, (other, fewer), (sample, count))
        floor = xp.maximum(floor, noise_of_live_antennas(z, sample))
        power = xp.mean(xp.real(xp.diagonal(sample)) / floor, axis=1)
        return Disturbance.of(sample, count[:, None], floor), upper_bound(power, count) + TINY
