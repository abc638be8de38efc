"""Covariance functions. Each is evaluated at distinct lags and has a closed-form gradient."""

from .base import Kernel, Moments
from .gains import Gains
from .product import Product
from .radial import Matern, SquaredExponential
from .spectral_mixture import Axis, SpectralMixture

__all__ = [
    "Axis",
    "Gains",
    "Kernel",
    "Matern",
    "Moments",
    "Product",
    "SpectralMixture",
    "SquaredExponential",
]
