"""Measure one point of a narrowband link study."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...link import MIMOLink
from ...link.seeding import seeded
from ...link.uncertainty import with_rx_covariance
from ...numerics import Tensor, xp
from ..codebooks import front_end
from ..plan import Point, Report
from ..statistics import Tally
from ..workbench import NOISE, WARM_UP, Stopwatch, Workbench


class _BlockByBlock:
    """Single-block estimators along a schedule: one for each distinct subset in it."""

    def __init__(self, build: Callable[[np.ndarray], Any], schedule: np.ndarray) -> None:
        self.active, self.needed = schedule, len(schedule)  # blocks after these get copies
        subsets, kind = np.unique(schedule, axis=0, return_inverse=True)
        self._parts = [(build(s), np.flatnonzero(kind.ravel() == k)) for k, s in enumerate(subsets)]

    def _joined(self, estimate: Callable[[Any, Tensor], Any], z: Tensor) -> list[Tensor]:
        results, order = [], []
        for estimator, every in self._parts:
            if len(blocks := every[every < self.needed]):
                h_hat, err_var, *more = map(xp.asarray, estimate(estimator, xp.take(z[0], blocks)))
                results.append((h_hat, xp.broadcast_to(err_var, xp.shape(h_hat)), *more))
                order.append(blocks)
        places = np.resize(np.argsort(np.concatenate(order)), len(self.active))
        return [xp.take(xp.concat(x, 0), places)[None] for x in zip(*results, strict=True)]

    def __call__(self, z: Tensor, no: Tensor | None) -> list[Tensor]:
        return self._joined(lambda estimator, z: estimator(z, no), z)

    def posterior(self, z: Tensor, no: Tensor | None) -> SimpleNamespace:
        mean, variance, covariance = self._joined(partial(with_rx_covariance, no=no), z)
        return SimpleNamespace(mean=mean, variance=variance, rx_covariance=lambda: covariance)


class _NotTold:
    """An estimator that must learn the noise."""

    def __init__(self, estimator: Any) -> None:
        self.inner, self.active = estimator, estimator.active

    def __call__(self, z: Tensor, _: Tensor) -> Any:
        return self.inner(z, None)

    def posterior(self, z: Tensor, _: Tensor) -> Any:
        return self.inner.posterior(z, None)


def _estimator(bench: Workbench, point: Point) -> Any:
    if (
        point.estimator.method.learns_from == "other draws"
        or point.estimator.name in bench.plan.estimators
    ):
        return _build(bench, point)  # these may depend on the channel
    key = repr((point.estimator, point.num_active))
    if key not in bench.layers:
        bench.layers[key] = _build(bench, point)
    return bench.layers[key]


def _build(bench: Workbench, point: Point) -> Any:
    spec, options = (
        point.estimator,
        point.estimator.options | front_end(bench.scenario, point.estimator),
    )
    if spec.method.learns_from == "other draws":
        options["covariance"] = bench.covariance()
    factory = bench.plan.estimators.get(spec.name, partial(spec.method.build, "link"))
    build = partial(factory, *bench.told, **options)
    if spec.method.learns_from == "past":
        return build(point.num_active)
    schedule = np.broadcast_to(
        bench.antennas(spec, point.num_active), (bench.batch_size, point.num_active)
    )
    estimator = (
        build(schedule) if spec.method.learns_from == "pool" else _BlockByBlock(build, schedule)
    )
    return _NotTold(estimator) if spec.learn_noise else estimator


def make_link(bench: Workbench, point: Point, estimator: Any) -> MIMOLink:
    training = bench.scenario.training
    return MIMOLink(
        lambda _: bench.blocks(0),
        estimator,
        coherence_length=training.coherence_length_symbols,
        pilot_length=training.pilot_length_symbols,
        pilot_power=training.pilot_power_linear,
        snr_definition=training.snr_definition,
        num_beams=bench.scenario.num_beams,
        use_error_covariance=point.estimator.use_error_covariance,
        **front_end(bench.scenario, point.estimator),
    )


def summary(tally: Tally) -> dict[str, Any]:
    """The columns that follow from a tally of `Measurement`."""
    return {
        "num_blocks": tally.count,
        **tally.decibels("nmse_db", "nmse"),
        **tally.mean("se", "se"),
        **tally.ratio("relative_se", "se", "perfect_se"),
        **tally.mean("beamforming_se", "beamforming_se"),
        **tally.ratio(
            "error_ratio", "sounded_error+predicted_error", "sounded_err_var+predicted_err_var"
        ),
        **tally.ratio("sounded_error_ratio", "sounded_error", "sounded_err_var"),
        **tally.ratio("predicted_error_ratio", "predicted_error", "predicted_err_var"),
    }


class NarrowbandCurve:
    """One estimator at one pilot budget on one channel, for any SNR."""

    def __init__(self, bench: Workbench, point: Point) -> None:
        self._bench = bench
        perfect = point.estimator.method.learns_from == "truth"
        estimator = None if perfect else _estimator(bench, point)
        self._watch, self._inner = Stopwatch(estimator), getattr(estimator, "inner", estimator)
        self._link = make_link(bench, point, "perfect" if perfect else self._watch)
        self._tracks, self._traced = point.estimator.method.learns_from == "past", False

    def _evaluate(self, h: Tensor, needed: int, snr_db: float, state: Any) -> tuple[Any, Any]:
        if isinstance(self._inner, _BlockByBlock):
            self._inner.needed = needed
        return self._link._evaluate(h[None], snr_db, state, needed)

    def measure(self, point: Point, report: Report) -> dict[str, Any]:
        bench, link, scenario = self._bench, self._link, self._bench.scenario
        state = None
        if self._tracks or not self._traced:  # a tracker settles; anything else is traced
            with seeded(scenario.seed, WARM_UP):
                h, needed = bench.blocks(0, WARM_UP), bench.needed(0, WARM_UP)
                _, state = self._evaluate(h, needed, point.snr_db, None)
            self._traced = True

        tally, timing = Tally(), Tally()
        for batch, first in enumerate(range(0, scenario.num_blocks, bench.batch_size)):
            h, needed, self._watch.seconds = bench.blocks(batch), bench.needed(batch), 0.0
            with seeded(scenario.seed, NOISE, batch):
                measured, state = self._evaluate(h, needed, point.snr_db, state)
            values = {name: xp.to_numpy(x) for name, x in measured._asdict().items()}
            point.require_finite(values.values())
            values = {name: x[: scenario.num_blocks - first] for name, x in values.items()}
            if scenario.training.block_period_ms:  # only whole links are independent samples
                values = {name: x.mean(keepdims=True) for name, x in values.items()}
            tally.add(values)
            timing.add({"ms": np.array([1e3 * self._watch.seconds / needed])})
            report(min((first + bench.batch_size) / scenario.num_blocks, 1.0))

        size, training = scenario.tx_array.num_ant, scenario.training
        full_length = max(training.pilot_length_symbols or size, size)
        row = {
            **point.row(),
            **summary(tally),
            "num_blocks": scenario.num_blocks,
            "pilot_saving": 1 - link.overhead * training.coherence_length_symbols / full_length,
            "energy_saving": 1
            - link.training_energy / (size * full_length * training.pilot_power_linear),
            **timing.mean("ms_per_block", "ms"),
        }
        return {"rows": [row]}
