"""One more hypothesis for a slot: users whom the grid does not list share its cover codes.

Where one is on the air, the slot is estimated again with a transmitter on every spare port. Other
slots pay only for the test.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Geometry
from ...numerics import Tensor, where_needed, xp
from .kernel.slot_kernel import SlotSettings
from .reading.grid import PilotGrid
from .recipe import SlotEstimator
from .users.spare_ports import SparePort


class WithUnlistedUsers(SlotEstimator):
    """A `SlotEstimator` for a grid with spare `ports`."""

    def __init__(
        self,
        grid: PilotGrid,
        rx: Geometry,
        tx_array: Geometry | None,
        settings: SlotSettings,
        ports: list[SparePort],
    ) -> None:
        super().__init__(grid, rx, tx_array, settings)
        self._arguments, self._ports = (rx, tx_array, settings), ports
        # Each port is the first stream of a further transmitter, whose other streams are silent.
        num_streams = grid.pilots.shape[1]
        self._bases = np.repeat([port.base for port in ports], num_streams)
        self._codes = np.zeros((len(self._bases), len(ports[0].code)), complex)
        self._codes[::num_streams] = [port.code for port in ports]

    @cached_property
    def _crowded(self) -> SlotEstimator:
        listed = self._grid.pilots
        further = self._grid.by_stream[self._bases].reshape(self._codes.shape) * self._codes
        grid = replace(
            self._grid, pilots=np.vstack([listed, further.reshape(-1, *listed.shape[1:])])
        )
        with warnings.catch_warnings(action="ignore"):  # the listed streams have had theirs
            return SlotEstimator(grid, *self._arguments, num_listed=len(listed))

    def estimate(self, y: Tensor, no: Tensor, pilots: Tensor) -> tuple[Tensor, ...]:
        def crowded(slots: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
            further = xp.take(pilots, self._bases) * xp.asarray(self._codes)
            return self._crowded.estimate(*slots, xp.concat([pilots, further], axis=0))

        on_air = [x.is_on_air(y, no, pilots, self._elements) for x in self._ports]
        alone = super().estimate(y, no, pilots)
        return where_needed(xp.any(xp.stack(on_air), axis=0), crowded, (y, no), otherwise=alone)
