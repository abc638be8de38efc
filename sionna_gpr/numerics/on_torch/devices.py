"""Where new tensors go: to the device of the block that is running, or else to Sionna's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from sionna.phy import config

_DEVICE: ContextVar[Any] = ContextVar("device", default=None)


def current_device() -> Any:
    return _DEVICE.get() or config.device


@contextmanager
def on_device(device: Any) -> Iterator[None]:
    token = _DEVICE.set(device or _DEVICE.get())
    try:
        yield
    finally:
        _DEVICE.reset(token)
