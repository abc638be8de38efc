"""Keep an estimate fit for Sionna's equalisers and detectors."""

from __future__ import annotations

import numpy as np

from ..numerics import TINY, Tensor, abs2, scaled, xp

# A stream's power is at least min(1e-5 (noise + all streams' errors), 1e-2 its error). The first is
# ten times what Sionna's EP detector needs to stay finite. The second costs at most 0.04 dB.
_OF_DISTURBANCE, _OF_ERROR = 1e-5, 1e-2
_POWER_OF_SILENCE = 1e-4  # stands in for the power of a block with neither signal nor noise


def equalizable(h_hat: Tensor, err_var: Tensor, no: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """`h_hat` and `err_var`, ``[B, num_rx_ant, streams, ...]``, with no stream at exactly zero.

    Where the pilots say nothing of a stream, its posterior mean is zero or underflows, and an
    equaliser would divide by its norm. It gets a faint column of a DFT matrix instead. Each stream
    has its own, so that zero forcing finds them independent. `no` broadcasts to `err_var`.
    """
    (num_rx_ant, streams), axes = h_hat.shape[1:3], list(range(1, h_hat.ndim))
    gain, error = (xp.mean(x, axis=1, keepdims=True) for x in (abs2(h_hat), err_var))
    power = xp.mean(gain + error, axes, keepdims=True)
    floor = TINY * xp.stop_gradient(xp.where(power > 0, power, _POWER_OF_SILENCE))
    disturbance = no + xp.sum(error, axis=2, keepdims=True)
    least = floor + xp.minimum(_OF_DISTURBANCE * disturbance, _OF_ERROR * error)

    cycles = np.outer(range(num_rx_ant), range(streams)) / max(num_rx_ant, streams)
    columns = np.exp(2j * np.pi * cycles).reshape(*cycles.shape, *[1] * (h_hat.ndim - 3))
    faint = scaled(xp.asarray(columns, h_hat.dtype), xp.sqrt(xp.stop_gradient(least)))
    return xp.where(gain < least, faint, h_hat), xp.maximum(err_var, floor)
