"""One factor of a Kronecker covariance: a kernel on the points of one data axis.

A batch element is one theta with its data, such as one start of one block. Several starts may share
a factor, to save its eigendecomposition. The batch is then `sharing` equal parts, one after
another, and the factor is computed for the first part only.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...numerics import Tensor, repeat, repeated_to, xp
from ...numerics.linalg import congruence, psd_eigh, times
from ..kernels.kernel import BaseKernel, Pullback
from ..kernels.points import Pairs, Points


@dataclass(frozen=True)
class Eigensystem:
    """A factor's Gram matrix, diagonalised."""

    values: Tensor  # [batch, n]
    basis: Tensor  # [batch / sharing, n, n], complex; includes the factor's noise whitening
    pullback: Pullback = lambda w: w  # from a gradient matrix in this basis to that by theta
    real_form: bool = False  # whether `pullback` needs only that matrix's real part
    sharing: int = 1  # the batch repeats `basis` this many times

    def shared_by(self, count: int) -> Eigensystem:
        """Serve a batch `count` times as large. All copies get the mean of their gradients."""

        def pullback(w: Tensor) -> Tensor:
            mean = sum(xp.split(w, count)) * (1 / count)
            return xp.concat([self.pullback(mean)] * count, axis=1)

        return replace(self, values=repeat(count, self.values)[0], pullback=pullback, sharing=count)


@dataclass(frozen=True, eq=False)
class Factor:
    """A kernel with the points where it is observed and those where it is predicted."""

    kernel: BaseKernel
    observed: Pairs  # observed x observed
    cross: Pairs  # targets x observed
    targets: Points
    mirror: np.ndarray | None = None  # [n], each point's image, if K is centro-Hermitian
    whitening: Tensor | None = None  # [batch, n, n]; makes the noise white
    noise_gain: np.ndarray | None = None  # [..., n], of each point, if the noise is uncorrelated
    beams: Tensor | np.ndarray | None = None  # [blocks or 1, m, n], if the data sum the points
    sharing: int = 1  # how many starts learn one theta together; for the first factor only

    @classmethod
    def on(cls, kernel: BaseKernel, observed: Points, targets: Points) -> Factor:
        among, across = Pairs.between(observed, observed), Pairs.between(targets, observed)
        return cls(kernel, among, across, targets, observed.mirror() if kernel.stationary else None)

    def subset(self, active: Tensor) -> Factor:
        """This factor with only the points ``active [blocks, n]`` observed in each block."""
        observed, cross = self.observed.select(active, active), self.cross.select(None, active)
        return replace(self, observed=observed, cross=cross, mirror=None)

    def through(self, beams: Tensor | np.ndarray) -> Factor:
        """This factor, observed as ``beams @ points``: its Gram matrix becomes ``F K F^H``."""
        return replace(self, beams=beams, mirror=None)

    def whitened(self, whitening: Tensor) -> Factor:
        """This factor with correlated noise, which ``whitening @ data`` makes white."""
        return replace(self, whitening=whitening, mirror=None)

    def with_noise(self, gain: np.ndarray) -> Factor:
        """This factor with each point's noise variance multiplied by its `gain`."""
        return self if np.allclose(gain, 1) else replace(self, noise_gain=gain, mirror=None)

    def tied(self, theta: Tensor) -> Tensor:
        """`theta` with the starts that share this factor all set to the first of them."""
        return xp.tile(self._distinct(theta), [1, self.sharing])

    def beams_like(self, matrices: Tensor) -> Tensor:
        """The beams of each batch element of `matrices`, in their precision."""
        return repeated_to(xp.shape(matrices)[0], xp.astype(self.beams, matrices.dtype))

    def _distinct(self, theta: Tensor) -> Tensor:
        return theta if self.sharing == 1 else xp.split(theta, self.sharing, axis=1)[0]

    def eigensystem(self, theta: Tensor) -> Eigensystem:
        """Diagonalise the observed points' Gram matrix ``K``, where their noise is white.

        So ``basis^H K basis = diag(values)``, and ``basis^H data`` has white noise.
        """
        table, pullback = self.kernel(self._distinct(theta), self.observed)
        diagonalised = self._complex_eigensystem if self.mirror is None else self._real_eigensystem
        system = diagonalised(table, pullback)
        return system if self.sharing == 1 else system.shared_by(self.sharing)

    def _complex_eigensystem(self, table: Tensor, pullback: Pullback) -> Eigensystem:
        gram = self.observed.expand(table)
        # The basis is that of the data. `on_points` is the same vectors, seen from the points.
        if self.beams is not None:
            beams = self.beams_like(gram)
            values, basis = psd_eigh(congruence(beams, gram))
            on_points = xp.matmul(beams, basis, adjoint_a=True)
        elif self.whitening is not None:
            values, vectors = psd_eigh(congruence(self.whitening, gram))
            basis = on_points = xp.matmul(self.whitening, vectors, adjoint_a=True)
        elif self.noise_gain is not None:
            inverse_std = xp.asarray(self.noise_gain[..., None] ** -0.5, gram.dtype)
            values, vectors = psd_eigh(gram * (inverse_std * xp.matrix_transpose(inverse_std)))
            basis = on_points = vectors * inverse_std
        else:
            values, basis = psd_eigh(gram)
            on_points = basis

        def to_theta(w: Tensor) -> Tensor:
            return pullback(self.observed.collect(congruence(on_points, w)))

        return Eigensystem(values, basis, to_theta)

    def _real_eigensystem(self, table: Tensor, pullback: Pullback) -> Eigensystem:
        # On symmetric points K is centro-Hermitian: J K J = conj(K), where J mirrors them.
        # With the unitary Q = (I + jJ) / sqrt(2), Q^H K Q = Re K - (Im K) J is real.
        direct = self.observed
        mirrored = replace(direct, index=direct.index[..., self.mirror])
        real, imag = xp.real(table), xp.imag(table)
        values, vectors = psd_eigh(direct.expand(real) - mirrored.expand(imag))
        half = vectors * 0.5**0.5

        def to_theta(w: Tensor) -> Tensor:
            w = congruence(vectors, w)
            return pullback(xp.complex(direct.collect(w), -mirrored.collect(w)))

        basis = xp.complex(half, xp.take(half, self.mirror, axis=-2))  # Q times the vectors
        return Eigensystem(values, basis, to_theta, real_form=True)

    def cross_gram(self, theta: Tensor) -> Tensor:
        """Covariance of the targets with the observed points, ``[batch / sharing, m, n]``."""
        gram = self.cross.expand(self.kernel(self._distinct(theta), self.cross)[0])
        return gram if self.beams is None else times(gram, self.beams_like(gram), adjoint_b=True)

    def target_gram(self, theta: Tensor) -> Tensor:
        """Covariance of the targets, ``[batch, m, m]``."""
        pairs = Pairs.between(self.targets, self.targets)
        return pairs.expand(self.kernel(theta, pairs)[0])

    def target_variance(self, theta: Tensor) -> Tensor:
        """The kernel of each target with itself, ``[batch, m]``."""
        groups = np.arange(self.targets.num_groups)
        lag = {axis: np.zeros(len(groups)) for axis in self.cross.lag}
        diagonal = Pairs(lag, np.c_[groups, groups], self.targets.group)
        return diagonal.expand(xp.real(self.kernel(theta, diagonal)[0]))
