"""A Sionna resource grid from nothing but its pilots."""

from __future__ import annotations

from typing import Any

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from .._checks import positive_number, whole_number
from ..numerics import xp

# An entry below this fraction of the largest pilot's magnitude is no pilot, but what rounding has
# left of a zero. A transform in single precision leaves about a hundredth of that.
RESIDUE = 1e-5


def without_residue(pilots: np.ndarray) -> np.ndarray:
    return np.where(np.abs(pilots) > RESIDUE * np.abs(pilots).max(initial=0), pilots, 0)


def resource_grid_from_pilots(
    pilots: Any,
    subcarrier_spacing: float,
    *,
    cyclic_prefix_length: int = 0,
    precision: str | None = None,
) -> ResourceGrid:
    """Builds the ``ResourceGrid`` in which each stream sends the given pilots.

    A resource element on which any stream sends a pilot is reserved for all of them, and every
    other one carries data. `OFDMGPRChannelEstimator` finds cover codes and shared elements from
    the pilots' values.

    Parameters
    ----------
    pilots : [num_tx, num_streams_per_tx, num_ofdm_symbols, num_subcarriers], complex
        What each stream sends as pilots, and zero elsewhere. Subcarriers are evenly spaced, the
        lowest frequency first, so an unused DC carrier stays in as a column of zeros.
    subcarrier_spacing : float
        In Hz.
    cyclic_prefix_length : int
        In samples of an FFT with `num_subcarriers` points. It sets only the duration of a symbol,
        and so the scale of Doppler frequencies.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Returns
    -------
    ResourceGrid
        Its ``fft_size`` is `num_subcarriers`, with no guard carriers.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import resource_grid_from_pilots
    >>> pilots = np.zeros((1, 2, 14, 48), complex)
    >>> pilots[0, 0, 2, ::2] = 1
    >>> pilots[0, 1, 2, ::2] = np.tile([1, -1], 12)  # the same elements, under a cover code
    >>> grid = resource_grid_from_pilots(pilots, 30e3)
    >>> int(grid.num_pilot_symbols)
    24
    """
    values = xp.to_numpy(pilots)
    if values.ndim != 4 or values.dtype.kind not in "iufc":
        raise ValueError(
            "`pilots` must be numbers of shape [num_tx, num_streams_per_tx, num_ofdm_symbols, "
            f"num_subcarriers], but is {values.dtype} of shape {list(values.shape)}. For one "
            "stream's [symbols, subcarriers], pass `pilots[None, None]`."
        )
    if not np.isfinite(values).all() or not values.any():
        raise ValueError(
            "`pilots` must hold the pilot symbols, and zero where none is sent, but it has "
            + ("NaN or infinite entries. Set those to zero." if values.any() else "only zeros.")
        )
    num_tx, num_streams, num_symbols, num_subcarriers = values.shape
    values = without_residue(values.astype(complex))
    reserved = values.any(axis=(0, 1))
    pattern = PilotPattern(
        np.broadcast_to(reserved, values.shape).astype(np.int32),
        values[..., reserved],
        normalize=False,
        precision=precision,
    )
    return ResourceGrid(
        num_symbols,
        num_subcarriers,
        positive_number("subcarrier_spacing", subcarrier_spacing),
        num_tx=num_tx,
        num_streams_per_tx=num_streams,
        cyclic_prefix_length=whole_number(
            "cyclic_prefix_length", cyclic_prefix_length, 0, num_subcarriers
        ),
        pilot_pattern=pattern,
        precision=precision,
    )
