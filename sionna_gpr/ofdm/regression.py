"""Regression on one transmitter's pilots in one OFDM slot.

The kernel is receive array x Doppler x (delay, transmit array). The last two share a factor,
because each stream has its own comb of subcarriers. If the pilots move from symbol to symbol,
Doppler joins that factor too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ..gp.kernels import Kernel, Product
from ..gp.kernels.points import Points
from ..gp.kernels.priors import KNOWN_NOISE, LOG_ALPHA, array_kernel, default_order, with_gains
from ..gp.processes.multistart import Multistart
from ..gp.processes.separable import SeparableProcess
from ..gp.solvers.factor import Factor
from ..numerics.linalg import in_precision, psd_eigh, scaled
from ..numerics.scaling import Scale
from .delay_doppler import delay_kernel, doppler_kernel, stream_kernel
from .windows import Band, Windows


@dataclass(frozen=True, eq=False)
class Pilots:
    """Where a transmitter's channel is observed. Each field is ``[n]``."""

    stream: np.ndarray
    symbol: np.ndarray
    subcarrier: np.ndarray
    noise_gain: np.ndarray

    def by_symbol(self) -> np.ndarray:
        """Indices ``[symbols, n]`` in order of subcarrier; one row unless all symbols are alike."""
        order = np.lexsort((self.stream, self.symbol, self.subcarrier))
        rows = [order[self.symbol[order] == t] for t in np.unique(self.symbol)]
        alike = all(
            len(row) == len(rows[0]) and np.allclose(x[row], x[rows[0]])
            for row in rows
            for x in (self.stream, self.subcarrier, self.noise_gain)
        )
        return np.array(rows if alike else [order])

    def _of_each_stream(self, coordinate: np.ndarray) -> list[np.ndarray]:
        return [np.unique(coordinate[self.stream == s]) for s in np.unique(self.stream)]

    def gaps(self) -> np.ndarray:
        """The distances between neighbouring subcarriers of each stream."""
        gaps = np.concatenate([np.diff(x) for x in self._of_each_stream(self.subcarrier)])
        return gaps if len(gaps) else np.array([12.0])

    def times(self) -> np.ndarray:
        """The pilot symbols of the stream that has the most."""
        return max(self._of_each_stream(self.symbol), key=len)


@dataclass(frozen=True)
class SlotSettings:
    delay_order: int
    num_iterations: int
    doppler: float  # the typical rms spread, in cycles per symbol


@dataclass(frozen=True)
class SlotFit:
    theta: tf.Tensor
    scale: Scale


