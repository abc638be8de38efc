"""Named tuples that can pass through a user's Sionna block."""

from __future__ import annotations

from functools import wraps
from types import GeneratorType
from typing import Any, TypeVar

_Record = TypeVar("_Record", bound=type)


def rebuildable(record: _Record) -> _Record:
    """Let a named tuple be built from one generator, as Sionna 2's blocks rebuild their input."""
    from_fields = record.__new__

    @wraps(from_fields)
    def build(cls: type, *fields: Any, **named: Any) -> Any:
        is_generator = len(fields) == 1 and isinstance(fields[0], GeneratorType)
        return from_fields(cls, *(fields[0] if is_generator else fields), **named)

    record.__new__ = staticmethod(build)  # type: ignore[assignment]
    return record
