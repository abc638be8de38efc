"""Data: BLER with the data as further pilots, on TDL links with Kronecker pilots at 30 kHz.

All receivers get the same slots, and Sionna's LMMSE detector. With one pilot symbol, our layer is
told the Doppler spread. The decision-directed receiver starts from our estimate by pilots alone,
and its window, rounds and error variance are chosen with the true channel. Six links have 256 slots
each. The 100 random ones have 64, at an SNR where perfect CSI loses about a tenth of them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq
from sionna.phy import SPEED_OF_LIGHT, mapping, ofdm
from sionna.phy.channel.tr38901 import TDL

from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...link import OFDMLink
from ...link.seeding import seeded
from ...models.slot.reading.grid import PilotGrid
from ...numerics import abs2, xp
from .. import Settings
from ..setups import CARRIER
from ..tools import error_db, error_ratio


class _Link(NamedTuple):
    subcarriers: int
    dmrs: tuple[int, ...]  # the symbols with pilots
    antennas: int
    users: int
    bits: int
    rate: float
    tdl: str
    ns: int
    speed: int  # m/s
    snr_db: float | None


_LINKS = [
    _Link(48, (2, 11), 2, 1, 4, 1 / 2, "C", 100, 30, 5),
    _Link(48, (2,), 2, 1, 4, 1 / 2, "C", 100, 30, 7),
    _Link(48, (2,), 4, 1, 2, 1 / 2, "B", 100, 56, -2),
    _Link(48, (2, 11), 2, 1, 6, 3 / 5, "C", 100, 100, 13),
    _Link(24, (2, 11), 2, 1, 2, 1 / 3, "C", 300, 3, -3),
    _Link(24, (2, 11), 4, 4, 2, 1 / 2, "C", 100, 10, 0),
]
_CHOICES: list[Any] = [
    [(24,), (48,), (96,)],
    [((2,),), ((2, 11),), ((2, 7, 11),)],
    [(1, 1), (2, 1), (4, 1), (2, 2), (4, 2), (8, 4)],
    [(2, 1 / 3), (2, 1 / 2), (4, 1 / 2), (6, 3 / 5), (8, 2 / 3)],
    [*product("ABCDE", (30, 100, 300), (1, 3, 10, 30, 56), [None])],
]
_WINDOWS = [*product((1, 3, 20), (2, 5, 12))]  # rms widths, in symbols and subcarriers
_ROUNDS = 6


def _typical_snr_db(h: np.ndarray, link: _Link) -> float:
    """Where the LMMSE streams of a tenth of the slots cannot carry the link's rate."""
    gram, gap = h.conj().swapaxes(-1, -2) @ h, 1.2 + link.bits / 7  # the code's, to capacity

    def surplus(snr_db: float) -> float:
        error = np.linalg.inv(10 ** (snr_db / 10) * gram + np.eye(h.shape[-1]))
        sinr = 1 / np.einsum("...ss->...s", error).real - 1
        rates = np.log2(1 + sinr / gap).mean(axis=(1, 2))
        return float(np.quantile(rates, 0.1) - link.bits * link.rate)

    return round(brentq(surplus, -20, 60, xtol=0.1), 1)


def _decision_directed(
    y: np.ndarray, first: np.ndarray, pilots: np.ndarray, no: float, bits: int
) -> Iterator[np.ndarray]:
    """The estimates ``[slots, symbols, subcarriers, rx, users]`` of every window and round.

    Hard decisions serve as pilots. Each user's LS estimates, with the others cancelled, are
    averaged over a Gaussian window.
    """
    levels, is_pilot = np.unique(mapping.qam(bits).real), pilots.any(axis=-1, keepdims=True)
    for widths in _WINDOWS:
        h = first
        for _ in range(_ROUNDS):
            adjoint = h.conj().swapaxes(-1, -2)
            weights = np.linalg.solve(adjoint @ h + no * np.eye(h.shape[-1]), adjoint)
            x_hat = (weights @ y[..., None])[..., 0] / np.einsum("...sr,...rs->...s", weights, h)
            parts = np.digitize([x_hat.real, x_hat.imag], (levels[1:] + levels[:-1]) / 2)
            x = np.where(is_pilot, pilots, levels[parts[0]] + 1j * levels[parts[1]])[..., None, :]
            alone = (y - np.sum(h * x, axis=-1))[..., None] + h * x
            average = partial(gaussian_filter, sigma=widths, axes=(1, 2))
            yield (h := average(alone * x.conj()) / average(abs(x) ** 2))


