"""Seeded links with the pilots and the faults of real radios, for one stream."""

from __future__ import annotations

import numpy as np
from sionna.phy import ofdm

from ...pilots.custom_grid import resource_grid_from_pilots
from .random_links import DrawnSlots, RandomLink

FAULTS = ("frequency offset", "phase noise", "preamble", "pilots far apart", "spur", "hop")


class RadioLink(RandomLink):
    """It draws its channel, antennas and SNR as `RandomLink` does."""

    def __init__(self, seed: int, index: int) -> None:
        super().__init__(seed, index)
        self.fault, self.users, self.streams = self._pick(*FAULTS), 1, 1
        if self.fault in ("preamble", "pilots far apart"):  # no radio sends those on a fast link
            self.speed = self._pick(0.0, 1.0)

    def _qpsk(self, *shape: int) -> np.ndarray:
        return np.exp(0.5j * np.pi * (self._rng.integers(4, size=shape) + 0.5))

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks ``[symbols, subcarriers]`` of the pilots, and of the elements that are scored."""
        length = {"preamble": 46, "pilots far apart": 71}.get(self.fault, 14)
        width = self._pick(24, 48, 96)
        shape = length, 4 * width if self.fault == "hop" else width
        pilots, used = np.zeros(shape, int), np.ones(shape, int)
        if self.fault == "preamble":
            pilots[:2] = 1
        elif self.fault == "pilots far apart":
            pilots[[0, -1], ::2] = 1
        elif self.fault == "phase noise":  # one DMRS symbol, and tracking pilots in all others
            pilots[2, ::2] = pilots[:, ::24] = 1
        elif self.fault == "hop":
            pilots[2, :width:2] = pilots[9, -width::2] = 1
            used[:7, width:] = used[7:, :-width] = 0
        else:
            pilots[[2, 11], ::2] = 1
        return pilots > 0, used > 0

    def _phase(self, slots: int, length: int, duration: float) -> np.ndarray:
        """The phase that the radios add, ``[slots, num_rx_ant or 1, symbols]``."""
        if self.fault == "frequency offset":  # up to 0.4 of what the pilots can tell
            return 2 * np.pi * self._rng.uniform(-0.4, 0.4, (slots, 1, 1)) * np.arange(length) / 9
        if self.fault == "phase noise":
            steps = self._rng.normal(0, np.radians(self._pick(1, 2, 5)), (slots, 1, length))
            return steps.cumsum(axis=2)
        if self.fault == "preamble":
            # Two symbols cannot tell a part common to the antennas from a frequency offset.
            jitter = self._rng.normal(0, np.radians(1), (slots, self.num_ant, length))
            return jitter - jitter.mean(axis=1, keepdims=True)
        hertz = 20 * (self.fault == "pilots far apart")
        return 2 * np.pi * hertz * duration * np.arange(length)[None, None]

    def _draw(self) -> DrawnSlots:
        places, scored = self._places()
        pilots = (places * self._qpsk(*places.shape)).astype(np.complex64)
        spacing = 78125.0 if self.fault == "preamble" else 30e3
        grid = resource_grid_from_pilots(pilots[None, None], spacing)
        slots = int(np.clip(6_000 // (self.num_ant * places.shape[1]), 2, 32))
        phase = self._phase(slots, len(places), float(grid.ofdm_symbol_duration))
        h = self._response(grid, slots, 1, 1) * np.exp(1j * phase)[:, None, :, None, None, :, None]
        no = 10 ** (-self.snr_db / 10)
        y = h[:, :, :, 0, 0] * np.where(places, pilots, self._qpsk(slots, 1, 1, *places.shape))
        y = y + np.sqrt(no) * self._noise(*y.shape)
        if self.fault == "spur":  # 10 dB above the signal, on a pilot's subcarrier
            at = 2 * self._rng.integers(places.shape[1] // 2)
            y[..., at] += 10**0.5 * np.exp(2j * np.pi * self._rng.random((*y.shape[:3], 1)))
            scored[:, max(at - 2, 0) : at + 3] = False
        return DrawnSlots(
            description=self._describe(grid, self.fault),
            grid=grid,
            rx_array=self.rx_array,
            ls=ofdm.LSChannelEstimator(grid, "nn" if self.fault in ("preamble", "hop") else "lin"),
            options={},
            y=y.astype(np.complex64),
            no=no,
            h=h.astype(np.complex64),
            scored=scored,
        )
