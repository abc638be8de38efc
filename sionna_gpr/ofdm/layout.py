"""How one transmitter's observations are arranged as the data of a Kronecker process."""

from __future__ import annotations

import math

import numpy as np
import tensorflow as tf

from ..gp.kernels.points import Points
from .comb import Comb
from .sub_bands import SIZES, SubBands
from .windows import Band, Windows

# The observations in a window of the search: 12 a stream, within these limits. Nominal; time grows
# with the cube of it. A window that predicts has twice as many.
_WINDOW = (64, 128)


class Layout:
    """Data are ``[B, num_rx_ant, (pilot symbols,) points of a window, windows]``.

    The axis of symbols is there if several have the same comb. If the pilots move from symbol to
    symbol, time is *folded* into the points. If they lie at one instant, they say nothing of
    Doppler, and one *static* estimate serves the whole slot.
    """

    def __init__(
        self, streams: Points, comb: Comb, num_symbols: int, subcarriers: np.ndarray
    ) -> None:
        self.streams, self.comb, self._subcarriers = streams, comb, subcarriers
        self._rows, self.sub_bands = comb.by_symbol(), SubBands(comb, subcarriers)
        first = self._rows[0]
        self.times = comb.symbol[self._rows[:, 0]]  # along the axis of symbols
        self.folded, self.static = bool(np.ptp(comb.symbol[first])), not np.ptp(comb.symbol)
        self.symbols = np.arange(1 if self.static else num_symbols, dtype=float)  # to predict
        self.noise_gain = float(comb.noise_gain.mean())

        size = int(np.clip(12 * len(set(comb.stream)), *_WINDOW)) * (2 if self.folded else 1)
        # The search takes the largest sub-bands for smaller ones, so that its windows are alike.
        self.learning = self._band(SIZES[-2]).for_learning(size)
        self.predicting = self._band(SIZES[-1]).for_prediction(2 * size)
        self.window = first[self.learning.members[0]]  # the observations in the first to learn from
        self._order = np.argsort(
            np.concatenate([x for w in self.predicting for x in w.subcarriers])
        )
        self.entries = sum(len(w.targets) * len(w.observed) for w in self.predicting) + size**2

    @property
    def learns_all_streams(self) -> bool:
        return set(self.comb.stream[self.window]) == set(self.comb.stream)

    def _band(self, largest: int) -> Band:
        comb, first = self.comb, self._rows[0]

        def points(stream: np.ndarray, symbol: np.ndarray, subcarrier: np.ndarray) -> Points:
            own = self.streams[stream]
            coords = {**own.coords, "subcarrier": subcarrier}
            coords |= self.sub_bands.coords(subcarrier, largest)
            return Points(coords | ({"symbol": symbol} if self.folded else {}), own.group)

        def targets_at(chosen: np.ndarray) -> Points:
            axes = self.symbols if self.folded else [0], range(len(self.streams)), chosen
            symbol, stream, subcarrier = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
            return points(stream, symbol, subcarrier)

        period = math.lcm(max(round(comb.spacing), 1), largest if self.sub_bands.sizes else 1)
        observed = points(comb.stream[first], comb.symbol[first], comb.subcarrier[first])
        gain = comb.noise_gain[first] / self.noise_gain
        return Band(observed, gain, self._subcarriers, period, targets_at)

    def data(self, windows: Windows, z: tf.Tensor) -> tf.Tensor:
        """Of one kind of window, from ``z [B, num_rx_ant, n]``."""
        index = self._rows[:, np.transpose(windows.members)]
        return tf.gather(z, index if len(index) > 1 else index[0], axis=2)

    def total(self, amounts: list[tf.Tensor]) -> tf.Tensor:
        """Over the band, from the amount in one predicting window of each kind; they overlap."""
        pairs = list(zip(self.predicting, amounts, strict=True))
        covered = sum(len(w.members) * len(w.observed) for w, _ in pairs) / self._rows.shape[1]
        return tf.add_n([len(w.members) * amount for w, amount in pairs]) / covered

    def assemble(self, pieces: list[tf.Tensor]) -> tf.Tensor:
        """Join each kind's prediction to ``[B, num_rx_ant, streams, symbols, subcarriers]``."""
        flat = []
        for windows, piece in zip(self.predicting, pieces, strict=True):
            count, width, given = len(windows.members), len(windows.subcarriers[0]), piece.shape[-1]
            piece = tf.linalg.matrix_transpose(tf.reshape(piece, [-1, width, given]))
            flat.append(tf.reshape(tf.tile(piece, [1, count // given, 1]), [-1, count * width]))
        whole = tf.concat(flat, axis=1)
        if np.any(np.diff(self._order) < 0):
            whole = tf.gather(whole, self._order, axis=1)
        shape = [-1, pieces[0].shape[1], len(self.symbols), len(self.streams), len(self._order)]
        return tf.transpose(tf.reshape(whole, shape), [0, 1, 3, 2, 4])
