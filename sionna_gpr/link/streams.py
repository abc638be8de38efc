"""Precode data streams from a channel estimate, and choose how many to send.

A precoder ``P`` makes ``h P`` a channel with an input for each stream. Detection and the metrics
then treat those inputs as they treat antennas.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from .._checks import one_of, whole_number
from ..numerics import Tensor, abs2, scaled, xp
from .estimation import Sounded
from .metrics import strongest_directions

NumStreams = int | Literal["best"] | None


def checked_streams(num_streams: Any, num_rx_ant: int, num_tx_ant: int) -> NumStreams:
    """Return `num_streams`, if a channel of this size can carry it."""
    if isinstance(num_streams, str):
        one_of("num_streams", num_streams, "best")
        return "best"
    if (count := whole_number("num_streams", num_streams)) > min(num_rx_ant, num_tx_ant):
        raise ValueError(
            f"`num_streams` is {count}, but {num_tx_ant} transmit and {num_rx_ant} receive "
            f"antennas carry at most {min(num_rx_ant, num_tx_ant)}. Lower it."
        )
    return count


def precoded(link: Sounded, num_streams: NumStreams) -> tuple[Sounded, Tensor]:
    """The `link` as its streams see it, and whether each is sent, ``[runs, blocks, streams]``.

    With "best", there is an input for every stream that could be sent. Those left unused are
    zero, and the others get their power.
    """
    h, estimate, snr = link
    if num_streams is None:
        return link, xp.ones_like(abs2(h[..., 0, :]))
    most = min(h.shape[-2:]) if num_streams == "best" else num_streams
    precoder = strongest_directions(estimate.h_hat, most)
    used = xp.ones_like(abs2(precoder[..., 0, :]))
    if num_streams == "best":
        used = _worth_sending(link, precoder)
        precoder = scaled(precoder, (used * xp.rsqrt(xp.mean(used, -1, keepdims=True)))[:, :, None])

    # `err_var` says nothing of how the errors are correlated, so their variances add.
    err_var = xp.matmul(estimate.err_var, abs2(precoder))
    covariance = estimate.rx_covariance
    if covariance is not None:
        after, before = (xp.sum(x, [-2, -1], keepdims=True) for x in (err_var, estimate.err_var))
        covariance = scaled(covariance, xp.divide_no_nan(after, before))
    estimate = estimate._replace(
        h_hat=xp.matmul(estimate.h_hat, precoder), err_var=err_var, rx_covariance=covariance
    )
    return Sounded(xp.matmul(h, precoder), estimate, snr), used


def _worth_sending(link: Sounded, directions: Tensor) -> Tensor:
    """1 for the first k `directions` and else 0, for the k that promises the highest rate::

        rate_k = sum_{i <= k} log(1 + gain_i snr / k)
        gain_i = max(||h_hat v_i||^2 - (sqrt(num_rx_ant) + sqrt(num_tx_ant))^2 e_i, 0)

    Errors of variance ``e_i`` along ``v_i`` alone give a squared singular value up to the second
    term, the edge of the Marchenko-Pastur law. So only what exceeds it is believed.
    """
    h, estimate, snr = link
    edge = float(np.sqrt(h.shape[-2]) + np.sqrt(h.shape[-1])) ** 2
    error = xp.mean(xp.matmul(estimate.err_var, abs2(directions)), axis=-2)
    gain = xp.relu(xp.sum(abs2(xp.matmul(estimate.h_hat, directions)), axis=-2) - edge * error)
    choices = xp.asarray(np.tri(directions.shape[-1]), gain.dtype)  # [k, stream]
    shares = choices / xp.sum(choices, axis=-1, keepdims=True)  # of the power
    rates = xp.sum(xp.log1p((snr[..., None] * gain)[..., None, :] * shares), axis=-1)
    return xp.take(choices, xp.argmax(rates, axis=-1))
