"""Checks of users' arguments that need no framework."""

from __future__ import annotations

import math
import numbers


def whole_number(name: str, value: object, lowest: int = 1, highest: int | None = None) -> int:
    """`value` as an int, or an error that says what `name` must be."""
    span = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
    message = f"`{name}` must be a whole number {span}, but is {value!r}."
    if getattr(value, "shape", None) == () and hasattr(value, "numpy"):  # as Sionna's num_ant
        value = value.item() if hasattr(value, "item") else value.numpy()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < lowest or (highest is not None and int(value) > highest):
        raise ValueError(message)
    return int(value)


def positive_number(name: str, value: object, below: float = math.inf) -> float:
    """`value` as a float between 0 and `below`, or an error that says what `name` must be."""
    span = "a finite number above 0" if below == math.inf else f"between 0 and {below:g}"
    message = f"`{name}` must be {span}, but is {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not 0 < float(value) < below:
        raise ValueError(message)
    return float(value)


def flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise TypeError(f"`{name}` must be True or False, but is {value!r}.")
    return bool(value)


def one_of(name: str, value: object, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, but is {value!r}.")
    return value
