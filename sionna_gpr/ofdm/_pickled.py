"""Let `torch.load` find the classes that version 0.3 named in the blocks that it saved."""

import sys
from types import ModuleType

from . import disturbance
from .disturbance import whitening
from .reading import comb, despreading, grid


class _Rebuilt:
    """Stands in for a part that its owner builds anew when it is loaded."""


_timing = ModuleType("timing")
vars(_timing)["TimingFinder"] = vars(disturbance)["QuietDelays"] = _Rebuilt
_MOVED = {"comb": comb, "despreading": despreading, "grid": grid, "interference": whitening}
sys.modules.update({f"{__package__}.{k}": x for k, x in (_MOVED | {"timing": _timing}).items()})
