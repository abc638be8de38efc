"""Estimators that are a fixed linear map of the pilots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import ArrayLike, Geometry
from ..estimators.base import NarrowbandEstimator
from ..gp.solvers.factor import Eigensystem
from ..gp.solvers.kronecker import KroneckerSolver
from ..numerics import Tensor, abs2, in_precision, phy, xp
from ..numerics.linalg import times


@phy.saved
class LSEstimator(NarrowbandEstimator):
    """Least squares (LS): the estimate is `z` in the sounded columns, and zero in the others.

    Through a codebook or a combiner, it is the least-squares solution of least norm.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The two arrays. A number is taken for a line at half a wavelength.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    codebook : [..., num_tx_ant], complex, optional
        Transmit beams, numbered along its flattened leading axes. `active` then numbers those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, plus noise.
    no : float, or a tensor over the first axes of `z`
        Noise variance of each entry of `z`. With a combiner, it is that at an antenna.

    Output
    ------
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : [..., num_rx_ant, num_tx_ant], float
        The noise variance in the sounded columns, and in the others the block's power: that of
        `z` less the noise.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.baselines import LSEstimator
    >>> estimator = LSEstimator((1, 3), (2, 2), [0, 1, 3])
    >>> h_hat, err_var = estimator(np.ones((5, 3, 3), complex), 0.1)
    >>> tuple(h_hat.shape)
    (5, 3, 4)
    """

    def __init__(
        self, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        self._remember()
        rx, tx = self._measurement()
        self._rx_inverse, self._tx_inverse = (np.linalg.pinv(x, rcond=1e-3) for x in (rx, tx))
        # pinv(A) A projects on what A measures, so its diagonal is each antenna's measured part.
        rx_part, tx_part = np.diag(self._rx_inverse @ rx).real, np.diag(self._tx_inverse @ tx).real
        self._unmeasured = np.maximum(1 - np.outer(rx_part, tx_part), 0)
        gains = (np.sum(np.abs(x) ** 2, axis=1) for x in (self._rx_inverse, self._tx_inverse))
        self._noise_gain = np.outer(*gains)

    def _estimate(self, z: Tensor, weight: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        no = no[:, None, None]
        power = xp.relu(xp.mean(abs2(z), axis=[1, 2], keepdims=True) - no)
        h_hat = times(z, self._tx_inverse, transpose_b=True)
        if self._front.combiner is not None:
            h_hat = xp.matmul(xp.asarray(self._rx_inverse, z.dtype), h_hat)
        unmeasured, gain = (xp.asarray(x, no.dtype) for x in (self._unmeasured, self._noise_gain))
        return h_hat, no * gain + power * unmeasured


class PriorFactor(NamedTuple):
    """One factor ``R`` of a Kronecker prior, for a channel ``h`` that is observed as ``A h``."""

    gram: np.ndarray  # A R A^H, among the observations
    cross: np.ndarray  # R A^H, of the channel with the observations
    prior: np.ndarray  # the diagonal of R

    @classmethod
    def of(cls, covariance: np.ndarray, measurement: np.ndarray) -> PriorFactor:
        cross = covariance @ measurement.conj().T
        return cls(measurement @ cross, cross, covariance.diagonal())

    def joined(self, other: PriorFactor) -> PriorFactor:
        """The factor of both axes, where observation k is the k-th along each of them."""
        cross = (self.cross[:, None] * other.cross).reshape(-1, len(self.gram))
        return PriorFactor(self.gram * other.gram, cross, np.kron(self.prior, other.prior))

    def diagonalised(self, whitening: np.ndarray | float = 1.0) -> tuple[np.ndarray, ...]:
        """The eigenvalues, basis, projection and prior variance that `KroneckerSolver` takes."""
        values, vectors = np.linalg.eigh(self.gram * np.outer(whitening, whitening))
        basis = np.reshape(whitening, (-1, 1)) * vectors + 0j
        return np.maximum(values, 0), basis, self.cross @ basis, self.prior.real.astype(float)


def kronecker_lmmse(factors: Sequence[tuple], z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
    """The channel's mean and variance, under a prior whose `factors` are diagonalised.

    `z` has an axis for each factor after the batch's. It and `no` are in double precision.
    """
    constants = [[xp.asarray(x[None]) for x in factor] for factor in factors]
    values, bases, projections, priors = zip(*constants, strict=True)
    solver = KroneckerSolver([*map(Eigensystem, values, bases)], xp.ones_like(no), no)
    mean = solver.mean(projections, solver.rotate(z[..., None]))
    return mean, solver.variance(projections, priors)


class _FixedPrior(NarrowbandEstimator):
    """LMMSE under a Kronecker product of known covariances."""

    def _set_prior(self, *factors: PriorFactor) -> None:
        self._factors = tuple(factor.diagonalised() for factor in factors)

    def _estimate(self, z: Tensor, weight: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        eigenvalues = [values for values, *_ in self._factors]
        floor = 1e-12 * np.prod([values.max() for values in eigenvalues])
        z = xp.reshape(in_precision(z, xp.float64), [-1, *map(len, eigenvalues)])
        results = kronecker_lmmse(self._factors, z, xp.astype(no, xp.float64) + floor)
        shape = [-1, self._rx.num_ant, self._tx.num_ant]
        return tuple(xp.reshape(in_precision(x, self.rdtype), shape) for x in results)


@phy.saved
class IsotropicLMMSEEstimator(_FixedPrior):
    """Linear MMSE (LMMSE) estimation for scattering from all directions, at both ends.

    It assumes a channel of unit power. Two elements of one polarisation, a distance ``d`` apart,
    have the correlation ``sin(x) / x`` with ``x = 2 pi d / wavelength``.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The two arrays. A number is taken for a line at half a wavelength.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    codebook : [..., num_tx_ant], complex, optional
        Transmit beams, numbered along its flattened leading axes. `active` then numbers those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, plus noise.
    no : float, or a tensor over the first axes of `z`
        Noise variance of each entry of `z`. With a combiner, it is that at an antenna.

    Output
    ------
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : [..., num_rx_ant, num_tx_ant], float
        Expected squared error of each entry of `h_hat`, if the channel is as assumed.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.baselines import IsotropicLMMSEEstimator
    >>> estimator = IsotropicLMMSEEstimator((1, 3), (2, 2), [0, 1, 3])
    >>> h_hat, err_var = estimator(np.ones((5, 3, 3), complex), 0.1)
    >>> tuple(h_hat.shape)
    (5, 3, 4)
    """

    def __init__(
        self, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        covariances = _isotropic(self._rx), _isotropic(self._tx)
        self._set_prior(*map(PriorFactor.of, covariances, self._measurement()))
        self._remember()


def _isotropic(geometry: Geometry) -> np.ndarray:
    distance = np.linalg.norm(geometry.positions[:, None] - geometry.positions, axis=-1)
    return np.sinc(distance) * np.equal.outer(geometry.polarization, geometry.polarization)


@phy.saved
class KnownCovarianceEstimator(_FixedPrior):
    """Linear MMSE (LMMSE) with the true covariance: the best that any linear estimator can do.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The two arrays. A number is taken for a line at half a wavelength.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    covariance : [N, N], complex
        ``E[h h^H]``, where ``h`` is the channel flattened row by row, and so
        ``N = num_rx_ant * num_tx_ant``. It must be Hermitian.
    codebook : [..., num_tx_ant], complex, optional
        Transmit beams, numbered along its flattened leading axes. `active` then numbers those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, plus noise.
    no : float, or a tensor over the first axes of `z`
        Noise variance of each entry of `z`. With a combiner, it is that at an antenna.

    Output
    ------
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : [..., num_rx_ant, num_tx_ant], float
        Expected squared error of each entry of `h_hat`.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.baselines import KnownCovarianceEstimator
    >>> estimator = KnownCovarianceEstimator((1, 3), (2, 2), [0, 1, 3], covariance=np.eye(12))
    >>> h_hat, err_var = estimator(np.ones((5, 3, 3), complex), 0.1)
    >>> tuple(h_hat.shape)
    (5, 3, 4)
    """

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        active: Any,
        *,
        covariance: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        covariance, size = xp.to_numpy(covariance), self._rx.num_ant * self._tx.num_ant
        if covariance.shape != (size, size):
            raise ValueError(
                f"`covariance` must have shape [{size}, {size}], num_rx_ant * num_tx_ant each way, "
                f"but has {list(covariance.shape)}."
            )
        largest = np.abs(covariance).max()
        if (
            not 0 < largest < np.inf
            or np.abs(covariance - covariance.conj().T).max() > 1e-4 * largest
        ):
            raise ValueError("`covariance` must be finite, Hermitian and not zero: E[h h^H].")
        self._set_prior(PriorFactor.of(covariance, np.kron(*self._measurement())))
        self._remember(covariance=covariance.astype(complex))
