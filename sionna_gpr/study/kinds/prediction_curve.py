"""Measure one point of a prediction study: users sound the uplink, and RZF serves them later."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL
from sionna.phy.mimo import rzf_precoding_matrix

from ...arrays import Geometry
from ...baselines.predictors import Rivals
from ...link.pieces import in_pieces
from ...link.seeding import seeded
from ...link.urban import RandomDrops
from ...numerics import phy, xp
from ...pilots.placement import hopping_schedule
from ..plan import Point, Report
from ..statistics import Tally
from ..workbench import CHANNEL, NOISE, Workbench

_SHIFTS = 16  # periods over which the true correlation in time is averaged


class Users(NamedTuple):
    """The true channels of one drop, each user at unit power."""

    past: np.ndarray  # [users, soundings, num_rx_ant, num_tx_ant, subcarriers]
    future: np.ndarray  # [users, num_rx_ant, num_tx_ant, subcarriers], at the horizon
    gram: np.ndarray  # [users, soundings + 1, soundings + 1], the correlation of all those times


def _user_model(bench: Workbench, rng: np.random.Generator) -> Any:
    channel, (station, terminal) = bench.channel, bench.arrays
    carrier, speed = 1e9 * bench.scenario.carrier_frequency_ghz, channel.speeds[0]
    if channel.model in bench.plan.channels or channel.model.startswith("sv"):
        return bench.wideband_model()
    if channel.model in ("umi", "uma"):
        ends = terminal, station
        return RandomDrops(channel.model, ends, carrier, "uplink", speed=speed, outdoors=True)
    # CDL has the same angles in every draw, so each user gets a bearing within a radian.
    turns = (channel.tx_turn_deg, np.pi), (channel.rx_turn_deg, rng.uniform(-1, 1))
    ut, bs = (np.radians(np.r_[turn, 0, 0][:3]) + np.r_[bearing, 0, 0] for turn, bearing in turns)
    return CDL(
        channel.model[-1].upper(), 1e-9 * channel.delay_spread_ns, carrier, terminal, station,
        "uplink", xp.asarray(ut, xp.float32), xp.asarray(bs, xp.float32),
        min_speed=speed, max_speed=speed, **phy.SPECIFICATION,
    )  # fmt: skip


def _drop(bench: Workbench, index: int) -> Users:
    settings, seed = bench.scenario.prediction, bench.scenario.seed
    steps, ahead = settings.periods_ahead.denominator, settings.periods_ahead.numerator
    times = steps * np.arange(settings.num_soundings)
    times = np.r_[times, times[-1] + ahead] + steps * np.arange(_SHIFTS)[:, None]
    band = subcarrier_frequencies(settings.num_subcarriers, 1e3 * settings.subcarrier_spacing_khz)
    rng, users = np.random.default_rng([seed, CHANNEL, index]), []
    for user in range(settings.num_users):
        model = _user_model(bench, rng)
        with seeded(seed, CHANNEL, index, user), in_pieces(model):
            paths = model(1, int(times.max()) + 1, 1e3 * steps / settings.period_ms)
        h = np.moveaxis(xp.to_numpy(cir_to_ofdm_channel(band, *paths))[0, 0, :, 0], 2, 0)
        h = h / np.sqrt(np.mean(abs(h) ** 2))
        flat = h.reshape(len(h), -1).astype(complex)
        gram = (flat @ flat.conj().T / flat.shape[1])[times[..., None], times[:, None]]
        users.append((h[times[0, :-1]], h[times[0, -1]], gram.mean(axis=0)))
    return Users(*map(np.array, zip(*users, strict=True)))


def sum_se(h: np.ndarray, h_hat: np.ndarray, snr_db: float) -> float:
    """Of RZF from `h_hat`, with a stream for each terminal antenna and equal powers."""
    h, h_hat = (x.transpose(3, 0, 2, 1).reshape(x.shape[3], -1, x.shape[1]) for x in (h, h_hat))
    no = h.shape[1] * 10 ** (-snr_db / 10)  # over the power of one stream
    precoder = rzf_precoding_matrix(xp.asarray(h_hat, xp.complex128), no, precision="double")
    gains = abs(h @ xp.to_numpy(precoder)) ** 2
    wanted = np.diagonal(gains, axis1=1, axis2=2)
    return float(np.log2(1 + wanted / (gains.sum(axis=2) - wanted + no)).sum(axis=1).mean())


class PredictionCurve:
    """One predictor on one channel at one speed, for any SNR. A block is one drop of all users."""

    def __init__(self, bench: Workbench, point: Point) -> None:
        self._bench, settings, spec = bench, bench.scenario.prediction, point.estimator
        entries = settings.num_users * settings.num_subcarriers * settings.num_soundings
        bench.require_memory(4 * entries, "Use fewer users, subcarriers or soundings.")
        if bench.drops is None:  # every predictor meets the same ones
            size = 8 * entries * int(np.prod([int(x.num_ant) for x in bench.arrays]))
            bench.drops = lru_cache(max(2**28 // size, 1))(partial(_drop, bench))
        count = point.num_active or bench.scenario.tx_array.num_ant
        self._schedule = schedule = hopping_schedule(
            bench.told[1], count, settings.num_soundings, all_antennas=True
        )
        rx, tx = map(Geometry.of, bench.told)
        self._rivals, self._layer = Rivals(rx, tx, schedule, settings.num_subcarriers), None
        if spec.name in bench.plan.estimators or spec.method.layers:
            build = bench.plan.estimators.get(spec.name, partial(spec.method.build, "prediction"))
            if (key := repr((spec, count))) not in bench.layers:
                seconds = {
                    "period": 1e-3 * settings.period_ms,
                    "horizons": [1e-3 * settings.horizon_ms],
                }
                bench.layers[key] = build(
                    *bench.told, schedule, settings.num_subcarriers, **seconds
                )
            self._layer = bench.layers[key]

    def _predicted(self, name: str, users: Users, noise: np.ndarray, no: float) -> tuple:
        """The channel at the horizon, and the mean error that is reported, or else 0."""
        clean = np.take_along_axis(users.past, self._schedule[None, :, None, :, None], axis=3)
        z = clean + np.take_along_axis(noise, self._schedule[None, :, None, :, None], axis=3)
        if self._layer is not None:
            h_hat, err_var = map(xp.to_numpy, self._layer(xp.asarray(z, xp.complex64), no))
            return h_hat[:, 0], err_var.mean()
        periods = int(self._bench.scenario.prediction.periods_ahead)
        methods: dict[str, Callable[[], np.ndarray]] = {
            "last_estimate": lambda: self._rivals.last_estimate(z),
            "wiener": lambda: self._rivals.wiener(z, no, clean, users.gram),
            "prony": lambda: self._rivals.prony(z, no, periods),
            "perfect": lambda: users.future,
        }
        return methods[name](), 0.0

    def measure(self, point: Point, report: Report) -> dict[str, Any]:
        scenario, tally, no = self._bench.scenario, Tally(), 10 ** (-point.snr_db / 10)
        assert self._bench.drops is not None
        for index in range(scenario.num_blocks):
            users, rng = (
                self._bench.drops(index),
                np.random.default_rng([scenario.seed, NOISE, index]),
            )
            noise = rng.normal(scale=(no / 2) ** 0.5, size=(*users.past.shape, 2)) @ [1, 1j]
            h_hat, reported = self._predicted(point.estimator.name, users, noise, no)
            point.require_finite([h_hat, reported])
            se = partial(sum_se, users.future, snr_db=scenario.prediction.downlink_snr_db)
            values = {
                "nmse": np.mean(abs(h_hat - users.future) ** 2),
                "reported": reported,
                "se": se(h_hat),
                "perfect_se": se(users.future),
            }
            tally.add({name: np.array([x]) for name, x in values.items()})
            report(tally.count / scenario.num_blocks)
        row = {
            **point.row(),
            "placement": "covering" if point.num_active else "none",
            "num_blocks": tally.count,
            **tally.decibels("nmse_db", "nmse"),
            **tally.mean("se", "se"),
            **tally.ratio("relative_se", "se", "perfect_se"),
            **tally.ratio("error_ratio", "nmse", "reported"),
        }
        return {"rows": [row]}
