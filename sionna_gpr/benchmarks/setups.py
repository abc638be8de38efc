"""The arrays, channels and grids that several benchmarks share."""

from __future__ import annotations

from functools import partial
from typing import Any

from sionna.phy import nr, ofdm
from sionna.phy.channel import tr38901

from ..link.channels import sionnas_cdl

CARRIER = 3.5e9
PANELS = {1: (1, 1), 2: (1, 1), 4: (1, 2), 8: (1, 4), 16: (2, 4), 32: (4, 4)}  # rows and columns
KRONECKER: Any = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}

cdl = partial(sionnas_cdl, carrier=CARRIER)


def planar(side: int = 4, pattern: str = "38.901") -> tr38901.AntennaArray:
    return tr38901.AntennaArray(side, side, "single", "V", pattern, 28e9)


def panel(num_ant: int, pattern: str) -> tr38901.AntennaArray:
    kind = ("dual", "cross") if num_ant > 1 else ("single", "V")
    return tr38901.AntennaArray(*PANELS[num_ant], *kind, pattern, CARRIER)


def kronecker(users: int, streams: int) -> ofdm.ResourceGrid:
    band: Any = {"cyclic_prefix_length": 6, "num_guard_carriers": (5, 6), "dc_null": True}
    return ofdm.ResourceGrid(14, 76, 30e3, users, streams, **band, **KRONECKER)


def pusch(users: int, layers: int, blocks: int) -> nr.PUSCHTransmitter:
    """A transmitter with DMRS of type 1 on 2 symbols."""
    configs = []
    for user in range(users):
        config = nr.PUSCHConfig(num_antenna_ports=layers, num_layers=layers)
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, blocks
        config.dmrs.additional_position = 1
        config.dmrs.dmrs_port_set = list(range(user * layers, (user + 1) * layers))
        config.tb.mcs_index = 14
        configs.append(config)
    return nr.PUSCHTransmitter(configs)


def unguarded(users: int, blocks: int) -> ofdm.ResourceGrid:
    """A grid like PUSCH's, but with Kronecker pilots on its DMRS symbols, and one stream a user."""
    return ofdm.ResourceGrid(14, 12 * blocks, 30e3, users, **KRONECKER)
