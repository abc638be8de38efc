"""What Sionna 2 does differently from Sionna 1.2. `on_tensorflow` documents each name."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from sionna.phy import config, nr, ofdm, utils

from ..framework import private
from .devices import current_device
from .layer import Block, Layer, saved
from .tensors import DType, Shape, Tensor

__all__ = ["Block", "Layer", "saved"]

SPECIFICATION = {"spec_version": "16.1"}


def placed_like(block: Any) -> dict[str, Any]:
    return {"device": getattr(block, "device", None)}


def uncompiled(block: Any) -> Any:
    return getattr(block, "_orig_mod", block)


def revived(saved: Any) -> Any:
    return saved  # a pickle holds the objects themselves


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


def with_terminals_doppler(model: Any) -> Any:
    return model


def has_line_of_sight(cdl: Any) -> bool:
    return bool(private(cdl, "_has_los"))


def lmmse_estimator(
    grid: ofdm.ResourceGrid, dmrs: tuple[int, ...], covariances: Sequence[Tensor], order: str
) -> Callable[..., Any]:
    kind = nr.PUSCHLMMSEChannelEstimator if dmrs else ofdm.LMMSEChannelEstimator
    return kind(grid, *dmrs, *covariances, order, precision=grid.precision, device=grid.device)


LMMSE_NAME = "LMMSEChannelEstimator"
