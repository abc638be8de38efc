"""Check and arrange what the OFDM layer needs to learn from the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..models.slot.data.recipe import DataAided
from ..models.slot.reading.grid import PilotGrid
from ..numerics import Tensor, rearrange, xp
from ..numerics.shapes import fits
from .inputs import nan_unless

_MOST_SYMBOLS = 280  # a frame at 30 kHz; the cost grows with the cube of their number
_NAN = "`prior` holds NaN. Give a bit of which nothing is known the LLR 0."


def bits_of_streams(given: Any, grid: PilotGrid) -> np.ndarray:
    """`num_bits_per_symbol` as ``[num_tx, num_streams_per_tx]``."""
    (num_tx, streams, symbols, _), bits = grid.pilots.shape, xp.to_numpy(given)
    if bits.shape not in ((), (num_tx,)) or not np.isin(bits, [2, 4, 6, 8]).all():
        raise ValueError(
            "`num_bits_per_symbol` must be 2, 4, 6 or 8, for QPSK to 256-QAM, or a list of one for "
            f"each of the {num_tx} transmitters, but is {given!r}. For other data, leave it out."
        )
    if symbols > _MOST_SYMBOLS or not grid.is_data.any():
        raise ValueError(
            f"`num_bits_per_symbol` needs a grid with data, of at most {_MOST_SYMBOLS} symbols, "
            f"but this has {grid.is_data.sum()} data elements in {symbols}. Cut it, or omit that."
        )
    return np.broadcast_to(bits.astype(int).reshape(-1, 1), (num_tx, streams))


def prior_llrs(prior: Any, y: Tensor, data: DataAided | None) -> Tensor:
    """The LLRs as ``[B, streams, bits]``, repeated for each receiver."""
    if data is None:
        raise ValueError("`prior` is of the data. Build the layer with `num_bits_per_symbol`.")
    llr, wanted = xp.asarray(prior), [y.shape[0], *data.llr_shape]
    if y.ndim != 5 or not fits(llr.shape, wanted) or "float" not in xp.dtype_name(llr.dtype):
        raise ValueError(
            "`prior` must hold real LLRs [batch_size, num_tx, num_streams_per_tx, num_data_symbols "
            f"* num_bits_per_symbol], {wanted}, beside a `y` of 5 axes. It is "
            f"{xp.dtype_name(llr.dtype)} {list(llr.shape)}. Pass what an OFDM detector gives."
        )
    llr = xp.astype(xp.ensure_shape(llr, wanted), xp.real_dtype(y.dtype))
    llr = nan_unless(xp.all(xp.equal(llr, llr)), llr, _NAN)
    return xp.repeat(rearrange(llr, "b tx stream n -> b (tx stream) n"), xp.shape(y)[1], axis=0)
