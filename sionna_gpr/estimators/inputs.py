"""Check what users pass to a layer, and bring it to one batch axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics import Tensor, xp


def fits(shape: Sequence[int | None], wanted: Sequence[int | None]) -> bool:
    """Whether two shapes agree. None is a size that is known only when a graph runs."""
    pairs = zip(shape, wanted, strict=False)
    return len(shape) == len(wanted) and all(a == b or None in (a, b) for a, b in pairs)


def check_observations(name: str, x: Any, axes: dict[str, int]) -> None:
    """Check the type and the last axes of a tensor, real or symbolic."""
    if "complex" not in (kind := xp.dtype_name(x.dtype)):
        raise TypeError(
            f"`{name}` must be complex, but is {kind}. "
            "If you hold real and imaginary parts, join them into one complex tensor."
        )
    if x.ndim is not None and not fits(x.shape[-len(axes) :], list(axes.values())):
        layout = ", ".join(f"{axis}={size}" for axis, size in axes.items())
        raise ValueError(
            f"`{name}` must have shape [..., {layout}], but has {list(x.shape)}. "
            "Check the order of its axes, and the arrays and antennas this layer was built with."
        )


def per_block(no: Any, x: Tensor, num_inner: int, name: str, own: str = "no") -> Tensor:
    """`no`, padded on the right and broadcast to the axes of `x` before its last `num_inner`."""
    if no is None:
        raise ValueError("This estimator needs the noise variance `no`, but it is None.")
    no = xp.asarray(no)
    if "float" not in (kind := xp.dtype_name(no.dtype)) and "int" not in kind:
        raise TypeError(f"`{own}` must be real, but is {kind}.")
    no = xp.astype(no, xp.real_dtype(x.dtype))
    if no.ndim is not None and x.ndim is not None:
        padded = list(no.shape) + [1] * (x.ndim - no.ndim)
        allowed = list(x.shape)[:-num_inner] + [1] * num_inner
        if len(padded) > len(allowed) or any(
            given not in (1, None) and size not in (given, None)
            for given, size in zip(padded, allowed, strict=True)
        ):
            raise ValueError(
                f"`{own}` has shape {list(no.shape)}, but must be a number or match the first "
                f"axes of `{name}`, {allowed[:-num_inner]}. It is padded on the right."
            )

    complaint = f"`{own}` must not be negative: it is linear. Convert decibels with 10**(x/10)."
    known = xp.static_value(no)
    if known is not None and np.any(known < 0):
        raise ValueError(complaint)
    # XLA drops assertions; there, `Blocks` gives NaN for a block with negative noise.
    with xp.require(~xp.any(no < 0), complaint):
        return xp.broadcast_leading(no, x, num_inner)


@dataclass(frozen=True)
class Blocks:
    """Observations on one batch axis, with broken blocks zeroed so that they harm no other."""

    z: Tensor
    no: Tensor | None
    finite: Tensor  # [B], whether a block's input was finite
    given: Tensor  # `z` as it came
    num_inner: int  # its axes that make one block

    @classmethod
    def of(
        cls, z: Tensor, no: Tensor | None, inner: Sequence[int], no_inner: Sequence[int] = ()
    ) -> Blocks:
        given, z = z, xp.reshape(xp.ensure_shape(z, [..., *inner]), [-1, *inner])
        finite = all_finite(z)
        if no is not None:
            no = xp.reshape(no, [-1, *no_inner])
            finite = finite & all_finite(xp.sqrt(xp.stop_gradient(no)))
            no = xp.where_lanes(finite, no, 0.0)
        return cls(xp.where_lanes(finite, z, 0.0), no, finite, given, len(inner))

    def restore(self, x: Tensor) -> Tensor:
        """A result ``[B, ...]`` with the caller's leading axes, and NaN where NaN came in."""
        x = xp.where_lanes(self.finite, x, np.nan)
        return xp.reshape_leading(x, self.given, self.num_inner, x.shape[1:])


def nan_unless(condition: Tensor, x: Tensor, complaint: str) -> Tensor:
    """`x`, or an error if `condition` fails. XLA drops assertions, so there it is NaN."""
    with xp.require(condition, complaint):
        return xp.where(condition, x, np.nan)


def all_finite(x: Tensor) -> Tensor:
    entries = xp.isfinite(xp.real(x)) & xp.isfinite(xp.imag(x))
    return xp.all(entries, axis=list(range(1, x.ndim)))
