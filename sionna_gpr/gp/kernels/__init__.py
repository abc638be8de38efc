"""Covariance functions. Each is evaluated at distinct lags and has a closed-form gradient."""

from .distance import Matern, SquaredExponential
from .gains import Gains
from .kernel import Kernel, Moments
from .product import Product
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
