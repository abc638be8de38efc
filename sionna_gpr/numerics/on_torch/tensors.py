"""Make tensors, and move their entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from .devices import current_device, from_host

Tensor: TypeAlias = torch.Tensor
DType: TypeAlias = torch.dtype
Shape: TypeAlias = Sequence[Any]

native = torch

boolean, int32, int64 = torch.bool, torch.int32, torch.int64
float32, float64 = torch.float32, torch.float64
complex64, complex128 = torch.complex64, torch.complex128
_NUMBERS = {bool: boolean, int: int64, float: float64}

reshape, broadcast_to, permute_dims = torch.reshape, torch.broadcast_to, torch.permute
is_tensor, stop_gradient = torch.is_tensor, torch.detach


def real_dtype(dtype: DType) -> DType:
    return dtype.to_real()


def dtype_name(dtype: DType) -> str:
    return str(dtype).removeprefix("torch.")


def asarray(x: Any, dtype: DType | None = None) -> Tensor:
    if isinstance(x, torch.Tensor):
        return x.to(current_device(), dtype)
    if type(x) in _NUMBERS:  # the device fills these in, with no copy from the host
        return torch.full((), x, dtype=_NUMBERS[type(x)], device=current_device()).to(dtype=dtype)
    return from_host(np.asarray(x), dtype)


def astype(x: Tensor, dtype: DType) -> Tensor:
    return x.to(dtype) if isinstance(x, torch.Tensor) else asarray(x, dtype)


def to_numpy(x: Any) -> np.ndarray:
    return x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x)


def static_value(x: Tensor) -> np.ndarray | None:
    return to_numpy(x)


def as_size(count: Tensor) -> Any:
    return int(count)


def zeros(shape: Shape, dtype: DType) -> Tensor:
    return torch.zeros(tuple(shape), dtype=dtype, device=current_device())


def ones(shape: Shape, dtype: DType) -> Tensor:
    return torch.ones(tuple(shape), dtype=dtype, device=current_device())


def zeros_like(x: Tensor, dtype: DType | None = None) -> Tensor:
    return torch.zeros_like(x, dtype=dtype)


def ones_like(x: Tensor, dtype: DType | None = None) -> Tensor:
    return torch.ones_like(x, dtype=dtype)


def arange(stop: int | Tensor, dtype: DType = torch.int32) -> Tensor:
    return torch.arange(stop, dtype=dtype, device=current_device())


def eye(n: int, dtype: DType) -> Tensor:
    return torch.eye(n, dtype=dtype, device=current_device())


def one_hot(indices: Any, n: int, dtype: DType) -> Tensor:
    return (asarray(indices)[..., None] == arange(n)).to(dtype)


def _drawn(draw: Any, shape: Shape, seed: Tensor) -> Tensor:
    word = np.random.SeedSequence(seed.tolist()).generate_state(1)
    generator = torch.Generator(current_device()).manual_seed(int(word[0]))
    return draw(tuple(shape), generator=generator, dtype=torch.float64, device=current_device())


def random_normal(shape: Shape, seed: Tensor) -> Tensor:
    return _drawn(torch.randn, shape, seed)


def random_uniform(shape: Shape, seed: Tensor) -> Tensor:
    return _drawn(torch.rand, shape, seed)


def shape(x: Tensor) -> Any:
    return x.shape


def ensure_shape(x: Tensor, sizes: Shape) -> Tensor:
    return x


def reshape_leading(x: Tensor, like: Tensor, num_inner: int, inner: Shape) -> Tensor:
    return x.reshape((*like.shape[:-num_inner], *inner))


def broadcast_leading(x: Tensor, like: Tensor, num_inner: int) -> Tensor:
    sizes = like.shape[:-num_inner]
    return x.reshape((*x.shape, *[1] * like.ndim)[: len(sizes)]).expand(sizes)


def matrix_transpose(x: Tensor) -> Tensor:
    return x.mT


def concat(parts: Sequence[Tensor], axis: int) -> Tensor:
    return torch.cat(parts, axis) if len(parts) > 1 else parts[0]


def stack(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    return torch.stack(parts, axis)


def unstack(x: Tensor, axis: int = 0) -> list[Tensor]:
    return list(x.unbind(axis))


def split(x: Tensor, sizes: int | Sequence[int], axis: int = 0) -> list[Tensor]:
    if isinstance(sizes, int):
        return list(x.tensor_split(sizes, axis))
    rest = x.shape[axis] - sum(sizes) - 1  # for a size of -1, which is itself in the sum
    return list(x.split([rest if n == -1 else n for n in sizes], axis))


def tile(x: Tensor, times: Shape) -> Tensor:
    return x if all(n == 1 for n in times) else x.repeat(*times)


def repeat(x: Tensor, times: int | Tensor, axis: int) -> Tensor:
    return x.repeat_interleave(int(times), axis)


def roll(x: Tensor, shift: int, axis: int) -> Tensor:
    return x.roll(shift, axis)


def flip(x: Tensor, axis: int) -> Tensor:
    return x.flip(axis)


def pad(x: Tensor, widths: Sequence[Sequence[int]], value: float = 0) -> Tensor:
    return torch.constant_pad_nd(x, [n for pair in reversed(widths) for n in pair], value)


def take(x: Any, indices: Any, axis: int = 0) -> Tensor:
    x, indices = asarray(x), asarray(indices, torch.int64)
    axis %= x.ndim
    sizes = *x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]
    if axis == x.ndim - 1:  # where `index_select` copies entry by entry, three times as slowly
        return x.gather(axis, indices.reshape(-1).expand(*x.shape[:axis], -1)).reshape(sizes)
    return x.index_select(axis, indices.reshape(-1)).reshape(sizes)


def take_each(x: Tensor, indices: Tensor, axis: int = 1) -> Tensor:
    count = indices.shape[1:].numel()
    sizes = [count if k == axis else 1 for k in range(1, x.ndim)]  # it broadcasts along the others
    places = indices.long().reshape([indices.shape[0], *sizes])
    taken = x.take_along_dim(places, axis)
    return taken.squeeze(axis) if indices.ndim == 1 else taken


def segment_sum(x: Tensor, segments: Any, count: int) -> Tensor:
    total = x.new_zeros((count, *x.shape[1:]))
    return total.index_add_(0, asarray(segments, torch.int64), x.contiguous())
