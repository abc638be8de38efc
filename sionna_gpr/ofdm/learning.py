"""Learn a slot's kernel and its disturbance together."""

from __future__ import annotations

import math

import numpy as np

from ..gp.optimizer import Search, ascend
from ..gp.processes.multistart import annealed
from ..gp.processes.separable import JITTER
from ..gp.solvers.kronecker import KroneckerSolver, mode_products
from ..numerics import Tensor, xp
from ..numerics.linalg import as_complex, scaled
from .disturbance import Disturbance, upper_bound
from .layout import Layout
from .slot_kernel import SlotKernel

# The higher the stated SNR of an observation, the further a search has to go. It takes half of its
# steps up to the first of these, and all from the second. With the first and the last step's size,
# they were tuned on 40 random links, for the NMSE that 12 smaller steps give at any SNR.
_EASY_DB, _HARD_DB = 10.0, 50.0
_RATES = (1.2, 0.35)
# Where the kernel leaves no coordinate free, the disturbance halves in each step: this many
# imagined samples have half its last level. Nominal; a single real sample outweighs them.
_PRIOR_SAMPLES = 0.3
# Components move to new echoes between these shares of the search: once the first ones have
# settled, and in time to settle themselves. Nominal.
_RELOCATION = (0.15, 0.65)


class JointSearch:
    """Alternates a step up the likelihood with a new reading of the disturbance.

    `data` are the layout's to learn from, at unit power. The disturbance is that of a resource
    element, and ``ceiling [lanes]`` limits its mean power over its floor.
    """

    def __init__(self, kernel: SlotKernel, layout: Layout, data: Tensor, ceiling: Tensor) -> None:
        self.process, self.echoes, self.data = kernel.search, kernel.echoes, data
        self.noise_gain, self._num_modes, self.ceiling = (
            layout.noise_gain,
            len(layout.times),
            ceiling,
        )
        _, antennas, *inner, windows = data.shape
        moved = xp.permute_dims(data, [0, *range(2, data.ndim), 1])
        self._by_antenna = xp.reshape(moved, [-1, *inner, windows * antennas])

    def run(
        self, theta: Tensor, disturbance: Disturbance, num_iterations: int
    ) -> tuple[Tensor, Disturbance]:
        """Each lane takes its own number of steps, up to `num_iterations`."""
        noise = self.noise_gain * xp.mean(disturbance.floor, axis=1)
        snr_db = xp.log(noise) * (-10 / np.log(10))
        rise = xp.clip((snr_db - _EASY_DB) / (_HARD_DB - _EASY_DB), 0, 1)
        steps = xp.maximum(xp.round(num_iterations * (1 + rise) / 2), 1)

        def step(count: Tensor, old: Search, last: Disturbance) -> tuple:
            done = xp.astype(count, steps.dtype)
            search, disturbance = self._step(old, last, done / xp.maximum(steps - 1, 1))
            theta = xp.where(done < steps, search.theta, old.theta)
            kept = (
                xp.where_lanes(done < steps, *pair) for pair in zip(disturbance, last, strict=True)
            )
            return count + 1, search._replace(theta=theta), Disturbance(*kept)

        start = 0, Search.at(theta), disturbance
        longest = xp.as_size(xp.astype(xp.max(steps), xp.int32))
        _, search, disturbance = xp.loop(lambda k, *_: k < longest, step, start, num_iterations)
        return search.theta, xp.map_nest(xp.stop_gradient, disturbance)

    def _step(
        self, search: Search, disturbance: Disturbance, progress: Tensor
    ) -> tuple[Search, Disturbance]:
        gain = self.noise_gain
        (rx, rx_theta), *others = self.process.split(search.theta)
        systems, alpha = [f.eigensystem(part) for f, part in others], xp.exp(search.theta[0])
        rotated = mode_products([x.basis for x in systems], self._by_antenna, adjoint=True)
        snr = KroneckerSolver(systems, alpha / (gain * disturbance.level), alpha).signal
        # What a Wiener filter would reject of each coordinate, were its signal from one direction.
        rejected = 1 / (1 + self.data.shape[1] * snr)
        columns = scaled(rotated, rejected[..., None] * gain**-0.5)
        disturbance = self._outside_kernel(columns, rejected, snr, disturbance)

        floor = xp.mean(disturbance.floor, axis=1)
        assumed = disturbance.at_least(annealed(gain * floor, progress) / gain)
        antennas = rx.whitened(assumed.whitening_to_level()).eigensystem(rx_theta)
        rotated = xp.reshape(rotated, [-1, math.prod(self.data.shape[2:]), self.data.shape[1]])
        rotated = xp.matmul(antennas.basis, rotated, adjoint_a=True, transpose_b=True)
        solver = KroneckerSolver([antennas, *systems], alpha, gain * assumed.level + JITTER)
        gradient = xp.concat(solver.gradients(xp.reshape(rotated, [-1, *self.data.shape[1:]])), 0)
        rate = _RATES[0] + (_RATES[1] - _RATES[0]) * progress
        search = ascend(search, gradient, self.process.variables, rate)
        due = (_RELOCATION[0] < progress) & (progress < _RELOCATION[1])

        def relocated() -> Search:
            power = self.echoes.unexplained(columns, rejected, systems[-1].basis, disturbance.level)
            theta, moved = self.echoes.relocate(
                search.theta, power * xp.where_lanes(due, gain / alpha, 0.0)[:, None]
            )
            moments = (xp.where(moved, xp.zeros_like(x), x) for x in search[1:])
            return Search(self.process.variables.clip(theta), *moments)

        return xp.cond(xp.any(due), relocated, lambda: search), disturbance

    def _outside_kernel(
        self, columns: Tensor, rejected: Tensor, snr: Tensor, last: Disturbance
    ) -> Disturbance:
        """The disturbance, from those coordinates in Doppler and delay that hold no channel."""
        modes, size, windows = self._num_modes, self.data.shape[1], self.data.shape[-1]
        n = math.prod(snr.shape[1:]) // modes
        rejected, snr = (xp.reshape(x, [-1, modes, n]) for x in (rejected, snr))
        columns = xp.reshape(columns, [-1, modes, n * windows, size])
        scatter = xp.matmul(columns, xp.conj(columns), transpose_a=True)  # of each Doppler mode
        power = xp.real(xp.diagonal(scatter)) / last.floor[:, None]
        count = windows * xp.sum(xp.square(rejected), axis=2)
        weight = windows * xp.sum(xp.square(rejected) * (1 + snr), axis=2)

        # Channel that the kernel misses is coherent from symbol to symbol, and a disturbance is
        # not. So a Doppler mode with clearly more power than another is left out.
        level = xp.sum(power, axis=2) / weight
        least = xp.min(upper_bound(level, count), axis=1, keepdims=True)
        kept = xp.astype(level <= upper_bound(least, count), level.dtype)
        count, weight = (xp.sum(kept * x, axis=1) + _PRIOR_SAMPLES for x in (count, weight))

        prior = _PRIOR_SAMPLES / 2 * last.floor * xp.min(last.excess, axis=1, keepdims=True)
        scatter = xp.sum(scaled(scatter, kept[..., None, None]), axis=1)
        scatter = scatter + as_complex(xp.from_diagonal(prior))
        power = xp.mean(xp.real(xp.diagonal(scatter)) / last.floor, axis=1)
        weight = xp.maximum(weight, power / self.ceiling)
        return Disturbance.of(
            scaled(scatter, 1 / weight[:, None, None]), count[:, None], last.floor
        )
