"""Covariance functions. Each is evaluated at distinct lags and has a closed-form gradient."""

from .combinations import Product, Sum
from .distance import Matern, SquaredExponential
from .gains import Gains
from .kernel import BaseKernel, Moments
from .peaks import Axis, PeakGrid
from .spectral_mixture import SpectralMixture
from .unstructured import Unstructured

__all__ = [
    "Axis",
    "BaseKernel",
    "Gains",
    "Matern",
    "Moments",
    "PeakGrid",
    "Product",
    "SpectralMixture",
    "SquaredExponential",
    "Sum",
    "Unstructured",
]
