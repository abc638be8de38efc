"""What Sionna 1.2 does differently from Sionna 2."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Block, config, nr, ofdm
from sionna.phy.channel.tr38901 import ChannelCoefficientsGenerator

from ..framework import private
from .layer import Layer, saved
from .tensors import DType, Shape, Tensor

__all__ = ["Block", "Layer", "saved"]

# Keywords that give Sionna's 3GPP models the parameters of TR 38.901 V16.1.
SPECIFICATION: dict[str, str] = {}


def placed_like(block: Any) -> dict[str, Any]:
    """Keywords that put a Sionna object where `block` is."""
    return {}


def uncompiled(block: Any) -> Any:
    """The block inside the wrapper of ``torch.compile``. TensorFlow has no such wrapper."""
    return block


def revived(saved: Any) -> Any:
    """The objects that Keras has written into a layer's config, built again."""
    return keras.saving.deserialize_keras_object(saved)


def uniform(shape: Shape, dtype: DType) -> Tensor:
    """Uniform numbers between -1 and 1, from Sionna's random stream."""
    return config.tf_rng.uniform(shape, -1, 1, dtype)


def normal(shape: Shape, dtype: DType) -> Tensor:
    return config.tf_rng.normal(shape, dtype=dtype)


@contextmanager
def seeded_tensors(words: np.ndarray) -> Iterator[None]:
    """Within this block, Sionna's stream of tensors depends on three 64-bit `words` alone."""
    with tf.init_scope():
        generator = config.tf_rng
        state = generator.state.numpy()
        generator.reset(words.view(np.int64))
    try:
        yield
    finally:
        with tf.init_scope():
            generator.reset(state)


def set_topology(model: Any, topology: Sequence[Tensor]) -> None:
    """Give UMi or UMa a `topology` of any batch size."""
    model.set_topology(*topology)


class _TerminalsDoppler(ChannelCoefficientsGenerator):
    """Takes a ray's Doppler shift from its angle at the end that moves (TR 38.901, 7.5-25).

    Sionna 1.2 always takes the arrival, which on an uplink is at the base station. It asks for a
    ray's array offsets, with all four angles, just before its Doppler shift.
    """

    def _step_11_array_offsets(self, topology: Any, *angles: Tensor) -> Tensor:
        aoa, aod, zoa, zod = angles
        topology.at_terminal = (aod, zod) if topology.moving_end == "tx" else (aoa, zoa)
        return super()._step_11_array_offsets(topology, *angles)

    def _step_11_doppler_matrix(self, topology: Any, _: Tensor, __: Tensor, t: Tensor) -> Tensor:
        return super()._step_11_doppler_matrix(topology, *topology.at_terminal, t)


def with_terminals_doppler(model: Any) -> Any:
    """A CDL, UMi or UMa `model` of ours, whose uplink fades as its downlink does."""
    private(model, "_cir_sampler").__class__ = _TerminalsDoppler
    return model


def has_line_of_sight(cdl: Any) -> bool:
    return bool(cdl.los)


def lmmse_estimator(
    grid: ofdm.ResourceGrid, dmrs: tuple[int, ...], covariances: Sequence[Tensor], order: str
) -> Callable[..., Any]:
    """Sionna's LMMSE estimator, from covariances over time, frequency and space.

    `dmrs` is empty, or the arguments that describe a PUSCH grid's.
    """
    kind = nr.PUSCHLSChannelEstimator if dmrs else ofdm.LSChannelEstimator
    interpolator = ofdm.LMMSEInterpolator(grid.pilot_pattern, *covariances, order)
    return kind(grid, *dmrs, interpolator=interpolator, precision=grid.precision)


LMMSE_NAME = "LMMSEInterpolator"
