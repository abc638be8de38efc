"""Channels, end-to-end link models and their metrics."""

from .channels import CDLChannel, NarrowbandChannel
from .coded import CodedTransmission, OFDMLink
from .metrics import beamforming_se, nmse, sinr, spectral_efficiency, sum_se
from .model import Measurement, MIMOLink, Transmission
from .multi_user import MultiUserLink, MultiUserMeasurement
from .saleh_valenzuela import SalehValenzuela
from .urban import UrbanChannel

__all__ = [
    "CDLChannel",
    "CodedTransmission",
    "MIMOLink",
    "Measurement",
    "MultiUserLink",
    "MultiUserMeasurement",
    "NarrowbandChannel",
    "OFDMLink",
    "SalehValenzuela",
    "Transmission",
    "UrbanChannel",
    "beamforming_se",
    "nmse",
    "sinr",
    "spectral_efficiency",
    "sum_se",
]
