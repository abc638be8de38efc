"""Estimators that are a fixed linear map of the pilots."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import ArrayLike, Geometry
from ..estimators.base import NarrowbandEstimator
from ..gp.solvers.factor import Eigensystem
from ..gp.solvers.kronecker import KroneckerSolver
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import abs2, in_precision


@phy.saved
class LSEstimator(NarrowbandEstimator):
    """Least squares: `z` where sounded; zero elsewhere, with the block's power as the error."""

    def __init__(
        self, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        self._remember()

    def _estimate(self, z: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        selection = np.eye(self._tx.num_ant)[self._active]
        no = no[:, None, None]
        power = xp.relu(xp.mean(abs2(z), axis=[1, 2], keepdims=True) - no)
        sounded = np.tile(selection.any(axis=0), (self._rx.num_ant, 1))
        return xp.matmul(z, xp.asarray(selection, z.dtype)), xp.where(sounded, no, power)


class _FixedPrior(NarrowbandEstimator):
    """LMMSE under a Kronecker product of known covariances."""

    def _set_prior(self, *factors: tuple[np.ndarray, np.ndarray]) -> None:
        """Each factor is a covariance, and the indices of its observed entries."""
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
    def __init__(self, covariance: np.ndarray, observed: np.ndarray) -> None:
        covariance = covariance.astype(complex)
        values, self.basis = np.linalg.eigh(covariance[np.ix_(observed, observed)])
        self.values = np.maximum(values, 0)
        self.projection = covariance[:, observed] @ self.basis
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
        every = np.arange(self._rx.num_ant)
        self._set_prior((_isotropic(self._rx), every), (_isotropic(self._tx), self._active))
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
        rows = np.arange(self._rx.num_ant)[:, None] * self._tx.num_ant
        self._set_prior((covariance, (rows + self._active).ravel()))
        self._covariance = covariance
        self._remember()

    def get_config(self) -> dict[str, Any]:
        parts = {"real": self._covariance.real.tolist(), "imag": self._covariance.imag.tolist()}
        return {**super().get_config(), "covariance": parts}
