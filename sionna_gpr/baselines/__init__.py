"""The estimators that the paper compares with. Each is called like `GPRChannelEstimator`."""

from .linear import IsotropicLMMSEEstimator, KnownCovarianceEstimator, LSEstimator
from .radial import RadialGPREstimator
from .sparse import AMPEstimator, OMPEstimator

__all__ = [
    "AMPEstimator",
    "IsotropicLMMSEEstimator",
    "KnownCovarianceEstimator",
    "LSEstimator",
    "OMPEstimator",
    "RadialGPREstimator",
]
