"""The full covariance of a block's posterior, and draws from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from ..gp.processes.separable import SeparableProcess
from ..gp.solvers.kronecker import mode_products
from ..numerics.linalg import complex_normal, in_precision, psd_root, scaled
from ..numerics.scaling import Scale
from .block import BlockFit, spread_factor


class _Hypothesis:
    """One Gaussian of the mixture, at unit power and in double precision."""

    def __init__(self, process: SeparableProcess, theta: tf.Tensor, noise: tf.Tensor) -> None:
        theta = tf.cast(tf.transpose(theta), tf.float64)
        process = replace(process, factors=[replace(f, sharing=1) for f in process.factors])
        posterior = process.condition(theta, tf.cast(noise, tf.float64))
        self.solver, self.projections, self.mean = (
            posterior.solver,
            posterior.projections,
            posterior.mean,
        )
        self.priors = [factor.target_gram(part) for factor, part in process.split(theta)]

    def covariance(self) -> tf.Tensor:
        alpha, projection = self.solver.alpha, _kron(*self.projections)
        precision = tf.reshape(self.solver.precision, [-1, 1, projection.shape[-1]])
        explained = tf.matmul(scaled(projection, alpha * precision), projection, adjoint_b=True)
        return scaled(_kron(*self.priors) - explained, alpha)

    def errors(self, active: np.ndarray, count: int, seed: int) -> tf.Tensor:
        """Matheron's rule: a prior draw, less its own estimate, is a draw of the error."""
        roots = [psd_root(prior) for prior in self.priors]
        shape = [tf.shape(roots[0])[0], *(root.shape[1] for root in roots), count]
        h = mode_products(roots, complex_normal(shape, [seed, 1]))
        h = scaled(h, tf.sqrt(self.solver.alpha)[..., None])
        shape[2] = len(active)
        noise = scaled(complex_normal(shape, [seed, 2]), tf.sqrt(self.solver.noise)[..., None])
        return h - self.mean(tf.gather(h, active, axis=2) + noise)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The hypotheses of `fit`, conditioned on ``z [B, num_rx_ant, num_active]``."""

    process: SeparableProcess
    fit: BlockFit
    z: tf.Tensor
    active: np.ndarray

    def _hypothesis(self, k: int) -> tuple[_Hypothesis, tf.Tensor]:
        """Hypothesis k, and its mean's offset from the mixture's, stretched as in `variance`."""
        fit, scale = self.fit, Scale(self.fit.power)
        hypothesis = _Hypothesis(self.process, fit.theta[:, k], fit.noise[:, k])
        z, mean = (scale.shrink(in_precision(x, tf.float64))[..., None] for x in (self.z, fit.mean))
        stretch = tf.sqrt(tf.cast(spread_factor(fit.weight), tf.float64))[..., None, None]
        return hypothesis, scaled(hypothesis.mean(z) - mean, stretch)

    def covariance(self) -> tf.Tensor:
        """``[B, N, N]``, over the channel flattened row by row."""
        weight = tf.cast(self.fit.weight, tf.float64) * self.fit.power[:, None]
        total = tf.zeros([], tf.complex128)
        for k in range(weight.shape[1]):
            with tf.control_dependencies([total]):  # one hypothesis in memory at a time
                hypothesis, offset = self._hypothesis(k)
                offset = tf.reshape(offset, [-1, offset.shape[1:].num_elements(), 1])
                moment = hypothesis.covariance() + tf.matmul(offset, offset, adjoint_b=True)
                total += scaled(moment, weight[:, k, None, None])
        return tf.cast(total, self.z.dtype)

    def sample(self, count: int, seed: int) -> tf.Tensor:
        """``[B, count, num_rx_ant, num_tx_ant]``."""
        weight = self.fit.weight
        shape = [tf.shape(weight)[0], 1, 1, count, 1]
        uniform = tf.random.stateless_uniform(shape, [seed, 0], dtype=weight.dtype)
        edges = tf.cumsum(weight, axis=1)[:, None, None, None, :-1]
        choice = tf.reduce_sum(tf.cast(uniform > edges, tf.int32), axis=-1)
        errors = tf.zeros([], tf.complex128)
        for k in range(weight.shape[1]):
            hypothesis, offset = self._hypothesis(k)
            drawn = offset + hypothesis.errors(self.active, count, seed)
            errors = tf.where(tf.equal(choice, k), drawn, errors)
        errors = tf.cast(Scale(self.fit.power).restore(errors), self.z.dtype)
        return self.fit.mean[:, None] + tf.transpose(errors, [0, 3, 1, 2])


def _kron(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    product = a[:, :, None, :, None] * b[:, None, :, None, :]
    return tf.reshape(product, [-1, a.shape[1] * b.shape[1], a.shape[2] * b.shape[2]])
