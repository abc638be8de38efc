"""Seeded OFDM uplinks of every sort that Sionna's users build, with what can go wrong on them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from sionna.phy import SPEED_OF_LIGHT, channel, mapping, nr, ofdm
from sionna.phy.channel import tr38901

from ...link.seeding import seeded
from ...numerics import phy, xp
from ..setups import CARRIER, PANELS, cdl, panel

_MODELS = (*(f"{kind}-{x}" for kind in ("CDL", "TDL") for x in "ABCDE"), *("UMi", "UMa") * 2)
_FAULTS = (
    *["none"] * 3,
    *("timing", "interferer", "time domain") * 2,
    *("no too low", "no too high", "no unknown", "sub-band precoder"),
)


@dataclass(frozen=True)
class DrawnSlots:
    """Some slots of one link, and all that an estimator is told about them."""

    description: dict[str, Any]
    grid: ofdm.ResourceGrid
    rx_array: tr38901.AntennaArray
    ls: ofdm.LSChannelEstimator
    options: dict[str, Any]  # for our layer
    y: np.ndarray
    no: float | None
    h: np.ndarray  # on the effective subcarriers
    scored: np.ndarray | bool = True  # which of its symbols and subcarriers count


def through_time_domain(
    grid: ofdm.ResourceGrid, x: np.ndarray, a: np.ndarray, tau: np.ndarray
) -> list[np.ndarray]:
    """The noiseless grid, and the response in the middle of each symbol.

    The paths `a` are those of 16 symbols. Taps between them are interpolated, which is far quicker.
    """
    first, last = channel.time_lag_discrete_time_channel(grid.bandwidth)
    a, tau = xp.asarray(a), xp.asarray(tau)
    taps = channel.cir_to_time_channel(grid.bandwidth, a, tau, first, last, normalize=True)
    length = grid.fft_size + grid.cyclic_prefix_length
    taps_at = CubicSpline(length * np.arange(16), xp.to_numpy(taps), axis=-2)
    air = channel.ApplyTimeChannel(grid.num_time_samples, last - first + 1)
    samples = np.arange(grid.num_time_samples + last - first)
    sent = ofdm.OFDMModulator(grid.cyclic_prefix_length)(x)
    y = air(sent, taps_at(samples))
    y = ofdm.OFDMDemodulator(grid.fft_size, first, grid.cyclic_prefix_length)(y)
    tap_times_bin = np.outer(range(first, last + 1), np.arange(grid.fft_size) - grid.fft_size // 2)
    middle = taps_at(length * np.arange(1, 15) - grid.fft_size / 2)
    return [xp.to_numpy(y), middle @ np.exp(-2j * np.pi * tap_times_bin / grid.fft_size)]


class RandomLink:
    """Link number `index` under `seed`. Each property is drawn uniformly from a list."""

    def __init__(self, seed: int, index: int) -> None:
        self._key, self._rng = (seed, index), np.random.default_rng([seed, index])
        self.fault, self.model = self._pick(*_FAULTS), self._pick(*_MODELS)
        self.num_ant, self.snr_db = self._pick(*PANELS), self._pick(*range(-10, 51, 10))
        self.speed = self._pick(0.0, 1.0, 3.0, 10.0, 30.0)
        self.delay_spread = self._pick(30e-9, 100e-9, 300e-9, 300e-9, 1000e-9)
        self.users, self.streams = self._pick(
            *((n, 1) for n in (1, 1, 2, 3, 4, 8)), (1, 2), (1, 2), (2, 2), (1, 4), (2, 4)
        )
        self.rx_array = panel(self.num_ant, "38.901")

    def _pick(self, *choices: Any) -> Any:
        return choices[self._rng.integers(len(choices))]

    def _noise(self, *shape: int) -> np.ndarray:
        return self._rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j]

    def _kronecker(self) -> tuple[ofdm.ResourceGrid, ofdm.LSChannelEstimator, str]:
        used, symbols = self._pick(48, 96, 192), self._pick([2, 11], [2, 11], [2, 7, 11], [3])
        guards, dc_null = self._pick(((0, 0), False), ((5, 6), True))
        size = used + sum(guards) + dc_null
        prefix = self._pick(2, size // 14, size // 4)
        grid = ofdm.ResourceGrid(
            num_ofdm_symbols=14,
            fft_size=size,
            subcarrier_spacing=self._pick(15e3, 30e3),
            num_tx=self.users,
            num_streams_per_tx=self.streams,
            cyclic_prefix_length=prefix,
            num_guard_carriers=guards,
            dc_null=dc_null,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=symbols,
        )
        return grid, ofdm.LSChannelEstimator(grid, "lin"), f"Kronecker {symbols}"

    def _pusch(self) -> tuple[ofdm.ResourceGrid, ofdm.LSChannelEstimator, str]:
        kind, blocks = self._pick(1, 2), self._pick(*[2] * (self.fault != "time domain"), 4, 8, 24)
        one_port = self.users == 2 and self._pick(False, True)
        many = self.users * self.streams > 2 + 2 * kind
        length = 2 if many else self._pick(1, 1, 2)
        additional = self._pick(0, 1, 1, 1) if length == 2 else self._pick(0, 1, 1, 1, 2, 3)
        configs, spacing = [], self._pick(15, 30)
        for user in range(self.users):
            config, first = nr.PUSCHConfig(), 0 if one_port else user * self.streams
            config.carrier.subcarrier_spacing, config.carrier.n_size_grid = spacing, blocks
            config.num_antenna_ports = config.num_layers = self.streams
            dmrs = config.dmrs
            dmrs.config_type, dmrs.length, dmrs.additional_position = kind, length, additional
            dmrs.num_cdm_groups_without_data, dmrs.n_id = 1 + kind, 1 + user * one_port
            dmrs.dmrs_port_set = list(range(first, first + self.streams))
            configs.append(config)
        with warnings.catch_warnings(record=True):  # Sionna warns of the shared port
            grid = nr.PUSCHTransmitter(configs).resource_grid
        ls = nr.PUSCHLSChannelEstimator(grid, length, additional, 1 + kind, "lin")
        return grid, ls, f"DMRS type {kind}, {1 + additional} x {length}" + ", one port" * one_port

    def _paths(
        self, grid: ofdm.ResourceGrid, slots: int, users: int, streams: int
    ) -> list[np.ndarray]:
        """Gains and delays as Sionna's models give them, for each symbol and two more."""
        rate, steps = 1 / grid.ofdm_symbol_duration, grid.num_ofdm_symbols + 2
        terminal, (family, _, letter) = panel(streams, "omni"), self.model.partition("-")
        if not letter:
            urban = getattr(tr38901, family)
            model = urban(
                CARRIER, "low", terminal, self.rx_array, "uplink", False, False, **phy.SPECIFICATION
            )
            speed = {"min_ut_velocity": self.speed, "max_ut_velocity": self.speed}
            drop = channel.gen_single_sector_topology(slots, users, family.lower(), **speed)
            model.set_topology(*drop)
            return [*map(xp.to_numpy, model(slots, steps, rate))]
        if family == "CDL":
            model = cdl(letter, self.delay_spread, terminal, self.rx_array, self.speed)
        else:
            sizes = {"num_rx_ant": self.num_ant, "num_tx_ant": streams}
            model = tr38901.TDL(letter, self.delay_spread, CARRIER, min_speed=self.speed, **sizes)
        a, tau = zip(*(model(slots, steps, rate) for _ in range(users)), strict=True)
        return [xp.to_numpy(xp.concat(a, axis=3)), xp.to_numpy(xp.concat(tau, axis=2))]

    def _response(self, grid: ofdm.ResourceGrid, *shape: int) -> np.ndarray:
        """Frequency responses of `shape` (slots, users, streams), at unit power over the slots."""
        a, tau = self._paths(grid, *shape)
        if self.fault == "timing":  # up to 2 us, and within what the sparsest comb resolves
            comb = max(6, self.users * self.streams)
            most = min(2e-6, 0.35 / (comb * grid.subcarrier_spacing))
            tau = tau + self._rng.uniform(-most, most, (*tau.shape[:3], 1))
        frequency = grid.subcarrier_spacing * (np.arange(grid.fft_size) - grid.fft_size // 2)
        ramps = np.exp(-2j * np.pi * tau[:, :, None, :, None, :, None] * frequency)
        h = a[..., :-2].swapaxes(-1, -2) @ ramps
        if self.fault == "sub-band precoder":
            band = np.zeros(grid.fft_size, int)
            used = np.array(grid.effective_subcarrier_ind)
            band[used] = np.arange(len(used)) // self._pick(24, 48)
            precoders = np.linalg.qr(self._noise(band.max() + 1, shape[2], shape[2]))[0]
            phases = np.exp(2j * np.pi * self._rng.random((len(precoders), 1, 1)))
            h = np.einsum("...ptk,kps->...stk", h, (precoders * phases)[band])
        return h / np.sqrt(np.mean(np.abs(h) ** 2, axis=(0, 2, 4, 5, 6), keepdims=True))

    def _describe(self, grid: ofdm.ResourceGrid, pilots: str) -> dict[str, Any]:
        return {
            "link": self._key[1],
            "pilots": pilots,
            "subcarriers": int(grid.num_effective_subcarriers),
            "kHz": round(grid.subcarrier_spacing / 1e3),
            "streams": f"{self.users} x {self.streams}",
            "antennas": self.num_ant,
            "channel": self.model + f" {1e9 * self.delay_spread:g}" * ("-" in self.model),
            "m/s": round(self.speed),
            "SNR dB": self.snr_db,
            "fault": self.fault,
        }

    def draw(self) -> DrawnSlots:
        with seeded(*self._key):
            return self._draw()

    def _draw(self) -> DrawnSlots:
        size = self.users * self.streams
        kronecker = 48 % size == 0 and self._rng.random() < 0.4
        grid, ls, pilots = self._kronecker() if kronecker else self._pusch()
        slots = int(np.clip(12_000 // (self.num_ant * size * grid.fft_size), 2, 32))
        data = mapping.QAMSource(2)([slots, self.users, self.streams, grid.num_data_symbols])
        x = xp.to_numpy(ofdm.ResourceGridMapper(grid)(data))
        if self.fault == "time domain":
            paths = self._paths(grid, slots, self.users, self.streams)
            y, h = through_time_domain(grid, x, *paths)
        else:
            h = self._response(grid, slots, self.users, self.streams)
            y = (h * x[:, None, None]).sum(axis=(3, 4))
        no = 10 ** (-self.snr_db / 10)
        y = y + np.sqrt(no) * self._noise(*y.shape)
        if self.fault == "interferer":
            symbols = 1j ** self._rng.integers(4, size=y[:, :, :1].shape)
            other = self._response(grid, slots, 1, 1)[:, :, :, 0, 0]
            y += 10 ** (self._pick(-20, -10, 0) / 20) * other * symbols
        stated = {
            "no too low": no / self._pick(2, 10, 100),
            "no too high": no * self._pick(2, 4),
            "no unknown": None,
        }.get(self.fault, no)

        options = {}
        if np.ptp(np.flatnonzero(xp.to_numpy(grid.pilot_pattern.mask).any(axis=(0, 1, 3)))) < 2:
            # Pilots at one instant cannot show Doppler, so the layer is told the speed.
            options["doppler_spread"] = max(0.5 * self.speed * CARRIER / SPEED_OF_LIGHT, 0.1)
        h = h[..., np.array(grid.effective_subcarrier_ind)].astype(np.complex64)
        return DrawnSlots(
            description=self._describe(grid, pilots),
            grid=grid,
            rx_array=self.rx_array,
            ls=ls,
            options=options,
            y=y.astype(h.dtype),
            no=stated,
            h=h,
        )
