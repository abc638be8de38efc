"""Covariance functions. Each is evaluated at distinct lags and has a closed-form gradient."""

from .base import Kernel, Moments
from .gains import Gains
from .product import Product
from .radial import Matern, SquaredExponential
from .spectral_mixture import SpectralMixture
from .spectrum import Axis, Candidates

__all__ = [
    "Axis",
    "Candidates",
    "Gains",
    "Kernel",
    "Matern",
    "Moments",
    "Product",
    "SpectralMixture",
    "SquaredExponential",
]
