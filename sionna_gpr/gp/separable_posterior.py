"""The whole posterior of a matrix under a separable process."""

from __future__ import annotations

from dataclasses import replace

from ..numerics import Tensor, xp
from ..numerics.linalg import abs2, complex_normal, next_seed, psd_root, scaled
from .beams import ANTENNAS, Beams
from .separable import SeparableProcess
from .solvers.kronecker import mode_products


class SeparablePosterior:
    """The posterior from ``z [batch, num_rx_ant, num_active]``: the `active` columns plus `noise`.

    A batch element is one block under one hypothesis.
    """

    def __init__(
        self,
        process: SeparableProcess,
        theta: Tensor,
        z: Tensor,
        noise: Tensor,
        active: Tensor,
        beams: Beams = ANTENNAS,
    ) -> None:
        process = replace(process, factors=[replace(f, sharing=1) for f in process.factors])
        self._conditioned, self._active = process.condition(theta, noise), active
        self._beams, self._solver = beams, self._conditioned.solver
        self._priors = [factor.target_gram(part) for factor, part in process.split(theta)]
        self.mean = self._conditioned.mean(z[..., None])[..., 0]

    def covariance(self) -> Tensor:
        """``alpha K - alpha^2 K_hz C^-1 K_hz^H``, with ``C^-1`` diagonal in its eigenbasis."""
        alpha, projection = self._solver.alpha, _kron(*self._conditioned.projections)
        precision = xp.reshape(self._solver.precision, [-1, 1, projection.shape[-1]])
        explained = xp.matmul(scaled(projection, alpha * precision), projection, adjoint_b=True)
        return scaled(_kron(*self._priors) - explained, alpha)

    def rx_covariance(self) -> Tensor:
        """The partial trace of `covariance` over the transmit antennas, without forming it."""
        alpha, (rx, tx) = self._solver.alpha, self._conditioned.projections
        tx_energy = xp.sum(abs2(tx), axis=1, keepdims=True)
        weight = xp.matmul(tx_energy, alpha * self._solver.precision, transpose_b=True)
        prior = self._priors[0] * xp.trace(self._priors[1])[:, None, None]
        return scaled(prior - xp.matmul(scaled(rx, weight), rx, adjoint_b=True), alpha)

    def errors(self, count: int, seed: Tensor) -> Tensor:
        """Matheron's rule: a prior draw, less its estimate from noisy pilots, is an error draw."""
        roots = [psd_root(prior) for prior in self._priors]
        shape = [xp.shape(roots[0])[0], *(root.shape[1] for root in roots), count]
        h = mode_products(roots, complex_normal(shape, seed))
        h = scaled(h, xp.sqrt(self._solver.alpha)[..., None])
        active = xp.tile(xp.asarray(self._active)[None], [shape[0], 1])
        z = self._beams.send(self._beams.receive(h, axis=1), active, axis=2)
        noise = complex_normal([shape[0], *z.shape[1:]], next_seed(seed))
        z = z + scaled(noise, xp.sqrt(self._solver.noise)[..., None])
        errors = h - self._conditioned.mean(z)
        return xp.permute_dims(errors, [0, 3, 1, 2])


def _kron(a: Tensor, b: Tensor) -> Tensor:
    product = a[:, :, None, :, None] * b[:, None, :, None, :]
    return xp.reshape(product, [-1, a.shape[1] * b.shape[1], a.shape[2] * b.shape[2]])
