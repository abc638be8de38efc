"""Learn a slot's kernel and its disturbance together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf

from ..gp.optimizer import Search, ascend, iterate
from ..gp.processes.multistart import RATES, annealed
from ..gp.processes.separable import JITTER, SeparableProcess
from ..gp.solvers.factor import Eigensystem
from ..gp.solvers.kronecker import KroneckerSolver, mode_products
from ..numerics.linalg import abs2, as_complex, scaled
from .disturbance import Disturbance, upper_bound
from .echoes import EchoFinder

# Where the kernel leaves no coordinate free, the disturbance halves in each step: this many
# imagined samples have half its last level. Nominal; a single real sample outweighs them.
_PRIOR_SAMPLES = 0.3
# Components move to new echoes between these shares of the search: once the first ones have
# settled, and in time to settle themselves. Nominal.
_RELOCATION = (0.15, 0.65)


@dataclass(frozen=True, eq=False)
class JointSearch:
    """Alternates a step up the likelihood with a new reading of the disturbance.

    The disturbance is that of a resource element; the data have `noise_gain` times as much.
    """

    process: SeparableProcess
    echoes: EchoFinder
    data: tf.Tensor  # [B, num_rx_ant, (symbols,) n, windows], at unit power
    noise_gain: float
    ceiling: tf.Tensor  # [B], on the disturbance's mean power over its floor

    def run(
        self, theta: tf.Tensor, disturbance: Disturbance, num_iterations: int
    ) -> tuple[tf.Tensor, Disturbance]:
        start = Search.at(theta), disturbance
        search, disturbance = iterate(self._step, start, range(num_iterations), num_iterations)
        return search.theta, tf.nest.map_structure(tf.stop_gradient, disturbance)

    def _step(
        self, state: tuple[Search, Disturbance], progress: tf.Tensor
    ) -> tuple[Search, Disturbance]:
        (search, disturbance), gain = state, self.noise_gain
        (rx, rx_theta), *others = self.process.split(search.theta)
        systems, alpha = [f.eigensystem(part) for f, part in others], tf.exp(search.theta[0])
        snr = (alpha / (gain * disturbance.level))[:, None, None] * systems[-1].values[:, None]
        snr *= systems[0].values[..., None] if len(systems) > 1 else 1  # [B, modes, n]
        # What a Wiener filter would reject of each coordinate, were its signal from one direction.
        rejected = 1 / (1 + self.data.shape[1] * snr)
        columns = scaled(self._columns(systems), rejected[..., None, None] * gain**-0.5)
        disturbance = self._outside_kernel(columns, rejected, snr, disturbance)
        unexplained = self.echoes.unexplained(
            columns, rejected, systems[-1].basis, disturbance.level
        )

        floor = tf.reduce_mean(disturbance.floor, axis=1)
        assumed = disturbance.at_least(annealed(gain * floor, progress) / gain)
        systems = [rx.whitened(assumed.whitening_to_level()).eigensystem(rx_theta), *systems]
        solver = KroneckerSolver(systems, alpha, gain * assumed.level + JITTER)
        gradient = tf.concat(solver.gradients(solver.rotate(self.data)), axis=0)
        rate = RATES[0] + (RATES[1] - RATES[0]) * progress
        search = ascend(search, gradient, self.process.variables, rate)
        due = (_RELOCATION[0] < progress) & (progress < _RELOCATION[1])
        power = unexplained * (gain * tf.cast(due, alpha.dtype) / alpha)[:, None]
        theta, moved = self.echoes.relocate(search.theta, power)
        moments = (tf.where(moved, tf.zeros_like(x), x) for x in search[1:])
        return Search(self.process.variables.clip(theta), *moments), disturbance

    def _columns(self, systems: Sequence[Eigensystem]) -> tf.Tensor:
        """The data in the eigenbases of Doppler and delay, ``[B, modes, n, windows, antennas]``."""
        _, size, *inner, windows = self.data.shape
        moved = tf.transpose(self.data, [0, *range(2, self.data.shape.rank), 1])
        moved = tf.reshape(moved, [-1, *inner, windows * size])
        columns = mode_products([system.basis for system in systems], moved, adjoint=True)
        return tf.reshape(columns, [-1, math.prod(inner[:-1]), inner[-1], windows, size])

    def _outside_kernel(
        self, columns: tf.Tensor, rejected: tf.Tensor, snr: tf.Tensor, last: Disturbance
    ) -> Disturbance:
        """The disturbance, from those coordinates in Doppler and delay that hold no channel."""
        _, modes, n, windows, size = columns.shape
        count = windows * tf.reduce_sum(tf.square(rejected), axis=2)
        weight = windows * tf.reduce_sum(tf.square(rejected) * (1 + snr), axis=2)

        # Channel that the kernel misses is coherent from symbol to symbol, and a disturbance is
        # not. So a Doppler mode with clearly more power than another is left out.
        level = tf.reduce_sum(abs2(columns) / last.floor[:, None, None, None], [2, 3, 4]) / weight
        least = tf.reduce_min(upper_bound(level, count), axis=1, keepdims=True)
        kept = tf.cast(level <= upper_bound(least, count), level.dtype)
        columns = scaled(columns, kept[..., None, None, None])
        columns = tf.reshape(columns, [-1, modes * n * windows, size])
        count, weight = (tf.reduce_sum(kept * x, axis=1) + _PRIOR_SAMPLES for x in (count, weight))

        prior = _PRIOR_SAMPLES / 2 * last.floor * tf.reduce_min(last.excess, axis=1, keepdims=True)
        scatter = tf.matmul(columns, tf.math.conj(columns), transpose_a=True)
        scatter += as_complex(tf.linalg.diag(prior))
        power = tf.reduce_mean(tf.math.real(tf.linalg.diag_part(scatter)) / last.floor, axis=1)
        weight = tf.maximum(weight, power / self.ceiling)
        return Disturbance.of(
            scaled(scatter, 1 / weight[:, None, None]), count[:, None], last.floor
        )
