"""The kernels of antenna arrays, with their bounds and priors.

Coordinates are in half wavelengths, so a spatial frequency ``mu`` is half the sine of an angle.
The priors, bounds and steps were tuned on the design channels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..optimizer import Variable
from .adapter import Adapter
from .combinations import Product
from .custom import Kernel
from .gains import Gains
from .kernel import BaseKernel
from .peaks import Axis
from .points import SAME_PLACE, Points
from .spectral_mixture import SpectralMixture

# Standard deviation of mu over clusters: about 30 degrees in azimuth and 20 in elevation.
DIRECTION_STD = {"y": 0.25, "z": 0.17}
CLUSTER_V = 3e-3  # a typical cluster: 6 degrees rms

_PEAKS_PER_BEAMWIDTH = 3  # density of the start grid: a peak is within one step of a grid point
_DIFFUSE_V = 0.03  # of a component that stands for scattering: 20 degrees rms


@dataclass(frozen=True, kw_only=True)
class ClusterPrior:
    """The bounds and priors of a cluster's direction, width and weight."""

    limit: float  # mu = limit * tanh(theta_mu)
    theta_bound: float  # on |theta_mu|
    prefers_broadside: bool
    log_v: Variable
    logit: Variable
    step_in_beamwidths: float = 0.16  # the search's typical step in mu


PHYSICAL = ClusterPrior(
    limit=0.75,  # past endfire, which keeps tanh from freezing clusters that lie there
    theta_bound=2,
    prefers_broadside=True,
    log_v=Variable(np.log(1e-7), np.log(0.1), step=1.0, mean=np.log(CLUSTER_V), std=1.5),
    logit=Variable(-10, 10, step=1.0, std=2.0),
)


def direction_axes(points: Points, side: str, prior: ClusterPrior) -> list[Axis]:
    """The axes of an array's spectrum: horizontal, vertical and, if it has two, polarisation."""
    axes = []
    for direction, direction_std in DIRECTION_STD.items():
        name = f"{side}_{direction}"
        length = points.extent(name) + 1  # a beamwidth is its inverse
        size = _PEAKS_PER_BEAMWIDTH * math.ceil(length - SAME_PLACE) if length > 1 else 1
        theta_mu = Variable(
            -prior.theta_bound,
            prior.theta_bound,
            step=prior.step_in_beamwidths / max(length, 2) / prior.limit,
            std=direction_std / prior.limit if prior.prefers_broadside else np.inf,
        )
        axis = Axis(
            name=name,
            limit=prior.limit,
            theta_mu=theta_mu,
            log_v=prior.log_v,
            grid=(np.arange(size) + 0.5) / size - 0.5,
            start_std=direction_std,
            diffuse_v=_DIFFUSE_V,
            aperture=float(points.coords[name].std()),
        )
        axes.append(axis)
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
        grid=np.arange(-1, 3) / 4,
        start_std=1.0,
        diffuse_v=0.2,
        aperture=0.5,
    )


def default_order(num_ant: int) -> int:
    """More components for arrays that resolve more: 4 for 16 elements, 8 for 256."""
    return int(np.clip(math.ceil(math.log2(num_ant)), 1, 8))


def array_kernel(points: Points, side: str, order: int) -> BaseKernel:
    """One side of the GB-SMCF, with the physical priors."""
    axes = direction_axes(points, side, PHYSICAL)
    mixture = SpectralMixture(side, axes, order, PHYSICAL.logit, start_wide=True)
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
