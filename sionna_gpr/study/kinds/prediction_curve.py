"""Measure one point of a prediction study.

Users sound the uplink. The base station predicts their channels at a horizon, and serves them on
the downlink then, with regularised zero forcing (RZF).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

from ...arrays import Geometry
from ...baselines.predictors import BaselinePredictors
from ...link import sum_se
from ...link.channels import orientation, sionnas_cdl
from ...link.pieces import in_pieces
from ...link.seeding import seeded
from ...link.urban import RandomDrops
from ...numerics import phy, rearrange, xp
from ...pilots.placement import hopping_schedule
from ..plan import Report
from ..point import Point
from ..statistics import Tally
from ..workbench import CHANNEL, NOISE, Workbench

_SHIFTS = 16  # periods over which the true correlation in time is averaged
_CACHE_BYTES = 2**28  # for the drops, which every point uses again


class Users(NamedTuple):
    """The true channels of one drop, each user at unit power."""

    past: np.ndarray  # [users, soundings, num_rx_ant, num_tx_ant, subcarriers]
    future: np.ndarray  # [users, num_rx_ant, num_tx_ant, subcarriers], at the horizon
    correlation: np.ndarray  # [users, soundings + 1, soundings + 1], between all those times


def _user_model(bench: Workbench, rng: np.random.Generator) -> Any:
    """The uplink channel model of one user."""
    channel, (station, terminal) = bench.channel, bench.arrays
    carrier, speed = 1e9 * bench.scenario.carrier_frequency_ghz, channel.speed_m_per_s
    if channel.model in bench.plan.channels or channel.model.startswith("sv"):
        return bench.wideband_model()
    if channel.model in ("umi", "uma"):
        ends = terminal, station
        return RandomDrops(channel.model, ends, carrier, "uplink", speed=speed, outdoors=True)
    # CDL has the same angles in every draw, so each user gets a bearing within a radian.
    turns = [
        orientation(channel.tx_turn_deg, bearing=np.pi),
        orientation(channel.rx_turn_deg, bearing=rng.uniform(-1, 1)),
    ]
    link = channel.model[-1].upper(), 1e-9 * channel.delay_spread_ns, terminal, station, speed
    return phy.with_terminals_doppler(sionnas_cdl(*link, carrier=carrier, turns=turns))


def _drop(bench: Workbench, index: int) -> Users:
    """Draw the users of drop number `index`."""
    settings, seed = bench.scenario.prediction, bench.scenario.seed
    # Time is counted in steps, so short that the period and the horizon are both whole numbers.
    period, horizon = settings.periods_ahead.denominator, settings.periods_ahead.numerator
    soundings = period * np.arange(settings.num_soundings)
    predicted = soundings[-1] + horizon
    # Those times, delayed by 0, 1, ... periods: [shifts, soundings + 1].
    shifted = np.r_[soundings, predicted] + period * np.arange(_SHIFTS)[:, None]
    band = subcarrier_frequencies(settings.num_subcarriers, 1e3 * settings.subcarrier_spacing_khz)
    rng = np.random.default_rng([seed, CHANNEL, index])
    past, future, correlation = [], [], []
    for user in range(settings.num_users):
        model = _user_model(bench, rng)
        with seeded(seed, CHANNEL, index, user), in_pieces(model):
            paths = model(1, int(shifted.max()) + 1, 1e3 * period / settings.period_ms)
        h = xp.to_numpy(cir_to_ofdm_channel(band, *paths))[0, 0, :, 0]
        h = np.moveaxis(h, 2, 0)  # [steps, num_rx_ant, num_tx_ant, subcarriers]
        h = h / np.sqrt(np.mean(abs(h) ** 2))
        flat = h.reshape(len(h), -1).astype(complex)
        between_steps = flat @ flat.conj().T / flat.shape[1]
        past.append(h[soundings])
        future.append(h[predicted])
        correlation.append(between_steps[shifted[..., None], shifted[:, None]].mean(axis=0))
    return Users(past=np.array(past), future=np.array(future), correlation=np.array(correlation))


def _downlink_se(h: np.ndarray, h_hat: np.ndarray, snr_db: float) -> float:
    """The mean `sum_se` over subcarriers, of ``[users, num_rx_ant, num_tx_ant, subcarriers]``."""
    pair = [xp.asarray(x, xp.complex128) for x in (h, h_hat)]
    pair = rearrange(pair, "user rx tx subcarrier -> subcarrier rx (user tx)")
    return float(xp.mean(sum_se(pair[0], pair[1], 10 ** (snr_db / 10))))


class PredictionCurve:
    """One predictor on one channel at one speed, for any SNR. A block is one drop of all users."""

    def __init__(self, bench: Workbench, point: Point) -> None:
        self._bench, settings, spec = bench, bench.scenario.prediction, point.estimator
        entries = settings.num_users * settings.num_subcarriers * settings.num_soundings
        bench.require_memory(4 * entries, "Use fewer users, subcarriers or soundings.")
        if bench.drops is None:  # every predictor meets the same ones
            drop_bytes = 8 * entries * int(np.prod([int(x.num_ant) for x in bench.arrays]))
            bench.drops = lru_cache(max(_CACHE_BYTES // drop_bytes, 1))(partial(_drop, bench))
        num_active = point.num_active or bench.scenario.tx_array.num_ant
        self._schedule = schedule = hopping_schedule(
            bench.estimator_arrays[1], num_active, settings.num_soundings, all_antennas=True
        )
        rx, tx = map(Geometry.of, bench.estimator_arrays)
        self._baselines = BaselinePredictors(rx, tx, schedule, settings.num_subcarriers)
        self._layer = None
        if spec.name in bench.plan.estimators or spec.method.layers:
            build = bench.plan.estimators.get(spec.name, partial(spec.method.build, "prediction"))
            if (key := repr((spec, num_active))) not in bench.layers:
                link = *bench.estimator_arrays, schedule, settings.num_subcarriers
                period, horizon = 1e-3 * settings.period_ms, 1e-3 * settings.horizon_ms
                bench.layers[key] = build(*link, period=period, horizons=[horizon])
            self._layer = bench.layers[key]

    def _predicted(self, name: str, users: Users, noise: np.ndarray, no: float) -> tuple:
        """The predicted channel at the horizon, and its mean `err_var`, or 0 if there is none."""
        sounded = self._schedule[None, :, None, :, None]  # the active antennas of each sounding
        clean = np.take_along_axis(users.past, sounded, axis=3)
        z = clean + np.take_along_axis(noise, sounded, axis=3)
        if self._layer is not None:
            h_hat, err_var = map(xp.to_numpy, self._layer(xp.asarray(z, xp.complex64), no))
            return h_hat[:, 0], err_var.mean()
        periods = int(self._bench.scenario.prediction.periods_ahead)
        methods: dict[str, Callable[[], np.ndarray]] = {
            "last_estimate": lambda: self._baselines.last_estimate(z),
            "wiener": lambda: self._baselines.wiener(z, no, clean, users.correlation),
            "prony": lambda: self._baselines.prony(z, no, periods),
            "perfect": lambda: users.future,
        }
        return methods[name](), 0.0

    def measure(self, point: Point, report: Report) -> dict[str, Any]:
        scenario, tally, no = self._bench.scenario, Tally(), 10 ** (-point.snr_db / 10)
        assert self._bench.drops is not None
        for index in range(scenario.num_blocks):
            users = self._bench.drops(index)
            rng = np.random.default_rng([scenario.seed, NOISE, index])
            noise = rng.normal(scale=(no / 2) ** 0.5, size=(*users.past.shape, 2)) @ [1, 1j]
            h_hat, reported = self._predicted(point.estimator.name, users, noise, no)
            point.require_finite([h_hat, reported])
            se = partial(_downlink_se, users.future, snr_db=scenario.prediction.downlink_snr_db)
            values = {
                "nmse": np.mean(abs(h_hat - users.future) ** 2),
                "err_var": reported,
                "se": se(h_hat),
                "perfect_se": se(users.future),
            }
            tally.add({name: np.array([x]) for name, x in values.items()})
            report(tally.count / scenario.num_blocks)
        row = {
            "num_blocks": tally.count,
            **tally.decibels("nmse_db", "nmse"),
            **tally.mean("se", "se"),
            **tally.ratio("relative_se", "se", "perfect_se"),
            **tally.ratio("error_ratio", "nmse", "err_var"),
        }
        return {"rows": [row], "blocks": tally.blocks()}