class SlotRegression:
    """Methods take ``z [B, num_rx_ant, n]`` and ``noise [B, num_rx_ant]``.

    `streams` are the transmit antennas, or points on a "stream" axis if there is no geometry.
    """

    def __init__(
        self,
        rx: Points,
        streams: Points,
        pilots: Pilots,
        num_symbols: int,
        subcarriers: np.ndarray,
        settings: SlotSettings,
    ) -> None:
        self._rows = pilots.by_symbol()
        self._shape = len(rx), num_symbols, len(streams)
        self._noise_gain = pilots.noise_gain
        self._mean_gain = float(pilots.noise_gain.mean())
        self._multistart = Multistart(1, 1, settings.num_iterations)
        first, symbols = self._rows[0], np.arange(num_symbols, dtype=float)
        folded = len(np.unique(pilots.symbol[first])) > 1

        def points(stream: np.ndarray, symbol: np.ndarray, subcarrier: np.ndarray) -> Points:
            own = streams[stream]
            coords = {**own.coords, "subcarrier": subcarrier} | (
                {"symbol": symbol} if folded else {}
            )
            return Points(coords, own.group)

        def targets_at(chosen: np.ndarray) -> Points:
            mesh = np.meshgrid(
                symbols if folded else [0], range(len(streams)), chosen, indexing="ij"
            )
            return points(mesh[1].ravel().astype(int), mesh[0].ravel(), mesh[2].ravel())

        comb, sounded = float(np.median(pilots.gaps())), len(set(pilots.stream))
        band = Band(
            points(pilots.stream[first], pilots.symbol[first], pilots.subcarrier[first]),
            pilots.noise_gain[first] / self._mean_gain,
            subcarriers,
            max(round(comb), 1),
            targets_at,
        )
        size = int(np.clip(12 * sounded, 64, 128)) * (2 if folded else 1)
        self._learning, predicting = band.for_learning(size), band.for_prediction(2 * size)

        self.learns_all_streams = (
            len(set(pilots.stream[first][self._learning.members[0]])) == sounded
        )
        doppler = doppler_kernel(pilots.times(), settings.doppler)
        delay = delay_kernel(
            self._learning.observed.coords["subcarrier"], comb, settings.delay_order
        )
        joint = Product(delay, *[doppler] * folded, *_stream_kernels(streams))
        self._outer = [Factor.on(array_kernel(rx, "rx", default_order(rx)), rx, rx)]
        if not folded:
            times = pilots.symbol[self._rows[:, 0]]
            self._outer.append(Factor.on(doppler, _on_symbols(times), _on_symbols(symbols)))
        self._factors = {w: _window_factor(joint, w) for w in (self._learning, *predicting)}
        self._predicting = predicting
        covered = np.concatenate([np.concatenate(w.subcarriers) for w in predicting])
        self._order = np.argsort(covered)
        self.entries = sum(len(w.targets) * len(w.observed) for w in predicting) + size**2

    def _problem(
        self, windows: Windows, z: tf.Tensor, noise: tf.Tensor
    ) -> tuple[SeparableProcess, tf.Tensor, tf.Tensor]:
        """The process of some windows, their data as its replicas, and their mean noise."""
        level = tf.reduce_mean(noise, axis=1)
        relative = tf.stop_gradient((noise + 1e-12) / (level[:, None] + 1e-12))
        rx, *time = self._outer
        factors = [rx.whitened(tf.math.rsqrt(relative + 1e-6)), *time, self._factors[windows]]
        index = self._rows[:, np.transpose(windows.members)]  # [symbols, n, windows]
        data = tf.gather(z, index if time else index[0], axis=2)
        return SeparableProcess(factors, LOG_ALPHA, KNOWN_NOISE), data, level * self._mean_gain

    def learn(self, z: tf.Tensor, noise: tf.Tensor) -> SlotFit:
        # In single precision, rounding hides whatever lies 35 dB below the signal.
        z, noise = (in_precision(x, tf.float64) for x in (z, noise))
        scale = Scale.of(z, noise * self._mean_gain)
        process, data, level = self._problem(self._learning, scale.shrink(z), scale.shrink(noise))
        theta = process.blur(self._multistart.learn(process, data, level), data, level)
        return SlotFit(tf.stop_gradient(theta), scale)

    def holds_signal(self, z: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Whether each `z` has a stronger direction than noise has in all but 1 of 500 cases."""
        z, noise = (tf.stop_gradient(in_precision(x, tf.float64)) for x in (z, noise))
        white = scaled(z, tf.math.rsqrt(noise[..., None] * self._noise_gain + 1e-200))
        power = Scale.of(white, None)
        white = power.shrink(white)
        largest = tf.reduce_max(psd_eigh(tf.matmul(white, white, adjoint_b=True))[0], axis=1)
        # The edge of the Marchenko-Pastur law, plus one unit of its Tracy-Widom fluctuation.
        roots = np.sqrt(z.shape[1:].as_list())
        edge = roots.sum() ** 2 + roots.sum() * (1 / roots).sum() ** (1 / 3)
        return power.restore(largest) > edge

    def predict(self, fit: SlotFit, z: tf.Tensor, noise: tf.Tensor) -> list[tf.Tensor]:
        """Mean and variance, ``[B, num_rx_ant, num_streams, num_symbols, num_subcarriers]``."""
        z, noise = fit.scale.shrink(z), fit.scale.shrink(noise)
        means, variances = [], []
        for windows in self._predicting:
            process, data, level = self._problem(windows, z, noise)
            prediction = process.predict(fit.theta, data, level)
            count, width = len(windows.members), len(windows.subcarriers[0])
            mean, variance = (fit.scale.restore(x) for x in (prediction.mean, prediction.variance))
            mean = tf.reshape(tf.cast(mean, z.dtype), [-1, width, count])
            means.append(tf.reshape(tf.linalg.matrix_transpose(mean), [-1, count * width]))
            variance = tf.reshape(tf.cast(variance, noise.dtype), [-1, width])
            variances.append(tf.tile(variance, [1, count]))
        results = []
        for parts in (means, variances):
            whole = tf.concat(parts, axis=1)
            if np.any(np.diff(self._order) < 0):
                whole = tf.gather(whole, self._order, axis=1)
            whole = tf.reshape(whole, [-1, *self._shape, len(self._order)])
            results.append(tf.transpose(whole, [0, 1, 3, 2, 4]))
        return results


def _on_symbols(symbols: np.ndarray) -> Points:
    return Points({"symbol": symbols}, np.zeros(len(symbols), int))


def _stream_kernels(streams: Points) -> list[Kernel]:
    if len(streams) == 1:
        return []
    if "stream" in streams.coords:
        return [with_gains(stream_kernel(streams.coords["stream"]), "stream", streams.num_groups)]
    return [array_kernel(streams, "tx", default_order(streams))]


def _window_factor(kernel: Kernel, windows: Windows) -> Factor:
    factor = Factor.on(kernel, windows.observed, windows.targets)
    if np.allclose(windows.noise_gain, 1):
        return factor
    return factor.whitened(windows.noise_gain[None] ** -0.5)
