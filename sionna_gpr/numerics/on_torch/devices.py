"""Where new tensors go: to the device of the block that is running, or else to Sionna's.

Each copy from the host stalls a GPU's queue, so a block's constants are copied once, and kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary, finalize

import numpy as np
import torch
from sionna.phy import config

_Constants = dict[tuple, torch.Tensor]  # by their value on the host

_DEVICE: ContextVar[Any] = ContextVar("device", default=None)
_IN_USE: ContextVar[_Constants | None] = ContextVar("constants", default=None)
# Each block's constants. They are kept outside it, so as not to be saved or cast by `Module.half`.
_CONSTANTS: WeakKeyDictionary[Any, _Constants] = WeakKeyDictionary()
# The bytes of the large arrays that are still alive, by their `id`. Reading and hashing those at
# every use would take a fifth of an OFDM slot's time.
_BYTES: dict[int, bytes] = {}
_LARGE = 1024  # entries; by timing


@contextmanager
def _setting(variable: ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def current_device() -> Any:
    return _DEVICE.get() or config.device


def on_device(device: Any) -> AbstractContextManager:
    return _setting(_DEVICE, device or _DEVICE.get())


def using_constants(owner: Any) -> AbstractContextManager:
    return _setting(_IN_USE, _CONSTANTS.setdefault(owner, {}))


def move_constants(owner: Any, device: torch.device) -> None:
    kept = _CONSTANTS.get(owner, {})
    _CONSTANTS[owner] = {key: x.to(device) for key, x in kept.items() if not x.is_meta}


def _bytes_of(constant: np.ndarray) -> bytes:
    if constant.size < _LARGE:
        return constant.tobytes()
    if id(constant) not in _BYTES:
        _BYTES[id(constant)] = constant.tobytes()
        finalize(constant, _BYTES.pop, id(constant), None)
    return _BYTES[id(constant)]


def from_host(x: np.ndarray, dtype: torch.dtype | None) -> torch.Tensor:
    def copied() -> torch.Tensor:
        return torch.from_numpy(np.array(x, order="C")).to(current_device(), dtype)

    if (constants := _IN_USE.get()) is None:
        return copied()
    key = _bytes_of(x), x.shape, x.dtype, dtype
    if key not in constants:
        with torch.inference_mode(False):  # or no later call could take a gradient through it
            constants[key] = copied()
    return constants[key].to(current_device())