def _row(link: _Link, slots: int, *seed: int) -> dict[str, Any]:
    tdl = TDL(link.tdl, 1e-9 * link.ns, CARRIER, min_speed=link.speed, num_rx_ant=link.antennas)

    def users(*sizes: Any) -> tuple:
        gains, delays = zip(*(tdl(*sizes) for _ in range(link.users)), strict=True)
        return xp.concat(gains, axis=3), xp.concat(delays, axis=2)

    def as_matrices(h: Any) -> np.ndarray:
        return xp.to_numpy(h)[:, 0, :, :, 0].transpose(0, 3, 4, 1, 2)

    with seeded(*seed):  # on Sionna 2, the pilots are random
        pattern: Any = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [*link.dmrs]}
        grid = ofdm.ResourceGrid(14, link.subcarriers, 30e3, link.users, **pattern)
        coded = OFDMLink(grid, users, "perfect", num_bits_per_symbol=link.bits, coderate=link.rate)
        if (snr_db := link.snr_db) is None:
            snr_db = _typical_snr_db(as_matrices(coded._draw(slots))[:, ::4, ::4], link)
        no = xp.asarray(10 ** (-snr_db / 10), xp.float32)
        b, y, h = coded._send(slots, no)
    spread = link.speed * CARRIER / SPEED_OF_LIGHT / 2**0.5
    told: Any = {"doppler_spread": spread} if len(link.dmrs) == 1 else {}
    ours = partial(OFDMGPRChannelEstimator, grid, link.antennas, **told)
    alone, aided = ours()(y, no), ours(num_bits_per_symbol=link.bits)(y, no)

    truth, first = as_matrices(h), as_matrices(alone[0])
    pilots, received = PilotGrid.of(grid).by_stream.transpose(1, 2, 0), xp.to_numpy(y)[:, 0]
    tried = _decision_directed(np.moveaxis(received, 1, 3), first, pilots, float(no), link.bits)
    best = min(chain([first], tried), key=lambda x: error_db(x, truth))
    best = xp.asarray(best.transpose(0, 3, 4, 1, 2)[:, None, :, :, None], h.dtype)
    directed = best, xp.mean(abs2(best - h), axis=[0, 2, 6], keepdims=True)

    row = link._asdict() | {"snr_db": snr_db}
    found = {"pilots": alone, "directed": directed, "data": aided, "perfect": (h, 0 * no)}
    for name, estimate in found.items():
        b_hat = coded._code.decode(coded._detector(y, *estimate, no))
        row[name] = xp.to_numpy(b != b_hat).any(axis=-1).mean()
    row |= {"pilots dB": error_db(alone[0], h), "data dB": error_db(aided[0], h)}
    return row | {"error ratio": error_ratio(aided[0], aided[1], h)}


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    rng, quick = np.random.default_rng(settings.seed), settings.quick
    links = _LINKS[2:3] if quick else _LINKS
    yield pd.DataFrame([_row(x, 32 if quick else 256, settings.seed) for x in links])
    if quick:
        return
    drawn = [_Link(*chain(*(x[rng.integers(len(x))] for x in _CHOICES))) for _ in range(100)]
    table = pd.DataFrame([_row(x, 64, settings.seed, k) for k, x in enumerate(drawn)])
    yield table
    blers = table[["pilots", "directed", "data", "perfect"]]
    yield blers.groupby(table.dmrs.map(len)).mean().reset_index()
    losses = blers.sub(table.pilots, axis=0) > 0.02
    yield pd.DataFrame(
        {"mean": blers.mean(), "links that lose over 0.02": losses.sum()}
    ).reset_index()
