"""Limits that both the layers and the scenario checks state."""

import os
from contextlib import suppress

from ._errors import StudyError

MAX_ANTENNAS = 1024  # of one array
MAX_SPACING = 8  # of a typed array, in wavelengths
MAX_POOL_BLOCKS = 4096
MAX_DENSE_COEFFICIENTS = 4096  # of a channel whose whole covariance is formed
MAX_DENSE_OBSERVATIONS = 1024  # of one block under a shared kernel
MAX_SOUNDINGS, MAX_HORIZONS = 64, 256  # of one prediction
FORGETTING_BELOW = 0.9995  # a tracker's memory grows as 1 / (1 - forgetting)
# Working memory in bytes, as in `benchmark scale`: for each entry of a slot's estimate, each sample
# that a prediction takes or gives, and each pair of one block's pilots.
SLOT_BYTES, PREDICTION_BYTES, PILOT_PAIR_BYTES = 100, 350, 300


def require_memory(num_bytes: int, what: str, remedy: str) -> None:
    """Refuse work that needs more than this machine has, or lets this process have."""
    with suppress(ImportError):  # as on Windows
        import resource

        caps = [resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if num_bytes > min(x for x in (physical, *caps) if x > 0):
            raise StudyError(
                f"{what} needs at least {num_bytes / 1e9:.0f} GB, more than this machine has. "
                f"{remedy}"
            )
