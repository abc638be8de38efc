"""Score a narrowband estimate against the true channel, block by block."""

from __future__ import annotations

from typing import NamedTuple

from ..gp.beams import Beams
from ..numerics import Tensor, abs2, xp
from ..numerics.records import rebuildable
from . import metrics
from .estimation import Sounded
from .streams import NumStreams, precoded


@rebuildable
class Measurement(NamedTuple):
    """What `MIMOLink.measure` finds: one number for each block, run by run.

    Spectral efficiencies are in bit/s/Hz, after pilot overhead. A column of the channel counts as
    sounded if its antenna sent a pilot on its own, and not only as part of a beam.

    Parameters
    ----------
    nmse : [blocks], float
        The squared error over the block's power; linear.
    se : [blocks], float
        The spectral efficiency of the link's streams.
    perfect_se : [blocks], float
        The same with the true channel and no pilots.
    beamforming_se : [blocks], float
        The spectral efficiency with streams along the estimate's strongest singular vectors.
    sounded_error : [blocks], float
        The squared error, summed over the sounded columns.
    sounded_err_var : [blocks], float
        The estimator's `err_var`, summed over the sounded columns.
    predicted_error : [blocks], float
        The squared error, summed over the other columns.
    predicted_err_var : [blocks], float
        The estimator's `err_var`, summed over the other columns.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.baselines import LSEstimator
    >>> from sionna_gpr.link import MIMOLink, SalehValenzuela
    >>> link = MIMOLink(SalehValenzuela((2, 4), (2, 2)), LSEstimator((2, 4), (2, 2), range(4)))
    >>> measured = link.measure(100, 20.0)
    >>> bool(np.mean(measured.se.numpy()) < np.mean(measured.perfect_se.numpy()))
    True
    """

    nmse: Tensor
    se: Tensor
    perfect_se: Tensor
    beamforming_se: Tensor
    sounded_error: Tensor
    sounded_err_var: Tensor
    predicted_error: Tensor
    predicted_err_var: Tensor


def measure_blocks(
    link: Sounded, *, beams: Beams, overhead: float, num_streams: NumStreams, num_beams: int
) -> Measurement:
    """Score the estimate of each block.

    `beams` are those of the pilots, and `num_beams` counts the data streams of `beamforming_se`.
    """
    h, estimate, snr = link
    h_hat, err_var = estimate.h_hat, estimate.err_var
    sounded = _sounded_columns(beams, estimate.active, h.shape[-1])
    sounded = xp.astype(sounded, xp.real_dtype(h.dtype))
    predicted = 1 - sounded
    column_error, column_err_var = xp.sum(abs2(h_hat - h), axis=-2), xp.sum(err_var, axis=-2)
    by_run = Measurement(
        nmse=metrics.nmse(h, h_hat),
        se=_se(link, num_streams, overhead),
        perfect_se=_se(Sounded.perfectly(h, snr), num_streams, 0.0),
        beamforming_se=metrics.beamforming_se(
            h, h_hat, snr, num_beams=num_beams, overhead=overhead
        ),
        sounded_error=xp.sum(column_error * sounded, axis=-1),
        sounded_err_var=xp.sum(column_err_var * sounded, axis=-1),
        predicted_error=xp.sum(column_error * predicted, axis=-1),
        predicted_err_var=xp.sum(column_err_var * predicted, axis=-1),
    )
    return Measurement(*(xp.reshape(x, [-1]) for x in by_run))


def _se(link: Sounded, num_streams: NumStreams, overhead: float) -> Tensor:
    (h, estimate, snr), _ = precoded(link, num_streams)
    return metrics.spectral_efficiency(
        h, estimate.h_hat, snr, overhead=overhead, error_covariance=estimate.rx_covariance
    )


def _sounded_columns(beams: Beams, active: Tensor, num_tx_ant: int) -> Tensor:
    """Whether some active beam consists of each antenna alone, ``[..., num_tx_ant]``."""
    in_beam = abs2(beams.weights(active, num_tx_ant)) > 0  # [..., num_active, num_tx_ant]
    is_one_antenna = xp.sum(xp.astype(in_beam, xp.int32), axis=-1, keepdims=True) < 2
    return xp.any(in_beam & is_one_antenna, axis=-2)
