"""The kernels of antenna arrays, with their bounds and priors.

Coordinates are in half wavelengths, so a spatial frequency ``mu`` is half the sine of an angle.
With `published`, bounds are the paper's. All other priors, bounds and steps were tuned on the
design channels; a step in ``mu`` is a sixth of a beamwidth.
"""

from __future__ import annotations

import math

import numpy as np

from ..variables import Variable
from .adapter import Adapter
from .combinations import Product
from .custom import Kernel
from .gains import Gains
from .kernel import BaseKernel
from .peaks import Axis
from .points import Points
from .spectral_mixture import SpectralMixture

LOG_ALPHA = Variable(np.log(1e-3), np.log(30.0), step=0.3)  # the paper's bounds
# The log of a factor on the noise variance that is passed in.
KNOWN_NOISE = Variable.fixed()
LEARNED_NOISE = Variable(np.log(1e-7), np.log(2.0), step=0.8, mean=np.log(0.7), std=4.0)

# Standard deviation of mu over clusters: about 30 degrees in azimuth and 20 in elevation.
DIRECTION_STD = {"y": 0.25, "z": 0.17}
CLUSTER_V = 3e-3  # a typical cluster: 6 degrees rms

_PEAKS_PER_BEAMWIDTH = 3  # density of the start grid: a peak is within one step of a grid point


def direction_axes(points: Points, side: str, published: bool = False) -> list[Axis]:
    """The axes of an array's spectrum: horizontal, vertical and, if it has two, polarisation."""
    axes = []
    for direction, direction_std in DIRECTION_STD.items():
        name = f"{side}_{direction}"
        length = points.extent(name) + 1
        size = _PEAKS_PER_BEAMWIDTH * math.ceil(length - 1e-6) if length > 1 else 1
        step = 0.16 / max(length, 2)
        if published:
            limit = 0.5
            theta_mu = Variable(-3, 3, step=step / limit)
            log_v = Variable(np.log(6e-4), np.log(0.1), step=0.7, mean=np.log(CLUSTER_V))
        else:  # a limit past endfire keeps tanh from freezing clusters that lie there
            limit = 0.75
            theta_mu = Variable(-2, 2, step=step / limit, std=direction_std / limit)
            log_v = Variable(np.log(1e-7), np.log(0.1), step=1.0, mean=np.log(CLUSTER_V), std=1.5)
        grid = (np.arange(size) + 0.5) / size - 0.5
        aperture = float(points.coords[name].std())
        axes.append(
            Axis(
                name=name,
                limit=limit,
                theta_mu=theta_mu,
                log_v=log_v,
                grid=grid,
                start_mean=0.0,
                start_std=direction_std,
                diffuse_v=0.03,
                aperture=aperture,
            )
        )
    if f"{side}_pol" in points.coords:
        axes.append(_polarization_axis(f"{side}_pol"))
    return axes


def _polarization_axis(name: str) -> Axis:
    """Polarisation as a coordinate, 0 or 1: each cluster has a complex correlation of the two."""
    theta_mu = Variable(-2, 2, step=0.06)
    log_v = Variable(np.log(1e-5), np.log(0.5), step=0.8, mean=np.log(0.05), std=1.5)
    return Axis(
        name=name,
        limit=1.0,
        theta_mu=theta_mu,
        log_v=log_v,
        grid=np.array([-0.25, 0, 0.25, 0.5]),
        start_mean=0.0,
        start_std=1.0,
        diffuse_v=0.2,
        aperture=0.5,
    )


def default_order(points: Points) -> int:
    """More components for arrays that resolve more: 4 for 16 elements, 8 for 256."""
    return int(np.clip(math.ceil(math.log2(len(points))), 1, 8))


def array_kernel(points: Points, side: str, order: int, published: bool = False) -> BaseKernel:
    """One side of the GB-SMCF."""
    axes = direction_axes(points, side, published)
    logit = Variable(-10, 10, step=0.7) if published else Variable(-10, 10, step=1.0, std=2.0)
    mixture = SpectralMixture(
        side, axes, order, logit, pin_last=published, start_wide=not published
    )
    return with_gains(mixture, side, points.num_groups)


def users_kernel(kernel: Kernel, points: Points, side: str) -> BaseKernel:
    """A user's `kernel` over positions, times one correlation between any two polarisations."""
    whole: BaseKernel = Adapter(kernel, points, side)
    if (name := f"{side}_pol") in points.coords:
        axes, logit = [_polarization_axis(name)], Variable.fixed()
        whole = Product(whole, SpectralMixture(name, axes, 1, logit))
    return with_gains(whole, side, points.num_groups)


def with_gains(kernel: BaseKernel, name: str, num_groups: int) -> BaseKernel:
    """`kernel`, times a learned gain for each group of points if there are several."""
    return kernel if num_groups == 1 else Product(kernel, Gains(name, num_groups))
