"""A Gaussian process whose kernel is a product over the axes of its data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, as_complex, congruence, in_precision
from .kernels import Moments
from .solvers.factor import Factor
from .solvers.kronecker import KroneckerSolver, scatter
from .variables import Variable, Variables

JITTER = 2e-8  # the paper adds 1e-8 to the real-augmented covariance, which is half of C


@dataclass(frozen=True)
class Prediction:
    mean: Tensor  # [batch, m_1, m_2, ..., replicas]
    variance: Tensor  # [batch, m_1, m_2, ...]
    log_likelihood: Tensor  # [batch]
    dof: Tensor  # [batch], the effective degrees of freedom, tr(K (K + noise I)^-1)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A posterior whose factorisations are done, so that new data cost only matrix products."""

    solver: KroneckerSolver
    projections: Sequence[Tensor]
    priors: Sequence[Tensor]  # each factor's variance at its targets

    def mean(self, z: Tensor) -> Tensor:
        return self.solver.mean(self.projections, self.solver.rotate(z))

    def variance(self) -> Tensor:
        return self.solver.variance(self.projections, self.priors)


@dataclass(frozen=True, eq=False)
class SeparableProcess:
    """``alpha k_1 k_2 ...`` plus white noise, for data of about unit power.

    The covariance of the data is ``C = alpha kron(K_1, K_2, ...) + noise I``. The rows of theta are
    ``log alpha``, the log of a factor on the stated noise, and then each kernel's variables.

    Methods take ``z [batch, n_1, n_2, ..., replicas]`` and ``noise [batch]``. A batch element is
    one theta with its data, such as one start of one block. Replicas are independent draws.
    """

    factors: Sequence[Factor]
    log_alpha: Variable
    log_noise: Variable

    @cached_property
    def variables(self) -> Variables:
        kernels = (variable for factor in self.factors for variable in factor.kernel.variables)
        return Variables([self.log_alpha, self.log_noise, *kernels])

    def split(self, theta: Tensor) -> list[tuple[Factor, Tensor]]:
        """Each factor with its rows of theta."""
        parts = xp.split(theta, [2, *(len(factor.kernel.variables) for factor in self.factors)])
        return list(zip(self.factors, parts[1:], strict=True))

    def solver(self, theta: Tensor, noise: Tensor) -> KroneckerSolver:
        systems = [factor.eigensystem(part) for factor, part in self.split(theta)]
        # Eigenvalues are only good to the rounding error of the largest; noise must cover that.
        size = np.prod([system.values.shape[1] for system in systems])
        floor = JITTER if theta.dtype == xp.float64 else 2e-7 * size
        return KroneckerSolver(systems, xp.exp(theta[0]), noise * xp.exp(theta[1]) + floor)

    def log_likelihood(self, theta: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        solver = self.solver(theta, noise)
        return solver.log_likelihood(solver.rotate(z))

    def gradient(self, theta: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        """The gradient of `log_likelihood` by theta, in closed form."""
        solver = self.solver(theta, noise)
        return xp.concat(solver.gradients(solver.rotate(z)), axis=0)

    def start(self, z: Tensor, noise: Tensor, num_starts: int, seed: int) -> Tensor:
        """Theta for `num_starts` searches on each problem in `z`.

        It is ``[num_variables, num_starts * problems]``, with the problem running fastest. Alpha
        starts at the power above the noise, and each kernel from the sample covariance on its axis.
        """
        rng = np.random.default_rng(seed)
        power = xp.mean(abs2(z), axis=list(range(1, z.ndim)))
        noise = noise * np.exp(self.log_noise.mean)
        alpha = xp.maximum(power - noise, 0.1 * power) + 1e-6
        head = xp.stack([xp.log(alpha), xp.zeros_like(alpha) + self.log_noise.mean])
        rows = [xp.tile(head, [1, num_starts])]
        for k, factor in enumerate(self.factors):
            sums, counts = _sums_by_lag(factor, z, k, noise=power - alpha)
            sums = xp.tile(sums / as_complex(alpha), [1, num_starts])
            counts = xp.broadcast_to(counts, xp.shape(sums))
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

    def condition(self, theta: Tensor, noise: Tensor) -> Conditioned:
        """The posterior at the targets, as a function of the data."""
        solver, parts = self.solver(theta, noise), self.split(theta)
        projections = solver.projections([factor.cross_gram(part) for factor, part in parts])
        return Conditioned(solver, projections, [f.target_variance(part) for f, part in parts])

    def predict(self, theta: Tensor, z: Tensor, noise: Tensor) -> Prediction:
        """The posterior at the targets, in double precision. Gradients reach `z` and `noise`."""
        theta, z, noise = (in_precision(x, xp.float64) for x in (xp.stop_gradient(theta), z, noise))
        posterior = self.condition(theta, noise)
        solver, rotated = posterior.solver, posterior.solver.rotate(z)
        mean = solver.mean(posterior.projections, rotated)
        dof = xp.sum(solver.signal * solver.precision, list(range(1, solver.signal.ndim)))
        return Prediction(
            mean=mean,
            variance=posterior.variance(),
            log_likelihood=solver.log_likelihood(rotated),
            dof=dof,
        )


def _sums_by_lag(factor: Factor, z: Tensor, axis: int, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The sample covariance along a factor's `axis`, less the noise, summed over each lag's pairs.

    It returns those sums ``[L, batch]``, and the weight of each lag ``[L, 1]``.
    """
    n, real = z.shape[1 + axis], xp.real_dtype(z.dtype)
    covariance = scatter(z, axis) * (n / math.prod(z.shape[1:]))
    covariance = covariance - as_complex(noise[:, None, None] * xp.eye(n, real))
    weight = xp.ones([1, n, n], real)
    if factor.beams is not None:
        # Project back from the beams to the points. Each point weighs as much as the beams use it.
        back = xp.adjoint(xp.astype(factor.beams, z.dtype))
        use = xp.sum(abs2(back), axis=1)
        covariance, weight = congruence(back, covariance), (use[:, None] * use)[None]
    return factor.observed.collect(covariance), factor.observed.collect(weight)
