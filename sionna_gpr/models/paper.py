"""Learn a separable process from several starts.

A *problem* is one set of data, such as a block. A batch element is one start of one problem, and
the problem runs fastest along the batch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..gp.optimizer import Search, maximize
from ..gp.separable import SeparableProcess
from ..numerics import Tensor, xp
from ..numerics.batching import repeat

# All four were tuned on the design channels.
_RATES = (1.0, 0.15)  # the first and the last step, in units of each variable's typical step
_SCREENING = 0.3  # the fraction of the steps that every start takes before the worst are dropped
# At high SNR the likelihood has many narrow peaks. The search therefore assumes at least this
# noise variance at first, and lowers it to the true one between these fractions of its steps.
_ANNEALING_NOISE = 0.1
_ANNEALING_SPAN = (0.2, 0.8)
# At low SNR it has a few wide ones. So a search may take 55% of its steps if the SNR over all
# observations is under 40 dB, and all from 47 dB. On the design channels, that costs under 0.05 dB.
_LEAST_FRACTION, _EASY_DB, _HARD_DB = 0.55, 40.0, 47.0


@dataclass(frozen=True)
class Multistart:
    """All starts climb for a while; the best `num_survivors` of each problem go on."""

    num_starts: int
    num_survivors: int
    num_iterations: int
    seed: int = 0
    stops_early: bool = False  # whether low SNR means fewer steps; only if all starts survive

    def learn(self, process: SeparableProcess, z: Tensor, noise: Tensor) -> Tensor:
        """The theta that each survivor reaches, ``[num_variables, num_survivors * problems]``."""
        z, noise = xp.stop_gradient(z), xp.stop_gradient(noise)
        search = Search.at(process.start(z, noise, self.num_starts, self.seed))
        done = 0
        if self.num_survivors < self.num_starts:
            done = round(_SCREENING * self.num_iterations)
            search = self._climb(process, search, z, noise, steps=range(done))
            search = self._screen(process, search, z, noise)
        search = self._climb(process, search, z, noise, steps=range(done, self.num_iterations))
        return xp.stop_gradient(search.theta)

    def _climb(
        self, process: SeparableProcess, search: Search, z: Tensor, noise: Tensor, steps: range
    ) -> Search:
        """Take some `steps` of a search that has one or more starts for each problem."""
        z, noise = repeat(xp.shape(search.theta)[1] // xp.shape(z)[0], z, noise)

        def objective(search: Search, progress: Tensor) -> tuple[Search, Tensor]:
            return search, process.gradient(search.theta, z, _annealed(noise, progress))

        fraction = _fraction_of_steps(z, noise) if self.stops_early else None
        return maximize(
            objective,
            search,
            process.variables,
            steps=steps,
            total=self.num_iterations,
            rates=_RATES,
            fraction=fraction,
        )

    def _screen(
        self, process: SeparableProcess, search: Search, z: Tensor, noise: Tensor
    ) -> Search:
        """Keep the `num_survivors` starts of each problem that have the highest log posterior."""
        noise = _annealed(noise, xp.asarray(_SCREENING, noise.dtype))
        score = process.log_likelihood(search.theta, *repeat(self.num_starts, z, noise))
        score = score + process.variables.log_prior(search.theta)[0]
        score = xp.matrix_transpose(xp.reshape(score, [self.num_starts, -1]))
        best = xp.matrix_transpose(xp.top_k(score, self.num_survivors)[1])
        problems = xp.shape(z)[0]
        survivors = xp.reshape(best * problems + xp.arange(problems), [-1])
        return Search(*(xp.take(x, survivors, axis=1) for x in search))


def _fraction_of_steps(z: Tensor, noise: Tensor) -> Tensor:
    """The fraction of the steps that each search takes, ``[batch]``. `z` must have unit power."""
    snr_db = 10 / math.log(10) * xp.log(math.prod(z.shape[1:]) / (noise + 1e-9))
    rise = xp.clip((snr_db - _EASY_DB) / (_HARD_DB - _EASY_DB), 0, 1)
    return _LEAST_FRACTION + (1 - _LEAST_FRACTION) * rise


def _annealed(noise: Tensor, progress: Tensor) -> Tensor:
    """The noise that a search assumes at `progress`, from 0 to 1.

    Over `_ANNEALING_SPAN`, it falls geometrically from `_ANNEALING_NOISE` to a lower true `noise`.
    """
    begin, end = _ANNEALING_SPAN
    remaining = xp.clip((end - progress) / (end - begin), 0, 1)
    excess = xp.maximum(_ANNEALING_NOISE / (noise + 1e-6), 1) ** remaining
    return noise + (excess - 1) * (noise + 1e-6)
