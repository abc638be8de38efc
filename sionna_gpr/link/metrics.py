"""The paper's figures of merit. `h` and `h_hat` are ``[..., num_rx_ant, num_tx_ant]``.

`snr` is linear: the total data power, shared equally by the streams, over the noise. It is
a number, or a tensor over leading axes.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from sionna.phy.mimo import lmmse_matrix

from .._checks import whole_number
from ..estimators.inputs import all_finite, as_tensor, check_observations, per_block
from ..numerics.batching import where
from ..numerics.linalg import abs2, as_complex, psd_eigh
from .uncertainty import loaded


def nmse(h: tf.Tensor, h_hat: tf.Tensor) -> tf.Tensor:
    """Each block's squared error over its power, ``[...]``."""
    return tf.reduce_sum(abs2(h_hat - h), axis=[-2, -1]) / tf.reduce_sum(abs2(h), axis=[-2, -1])


def sinr(
    h: tf.Tensor,
    h_hat: tf.Tensor,
    snr: float | tf.Tensor,
    *,
    error_covariance: tf.Tensor | None = None,
) -> tf.Tensor:
    """Each stream's SINR ``[..., num_tx_ant]`` after the LMMSE filter of `h_hat`, on `h`.

    The ``no_eff`` of Sionna's equaliser would instead take `h_hat` for the truth. The filter adds
    any `error_covariance`, as from `Posterior.rx_covariance`, to that of the noise.
    """
    real = tf.as_dtype(h.dtype).real_dtype
    # Channels of low rank need double precision at high SNR.
    h, h_hat = tf.cast(h, tf.complex128), tf.cast(h_hat, tf.complex128)
    no = h.shape[-1] / per_block(snr, h, 2, "h", "snr")[..., None]
    s = as_complex(no[..., None] * tf.eye(h.shape[-2], dtype=tf.float64))
    if error_covariance is not None:
        error = as_tensor(error_covariance)
        check_observations("error_covariance", error, dict.fromkeys(("rows", "cols"), h.shape[-2]))
        s += tf.cast(loaded(error), tf.complex128)
    g = lmmse_matrix(h_hat, s, precision="double")
    gains = abs2(g @ h)
    signal = tf.linalg.diag_part(gains)
    interference = tf.reduce_sum(tf.linalg.set_diag(gains, 0 * signal), axis=-1)
    return tf.cast(
        tf.math.divide_no_nan(signal, interference + no * tf.reduce_sum(abs2(g), -1)), real
    )


def spectral_efficiency(
    h: tf.Tensor,
    h_hat: tf.Tensor,
    snr: float | tf.Tensor,
    *,
    overhead: float = 0.0,
    error_covariance: tf.Tensor | None = None,
) -> tf.Tensor:
    """Bits per channel use ``[...]`` with a stream per antenna; pilots take `overhead`."""
    ratios = sinr(h, h_hat, snr, error_covariance=error_covariance)
    return (1 - overhead) * tf.reduce_sum(tf.math.log1p(ratios), axis=-1) / np.log(2)


def beamforming_se(
    h: tf.Tensor,
    h_hat: tf.Tensor,
    snr: float | tf.Tensor,
    *,
    num_beams: int = 1,
    overhead: float = 0.0,
) -> tf.Tensor:
    """As `spectral_efficiency`, with streams along the strongest singular vectors of `h_hat`."""
    size = h.shape[-1]
    count = whole_number("num_beams", num_beams, 1, min(h.shape[-2:]))
    gram = tf.reshape(tf.matmul(h_hat, h_hat, adjoint_a=True), [-1, size, size])
    values, vectors = psd_eigh(where(all_finite(gram), gram, 0.0))  # a NaN stays in its block
    beams = tf.gather(vectors, tf.math.top_k(values, count).indices, axis=2, batch_dims=1)
    beams = tf.reshape(beams, tf.concat([tf.shape(h)[:-2], [size, count]], axis=0))
    beams = tf.ensure_shape(beams, [*h.shape[:-2], size, count])
    return spectral_efficiency(h @ beams, h_hat @ beams, snr, overhead=overhead)
