"""The figures of merit of Shah and Mahmood's paper, for each block of a narrowband channel."""

from __future__ import annotations

import numpy as np
from sionna.phy.mimo import lmmse_matrix

from .._checks import whole_number
from ..estimators.inputs import all_finite
from ..numerics import DType, Tensor, abs2, as_complex, xp
from ..numerics.linalg import leading_eigenvectors
from ..numerics.shapes import check_alignment, check_observations, fits, per_block
from .uncertainty import loaded


@xp.entry_point
def nmse(h: Tensor, h_hat: Tensor) -> Tensor:
    """Each block's normalised squared error, ``||h_hat - h||^2 / ||h||^2``.

    The norms are Frobenius norms. Gradients reach both tensors.

    Parameters
    ----------
    h : [..., num_rx_ant, num_tx_ant], complex
        The true channel.
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        Its estimate. The leading axes broadcast with those of `h` as in NumPy. If they would line
        up on the left as well, an error asks for axes of length 1.

    Returns
    -------
    nmse : [...], float
        Linear, not in dB.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.link import nmse
    >>> h = np.eye(2, dtype=np.complex64)
    >>> float(nmse(h, 0.5 * h))
    0.25
    """
    h, h_hat = _checked_pair(h, h_hat)
    return xp.sum(abs2(h_hat - h), axis=[-2, -1]) / xp.sum(abs2(h), axis=[-2, -1])


@xp.entry_point
def sinr(
    h: Tensor,
    h_hat: Tensor,
    snr: float | Tensor,
    *,
    error_covariance: Tensor | None = None,
) -> Tensor:
    """Each stream's SINR when the LMMSE filter of `h_hat` meets the true channel `h`.

    Every transmit antenna sends one stream. With ``no = num_tx_ant / snr`` and the error
    covariance ``C``, the filter ``G`` and the SINR of stream ``k`` are::

        G = h_hat^H (h_hat h_hat^H + no I + C)^-1
        sinr_k = |(G h)_kk|^2 / (sum_{j != k} |(G h)_kj|^2 + no ||G_k||^2)

    The ``no_eff`` of Sionna's equaliser would instead take `h_hat` for the truth. Gradients reach
    all tensors.

    Parameters
    ----------
    h : [..., num_rx_ant, num_tx_ant], complex
        The true channel.
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        Its estimate. The leading axes broadcast with those of `h` as in NumPy. If they would line
        up on the left as well, an error asks for axes of length 1.
    snr : float, or a tensor over the first axes of `h`
        The total data power, which the streams share equally, over the noise; linear.
    error_covariance : [..., num_rx_ant, num_rx_ant], complex, optional
        The covariance of the estimate's error, as from `Posterior.rx_covariance`. The filter adds
        it to that of the noise.

    Returns
    -------
    sinr : [..., num_tx_ant], float
        Linear, not in dB.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.link import sinr
    >>> h = np.eye(2, dtype=np.complex64)
    >>> sinr(h, h, 6.0).numpy().round(3).tolist()
    [3.0, 3.0]
    """
    return dual_sinrs(h, h_hat, snr, error_covariance)[0]


