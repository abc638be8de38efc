"""How a transmitter's observations are arranged as the data of a Kronecker process."""

from __future__ import annotations

import math

import numpy as np

from ....gp.kernels.points import Points
from ....numerics import Tensor, rearrange, xp
from .comb import Comb
from .windows import Band

# The observations in a window to learn from: 12 a stream, within these limits. Time grows with the
# cube of it, and 96 would gain 0.03 dB. A window that predicts has twice as many.
_WINDOW = (63, 128)
# A kernel sees the tracking pilots of at most so many symbols. On packets of 40 symbols, 24 lose up
# to 0.3 dB. On those of 100, all of them would crowd the preamble out of a window, and lose 7 dB.
_TRACKING_SYMBOLS = 32
# One resource block, and 5G's precoding groups of two and four (TS 38.214, 5.1.2.3). Every
# boundary of a sub-band of whole resource blocks is a boundary of one of these.
SUB_BANDS = (12, 24, 48)
# A normal cyclic prefix is this fraction of a symbol. A comb whose period is longer has no need to
# tell its aliases apart, whatever the order of its streams.
_SYMBOLS_PER_PREFIX = 14


def sub_band_coords(
    comb: Comb, subcarriers: np.ndarray, at: np.ndarray, largest: int = SUB_BANDS[-1]
) -> dict[str, np.ndarray]:
    """The number of the sub-band in which each subcarrier `at` lies, for each size of sub-band.

    Sizes whose boundaries `comb` cannot show are left out. Sizes above `largest` are cut to it.
    """
    spacing = max(round(comb.spacing), 1)
    if spacing >= SUB_BANDS[0] or SUB_BANDS[-1] % spacing:
        return {}
    ends, at = (np.searchsorted(subcarriers, x) for x in (comb.ends, at))
    shown = [size for size in SUB_BANDS if np.ptp(ends // size)]
    return {f"band_{size}": at // min(size, largest) * 1.0 for size in shown}


def _thinned(rows: np.ndarray, comb: Comb) -> np.ndarray:
    """`rows` without some of a long packet's tracking pilots, whose cost would grow as their cube.

    All of them show the common phase. What is left once that is removed changes slowly.
    """
    if not np.ptp(comb.symbol[rows[0, 0]]):  # the symbols are alike, and have an axis of their own
        return rows
    symbols, counts = np.unique(comb.symbol, return_counts=True)
    tracking = symbols[counts <= counts.max() / 2]
    kept = np.linspace(0, len(tracking) - 1, min(len(tracking), _TRACKING_SYMBOLS)).round()
    return rows[..., ~np.isin(comb.symbol[rows[0, 0]], np.delete(tracking, kept.astype(int)))]


class Layout:
    """Arranges data as ``[batch, num_rx_ant, (pilot symbols,) (streams,) points of the band]``.

    Symbols get a separate axis if all have the same pilots, and so do streams, which are then
    *stacked*. Otherwise they are coordinates of the band's points. In particular, time is *folded*
    into the band if the pilots move from symbol to symbol. Pilots at one instant or in hops say
    nothing of Doppler, so the layout is *static*: one estimate serves the whole slot.

    It serves a group of transmitters, whose combs are `comb` moved up by `offsets` subcarriers.
    `streams` are the places of one transmitter's streams, and `subcarriers` those to predict.
    """

    def __init__(
        self,
        streams: Points,
        comb: Comb,
        num_symbols: int,
        subcarriers: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        self.streams, self.comb, self.offsets = streams, comb, offsets
        self.num_symbols, self.subcarriers = num_symbols, subcarriers
        self._rows = _thinned(comb.by_symbol_and_stream(), comb)
        self.sub_bands = tuple(sub_band_coords(comb, subcarriers, subcarriers))
        in_band = self._rows[0, 0]  # the observations along the last axis
        self.times = comb.symbol[self._rows[:, 0, 0]]  # along the axis of symbols
        self.stacked = comb.stream[self._rows[0, :, 0]]  # along the axis of streams
        self.static = not comb.shows_doppler()
        self.folded = bool(np.ptp(comb.symbol[in_band])) and not self.static
        self.symbols = np.arange(1 if self.static else num_symbols, dtype=float)  # to predict
        self.noise_gain = float(comb.noise_gain.mean())

        size = int(np.clip(12 * len(set(comb.stream[in_band])), *_WINDOW))
        size = 2 * size if self.folded else size
        # Learning treats sub-bands of 48 as 24 wide, so that all its windows share one matrix.
        # A window must hold a boundary of the widest, or a precoder could change unseen.
        widest = SUB_BANDS[-1] if f"band_{SUB_BANDS[-1]}" in self.sub_bands else 0
        self.learning = self._band(SUB_BANDS[-2]).for_learning(size, widest)
        self.predicting = self._band(SUB_BANDS[-1]).for_prediction(2 * size)
        first_window = self.learning.indices[0]
        self._window = in_band[first_window]  # its observations
        self.window_streams = comb.stream[self._rows[0][:, first_window]]  # [stacked streams, n]
        # The points that resolve a delay: one stream's, unless the streams' order resolves aliases.
        of_one_stream = self.window_streams[0] == self.window_streams[0, 0]
        thin = comb.spacing > _SYMBOLS_PER_PREFIX
        self.shuffled = thin and "tx_y" in streams.coords and comb.is_shuffled()
        self.aperture = self.learning.observed[np.flatnonzero(of_one_stream | self.shuffled)]
        predicted = np.concatenate([x for w in self.predicting for x in w.subcarriers])
        self._order = np.unique(predicted, return_index=True)[1]
        # The size of one transmitter's kernel matrices, from which memory is budgeted.
        self.entries = sum(len(w.targets[0]) * len(w.observed) for w in self.predicting) + size**2

    @property
    def has_silent_antennas(self) -> bool:
        return len(set(self.comb.stream)) < len(self.streams)

    @property
    def learns_all_streams(self) -> bool:
        """Whether a window to learn from holds pilots of every stream that sends any."""
        stream = self.comb.stream
        return len(self.stacked) > 1 or set(stream[self._window]) == set(stream)

    def _band(self, largest: int) -> Band:
        """The points along the data's last axis, with sub-bands of at most `largest`."""
        comb, in_band, interleaved = self.comb, self._rows[0, 0], len(self.stacked) == 1

        def points(stream: np.ndarray, symbol: np.ndarray, at: np.ndarray, offset: float) -> Points:
            in_space = self.streams[stream] if interleaved else Points({}, 0 * stream)
            bands = sub_band_coords(comb, self.subcarriers, at, largest)
            coords = {**in_space.coords, "subcarrier": at - offset, **bands}
            return Points(coords | ({"symbol": symbol} if self.folded else {}), in_space.group)

        def targets_at(chosen: np.ndarray) -> list[Points]:
            streams = range(len(self.streams) if interleaved else 1)
            axes = self.symbols if self.folded else [0], streams, chosen
            symbol, stream, subcarrier = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
            return [points(stream, symbol, subcarrier, offset) for offset in self.offsets]

        repeat = math.lcm(max(round(comb.spacing), 1), largest if self.sub_bands else 1)
        observed = points(comb.stream[in_band], comb.symbol[in_band], comb.subcarrier[in_band], 0)
        gain = comb.noise_gain[in_band] / self.noise_gain
        return Band(observed, gain, self.subcarriers, repeat, targets_at)

    def _arranged(self, z: Tensor, points: np.ndarray) -> Tensor:
        outer_axes = [size for size in self._rows.shape[:2] if size > 1]
        return xp.take(z, self._rows[..., points].reshape(*outer_axes, *points.shape), axis=2)

    def whole(self, z: Tensor) -> Tensor:
        """The data of the whole band, from the observations ``z [batch, num_rx_ant, n]``."""
        return self._arranged(z, np.arange(self._rows.shape[2]))

    def to_learn_from(self, z: Tensor) -> Tensor:
        """The data to learn from, which end in ``[points of a window, windows]``."""
        return self._arranged(z, np.transpose(self.learning.indices))

    def modes_shape(self, num_rx_ant: int) -> tuple[int, int, int, int]:
        """The sizes of one transmitter's modes: antennas, times, streams and subcarriers."""
        times = self.symbols if self.folded else self.times
        return num_rx_ant, len(times), len(self.streams), len(self.subcarriers)

    def total(self, x: Tensor) -> Tensor:
        """The sum over the band, of ``x [batch, kinds, outer, n]`` in one window of each kind.

        Windows overlap, so their sum is divided by how often they cover each point.
        """
        count = np.array([len(kind.indices) for kind in self.predicting])
        covered = count.sum() * x.shape[3] / self._rows.shape[2]
        return xp.sum(xp.sum(x, axis=[2, 3]) * xp.asarray(count / covered), axis=1)

    def assemble(self, pieces: list[Tensor]) -> Tensor:
        """Join each kind's ``[batch, outer, windows or 1, targets]`` along the subcarriers.

        The result is ``[batch, outer, the targets' symbols and streams, subcarriers]``.
        """
        flat = []
        for windows, piece in zip(self.predicting, pieces, strict=True):
            repeats, width = len(windows.indices) // piece.shape[2], len(windows.subcarriers[0])
            piece = xp.tile(piece, [1, 1, repeats, 1])
            pattern = "batch outer window (inner k) -> batch outer inner (window k)"
            flat.append(rearrange(piece, pattern, k=width))
        whole = xp.concat(flat, axis=3)
        in_order = np.array_equal(self._order, np.arange(whole.shape[3]))
        return whole if in_order else xp.take(whole, self._order, axis=3)
