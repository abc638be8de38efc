"""What an estimator's error adds to the noise of a detector."""

from __future__ import annotations

from typing import Any

from ..numerics import Tensor, as_complex, xp


def with_rx_covariance(estimator: Any, z: Tensor, no: Any) -> tuple[Tensor, ...]:
    """Estimate, and return `h_hat`, `err_var` and the error's covariance ``E[e e^H]``.

    The covariance is ``[..., num_rx_ant, num_rx_ant]``, summed over the transmit antennas.
    """
    if hasattr(estimator, "posterior"):
        posterior = estimator.posterior(z, no)
        return posterior.mean, posterior.variance, posterior.rx_covariance()
    h_hat, err_var = estimator(z, no)
    return h_hat, err_var, uncorrelated(xp.broadcast_to(xp.asarray(err_var), xp.shape(h_hat)))


def uncorrelated(err_var: Tensor) -> Tensor:
    """The diagonal ``E[e e^H]`` of uncorrelated errors, which is all that `err_var` can give."""
    real = err_var if err_var.dtype == xp.float64 else xp.astype(err_var, xp.float32)
    return xp.from_diagonal(as_complex(xp.sum(real, axis=-1)))


def loaded(covariance: Tensor) -> Tensor:
    """The `covariance` with enough diagonal loading that rounding leaves no eigenvalue negative."""
    rounding = 2e-7 if covariance.dtype == xp.complex64 else 1e-15
    diagonal = xp.diagonal(covariance)
    return xp.with_diagonal(covariance, diagonal * (1 + rounding * covariance.shape[-1]))
