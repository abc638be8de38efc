"""Functions of each entry, and reductions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch

from .tensors import Tensor, asarray

abs, sign, round, sqrt, clip = torch.abs, torch.sign, torch.round, torch.sqrt, torch.clamp
exp, log, log1p, rsqrt = torch.exp, torch.log, torch.log1p, torch.rsqrt
cos, sin, asin = torch.cos, torch.sin, torch.asin
tanh, atanh, relu, sigmoid = torch.tanh, torch.atanh, torch.relu, torch.sigmoid
real, conj, angle = torch.real, torch.conj_physical, torch.angle
complex, isfinite, remainder, ifft = torch.complex, torch.isfinite, torch.remainder, torch.fft.ifft


def _operand(x: Any, like: Any) -> Any:
    """Numbers pass as they are, which is faster than as tensors."""
    if isinstance(x, np.ndarray):
        return asarray(x, like.dtype if isinstance(like, torch.Tensor) else None)
    return x


def square(x: Tensor) -> Tensor:
    return x * x  # `torch.square` takes a general power


def imag(x: Tensor) -> Tensor:
    return x.imag if x.is_complex() else torch.zeros_like(x)


def equal(x: Tensor, other: Any) -> Tensor:
    return x == _operand(other, x)


def not_equal(x: Tensor, other: Any) -> Tensor:
    return x != _operand(other, x)


def maximum(x: Tensor, other: Any) -> Tensor:
    return torch.clamp_min(x, _operand(other, x))


def minimum(x: Tensor, other: Any) -> Tensor:
    return torch.clamp_max(x, _operand(other, x))


def divide_no_nan(x: Tensor, divisor: Tensor) -> Tensor:
    zero = divisor == 0
    return torch.where(zero, 0, x / torch.where(zero, 1, divisor))


def where(condition: Any, x: Any, otherwise: Any) -> Tensor:
    return torch.where(_operand(condition, None), _operand(x, otherwise), _operand(otherwise, x))


def _is_whole(x: Any, mask: Tensor, otherwise: Any) -> TypeGuard[Tensor]:
    """Whether `x` has the shape of the result already."""
    shape = getattr(x, "shape", ())
    return shape[:1] == mask.shape and getattr(otherwise, "shape", shape) == shape


def where_batch(mask: Tensor, x: Tensor | float, otherwise: Tensor | float) -> Tensor:
    # Mostly it holds for all. A CPU can see that without waiting, and save a pass over `x`.
    if mask.is_cpu and _is_whole(x, mask, otherwise) and mask.equal(torch.ones_like(mask)):
        return x
    like: Any = x if isinstance(x, torch.Tensor) else otherwise
    return torch.where(mask.reshape(-1, *[1] * (like.ndim - 1)), x, otherwise)


def scaled(x: Tensor, factor: Tensor) -> Tensor:
    return x * factor


def _reduction(reduce: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduced(x: Tensor, axis: Any = None, keepdims: bool = False) -> Tensor:
        axes = range(x.ndim) if axis is None else axis
        if isinstance(axes, Sequence) and not axes:  # PyTorch would take that for all axes
            return x
        return reduce(x, tuple(axes) if isinstance(axes, Sequence) else axes, keepdims)

    return reduced


sum, mean, max, min = map(_reduction, (torch.sum, torch.mean, torch.amax, torch.amin))
any, all, logsumexp = map(_reduction, (torch.any, torch.all, torch.logsumexp))


def softmax(x: Tensor, axis: int = -1) -> Tensor:
    return torch.softmax(x, axis)


def cumulative_sum(x: Tensor, axis: int) -> Tensor:
    return torch.cumsum(x, axis)


def argmax(x: Tensor, axis: int) -> Tensor:
    return torch.argmax(x, axis).int()


def argmin(x: Tensor, axis: int) -> Tensor:
    return torch.argmin(x, axis).int()


def sort(x: Tensor, descending: bool = False) -> Tensor:
    return torch.sort(x, descending=descending).values


def argsort(x: Tensor, descending: bool = False) -> Tensor:
    return torch.argsort(x, descending=descending, stable=True).int()


def top_k(x: Tensor, k: int) -> tuple[Tensor, Tensor]:
    values, indices = torch.sort(x, descending=True, stable=True)  # `topk` is not stable
    return values[..., :k], indices[..., :k].int()
