"""The estimators to compare with. Each is called like `GPRChannelEstimator`."""

from .linear import IsotropicLMMSEEstimator, KnownCovarianceEstimator, LSEstimator
from .newtonized import NOMPEstimator
from .radial import RadialGPREstimator
from .sparse import AMPEstimator, OMPEstimator

__all__ = [
    "AMPEstimator",
    "IsotropicLMMSEEstimator",
    "KnownCovarianceEstimator",
    "LSEstimator",
    "NOMPEstimator",
    "OMPEstimator",
    "RadialGPREstimator",
]
