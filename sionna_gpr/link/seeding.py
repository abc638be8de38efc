"""Borrow Sionna's random streams, and hand them back untouched."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from sionna.phy import config

from ..numerics import phy

_LOCK = threading.RLock()  # the streams are global to the process


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Within this block, what Sionna draws depends on `key` alone."""
    words = np.random.SeedSequence(key).generate_state(3, np.uint64)
    with _LOCK, phy.seeded_tensors(words):
        of_numpy, of_python = config.np_rng.bit_generator, config.py_rng
        states = of_numpy.state, of_python.getstate()
        of_numpy.state = type(of_numpy)(key).state
        of_python.seed(int(words[0]))
        try:
            yield
        finally:
            of_numpy.state = states[0]
            of_python.setstate(states[1])
