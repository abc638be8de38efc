"""The paper's figures of merit. `h` and `h_hat` are ``[..., num_rx_ant, num_tx_ant]``.

`snr` is linear: the total data power, shared equally by the streams, over the noise. It is
a number, or a tensor over the first axes of `h`.
"""

from __future__ import annotations

import numpy as np
from sionna.phy.mimo import lmmse_matrix

from .._checks import whole_number
from ..estimators.inputs import all_finite
from ..numerics import DType, Tensor, xp
from ..numerics.linalg import abs2, as_complex, leading_eigenvectors
from ..numerics.shapes import check_alignment, check_observations, fits, per_block
from .uncertainty import loaded


@xp.entry_point
def nmse(h: Tensor, h_hat: Tensor) -> Tensor:
    """Each block's squared error over its power, ``[...]``."""
    h, h_hat = _alike(h, h_hat)
    return xp.sum(abs2(h_hat - h), axis=[-2, -1]) / xp.sum(abs2(h), axis=[-2, -1])


@xp.entry_point
def sinr(
    h: Tensor,
    h_hat: Tensor,
    snr: float | Tensor,
    *,
    error_covariance: Tensor | None = None,
) -> Tensor:
    """Each stream's SINR ``[..., num_tx_ant]`` after the LMMSE filter of `h_hat`, on `h`.

    The ``no_eff`` of Sionna's equaliser would instead take `h_hat` for the truth. The filter adds
    any `error_covariance`, as from `Posterior.rx_covariance`, to that of the noise.
    """
    real = xp.real_dtype(xp.asarray(h).dtype)
    # Channels of low rank need double precision at high SNR.
    h, h_hat = _alike(h, h_hat, xp.complex128)
    no = h.shape[-1] / per_block(snr, h, 2, "h", "snr")[..., None]
    s = as_complex(no[..., None] * xp.eye(h.shape[-2], xp.float64))
    if error_covariance is not None:
        error = xp.asarray(error_covariance)
        check_observations("error_covariance", error, dict.fromkeys(("rows", "cols"), h.shape[-2]))
        check_alignment("error_covariance", error.shape[:-2], "h_hat", h_hat.shape[:-2])
        s = s + xp.astype(loaded(error), xp.complex128)
    g = lmmse_matrix(h_hat, s, precision="double")
    gains = abs2(g @ h)
    signal = xp.diagonal(gains)
    interference = xp.sum(xp.with_diagonal(gains, 0 * signal), axis=-1)
    return xp.astype(xp.divide_no_nan(signal, interference + no * xp.sum(abs2(g), -1)), real)


@xp.entry_point
def spectral_efficiency(
    h: Tensor,
    h_hat: Tensor,
    snr: float | Tensor,
    *,
    overhead: float = 0.0,
    error_covariance: Tensor | None = None,
) -> Tensor:
    """Bits per channel use ``[...]`` with a stream per antenna; pilots take `overhead`."""
    ratios = sinr(h, h_hat, snr, error_covariance=error_covariance)
    return (1 - overhead) * xp.sum(xp.log1p(ratios), axis=-1) / np.log(2)


@xp.entry_point
def beamforming_se(
    h: Tensor,
    h_hat: Tensor,
    snr: float | Tensor,
    *,
    num_beams: int = 1,
    overhead: float = 0.0,
) -> Tensor:
    """As `spectral_efficiency`, with streams along the strongest singular vectors of `h_hat`."""
    h, h_hat = _alike(h, h_hat)
    size, count = h.shape[-1], whole_number("num_beams", num_beams, 1, min(h.shape[-2:]))
    gram = xp.reshape(xp.matmul(h_hat, h_hat, adjoint_a=True), [-1, size, size])
    gram = xp.where_lanes(all_finite(gram), gram, 0.0)  # a NaN stays in its block
    beams = xp.reshape_leading(leading_eigenvectors(gram, count), h_hat, 2, [size, count])
    return spectral_efficiency(xp.matmul(h, beams), xp.matmul(h_hat, beams), snr, overhead=overhead)


def _alike(h: Tensor, h_hat: Tensor, dtype: DType | None = None) -> tuple[Tensor, Tensor]:
    """Either may be a NumPy array, which then takes the other's precision."""
    dtype = dtype or next((x.dtype for x in (h, h_hat) if xp.is_tensor(x)), None)
    h, h_hat = xp.asarray(h, dtype), xp.asarray(h_hat, dtype)
    if h.ndim is not None and h_hat.ndim is not None:
        if h.ndim < 2 or not fits(h_hat.shape[-2:], h.shape[-2:]):
            raise ValueError(
                "`h` and `h_hat` must both be [..., num_rx_ant, num_tx_ant], but have the shapes "
                f"{list(h.shape)} and {list(h_hat.shape)}."
            )
        check_alignment("h_hat", h_hat.shape[:-2], "h", h.shape[:-2])
    return h, h_hat
