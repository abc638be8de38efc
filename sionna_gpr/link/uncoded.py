"""Uncoded QAM data over a narrowband link, and their LMMSE detection from a channel estimate."""

from __future__ import annotations

from typing import NamedTuple

from sionna.phy.mimo import LinearDetector, lmmse_equalizer

from ..estimators.outputs import equalizable
from ..numerics import Tensor, as_complex, xp
from ..numerics.records import rebuildable
from . import metrics
from .estimation import Estimate
from .uncertainty import loaded


@rebuildable
class Transmission(NamedTuple):
    """The data that `MIMOLink.transmit` sent over each block, and what was detected.

    With ``num_streams="best"``, `streams` counts the smaller array's antennas, and every field is
    zero on the streams that a block leaves unused.

    Parameters
    ----------
    b : [blocks, streams, num_data_symbols * num_bits_per_symbol], float
        The bits that were sent.
    b_hat : [blocks, streams, num_data_symbols * num_bits_per_symbol], float
        The hard decisions on those bits.
    x : [blocks, num_data_symbols, streams], complex
        The QAM symbols that were sent.
    x_hat : [blocks, num_data_symbols, streams], complex
        The symbols after the LMMSE equaliser.
    sinr : [blocks, streams], float
        Each stream's linear SINR, from the formula of `sinr` and not from the symbols.

    Examples
    --------
    >>> from sionna_gpr.baselines import LSEstimator
    >>> from sionna_gpr.link import MIMOLink, SalehValenzuela
    >>> link = MIMOLink(SalehValenzuela((2, 4), (2, 2)), LSEstimator((2, 4), (2, 2), range(4)))
    >>> tuple(link.transmit(5, 20.0).sinr.shape)
    (5, 4)
    """

    b: Tensor
    b_hat: Tensor
    x: Tensor
    x_hat: Tensor
    sinr: Tensor


class Detection(NamedTuple):
    """The receiver's part of a `Transmission`."""

    b_hat: Tensor  # [blocks, streams, num_data_symbols, num_bits_per_symbol]
    x_hat: Tensor  # in double precision
    sinr: Tensor


def detect(
    detector: LinearDetector, y: Tensor, estimate: Estimate, *, h: Tensor, snr: Tensor, no: Tensor
) -> Detection:
    """Detect ``y [blocks, num_data_symbols, num_rx_ant]`` with the LMMSE filter of the `estimate`.

    The filter takes ``S = no I + E[e e^H]`` for the noise's covariance, with the second term only
    if the estimate has one. The true ``h [blocks, 1, num_rx_ant, streams]`` and `snr` serve
    only for the SINR. `snr` and `no` are ``[blocks]`` or ``[1]``.
    """
    num_rx_ant, streams = h.shape[2:]
    h_hat, _ = equalizable(
        xp.reshape(estimate.h_hat, [-1, num_rx_ant, streams]),
        xp.reshape(estimate.err_var, [-1, num_rx_ant, streams]),
    )
    h_hat = h_hat[:, None]  # one channel for all symbols of a block
    s = as_complex(no[:, None, None, None] * xp.eye(num_rx_ant, xp.real_dtype(h.dtype)))
    if (error_covariance := estimate.rx_covariance) is not None:
        error_covariance = xp.reshape(error_covariance, [-1, 1, num_rx_ant, num_rx_ant])
        s = s + loaded(error_covariance)
    in_double = [xp.astype(part, xp.complex128) for part in (y, h_hat, s)]
    x_hat, _ = lmmse_equalizer(*in_double, precision="double")
    return Detection(
        b_hat=xp.permute_dims(detector(*in_double), [0, 2, 1, 3]),
        x_hat=x_hat,
        sinr=metrics.sinr(h, h_hat, snr, error_covariance=error_covariance)[:, 0],
    )
