"""Bring what users pass to a layer to one batch axis, and keep broken blocks apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics import Tensor, xp


@dataclass(frozen=True)
class Blocks:
    """Observations on one batch axis, with broken blocks zeroed so that they harm no other.

    This is the one place that decides which data count. Zeros stand for pilots that were lost.
    Models of several blocks or soundings use that weight. One block or slot has nothing else to go
    by, and is estimated as it is.
    """

    z: Tensor
    no: Tensor | None
    weight: Tensor  # of each part that has a noise variance of its own: 1, or 0 if it was lost
    finite: Tensor  # [B], whether a block's input was finite
    given: Tensor  # `z` as it came
    num_inner: int  # how many of its last axes make one block

    @classmethod
    def of(
        cls, z: Tensor, no: Tensor | None, inner: Sequence[int], no_inner: Sequence[int] = ()
    ) -> Blocks:
        """`inner` is the shape of one block of `z`, and `no_inner` that of one block's `no`."""
        given, z = z, xp.reshape(xp.ensure_shape(z, [..., *inner]), [-1, *inner])
        finite = all_finite(z)
        if no is not None:
            no = xp.reshape(no, [-1, *no_inner])
            # The root of a negative variance is NaN, so that breaks a block too.
            finite = finite & all_finite(xp.sqrt(xp.stop_gradient(no)))
            no = xp.where_batch(finite, no, 0.0)
        z = xp.where_batch(finite, z, 0.0)
        received = xp.any(xp.not_equal(z, 0), axis=list(range(1 + len(no_inner), z.ndim)))
        weight = xp.astype(received, xp.real_dtype(z.dtype))
        return cls(z, no, weight, finite, given, num_inner=len(inner))

    def restore(self, x: Tensor) -> Tensor:
        """A result ``[B, ...]`` with the caller's leading axes, and NaN where NaN came in."""
        x = xp.where_batch(self.finite, x, np.nan)
        return xp.reshape_leading(x, self.given, self.num_inner, x.shape[1:])


def nan_unless(condition: Tensor, x: Tensor, complaint: str) -> Tensor:
    """`x`, or an error if `condition` fails. XLA drops assertions, so there it is NaN."""
    with xp.require(condition, complaint):
        return xp.where(condition, x, np.nan)


def all_finite(x: Tensor) -> Tensor:
    entries = xp.isfinite(xp.real(x)) & xp.isfinite(xp.imag(x))
    return xp.all(entries, axis=list(range(1, x.ndim)))
