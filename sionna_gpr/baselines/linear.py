"""Estimators that are a fixed linear map of the pilots."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from ..arrays import ArrayLike, Geometry
from ..estimators.base import NarrowbandEstimator
from ..gp.beams import times
from ..gp.solvers.factor import Eigensystem
from ..gp.solvers.kronecker import KroneckerSolver
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import abs2, in_precision


@phy.saved
class LSEstimator(NarrowbandEstimator):
    """Least squares: `z` where sounded; zero elsewhere, with the block's power as the error.

    Through beams, it is the solution of least norm.
    """

    def __init__(
        self, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        self._remember()
        rx, tx = self._measurement()
        self._rx_inverse, self._tx_inverse = (np.linalg.pinv(x, rcond=1e-3) for x in (rx, tx))
        seen = np.outer(np.diag(self._rx_inverse @ rx).real, np.diag(self._tx_inverse @ tx).real)
        gains = (np.sum(np.abs(x) ** 2, axis=1) for x in (self._rx_inverse, self._tx_inverse))
        self._unseen, self._noise_gain = np.maximum(1 - seen, 0), np.outer(*gains)

    def _estimate(self, z: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        no = no[:, None, None]
        power = xp.relu(xp.mean(abs2(z), axis=[1, 2], keepdims=True) - no)
        h_hat = times(z, self._tx_inverse, transpose_b=True)
        if self._front.combiner is not None:
            h_hat = xp.matmul(xp.asarray(self._rx_inverse, z.dtype), h_hat)
        unseen, gain = (xp.asarray(x, no.dtype) for x in (self._unseen, self._noise_gain))
        return h_hat, no * gain + power * unseen


class _FixedPrior(NarrowbandEstimator):
    """LMMSE under a Kronecker product of known covariances."""

    def _set_prior(self, *factors: tuple[np.ndarray, ...]) -> None:
        """Each factor is a covariance, and the matrices whose Kronecker product observes it."""
        self._spectra = tuple(_Spectrum(*factor) for factor in factors)

    def _estimate(self, z: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        def constants(name: str) -> list[Tensor]:
            return [xp.asarray(getattr(spectrum, name)[None]) for spectrum in self._spectra]

        systems = map(Eigensystem, constants("values"), constants("basis"))
        floor = 1e-12 * np.prod([spectrum.values.max() for spectrum in self._spectra])
        no = xp.astype(no, xp.float64) + floor
        solver = KroneckerSolver(list(systems), xp.ones_like(no), no)
        sizes = [len(spectrum.values) for spectrum in self._spectra]
        rotated = solver.rotate(xp.reshape(in_precision(z, xp.float64), [-1, *sizes, 1]))
        projections = constants("projection")
        results = (
            solver.mean(projections, rotated),
            solver.variance(projections, constants("prior")),
        )
        shape = [-1, self._rx.num_ant, self._tx.num_ant]
        return tuple(xp.reshape(in_precision(x, self.rdtype), shape) for x in results)


class _Spectrum:
    def __init__(self, covariance: np.ndarray, *measurement: np.ndarray) -> None:
        matrix = reduce(np.kron, measurement)
        cross = covariance @ matrix.conj().T
        values, self.basis = np.linalg.eigh(matrix @ cross)
        self.values, self.projection = np.maximum(values, 0), cross @ self.basis
        self.prior = covariance.diagonal().real


@phy.saved
class IsotropicLMMSEEstimator(_FixedPrior):
    """LMMSE for a unit-power channel with scattering from all directions, at both ends.

    Two elements a distance ``d`` apart have the correlation ``sinc(2 pi d / wavelength)``.
    """

    def __init__(
        self, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        rx, tx = self._measurement()
        self._set_prior((_isotropic(self._rx), rx), (_isotropic(self._tx), tx))
        self._remember()


def _isotropic(geometry: Geometry) -> np.ndarray:
    distance = np.linalg.norm(geometry.positions[:, None] - geometry.positions, axis=-1)
    return np.sinc(distance) * np.equal.outer(geometry.polarization, geometry.polarization)


@phy.saved
class KnownCovarianceEstimator(_FixedPrior):
    """LMMSE with the true covariance: the best that any linear estimator can do.

    `covariance` is ``E[h h^H]``, ``[N, N]``, where ``h`` is the channel flattened row by row.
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
        if isinstance(covariance, dict):  # from a saved layer
            covariance = np.array(covariance["real"]) + 1j * np.array(covariance["imag"])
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
        self._set_prior((covariance, *self._measurement()))
        self._covariance = covariance
        self._remember()

    def get_config(self) -> dict[str, Any]:
        parts = {"real": self._covariance.real.tolist(), "imag": self._covariance.imag.tolist()}
        return {**super().get_config(), "covariance": parts}
