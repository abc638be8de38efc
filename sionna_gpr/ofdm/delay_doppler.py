"""The kernels along an OFDM grid. Coordinates count subcarriers and symbols.

Steps, bounds and priors are nominal, and the priors weak. They were checked on CDL and UMi, and
`sionna-gpr benchmark links` tries them on others.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..gp.kernels import Axis, Kernel, Lines, SpectralMixture
from ..gp.variables import Variable
from ..numerics import Tensor, xp
from ..numerics.linalg import abs2

_LOGIT = Variable(-14, 14, step=1.0, mean=0, std=4.0)
# The share of the Doppler variance that lies between two lobes. It gives a kurtosis of 1.8, between
# Jakes's 1.5 and the Gaussian's 3, and an error ratio of 0.64 and 2.6 on those two.
_BETWEEN_LOBES = 0.78


def delay_kernel(subcarriers: np.ndarray, comb: float, order: int) -> SpectralMixture:
    """A mixture of delay clusters. A delay ``tau`` has ``mu = -tau * subcarrier_spacing``.

    Pilots `comb` subcarriers apart fix a delay only up to multiples of ``1 / comb``. Of those,
    the search takes the one between a quarter of that period early and three quarters late.
    """
    span = max(float(np.ptp(subcarriers)), comb)
    size = 3 * int(np.ceil(span / comb))
    grid = -(np.arange(size) - size // 4) / (size * comb)
    limit = 1 / comb
    theta_mu = Variable(-2, 2, step=0.2 / span / limit, mean=0, std=0.5)
    log_v = Variable(
        np.log(1e-11), 2 * np.log(0.5 / comb), step=1.0, mean=2 * np.log(0.25 / span), std=3.0
    )
    wide, aperture = (0.08 / comb) ** 2, float(subcarriers.std())
    axis = Axis(
        name="subcarrier",
        limit=limit,
        theta_mu=theta_mu,
        log_v=log_v,
        grid=grid,
        start_mean=-0.05 / comb,
        start_std=0.3 / comb,
        diffuse_v=wide,
        aperture=aperture,
    )
    return SpectralMixture("delay", [axis], order, replace(_LOGIT, step=1.5), start_wide=True)


def overflow_kernel(comb: float) -> Kernel:
    """Copies of the delay profile one and two periods later, for combs that can tell them apart.

    Each starts with 3% of the power, enough for a gradient, and sinks to 0.03% without evidence.
    """
    logit = Variable(-14, 1, step=1.0, mean=-8.0, std=3.0)
    return Lines("subcarrier", [0, -1 / comb, -2 / comb], logit, first=-3.5)


def doppler_kernel(times: np.ndarray, typical: float) -> SpectralMixture:
    """A Doppler spectrum, whose `typical` rms spread is in cycles per symbol.

    `times` are the pilot symbols of one stream: between streams, a phase is not Doppler. Two of
    them show one correlation, which is all that one component needs.
    """
    span, gap = float(np.ptp(times)), float(np.diff(times).min(initial=14))
    limit = 0.6 / gap
    grid = np.linspace(-0.5, 0.5, 8 * len(times) + 1) / gap if span else np.zeros(1)
    # With one symbol, the prior alone shares `typical` between shift and width. It loosens as
    # the pilots span more of the slot, and their noise is extrapolated less.
    shift_std = np.interp(span, [0, 9], [0.7, 4]) * typical
    theta_mu = Variable(-2, 2, step=0.02 / max(span, 9) / limit, mean=0, std=shift_std / limit)
    log_v = Variable(
        np.log(1e-12),
        2 * np.log(limit),
        step=1.2,
        mean=2 * np.log(min(0.7 * typical, limit)),
        std=3.0,
    )
    scatter, aperture = max(0.03, shift_std), float(times.std())
    axis = Axis(
        name="symbol",
        limit=limit,
        theta_mu=theta_mu,
        log_v=log_v,
        grid=grid,
        start_mean=0.0,
        start_std=scatter,
        diffuse_v=10 * typical**2,
        aperture=aperture,
    )
    return SpectralMixture("doppler", [axis], 1 if len(times) < 3 else 2, _LOGIT, start_wide=True)


def widened(
    kernel: SpectralMixture, theta: Tensor, data: Tensor, noise: Tensor, gap: float
) -> Tensor:
    """A start at least as wide in Doppler as ``data [lanes, antennas, symbols, ...]`` shows.

    The prior is for pedestrians, and a dozen steps would not lead from there to a car.
    """
    first, second, axes = data[:, :, 0], data[:, :, 1], list(range(1, data.ndim - 1))
    power = xp.mean(abs2(first) + abs2(second), axes) / 2
    correlation = xp.abs(xp.mean(second * xp.conj(first), axes))
    standard_error = xp.sqrt(power * noise / math.prod(first.shape[1:]))
    correlation = correlation + 3 * standard_error
    correlation = xp.clip(correlation / xp.maximum(power - noise, 1e-30), 0.05, 1)
    log_v = xp.log(-xp.log(correlation) / (2 * (np.pi * gap) ** 2) + 1e-30)
    return xp.concat([theta[: -kernel.order], xp.maximum(theta[-kernel.order :], log_v)], axis=0)


def flattened(kernel: SpectralMixture, theta: Tensor, gap: float) -> Tensor:
    """Theta of ``kernel.resized(2, 1.0)``: two lobes with the same correlation `gap` symbols apart.

    Two pilot symbols show the width of the Doppler spectrum, but the error between them depends on
    its kurtosis. A real spectrum is bounded, and a Gaussian one overstates that error four times
    on Jakes's.
    """
    _, mu, v = kernel.unpack(theta)
    split = xp.acos(xp.exp(-2 * np.pi**2 * _BETWEEN_LOBES * v * gap**2)) / (2 * np.pi * gap)
    mu, v = mu + split * xp.asarray([[-1.0], [1.0]]), xp.tile((1 - _BETWEEN_LOBES) * v, [1, 2, 1])
    return kernel.resized(2, limit=1.0).pack(0 * mu, mu, v)


def stream_kernel(streams: np.ndarray) -> Kernel:
    """Streams without a geometry: uncorrelated, unless the pilots show otherwise."""
    log_v = Variable(np.log(1e-4), np.log(0.5), step=0.6, mean=np.log(0.1), std=1.5)
    grid = np.arange(-3, 5) / 8
    axis = Axis(
        name="stream",
        limit=1.0,
        theta_mu=Variable(-2, 2, step=0.04),
        log_v=log_v,
        grid=grid,
        start_mean=0.0,
        start_std=1.0,
        diffuse_v=0.3,
        aperture=streams.std(),
    )
    return SpectralMixture(
        "stream", [axis], 2, Variable(-10, 10, step=1.0, mean=0, std=2.0), start_wide=True
    )
