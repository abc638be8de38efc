"""Borrow Sionna's random streams, and hand them back untouched."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import tensorflow as tf
from sionna.phy import config

_LOCK = threading.RLock()  # the streams are global to the process


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Within this block, what Sionna draws depends on `key` alone."""
    with _LOCK:
        with tf.init_scope():
            generators = config.tf_rng, config.np_rng.bit_generator, config.py_rng
            states = generators[0].state.numpy(), generators[1].state, generators[2].getstate()
            words = np.random.SeedSequence(key).generate_state(3, np.uint64)
            generators[0].reset(words.view(np.int64))
        generators[1].state = type(generators[1])(key).state
        generators[2].seed(int(words[0]))
        try:
            yield
        finally:
            with tf.init_scope():
                generators[0].reset(states[0])
            generators[1].state = states[1]
            generators[2].setstate(states[2])
