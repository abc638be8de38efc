"""The former names of the classes that ``torch.save`` stores inside a block.

Versions 0.3 and 0.4 kept them in a package of this name, and `torch.load` still looks there.
"""

import sys
from types import ModuleType

from .models.slot.disturbance.whitening import SlotWhitening
from .models.slot.reading.despreading import Observations
from .models.slot.reading.grid import PilotGrid


class _Rebuilt:
    """Stands in for a part that its owner builds anew when it is loaded."""


_FORMER: dict[str, dict[str, type]] = {
    "comb reading.comb": {"Comb": _Rebuilt},
    "despreading reading.despreading": {"Observations": Observations},
    "grid reading.grid": {"PilotGrid": PilotGrid},
    "interference disturbance.whitening": {"SlotWhitening": SlotWhitening},
    "disturbance disturbance.quiet_delays": {"QuietDelays": _Rebuilt},
    "timing": {"TimingFinder": _Rebuilt},
    "reading": {},
}
for _names, _classes in _FORMER.items():
    for _name in _names.split():
        sys.modules[f"{__name__}.{_name}"] = _module = ModuleType(_name)
        vars(_module).update(_classes, __path__=[])