def dual_sinrs(
    h: Tensor, h_hat: Tensor, snr: float | Tensor, error_covariance: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each stream's SINR on the link `h`, and on the reverse link ``h^T``.

    The LMMSE filter's rows, at unit norm, are the reverse link's regularised zero-forcing precoder.
    So both links have the gains ``|(G h)_kj|^2 / ||G_k||^2``. A stream's interference is its row's
    sum on the first link, and its column's on the second.
    """
    real = xp.real_dtype(xp.asarray(h).dtype)
    # Channels of low rank need double precision at high SNR.
    h, h_hat = _checked_pair(h, h_hat, xp.complex128)
    no = h.shape[-1] / per_block(snr, h, 2, "h", "snr")[..., None]
    s = as_complex(no[..., None] * xp.eye(h.shape[-2], xp.float64))
    if error_covariance is not None:
        error = xp.asarray(error_covariance)
        check_observations("error_covariance", error, dict.fromkeys(("rows", "cols"), h.shape[-2]))
        check_alignment("error_covariance", error.shape[:-2], "h_hat", h_hat.shape[:-2])
        s = s + xp.astype(loaded(error), xp.complex128)
    g = lmmse_matrix(h_hat, s, precision="double")
    gains = xp.divide_no_nan(abs2(g @ h), xp.sum(abs2(g), axis=-1, keepdims=True))
    signal = xp.diagonal(gains)
    leaks = xp.with_diagonal(gains, 0 * signal)
    forward, reverse = (xp.divide_no_nan(signal, xp.sum(leaks, axis=k) + no) for k in (-1, -2))
    return xp.astype(forward, real), xp.astype(reverse, real)


@xp.entry_point
def spectral_efficiency(
    h: Tensor,
    h_hat: Tensor,
    snr: float | Tensor,
    *,
    overhead: float = 0.0,
    error_covariance: Tensor | None = None,
) -> Tensor:
    """Each block's spectral efficiency, ``(1 - overhead) sum_k log2(1 + sinr_k)``.

    Every transmit antenna sends one stream, whose SINR is that of `sinr`. Gradients reach all
    tensors.

    Parameters
    ----------
    h : [..., num_rx_ant, num_tx_ant], complex
        The true channel.
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        Its estimate. The leading axes broadcast with those of `h` as in NumPy. If they would line
        up on the left as well, an error asks for axes of length 1.
    snr : float, or a tensor over the first axes of `h`
        The total data power, which the streams share equally, over the noise; linear.
    overhead : float
        The fraction of the channel uses that pilots take.
    error_covariance : [..., num_rx_ant, num_rx_ant], complex, optional
        The covariance of the estimate's error, as from `Posterior.rx_covariance`. The filter adds
        it to that of the noise.

    Returns
    -------
    se : [...], float
        Bits per channel use, or bit/s/Hz.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.link import spectral_efficiency
    >>> h = np.eye(2, dtype=np.complex64)
    >>> round(float(spectral_efficiency(h, h, 6.0, overhead=0.25)), 3)
    3.0
    """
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
    """Each block's spectral efficiency with eigenbeamforming from the estimate.

    It is the `spectral_efficiency` of ``h V`` and ``h_hat V``, where ``V`` holds the strongest
    right singular vectors of `h_hat`. Gradients reach all tensors.

    Parameters
    ----------
    h : [..., num_rx_ant, num_tx_ant], complex
        The true channel.
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        Its estimate. The leading axes broadcast with those of `h` as in NumPy. If they would line
        up on the left as well, an error asks for axes of length 1.
    snr : float, or a tensor over the first axes of `h`
        The total data power, which the streams share equally, over the noise; linear.
    num_beams : int
        The number of streams, at most that of the smaller array's antennas.
    overhead : float
        The fraction of the channel uses that pilots take.

    Returns
    -------
    se : [...], float
        Bits per channel use, or bit/s/Hz.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.link import beamforming_se
    >>> h = np.eye(2, dtype=np.complex64)
    >>> round(float(beamforming_se(h, h, 7.0)), 3)
    3.0
    """
    h, h_hat = _checked_pair(h, h_hat)
    beams = strongest_directions(h_hat, whole_number("num_beams", num_beams, 1, min(h.shape[-2:])))
    return spectral_efficiency(xp.matmul(h, beams), xp.matmul(h_hat, beams), snr, overhead=overhead)


@xp.entry_point
def sum_se(h: Tensor, h_hat: Tensor, snr: float | Tensor, *, overhead: float = 0.0) -> Tensor:
    """The downlink's sum spectral efficiency, with regularised zero forcing from uplink estimates.

    The downlink is ``h^T``. Each user's antenna gets a stream, and takes the others for noise. With
    ``no = streams / snr``, and each column of the precoder ``W`` scaled to unit norm::

        W = conj(h_hat) (h_hat^T conj(h_hat) + no I)^-1
        sinr_k = |(h^T W)_kk|^2 / (sum_{j != k} |(h^T W)_kj|^2 + no)

    Parameters
    ----------
    h, h_hat : [..., base station's antennas, streams], complex
        The true uplink, with a column for each antenna of each user, and its estimate.
    snr : float, or a tensor over the first axes of `h`
        The base station's total power, which the streams share equally, over the noise; linear.
    overhead : float
        The fraction of the channel uses that pilots take.

    Returns
    -------
    se : [...], float
        ``(1 - overhead) sum_k log2(1 + sinr_k)``, in bit/s/Hz.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.link import sum_se
    >>> h = np.eye(2, dtype=np.complex64)
    >>> round(float(sum_se(h, h, 6.0)), 3)
    4.0
    """
    return (1 - overhead) * xp.sum(xp.log1p(dual_sinrs(h, h_hat, snr)[1]), axis=-1) / np.log(2)


def strongest_directions(h: Tensor, count: int) -> Tensor:
    """The `count` strongest right singular vectors, ``[..., num_tx_ant, count]``."""
    size, precise = h.shape[-1], xp.astype(h, xp.complex128)  # h^H h squares the condition number
    gram = xp.reshape(xp.matmul(precise, precise, adjoint_a=True), [-1, size, size])
    gram = xp.where_batch(all_finite(gram), gram, 0.0)  # a NaN stays in its block
    vectors = xp.astype(leading_eigenvectors(gram, count), h.dtype)
    return xp.reshape_leading(vectors, h, 2, [size, count])


def _checked_pair(h: Tensor, h_hat: Tensor, dtype: DType | None = None) -> tuple[Tensor, Tensor]:
    """Both as tensors of matching shapes. A NumPy array takes the precision of the other one."""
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
