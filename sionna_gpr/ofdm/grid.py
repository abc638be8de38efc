"""What an estimator needs of a Sionna resource grid, in a form that can be saved."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from sionna.phy.ofdm import ResourceGrid

GridLike: TypeAlias = ResourceGrid | dict


@dataclass(frozen=True, eq=False)
class PilotGrid:
    pilots: np.ndarray  # [num_tx, num_streams_per_tx, num_ofdm_symbols, effective subcarriers]
    subcarriers: np.ndarray  # the FFT index of each effective subcarrier
    fft_size: int
    symbol_duration: float  # seconds

    @classmethod
    def of(cls, grid: GridLike) -> PilotGrid:
        if isinstance(grid, dict):  # from a saved layer
            pilots: np.ndarray = np.zeros(grid["shape"], np.complex128)
            pilots.flat[grid["index"]] = np.array(grid["real"]) + 1j * np.array(grid["imag"])
            return cls(
                pilots, np.array(grid["subcarriers"]), grid["fft_size"], grid["symbol_duration"]
            )
        if not isinstance(grid, ResourceGrid):
            raise TypeError(
                f"`resource_grid` must be a sionna.phy.ofdm.ResourceGrid, but is {grid!r}. "
                "For PUSCH, pass `pusch_transmitter.resource_grid`."
            )
        mask, values = np.array(grid.pilot_pattern.mask, bool), np.array(grid.pilot_pattern.pilots)
        if not np.isfinite(values).all():
            raise ValueError(
                "The pilot pattern holds NaN. `PilotPattern(normalize=True)` does that to a silent "
                "stream: pass `normalize=False`, or use `SubsetPilotPattern`."
            )
        pilots = np.zeros(mask.shape, complex)
        pilots[mask] = values.ravel()
        if np.any(np.any(pilots != 0, axis=(0, 1)) & ~np.all(mask, axis=(0, 1))):
            warnings.warn(
                "Some streams send data where others send pilots. That interference is not in "
                "`err_var`; to avoid it, mask those resource elements for all streams.",
                stacklevel=3,
            )
        subcarriers = np.array(grid.effective_subcarrier_ind)
        return cls(pilots, subcarriers, int(grid.fft_size), float(grid.ofdm_symbol_duration))

    @property
    def occupied(self) -> np.ndarray:
        """Where any stream sends a pilot, ``[num_ofdm_symbols, fft_size]``."""
        mask = np.zeros((self.pilots.shape[2], self.fft_size), bool)
        mask[:, self.subcarriers] = np.any(self.pilots, axis=(0, 1))
        return mask

    def config(self) -> dict[str, Any]:
        index = np.flatnonzero(self.pilots)
        return {
            "shape": list(self.pilots.shape),
            "index": index.tolist(),
            "real": self.pilots.flat[index].real.tolist(),
            "imag": self.pilots.flat[index].imag.tolist(),
            "subcarriers": self.subcarriers.tolist(),
            "fft_size": self.fft_size,
            "symbol_duration": self.symbol_duration,
        }
