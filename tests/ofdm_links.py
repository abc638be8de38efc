"""Small OFDM links for the tests."""

import warnings

import numpy as np
from helpers import noise
from sionna.phy import mapping, nr, ofdm
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL, Antenna, AntennaArray

CARRIER = 3.5e9
BS = AntennaArray(1, 3, "dual", "cross", "38.901", CARRIER)
ONE, PAIR = Antenna("single", "V", "omni", CARRIER), Antenna("dual", "cross", "omni", CARRIER)


def kronecker(users=1, streams=2, fft_size=44, symbols=(2, 11)):
    return ofdm.ResourceGrid(
        14, fft_size, 30e3, users, streams, 4, (3, 4), True, "kronecker", list(symbols)
    )


def channels(grid, tx=PAIR, rx=BS, slots=6, model="B", spread=300e-9, direction="uplink"):
    ends = (tx, rx) if direction == "uplink" else (rx, tx)
    cdl = CDL(model, spread, CARRIER, *ends, direction, min_speed=5.0, max_speed=5.0)
    generate = GenerateOFDMChannel(cdl, grid, normalize_channel=True)
    return np.concatenate([generate(slots) for _ in range(grid.num_tx)], axis=3)


def receive(rng, grid, h, no, x=None):
    """The received grid, and the channel on the effective subcarriers."""
    if x is None:
        shape = [len(h), grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols]
        x = ofdm.ResourceGridMapper(grid)(mapping.QAMSource(2)(shape))
    y = (h * np.array(x)[:, None, None]).sum(axis=(3, 4))
    y = y + noise(rng, *y.shape) * np.sqrt(no)
    return y.astype(np.complex64), h[..., np.array(grid.effective_subcarrier_ind)]


def pusch(ports=((0,),), blocks=6, kind=1, length=1, scrambling=None, slot=0):
    """The transmitter of one user for each list of DMRS ports."""
    configs = []
    for user, own in enumerate(ports):
        config = nr.PUSCHConfig(num_antenna_ports=len(own), num_layers=len(own))
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, blocks
        config.carrier.slot_number, dmrs = slot, config.dmrs
        dmrs.config_type, dmrs.length, dmrs.additional_position = kind, length, 2 - length
        dmrs.dmrs_port_set, dmrs.n_id = list(own), scrambling[user] if scrambling else 0
        configs.append(config)
    with warnings.catch_warnings(record=True):  # Sionna warns of a shared port
        return nr.PUSCHTransmitter(configs)


def delayed(h, seconds, spacing=30e3):
    return h * np.exp(-2j * np.pi * spacing * np.multiply.outer(seconds, range(h.shape[-1])))


def interferer(rng, grid, slots):
    """What a user of another cell adds at unit power, and its channel."""
    h = channels(grid, ONE, slots=slots, model="C")[:, :, :, 0, 0]
    return (h * 1j ** rng.integers(4, size=h[:, :, :1].shape)).astype(np.complex64), h
