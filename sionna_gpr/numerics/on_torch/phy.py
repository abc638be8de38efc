"""What Sionna 2 does differently from Sionna 1.2. `on_tensorflow` documents each name."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sionna.phy import config, nr, ofdm, utils
from torch.utils._python_dispatch import TorchDispatchMode

from .devices import current_device
from .layer import Block, Layer, saved
from .tensors import DType, Shape, Tensor

__all__ = ["Block", "Layer", "saved"]

SPECIFICATION = {"spec_version": "16.1"}


def placed_like(block: Any) -> dict[str, Any]:
    return {"device": getattr(block, "device", None)}


def uncompiled(block: Any) -> Any:
    return getattr(block, "_orig_mod", block)


def uniform(shape: Shape, dtype: DType) -> Tensor:
    return utils.uniform(shape, low=-1.0, dtype=dtype, device=current_device())


def normal(shape: Shape, dtype: DType) -> Tensor:
    return utils.normal(shape, dtype=dtype, device=current_device())


@contextmanager
def seeded_tensors(words: np.ndarray) -> Iterator[None]:
    generators = [config.torch_rng(device) for device in config.available_devices]
    states = [generator.get_state() for generator in generators]
    for generator in generators:
        generator.manual_seed(int(words[1]))
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def set_topology(model: Any, topology: Sequence[Tensor]) -> None:
    model.reset_topology()  # or it would keep the last one's batch size
    model.set_topology(*topology)


def has_line_of_sight(cdl: Any) -> bool:
    return bool(cdl._has_los)


def lmmse_estimator(
    grid: ofdm.ResourceGrid, dmrs: tuple[int, ...], covariances: Sequence[Tensor], order: str
) -> Callable[..., Any]:
    kind = nr.PUSCHLMMSEChannelEstimator if dmrs else ofdm.LMMSEChannelEstimator
    return kind(grid, *dmrs, *covariances, order, precision=grid.precision, device=grid.device)


LMMSE_NAME = "LMMSEChannelEstimator"


@contextmanager
def watching_operations(note: Callable[[str, Sequence[Tensor], Tensor], None]) -> Iterator[None]:
    kinds = {"mm": "product", "bmm": "product", "_linalg_eigh": "eigh"}
    kinds |= {"linalg_cholesky_ex": "cholesky", "linalg_solve_triangular": "solve"}

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = op(*args, **(kwargs or {}))
            if kind := kinds.get(op.overloadpacket.__name__):
                note(kind, args, result if isinstance(result, torch.Tensor) else args[0])
            return result

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # it would not see other threads' operations
    try:
        with Watch():
            yield
    finally:
        torch.set_num_threads(threads)
