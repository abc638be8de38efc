"""What an estimator's error adds to the noise of a detector."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from ..numerics.linalg import as_complex


def with_rx_covariance(estimator: Any, z: tf.Tensor, no: Any) -> tuple[tf.Tensor, ...]:
    """`h_hat`, `err_var`, and the error's covariance over the receive antennas."""
    if hasattr(estimator, "posterior"):
        posterior = estimator.posterior(z, no)
        return posterior.mean, posterior.variance, posterior.rx_covariance()
    h_hat, err_var = estimator(z, no)
    return h_hat, err_var, uncorrelated(tf.broadcast_to(err_var, tf.shape(h_hat)))


def uncorrelated(err_var: tf.Tensor) -> tf.Tensor:
    """That covariance if errors are uncorrelated, which is all that `err_var` alone can say."""
    real = err_var if err_var.dtype.is_floating else tf.cast(err_var, tf.float32)
    return tf.linalg.diag(as_complex(tf.reduce_sum(real, axis=-1)))


def loaded(covariance: tf.Tensor) -> tf.Tensor:
    """With enough on its diagonal that rounding leaves no negative eigenvalue."""
    rounding = 2e-7 if covariance.dtype == tf.complex64 else 1e-15
    diagonal = tf.linalg.diag_part(covariance)
    return tf.linalg.set_diag(covariance, diagonal * (1 + rounding * covariance.shape[-1]))
