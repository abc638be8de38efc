"""What a stationary kernel cannot fit at a few subcarriers: a spur, or a jump of the channel.

A jump, as at Wi-Fi's tone rotation, is the same in every symbol and shows at neighbouring pilots.
It is interpolated linearly. All else is a spur, and is replaced by the estimate itself, which is as
if that pilot had not been sent. Either adds its power to `err_var` there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics import Tensor, abs2, rearrange, scaled, xp
from ....numerics.linalg import median
from ..reading.comb import Comb

# A residual stands out if it has this many times the power of the median one, or of its neighbours.
# Two samples of white noise do so at 1 place in 50,000.
OUTLYING = 8.0
# A band that wraps around, as without guard carriers, disturbs its outer pilots. The smoother
# follows a pilot there by about half, so its residual shows a quarter of the misfit's power. That
# counts beyond a margin over the median. The width and the margin were chosen on the random links.
_EDGE_PILOTS, _EDGE_MARGIN, _UNSEEN = 3, 1.5, 4.0


class _Powers(NamedTuple):
    """The powers of a residual at each place of the comb, ``[batch, places]``."""

    of_mean: Tensor  # the power of its mean over the symbols
    outlying: Tensor  # the part of the total above the threshold
    jump: Tensor  # the part of that which is a jump of the channel
    total: Tensor
    typical: Tensor  # [batch, 1], the median of the total, or the stated noise if that is more


class Outliers:
    """Finds the outliers in a ``residual [batch, num_rx_ant, n]`` on `comb`.

    A batch element is one member of a group in one slot. ``subcarriers [members, width]`` are where
    each member's channel is wanted, and `noise` is the stated variance, ``[batch, num_rx_ant]``.
    A *place* is a column of ``comb.by_symbol()``.
    """

    def __init__(self, comb: Comb, num_streams: int, subcarriers: np.ndarray) -> None:
        self._rows = comb.by_symbol()
        self.places = places = comb[self._rows[0]]
        self._noise_gain, self._weight = places.noise_gain, comb.weight[self._rows]
        self.neighbours, self.in_comb = _neighbours(places), _in_comb(places)
        edges = [np.r_[row[:_EDGE_PILOTS], row[-_EDGE_PILOTS:]] for row in places.rows()]
        self._at_edge = np.isin(range(len(self.in_comb)), np.concatenate(edges)) & self.in_comb
        self._nodes, self._node_weights = _linear_interpolation(places, num_streams, subcarriers)

    def by_symbol(self, x: Tensor) -> Tensor:
        """``x [batch, num_rx_ant, n]`` as ``[batch, num_rx_ant, symbols, places]``."""
        return xp.take(x, self._rows, axis=2)

    def in_order(self, x: Tensor) -> Tensor:
        """The inverse of `by_symbol`."""
        flat = rearrange(x, "batch rx symbol place -> batch rx (symbol place)")
        return xp.take(flat, np.argsort(self._rows.ravel()), axis=2)

    def _powers(self, by_symbol: Tensor, noise: Tensor) -> _Powers:
        by_symbol = scaled(xp.stop_gradient(by_symbol), xp.asarray(self._weight**0.5))
        gain = xp.asarray(self._noise_gain)
        total = xp.mean(abs2(by_symbol), axis=[1, 2]) / gain
        of_mean = xp.mean(abs2(xp.mean(by_symbol, axis=2)), axis=1) / gain
        # The power that all symbols have in common, without the bias that noise gives to a mean.
        coherent = xp.relu(of_mean - (total - of_mean) / max(len(self._rows) - 1, 1))
        nearby = xp.max(xp.take(coherent, self.neighbours, axis=1), axis=2)
        stated = xp.stop_gradient(xp.mean(noise, axis=1, keepdims=True))
        typical = median(xp.take(total, np.flatnonzero(self.in_comb), axis=1))
        typical = xp.maximum(typical, stated)
        threshold = OUTLYING * typical
        jump = xp.relu(xp.minimum(coherent, OUTLYING * nearby) - threshold)
        return _Powers(of_mean, xp.relu(total - threshold), jump, total, typical)

    def spur_fraction(self, by_symbol: Tensor, noise: Tensor) -> Tensor:
        """How much of a residual is a spur at each place, ``[batch, places]``."""
        power = self._powers(by_symbol, noise)
        return xp.divide_no_nan(xp.relu(power.outlying - power.jump), power.total)

    def spurs(self, residual: Tensor, noise: Tensor, known: Tensor) -> Tensor:
        """The part of `residual` to leave out: all but each observation's weight.

        At each place it is at least as strong as the `known` spurs. Early sweeps would miss those.
        """
        by_symbol = self.by_symbol(residual)
        least, total = (xp.sum(abs2(self.by_symbol(x)), axis=[1, 2]) for x in (known, residual))
        least = xp.stop_gradient(xp.sqrt(xp.minimum(xp.divide_no_nan(least, total), 1)))
        kept = 1 - xp.maximum(self.spur_fraction(by_symbol, noise), least)[:, None, None]
        return self.in_order(scaled(by_symbol, 1 - kept * xp.asarray(self._weight)))

    def added_to(self, h: Tensor, variance: Tensor, *, residual: Tensor, noise: Tensor) -> tuple:
        """Add the jumps to the channel `h`, and the power of all misfits to its `variance`."""
        by_symbol = self.by_symbol(residual)
        power = self._powers(by_symbol, noise)
        # What one symbol alone shows on one antenna, such as a wild sample, hits no data.
        lasting = xp.min(abs2(xp.stop_gradient(by_symbol)), axis=2)
        antennas, symbols = by_symbol.shape[1:3]
        gain, margin = xp.asarray(self._noise_gain), 1 + (antennas * symbols) ** -0.5
        misfit = xp.minimum(power.total - power.outlying, symbols * xp.mean(lasting, 1) / gain)
        misfit = xp.relu(misfit - _EDGE_MARGIN * margin * power.typical)
        at_edge = xp.where(xp.asarray(self._at_edge), _UNSEEN * gain * misfit, 0)
        each = xp.mean(lasting, axis=2, keepdims=True)  # an antenna's share follows its residual
        at_edge = at_edge[:, None] * xp.divide_no_nan(each, xp.mean(each, axis=1, keepdims=True))
        at_edge = xp.astype(self._interpolated(at_edge), variance.dtype)
        # What wraps around is part of the channel, so noise alone cannot pass for it.
        channel = xp.mean(abs2(h[:, :, :1]) + variance[:, :, :1], axis=4, keepdims=True)
        variance = variance + xp.minimum(at_edge, xp.stop_gradient(channel))

        def added() -> tuple:
            fraction = xp.divide_no_nan(power.jump, power.of_mean)[:, None]
            jumps = scaled(xp.mean(by_symbol, axis=2), fraction)
            outlying = lasting * xp.divide_no_nan(power.outlying, power.total)[:, None]
            with_jumps = h + xp.astype(self._interpolated(jumps), h.dtype)
            return with_jumps, variance + xp.astype(self._interpolated(outlying), variance.dtype)

        # Few slots need it, and it takes several passes over the whole grid.
        return xp.cond(xp.any(power.outlying > 0), added, lambda: (h, variance))

    def _interpolated(self, x: Tensor) -> Tensor:
        """Interpolate ``[batch, any, places]`` to ``[batch, any, 1, streams, subcarriers]``."""
        members = self._nodes.shape[1]
        joined = rearrange(x, "(slot member) any place -> slot any (member place)", member=members)
        nodes = self._nodes + x.shape[2] * np.arange(members)[:, None, None]
        weighted = scaled(xp.take(joined, nodes, axis=2), xp.asarray(self._node_weights))
        return rearrange(xp.sum(weighted, axis=2), "slot any member ... -> (slot member) any 1 ...")


def _neighbours(comb: Comb) -> np.ndarray:
    """The two neighbours ``[n, 2]`` of each observation, in its stream and symbol.

    At an end they are the next two. In a row of fewer than three, each is its neighbour itself.
    """
    neighbours = np.tile(np.arange(len(comb.stream))[:, None], 2)
    for row in (x for x in comb.rows() if len(x) > 2):
        before, after = np.r_[row[2], row[:-1]], np.r_[row[1:], row[-3]]
        neighbours[row] = np.c_[before, after]
    return neighbours


def _linear_interpolation(
    comb: Comb, num_streams: int, subcarriers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The observations around each subcarrier, and their weights: ``[2, members, streams, width]``.

    A silent stream has weights of zero.
    """
    nodes = np.zeros((2, len(subcarriers), num_streams, subcarriers.shape[1]), int)
    weights = np.zeros(nodes.shape)
    for s in set(comb.stream):
        of_stream = np.flatnonzero(comb.stream == s)
        at = np.interp(subcarriers, comb.subcarrier[of_stream], range(len(of_stream)))
        nodes[:, :, s] = of_stream[np.array([np.floor(at), np.ceil(at)], int)]
        weights[:, :, s] = 1 - at % 1, at % 1
    return nodes, weights


def _in_comb(comb: Comb) -> np.ndarray:
    """A mask that drops tracking pilots, whose symbol is far sparser than the stream's densest."""
    gap = np.full(len(comb.stream), np.inf)
    for row in (row for row in comb.rows() if len(row) > 2):
        gap[row] = np.median(np.diff(comb.subcarrier[row]))
    densest = {stream: gap[comb.stream == stream].min() for stream in set(comb.stream)}
    return gap <= 2 * np.array([densest[stream] for stream in comb.stream])
