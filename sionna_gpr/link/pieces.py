"""Draw Sionna's 3GPP channels in pieces that fit in memory.

Sionna forms every ray of every antenna pair of every block at once. That step draws no random
number, so it can be taken piece by piece, and the channels stay those of one whole draw.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel.tr38901 import PanelArray

from ..numerics import Tensor, phy, xp

_ENTRIES = 2**24  # rays of all antenna pairs in one piece; Sionna holds about five such tensors
_HELD = 32  # pieces whose paths are kept apart; summing early changes the last digit


@contextmanager
def in_pieces(model: Any, *, summed: bool = False, needed: int | None = None) -> Iterator[None]:
    """Within this block, eager draws of CDL, UMi, UMa and RMa take bounded memory.

    If `summed`, paths too many to hold come back as their sum. Blocks after the `needed` first
    ones may be copies. Any other `model` is left alone.
    """
    generator = _generator(model) if xp.is_eager() else None
    if generator is None or "_step_11" in vars(generator):
        yield
        return
    generator._step_11 = partial(_coefficients, generator, summed, needed)
    try:
        yield
    finally:
        del generator._step_11


def _generator(model: Any) -> Any:
    """The ``ChannelCoefficientsGenerator`` of a model, or of the one that it wraps."""
    for name in ("_cir_sampler", "_cir_gen", "_model"):
        if (part := getattr(model, name, None)) is not None:
            return part if hasattr(part, "_step_11") else _generator(part)
    return None


def _coefficients(
    generator: Any, summed: bool, needed: int | None, *arguments: Any
) -> tuple[Tensor, Tensor]:
    """Step 11 of TR 38.901, 7.5: ``[batch, tx, rx, paths, rx_ant, tx_ant, time]`` and delays."""
    phi, topology, k_factor, rays, times, c_ds = arguments
    count, num_rx = phi.shape[0], int(generator._rx_array.num_ant)
    per_antenna = math.prod(phi.shape[1:-1]) * int(generator._tx_array.num_ant) * len(times)
    if count * num_rx * per_antenna <= _ENTRIES:
        return type(generator)._step_11(generator, *arguments)

    summed = summed and count * num_rx * per_antenna > _HELD * _ENTRIES
    step, width = (max(_ENTRIES // size, 1) for size in (num_rx * per_antenna, per_antenna))
    parts = [generator]
    # Other arrays, such as a handset's, have few antennas, and each has a field of its own.
    if width < num_rx and isinstance(generator._rx_array, PanelArray):
        parts = [_for_antennas(generator, slice(k, k + width)) for k in range(0, num_rx, width)]

    def piece(part: Any, blocks: slice) -> tuple[Tensor, Tensor]:
        own = (_of_blocks(x, blocks, count) for x in (phi, topology, k_factor, rays))
        h, delays = type(part)._step_11(part, *own, times, _of_blocks(c_ds, blocks, count))
        return (xp.sum(h, axis=3, keepdims=True), delays[..., :1]) if summed else (h, delays)

    found = []
    for first in range(0, needed or count, step):
        h, delays = zip(*(piece(part, slice(first, first + step)) for part in parts), strict=True)
        found.append((xp.concat(h, axis=4), delays[0]))
    whole = [xp.concat(x, axis=0) for x in zip(*found, strict=True)]
    if len(whole[0]) < count:
        whole = [xp.take(x, np.arange(count) % len(x)) for x in whole]
    return whole[0], whole[1]


def _of_blocks(value: Any, blocks: slice, count: int) -> Any:
    """A tensor, or a ``Topology`` or ``Rays`` of them, cut to some of its `count` blocks."""
    if hasattr(value, "shape"):
        return value[blocks] if tuple(value.shape[:1]) == (count,) else value
    if type(value).__name__ not in ("Topology", "Rays"):
        return value
    part = copy.copy(value)
    vars(part).update({name: _of_blocks(x, blocks, count) for name, x in vars(value).items()})
    return part


def _for_antennas(generator: Any, antennas: slice) -> Any:
    """A generator like this one, for some of its receive antennas."""
    array = generator._rx_array
    chosen, dual = np.arange(int(array.num_ant))[antennas], array.polarization == "dual"
    second = np.isin(chosen, xp.to_numpy(array.ant_ind_pol2) if dual else [])
    part = SimpleNamespace(
        num_ant=len(chosen),
        ant_pos=array.ant_pos[antennas],
        polarization=array.polarization,
        ant_pol1=array.ant_pol1,
        ant_pol2=array.ant_pol2 if dual else None,
        ant_ind_pol2=xp.asarray(np.flatnonzero(second), xp.int32),
    )
    own = type(generator)(
        SPEED_OF_LIGHT / float(generator._lambda_0),
        generator._tx_array,
        part,
        generator._subclustering,
        precision=generator.precision,
        **phy.placed_like(generator),
    )
    own._lambda_0 = generator._lambda_0  # to the last bit
    return own
