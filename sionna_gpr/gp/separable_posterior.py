"""The whole posterior of a matrix under a separable process."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..numerics import Tensor, abs2, rearrange, scaled, xp
from ..numerics.linalg import complex_normal, next_seed, psd_root
from .beams import SensingMatrix
from .separable import SeparableProcess
from .solvers.kronecker import KroneckerSolver, mode_products


def separable_posterior(
    process: SeparableProcess, theta: Tensor, z: Tensor, noise: Tensor, sensing: SensingMatrix
) -> SeparablePosterior:
    """The posterior from the pilots ``z [batch, num_chains, num_active]`` that `sensing` gives."""
    process = replace(process, factors=[replace(f, sharing=1) for f in process.factors])
    solver, projections = process.condition(theta, noise)
    priors = [factor.target_gram(part) for factor, part in process.split(theta)]
    mean = solver.mean(projections, solver.rotate(z[..., None]))[..., 0]
    return SeparablePosterior(mean, priors, solver, projections, sensing)


@dataclass(frozen=True, eq=False)
class SeparablePosterior:
    """A `Hypothesis` under one theta for each block."""

    mean: Tensor
    priors: list[Tensor]  # the Gram matrices of the two whole arrays
    solver: KroneckerSolver
    projections: list[Tensor]  # each array's covariance with its factor's eigenbasis
    sensing: SensingMatrix

    def covariance(self) -> Tensor:
        """``alpha K - alpha^2 K_hz C^-1 K_hz^H``, with ``C^-1`` diagonal in its eigenbasis."""
        alpha, projection = self.solver.alpha, _kron(*self.projections)
        precision = rearrange(self.solver.precision, "batch chain port -> batch 1 (chain port)")
        explained = xp.matmul(scaled(projection, alpha * precision), projection, adjoint_b=True)
        return scaled(_kron(*self.priors) - explained, alpha)

    def rx_covariance(self) -> Tensor:
        """The partial trace of `covariance` over the transmit antennas, without forming it."""
        solver, (rx, tx) = self.solver, self.projections
        tx_energy = xp.sum(abs2(tx), axis=1, keepdims=True)
        weight = xp.matmul(tx_energy, solver.alpha * solver.precision, transpose_b=True)
        prior = self.priors[0] * xp.trace(self.priors[1])[:, None, None]
        return scaled(prior - xp.matmul(scaled(rx, weight), rx, adjoint_b=True), solver.alpha)

    def errors(self, count: int, seed: Tensor) -> Tensor:
        """Matheron's rule: a prior draw, less its estimate from noisy pilots, is an error draw."""
        solver, batch_size = self.solver, xp.shape(self.mean)[0]
        white = complex_normal([batch_size, *self.mean.shape[1:], count], seed)
        h = mode_products([psd_root(prior) for prior in self.priors], white)
        h = scaled(h, xp.sqrt(solver.alpha)[..., None])
        z = self.sensing.apply(rearrange(h, "batch rx tx draw -> batch draw rx tx"))
        z = rearrange(z, "batch draw chain port -> batch chain port draw")
        noise = complex_normal([batch_size, *z.shape[1:]], next_seed(seed))
        rotated = solver.rotate(z + scaled(noise, xp.sqrt(solver.noise)[..., None]))
        errors = h - solver.mean(self.projections, rotated)
        return rearrange(errors, "batch rx tx draw -> batch draw rx tx")


def _kron(a: Tensor, b: Tensor) -> Tensor:
    product = a[:, :, None, :, None] * b[:, None, :, None, :]
    return rearrange(product, "batch i k j l -> batch (i k) (j l)")
