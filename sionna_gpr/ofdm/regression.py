"""Regression on one transmitter's pilots in one OFDM slot.

The kernel is receive array x Doppler x (delay, transmit array). The last two share a factor,
because each stream has its own comb of subcarriers. If the pilots move from symbol to symbol,
Doppler joins that factor too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import tensorflow as tf

from ..gp.kernels import Breaks, Kernel, Product
from ..gp.kernels.points import Points
from ..gp.kernels.priors import KNOWN_NOISE, LOG_ALPHA, array_kernel, default_order, with_gains
from ..gp.processes.separable import Conditioned, SeparableProcess
from ..gp.solvers.factor import Factor
from ..numerics.linalg import in_precision, psd_eigh, scaled
from ..numerics.scaling import Scale
from .aliases import Aliases, DelayPrior
from .comb import Comb
from .delay_doppler import (
    delay_kernel,
    doppler_kernel,
    flattened,
    overflow_kernel,
    stream_kernel,
    widened,
)
from .disturbance import Disturbance, QuietDelays, largest_noise_eigenvalue, noise_floor
from .echoes import EchoFinder
from .learning import JointSearch
from .sub_bands import SIZES, SubBands
from .windows import Band, Windows

# The observations in a window of the search: 12 a stream, within these limits. Time grows with the
# cube of it, and accuracy hardly at all. A window that predicts has twice as many.
_WINDOW = (64, 128)
# The posterior takes its kernel as known, but learning it fits about this many more degrees of
# freedom to the noise. Chosen for an error ratio near 1 on links with 1 to 4 antennas at -10 dB.
_LEARNED_FREEDOM = 3.0


@dataclass(frozen=True, kw_only=True)
class SlotSettings:
    delay_order: int
    num_iterations: int
    doppler: float  # the typical rms spread, in cycles per symbol
    delay_range: tuple[float, float]  # in cycles per subcarrier; infinite if it is not known


@dataclass(frozen=True)
class SlotFit:
    """A kernel and a disturbance, both for data at unit power and per resource element."""

    theta: tf.Tensor
    disturbance: Disturbance
    scale: Scale

    def noise_covariance(self) -> tf.Tensor:
        return scaled(self.disturbance.covariance(), self.scale.power[:, None, None])


class SlotRegression:
    """Methods take ``z [B, num_rx_ant, n]`` and ``noise [B, num_rx_ant]``, in double precision.

    `streams` are the transmit antennas, or points on a "stream" axis if there is no geometry.
    The first arrival in `z` is near delay zero.
    """

    def __init__(
        self,
        rx: Points,
        streams: Points,
        comb: Comb,
        num_symbols: int,
        subcarriers: np.ndarray,
        settings: SlotSettings,
    ) -> None:
        self._comb, self._rows, self._streams = comb, comb.by_symbol(), streams
        self._iterations, self._gain = settings.num_iterations, float(comb.noise_gain.mean())
        self._quiet, self._sub_bands = QuietDelays(comb), SubBands(comb, subcarriers)
        first = self._rows[0]
        self._folded = len(np.unique(comb.symbol[first])) > 1
        # Pilots at one instant say nothing of Doppler; their estimate serves the whole slot.
        self.static = np.ptp(comb.symbol) == 0
        self._symbols = np.arange(1 if self.static else num_symbols, dtype=float)
        self._shape = len(rx), len(self._symbols), len(streams)

        sounded = len(set(comb.stream))
        size = int(np.clip(12 * sounded, *_WINDOW)) * (2 if self._folded else 1)
        # The search takes the largest sub-bands for smaller ones, so that its windows are alike.
        self._learning = self._band(subcarriers, SIZES[-2]).for_learning(size)
        self._predicting = self._band(subcarriers, SIZES[-1]).for_prediction(2 * size)
        self.learns_all_streams = len(set(comb.stream[first][self._learning.members[0]])) == sounded
        self._order = np.argsort(
            np.concatenate([x for w in self._predicting for x in w.subcarriers])
        )
        self.entries = sum(len(w.targets) * len(w.observed) for w in self._predicting) + size**2

        window = self._learning.members[0]
        positions = comb.subcarrier[first][window]
        self._echoes = EchoFinder(comb.stream[first][window], positions / comb.spacing)
        self._doppler = doppler = doppler_kernel(comb.times(), settings.doppler)
        self._delay = delay_kernel(positions, comb.spacing, settings.delay_order)
        self._aliases = Aliases(self._delay, comb.spacing)
        self._rx = Factor.on(array_kernel(rx, "rx", default_order(rx)), rx, rx)
        self._search = self._process(self._learning, doppler, self._delay)
        lobes = doppler.resized(2, limit=1.0) if len(self._rows) == 2 else doppler
        self._posteriors = [self._process(w, lobes, self._aliases.kernel) for w in self._predicting]
        # How many rows of theta each part has.
        self._layout = {
            "head": 2 + len(self._rx.kernel.variables),
            "doppler": len(doppler.variables) * (len(self._rows) > 1),
            "breaks": len(self._sub_bands.sizes),
            "delay": len(self._delay.variables),
            "rest": -1,
        }

    def _process(self, windows: Windows, doppler: Kernel, delay: Kernel) -> SeparableProcess:
        factors = [self._rx]
        if len(self._rows) > 1:
            times = self._comb.symbol[self._rows[:, 0]]
            factors.append(Factor.on(doppler, _on_symbols(times), _on_symbols(self._symbols)))
        breaks = [Breaks(tuple(self._sub_bands.sizes))] * bool(self._sub_bands.sizes)
        others = [*[doppler] * self._folded, *_stream_kernels(self._streams)]
        if "stream" not in self._streams.coords and self._comb.is_shuffled():
            others.append(overflow_kernel(self._comb.spacing))
        joint = Product(*breaks, delay, *others)
        return SeparableProcess([*factors, _window_factor(joint, windows)], LOG_ALPHA, KNOWN_NOISE)

    def _split(self, theta: tf.Tensor) -> dict[str, tf.Tensor]:
        return dict(zip(self._layout, tf.split(theta, list(self._layout.values())), strict=True))

    def _points(self, largest: int, *coords: np.ndarray) -> Points:
        stream, symbol, subcarrier = coords
        own = self._streams[stream.astype(int)]
        along = {"subcarrier": subcarrier, **self._sub_bands.coords(subcarrier, largest)}
        return Points(
            {**own.coords, **along} | ({"symbol": symbol} if self._folded else {}), own.group
        )

    def _band(self, subcarriers: np.ndarray, largest: int) -> Band:
        comb, first, points = self._comb, self._rows[0], partial(self._points, largest)

        def targets_at(chosen: np.ndarray) -> Points:
            symbols = self._symbols if self._folded else [0]
            symbol, stream, subcarrier = np.meshgrid(
                symbols, range(len(self._streams)), chosen, indexing="ij"
            )
            return points(stream.ravel(), symbol.ravel(), subcarrier.ravel())

        period = math.lcm(max(round(comb.spacing), 1), largest if self._sub_bands.sizes else 1)
        observed = points(comb.stream[first], comb.symbol[first], comb.subcarrier[first])
        return Band(observed, comb.noise_gain[first] / self._gain, subcarriers, period, targets_at)

    def _replicas(self, windows: Windows, z: tf.Tensor) -> tf.Tensor:
        """``[B, num_rx_ant, (symbols,) n, windows]``."""
        index = self._rows[:, np.transpose(windows.members)]
        return tf.gather(z, index if len(index) > 1 else index[0], axis=2)

    def learn(self, z: tf.Tensor, noise: tf.Tensor) -> SlotFit:
        """The kernel and the disturbance, which is at least `noise`."""
        scale = Scale.of(z, noise * self._gain)
        z, noise = (tf.stop_gradient(scale.shrink(x)) for x in (z, noise))
        floor = noise_floor(noise, tf.ones_like(scale.power))
        disturbance, ceiling = self._quiet.disturbance(z, floor)
        data = self._replicas(self._learning, z)
        power = tf.math.real(tf.linalg.trace(disturbance.covariance())) / z.shape[1]
        rows = self._split(self._search.start(data, self._gain * power, 1, 0))
        if len(self._rows) > 1:
            gap = np.diff(self._comb.symbol[self._rows[:2, 0]])[0]
            rows["doppler"] = widened(self._doppler, rows["doppler"], data, self._gain * power, gap)
        if self._sub_bands.sizes:
            rows["breaks"] = self._sub_bands.find(z)
        search = JointSearch(
            self._search,
            data,
            self._gain,
            ceiling,
            self._echoes,
            self._delay,
            sum(list(self._layout.values())[:3]),
            self._comb.spacing,
        )
        theta, disturbance = search.run(
            tf.concat([*rows.values()], 0), disturbance, self._iterations
        )
        theta = self._search.blur(theta, data, self._gain * disturbance.level)
        return SlotFit(tf.stop_gradient(theta), disturbance, scale)

    def holds_signal(self, fit: SlotFit, residual: tf.Tensor) -> tf.Tensor:
        """Whether a `residual` of `z` has a direction or a delay too strong for noise, ``[B]``."""
        white = fit.disturbance.whitening() @ fit.scale.shrink(tf.stop_gradient(residual))
        white = scaled(white, tf.constant(self._comb.noise_gain**-0.5))
        size, count = white.shape[1:]
        values, _ = psd_eigh(tf.matmul(white, white, adjoint_b=True) / count)
        edge = largest_noise_eigenvalue(size, tf.constant(count, tf.float64))
        windows = tf.linalg.matrix_transpose(self._replicas(self._learning, white))
        windows = tf.reshape(windows, [-1, windows.shape[1:-1].num_elements(), windows.shape[-1]])
        return (tf.reduce_max(values, axis=1) > edge) | self._echoes.has_peak(windows)

    def condition(self, fit: SlotFit, noise: tf.Tensor, prior: DelayPrior) -> Smoother:
        """The posterior as a linear map of `z`."""
        rows = self._split(fit.theta)
        if len(self._rows) == 2:
            rows["doppler"] = flattened(self._doppler, rows["doppler"], np.ptp(self._comb.symbol))
        rows["delay"] = self._aliases.unfold(rows["delay"], prior)
        theta, level = tf.stop_gradient(tf.concat([*rows.values()], 0)), fit.disturbance.level
        whitening = fit.disturbance.whitening_to_level()
        # Gradients reach the stated noise; the learned excess over it is held fixed.
        stated = tf.reduce_mean(fit.scale.shrink(noise), axis=1)
        level = stated + tf.stop_gradient(level - stated)
        smoothers = []
        for process in self._posteriors:
            rx, *others = process.factors
            process = replace(process, factors=[rx.whitened(whitening), *others])
            smoothers.append(process.condition(theta, self._gain * level))
        return Smoother(self, fit.scale, smoothers)

    def assemble(self, pieces: list[tf.Tensor]) -> tf.Tensor:
        """Join each kind of window's result to ``[B, num_rx_ant, streams, symbols, band]``."""
        flat = []
        for windows, piece in zip(self._predicting, pieces, strict=True):
            count, width = len(windows.members), len(windows.subcarriers[0])
            piece = tf.linalg.matrix_transpose(tf.reshape(piece, [-1, width, piece.shape[-1]]))
            flat.append(
                tf.reshape(tf.tile(piece, [1, count // piece.shape[1], 1]), [-1, count * width])
            )
        whole = tf.concat(flat, axis=1)
        if np.any(np.diff(self._order) < 0):
            whole = tf.gather(whole, self._order, axis=1)
        return tf.transpose(
            tf.reshape(whole, [-1, *self._shape, len(self._order)]), [0, 1, 3, 2, 4]
        )


@dataclass(frozen=True, eq=False)
class Smoother:
    """Results are ``[B, num_rx_ant, num_streams, symbols, subcarriers]``, of type `dtype`."""

    regression: SlotRegression
    scale: Scale
    kinds: list[Conditioned]  # one for each kind of window

    def mean(self, z: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        regression, z = self.regression, self.scale.shrink(z)
        kinds = zip(self.kinds, regression._predicting, strict=True)
        means = (kind.mean(regression._replicas(windows, z)) for kind, windows in kinds)
        return regression.assemble([in_precision(self.scale.restore(x), dtype) for x in means])

    def variance(self, dtype: tf.DType) -> tf.Tensor:
        # Windows overlap, so their degrees of freedom are counted for each observation.
        windows = self.regression._predicting
        freedom = tf.add_n(
            [
                kind.degrees_of_freedom() * len(w.members)
                for kind, w in zip(self.kinds, windows, strict=True)
            ]
        )
        freedom *= self.regression._rows.shape[1] / sum(
            len(w.observed) * len(w.members) for w in windows
        )
        optimism = 1 + _LEARNED_FREEDOM / (tf.stop_gradient(freedom) + _LEARNED_FREEDOM)
        scale = Scale(self.scale.power * optimism)
        variances = (scale.restore(kind.variance())[..., None] for kind in self.kinds)
        return self.regression.assemble([tf.cast(x, dtype) for x in variances])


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
