"""A Gaussian process whose kernel is a product over the axes of its data, as the GB-SMCF is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics import Tensor, abs2, as_complex, in_precision, xp
from ..numerics.linalg import congruence
from ..numerics.scaling import mean_per_problem
from .data import Summary
from .kernels.kernel import Moments
from .optimizer import Variable, Variables
from .solvers.factor import Factor
from .solvers.kronecker import KroneckerSolver, scatter

JITTER = 2e-8  # the paper adds 1e-8 to the real-augmented covariance, which is half of C
ROUNDING = 1e-6  # a power, relative to the data's, that single precision still resolves
LOG_ALPHA = Variable(np.log(1e-3), np.log(30.0), step=0.3)  # the paper's bounds
_STATED_NOISE = Variable.fixed()
# Alpha starts at the power above the noise, but at no less than this part of all power. Nominal.
_LEAST_FIRST_ALPHA = 0.1


@dataclass(frozen=True, eq=False)
class SeparableProcess:
    """``alpha k_1 k_2 ...`` plus white noise, for data of about unit power.

    The covariance of the data is ``C = alpha kron(K_1, K_2, ...) + noise I``. The rows of theta are
    ``log alpha``, the log of a factor on the stated noise, and then each kernel's variables.

    Methods take ``z [batch, n_1, n_2, ...]`` and ``noise [batch]``. A batch element is one theta
    with its data, such as one start of one block.
    """

    factors: Sequence[Factor]
    log_noise: Variable = _STATED_NOISE

    @cached_property
    def variables(self) -> Variables:
        kernels = (variable for factor in self.factors for variable in factor.kernel.variables)
        return Variables([LOG_ALPHA, self.log_noise, *kernels])

    def split(self, theta: Tensor) -> list[tuple[Factor, Tensor]]:
        """Each factor with its rows of theta."""
        parts = xp.split(theta, [2, *(len(factor.kernel.variables) for factor in self.factors)])
        return list(zip(self.factors, parts[1:], strict=True))

    def solver(self, theta: Tensor, noise: Tensor) -> KroneckerSolver:
        """``C`` at theta, in the eigenbases of its factors."""
        systems = [factor.eigensystem(part) for factor, part in self.split(theta)]
        # Eigenvalues are only good to the rounding error of the largest; noise must cover that.
        size = math.prod(system.values.shape[1] for system in systems)
        floor = JITTER if theta.dtype == xp.float64 else 10 * JITTER * size
        return KroneckerSolver(systems, xp.exp(theta[0]), noise * xp.exp(theta[1]) + floor)

    def log_likelihood(self, theta: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        """``-z^H C^-1 z - log det(pi C)``: the paper's (14)."""
        solver = self.solver(theta, noise)
        return solver.log_likelihood(solver.rotate(z[..., None]))

    def gradient(self, theta: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        """The gradient of `log_likelihood` by theta, in closed form: the paper's (16) and (17)."""
        solver = self.solver(theta, noise)
        return xp.concat(solver.gradients(solver.rotate(z[..., None])), axis=0)

    def start(self, z: Tensor, noise: Tensor, num_starts: int, seed: int) -> Tensor:
        """Theta ``[num_variables, num_starts * blocks]`` to begin with. The block runs fastest.

        Alpha starts at the power above the noise, and each kernel from the sample covariance along
        its axis.
        """
        rng, power = np.random.default_rng(seed), mean_per_problem(abs2(z))
        noise = noise * np.exp(self.log_noise.mean)
        alpha = xp.maximum(power - noise, _LEAST_FIRST_ALPHA * power) + ROUNDING
        head = xp.stack([xp.log(alpha), xp.zeros_like(alpha) + self.log_noise.mean])
        rows = [xp.tile(head, [1, num_starts])]
        for axis, factor in enumerate(self.factors):
            sums, counts = _sums_by_lag(factor, z, axis, noise=power - alpha)
            sums, counts = (xp.tile(x, [1, num_starts]) for x in (sums / as_complex(alpha), counts))
            moments = Moments(factor.observed, sums=sums, counts=counts, num_starts=num_starts)
            rows.append(factor.tied(factor.kernel.start(moments, rng)))
        return self.variables.clip(xp.concat(rows, axis=0))

    def blur(self, theta: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        """Theta with each kernel widened by the uncertainty of its fit."""
        snr = math.prod(z.shape[1:]) * xp.exp(theta[0] - theta[1]) / (noise + JITTER)
        parts = [factor.tied(factor.kernel.blur(part, snr)) for factor, part in self.split(theta)]
        return xp.concat([theta[:2], *parts], axis=0)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        parts = (factor.kernel.describe(part) for factor, part in self.split(theta))
        return {name: value for part in parts for name, value in part.items()}

    def condition(self, theta: Tensor, noise: Tensor) -> tuple[KroneckerSolver, list[Tensor]]:
        """The solver and its `projections`: all of the posterior that needs no data."""
        solver = self.solver(theta, noise)
        cross_grams = [factor.cross_gram(part) for factor, part in self.split(theta)]
        return solver, solver.projections(cross_grams)

    def predict(self, theta: Tensor, z: Tensor, noise: Tensor) -> Summary:
        """The posterior at the targets: the paper's (20) to (22). Gradients reach `z` and `noise`.

        It is worked out in double precision, and returned in that of `noise`.
        """
        real = noise.dtype
        theta, z, noise = in_precision((xp.stop_gradient(theta), z, noise), xp.float64)
        solver, projections = self.condition(theta, noise)
        rotated = solver.rotate(z[..., None])
        priors = [factor.target_variance(part) for factor, part in self.split(theta)]
        summary = Summary(
            mean=solver.mean(projections, rotated)[..., 0],
            variance=solver.variance(projections, priors),
            log_likelihood=solver.log_likelihood(rotated),
            dof=xp.sum(solver.signal * solver.precision, axis=list(range(1, z.ndim))),
        )
        return in_precision(summary, real)


def _sums_by_lag(factor: Factor, z: Tensor, axis: int, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The sample covariance along a factor's `axis`, less the noise, summed over each lag's pairs.

    The second result is how many pairs each sum is worth. Both are ``[L, batch]``.
    """
    n = z.shape[1 + axis]
    covariance = scatter(z, axis) * (n / math.prod(z.shape[1:]))
    covariance = covariance - as_complex(noise[:, None, None] * xp.eye(n, noise.dtype))
    use = xp.ones_like(noise)[:, None] * xp.ones([n], noise.dtype)
    if factor.beams is not None:
        # Project back from the beams to the points. Each point weighs as much as the beams use it.
        back = xp.adjoint(factor.beams_like(covariance))
        covariance, use = congruence(back, covariance), use[:, :1] * xp.sum(abs2(back), axis=2)
    counts = use[..., None] * use[:, None]
    return factor.observed.collect(covariance), factor.observed.collect(counts)
