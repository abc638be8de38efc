"""What an estimator needs of a Sionna resource grid, in a form that can be saved."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from sionna.phy.nr import PUSCHPilotPattern
from sionna.phy.ofdm import ResourceGrid

from ....numerics import DType, Tensor, xp
from ....pilots.custom_grid import RESIDUE, without_residue

GridLike: TypeAlias = ResourceGrid | dict

RESOURCE_BLOCK = 12  # subcarriers

CHANGED = (
    "The grid's pilots have changed in place, power or cover code since this block was built. "
    "It follows only new phases, such as each slot's scrambling. Build a new one for this grid."
)


@dataclass(frozen=True, eq=False)
class PilotGrid:
    """The pilots of a resource grid, which are zero where a stream sends none, and its timing."""

    pilots: np.ndarray  # [num_tx, num_streams_per_tx, num_ofdm_symbols, effective subcarriers]
    subcarriers: np.ndarray  # the FFT index of each effective subcarrier
    fft_size: int
    symbol_duration: float  # seconds, with the cyclic prefix
    subcarrier_spacing: float | None  # Hz; a layer saved in format 1 does not have it
    empty: np.ndarray  # where no stream sends, in a flattened grid; only saved layers list them
    source: ResourceGrid | None = None  # whose pilots may change later

    @classmethod
    def of(cls, grid: GridLike) -> PilotGrid:
        if isinstance(grid, dict):  # from a saved layer
            pilots: np.ndarray = np.zeros(grid["shape"], np.complex128)
            pilots.flat[grid["index"]] = np.array(grid["real"]) + 1j * np.array(grid["imag"])
            return cls(
                pilots=without_residue(pilots),
                subcarriers=np.array(grid["subcarriers"]),
                fft_size=grid["fft_size"],
                symbol_duration=grid["symbol_duration"],
                subcarrier_spacing=grid.get("subcarrier_spacing"),
                empty=np.array(grid.get("empty", []), int),
            )
        if not isinstance(grid, ResourceGrid):
            raise TypeError(
                f"`resource_grid` must be a sionna.phy.ofdm.ResourceGrid, but is {grid!r}. "
                "For PUSCH, pass `pusch_transmitter.resource_grid`."
            )
        mask = xp.to_numpy(grid.pilot_pattern.mask) != 0
        values = xp.to_numpy(grid.pilot_pattern.pilots)
        if not np.isfinite(values).all():
            raise ValueError(
                "The pilot pattern holds NaN. `PilotPattern(normalize=True)` does that to a silent "
                "stream: pass `normalize=False`, or use `SubsetPilotPattern`."
            )
        pilots = np.zeros(mask.shape, complex)
        pilots[mask] = without_residue(values.ravel())
        sent, reserved = pilots.any(axis=(0, 1)), mask.all(axis=(0, 1))
        if np.any(sent & ~reserved):
            warnings.warn(
                "Some streams send data where others send pilots, which disturbs those pilots. "
                "To avoid it, mask those resource elements for all streams.",
                stacklevel=3,
            )
        return cls(
            pilots=pilots,
            subcarriers=np.array(grid.effective_subcarrier_ind),
            fft_size=int(grid.fft_size),
            symbol_duration=float(grid.ofdm_symbol_duration),
            subcarrier_spacing=float(grid.subcarrier_spacing),
            empty=np.flatnonzero(reserved & ~sent),
            source=grid,
        )

    @property
    def spacing(self) -> float:
        """The subcarrier spacing in Hz. If it was not saved, symbols are taken to lack a prefix."""
        if self.subcarrier_spacing is None:
            warnings.warn(
                "This layer was saved without its subcarrier spacing, so delays are too long by "
                "the share of the cyclic prefix. Build it from the `ResourceGrid` for exact ones.",
                stacklevel=3,
            )
        return self.subcarrier_spacing or 1 / self.symbol_duration

    @property
    def by_stream(self) -> np.ndarray:
        """The pilots ``[streams, symbols, effective subcarriers]``, over all transmitters."""
        return self.pilots.reshape(-1, *self.pilots.shape[2:])

    @property
    def is_data(self) -> np.ndarray:
        """Which elements ``[symbols, effective subcarriers]`` carry the data of all streams."""
        if self.source and np.ptp(1 * xp.to_numpy(self.source.pilot_pattern.mask), (0, 1)).any():
            raise ValueError(
                "`num_bits_per_symbol` needs all streams to send their data on the same resource "
                "elements. Give the pilot pattern one mask for all streams."
            )
        is_data: np.ndarray = np.count_nonzero(self.by_stream, axis=0) == 0
        is_data.flat[self.empty] = False
        return is_data

    @property
    def cdm_lengths(self) -> tuple[int, int] | None:
        """Those of a PUSCH grid's DMRS, in frequency and time (TS 38.211, 6.4.1.1.3)."""
        if not isinstance(getattr(self.source, "pilot_pattern", None), PUSCHPilotPattern):
            return None
        return 2, 1 + int(1 in np.diff(np.flatnonzero(self.pilots.any(axis=(0, 1, 3)))))

    def axes(self, num_rx_ant: int) -> dict[str, int]:
        """The last axes of a received grid."""
        symbols = self.pilots.shape[2]
        return {"num_rx_ant": num_rx_ant, "num_ofdm_symbols": symbols, "fft_size": self.fft_size}

    def gather(self, y: Tensor, elements: np.ndarray) -> Tensor:
        """``y [..., symbols, fft_size]`` at `elements` of the flattened effective grid."""
        symbol, subcarrier = np.divmod(elements, len(self.subcarriers))
        flat = xp.reshape_leading(y, y, 2, [math.prod(y.shape[-2:])])
        return xp.take(flat, symbol * self.fft_size + self.subcarriers[subcarrier], axis=-1)

    def current_pilots(self, dtype: DType) -> Tensor:
        """The pilots that the source sends now, ``[streams, symbols * effective subcarriers]``."""
        shape = len(self.by_stream), self.by_stream[0].size
        if self.source is None:
            return xp.asarray(self.pilots.reshape(shape), dtype)
        pattern = self.source.pilot_pattern
        if pattern.mask.shape != self.pilots.shape:
            raise ValueError(CHANGED)
        mask = xp.astype(xp.not_equal(xp.reshape(xp.asarray(pattern.mask), [-1]), 0), xp.int32)
        # The k-th masked element takes the k-th pilot, and all others the zero in front of them.
        values = xp.pad(xp.reshape(xp.asarray(pattern.pilots, dtype), [-1]), [[1, 0]])
        values = xp.where(xp.abs(values) > RESIDUE * xp.max(xp.abs(values)), values, 0)
        return xp.reshape(xp.take(values, mask * xp.cumulative_sum(mask, axis=0)), shape)

    def config(self) -> dict[str, Any]:
        """The dictionary that a saved layer holds, and that `of` reads."""
        index = np.flatnonzero(self.pilots)
        spacing = self.subcarrier_spacing
        return {
            "shape": list(self.pilots.shape),
            "index": index.tolist(),
            "real": self.pilots.flat[index].real.tolist(),
            "imag": self.pilots.flat[index].imag.tolist(),
            "subcarriers": self.subcarriers.tolist(),
            "fft_size": self.fft_size,
            "symbol_duration": self.symbol_duration,
            **({} if spacing is None else {"subcarrier_spacing": spacing}),
            **({"empty": self.empty.tolist()} if len(self.empty) else {}),
        }
