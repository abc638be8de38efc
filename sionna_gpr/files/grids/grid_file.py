"""All that `estimate-grid` reads from a file, checked before the framework starts."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..._errors import StudyError
from ..array_files import ArrayFile
from ..notation import TypedArray
from ..roles import RX
from ..stated_noise import checked_variance, learns_noise
from ..tree import without_ones
from .lookup import RX_GRID, NamedArray, Names, find_beside, find_grid
from .received import GridAxes, read_received
from .saved_pilots import read_reference
from .slots import Slots


@dataclass(frozen=True, kw_only=True)
class GridRequest:
    """The options of `estimate-grid`, in SI units."""

    subcarrier_spacing: float
    symbol_duration: float | None = None
    rx: TypedArray | None = None
    no: float | None = None
    learn_noise: bool = False
    names: Names = field(default_factory=Names)
    axes: str | None = None
    pilot_file: Path | None = None  # if the pilots are not beside the grid
    pilot_axes: str | None = None
    symbols_per_slot: int | None = None
    delay_range: tuple[float, float] | None = None
    doppler_range: tuple[float, float] | None = None
    cdm_lengths: tuple[int, int] | None = None
    num_bits_per_symbol: int | None = None


@dataclass(frozen=True)
class GridFile:
    name: str  # of the received grid
    what: str  # how messages call it
    channel_axes: GridAxes  # the grid's, with the ports
    y: np.ndarray  # [slot axes, num_rx_ant, symbols, subcarriers]
    slots: Slots
    no: np.ndarray | None  # [slots]; None if it is to be learned

    @classmethod
    def read(cls, path: Path, request: GridRequest) -> GridFile:
        with ArrayFile.open(path) as file, ExitStack() as stack:
            grid, length = find_grid(file, request.names), request.symbols_per_slot
            axes, y = read_received(grid, request.axes)
            beside, names = grid, request.names
            if request.pilot_file:
                other = stack.enter_context(ArrayFile.open(request.pilot_file))
                beside = grid._replace(file=other, name=RX_GRID)
                if len(other.arrays()) == 1:
                    names = replace(names, pilots=names.pilots or next(iter(other.arrays())))
            reference = read_reference(
                beside, axes, names=names, pilot_axes=request.pilot_axes, slot_length=length
            )
            slots = Slots(axes, reference, length)
            no = _stated_noise(grid, request, slots)
        if request.rx and request.rx.num_ant != axes.count(RX):
            raise StudyError(
                f"--rx has {request.rx.num_ant} antennas, but {grid} has {axes.count(RX)} when "
                f"it is read as '{axes}'. Mend --rx, or state the order with --axes."
            )
        return cls(
            name=grid.name,
            what=str(grid),
            channel_axes=axes.with_ports(reference.num_ports),
            y=axes.in_sionnas_order(y),
            slots=slots,
            no=no,
        )

    def received(self, slots: np.ndarray) -> np.ndarray:
        """The received grid of some `slots`, ``[slots, num_rx_ant, symbols, subcarriers]``."""
        return np.stack([self.y[self.slots.where(slot)] for slot in slots])


def _stated_noise(grid: NamedArray, request: GridRequest, slots: Slots) -> np.ndarray | None:
    """Each slot's noise variance, from --no or the file's `no`. None if it is to be learned."""
    if learns_noise(request.learn_noise, request.no):
        return None
    saved = find_beside(grid, "no") if request.no is None else None
    if saved is None and request.no is None:
        return None
    no = np.squeeze(saved.read() if saved else request.no or 0.0)
    if (selection := grid.stored.selection) and no.shape == (selection.total,):
        no = np.squeeze(no[list(selection.chosen)])
    if no.shape not in ((), tuple(without_ones(slots.shape))):
        raise StudyError(
            f"{saved} has shape {list(no.shape)}, and must be one number, or one for each of the "
            f"{slots.count} slots, in their shape. Mend it, or give --no or --learn-noise."
        )
    return checked_variance(np.broadcast_to(no.ravel(), slots.count))
