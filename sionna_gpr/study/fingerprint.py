"""Tell whether a user's function is still the one that made some results."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Iterator
from functools import partial
from types import CodeType
from typing import Any

import numpy as np


def fingerprint(factory: Any) -> str:
    """A digest of the code, and of the values and same-module code that it refers to."""
    root = factory.func if isinstance(factory, partial) else factory
    parts = _parts(factory, getattr(root, "__module__", None), {})
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()


def _parts(item: Any, module: str | None, seen: dict[int, Any]) -> Iterator[str]:
    if item is None or isinstance(item, str | bytes | int | float | complex | range | np.generic):
        yield repr(item)
    elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
        yield f"{item.shape} {hashlib.sha256(item.tobytes()).hexdigest()}"
    elif id(item) not in seen:
        seen[id(item)] = item  # kept alive, so that its id is not reused
        yield str(getattr(item, "__qualname__", type(item).__qualname__))
        for child in _children(item, module):
            yield from _parts(child, module, seen)


def _children(item: Any, module: str | None) -> list[Any]:
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, set | frozenset):
        return sorted(item, key=repr)
    if isinstance(item, dict):
        return list(item.items())
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, CodeType):
        return [item.co_code, item.co_names, item.co_consts]
    if getattr(item, "__module__", None) != module:
        return []  # a library's, which counts by its name
    if inspect.isfunction(item):
        used = [
            item.__globals__[name] for name in _names(item.__code__) if name in item.__globals__
        ]
        captured = inspect.getclosurevars(item).nonlocals
        return [item.__code__, item.__defaults__, item.__kwdefaults__, captured, used]
    if inspect.isclass(item):
        return [
            pair for pair in vars(item).items() if inspect.isfunction(pair[1]) or pair[0][0] != "_"
        ]
    return [type(item)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
