"""Gaussian-process MIMO channel estimation from few pilots, for Sionna.

`__init__.pyi` lists the public names. They load on first use, so that the command line answers
without starting the framework.
"""

import lazy_loader as _lazy_loader

from .numerics.framework import libraries as _libraries
from .numerics.registry import announce_layers as _announce_layers

__version__ = "0.5.0"

_libraries()  # which refuses a wrong mix of packages
_announce_layers()
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
