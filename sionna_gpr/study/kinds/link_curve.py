"""Measure one point of a narrowband link study."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...link import Measurement, MIMOLink
from ...link.estimation import Sounded
from ...link.multi_user import measure_users
from ...link.seeding import seeded
from ...link.uncertainty import with_rx_covariance
from ...numerics import Tensor, xp
from ..codebooks import front_end
from ..plan import Report
from ..point import Point
from ..statistics import Tally
from ..workbench import CHANNEL, NOISE, WARM_UP, Stopwatch, Workbench


class _BlockByBlock:
    """Makes single-block estimators look like a pooled one, so that their pilots can hop.

    It builds an estimator for each distinct subset in ``schedule [num_blocks, num_active]``, and
    takes one run, ``z [1, num_blocks, num_rx_ant, num_active]``.
    """

    def __init__(self, build: Callable[[np.ndarray], Any], schedule: np.ndarray) -> None:
        self.active = schedule
        self.num_computed = len(schedule)  # later blocks get copies of these blocks' estimates
        subsets, subset_of_block = np.unique(schedule, axis=0, return_inverse=True)
        self._estimators_and_blocks = [
            (build(subset), np.flatnonzero(subset_of_block.ravel() == k))
            for k, subset in enumerate(subsets)
        ]

    def _joined(self, estimate: Callable[[Any, Tensor], Any], z: Tensor) -> list[Tensor]:
        """Call ``estimate(estimator, z)`` on each one's blocks, and restore the blocks' order."""
        results, order = [], []
        for estimator, blocks in self._estimators_and_blocks:
            blocks = blocks[blocks < self.num_computed]
            if len(blocks):
                h_hat, err_var, *more = map(xp.asarray, estimate(estimator, xp.take(z[0], blocks)))
                results.append((h_hat, xp.broadcast_to(err_var, xp.shape(h_hat)), *more))
                order.append(blocks)
        row_of_block = np.resize(np.argsort(np.concatenate(order)), len(self.active))
        outputs = [xp.concat(parts, 0) for parts in zip(*results, strict=True)]
        return [xp.take(output, row_of_block)[None] for output in outputs]

    def __call__(self, z: Tensor, no: Tensor | None) -> list[Tensor]:
        return self._joined(lambda estimator, z: estimator(z, no), z)

    def posterior(self, z: Tensor, no: Tensor | None) -> SimpleNamespace:
        mean, variance, covariance = self._joined(partial(with_rx_covariance, no=no), z)
        return SimpleNamespace(mean=mean, variance=variance, rx_covariance=lambda: covariance)


class _WithoutNoiseVariance:
    """Withholds the noise variance from an estimator, which must then learn it."""

    def __init__(self, estimator: Any) -> None:
        self.inner, self.active = estimator, estimator.active

    def __call__(self, z: Tensor, _: Tensor) -> Any:
        return self.inner(z, None)

    def posterior(self, z: Tensor, _: Tensor) -> Any:
        return self.inner.posterior(z, None)


def _estimator(bench: Workbench, point: Point) -> Any:
    """The point's estimator, which serves all channels unless it may depend on the channel."""
    spec = point.estimator
    if spec.method.learns_from == "other draws" or spec.name in bench.plan.estimators:
        return _build(bench, point)
    key = repr((spec, point.num_active))
    if key not in bench.layers:
        bench.layers[key] = _build(bench, point)
    return bench.layers[key]


def _build(bench: Workbench, point: Point) -> Any:
    spec = point.estimator
    options = spec.options | front_end(bench.scenario, spec)
    if spec.method.learns_from == "other draws":
        options["covariance"] = bench.covariance()
    factory = bench.plan.estimators.get(spec.name, partial(spec.method.build, "link"))
    build = partial(factory, *bench.estimator_arrays, **options)
    if spec.method.learns_from == "past":
        return build(point.num_active)
    schedule = np.broadcast_to(
        bench.antennas(spec, point.num_active), (bench.batch_size, point.num_active)
    )
    estimator = (
        build(schedule) if spec.method.learns_from == "pool" else _BlockByBlock(build, schedule)
    )
    return _WithoutNoiseVariance(estimator) if spec.learn_noise else estimator


def make_link(bench: Workbench, point: Point, estimator: Any) -> MIMOLink:
    """A link for the study's own draws. It calls its channel only to learn the shape."""
    training = bench.scenario.training
    return MIMOLink(
        lambda _: bench.blocks(0),
        estimator,
        num_streams=bench.scenario.num_streams or (1 if bench.scenario.num_users else None),
        coherence_length=training.coherence_length_symbols,
        pilot_length=point.pilot_length,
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


class _User:
    """One transmitter's link, and the state of its tracker if it has one."""

    def __init__(self, bench: Workbench, point: Point) -> None:
        perfect = point.estimator.method.learns_from == "truth"
        estimator = None if perfect else _estimator(bench, point)
        self._bench, self._inner = bench, getattr(estimator, "inner", estimator)
        self.stopwatch, self.state = Stopwatch(estimator), None
        self.link = make_link(bench, point, "perfect" if perfect else self.stopwatch)

    def sound(self, batch: int, stream: int, snr_db: float) -> Sounded:
        h, count = self._bench.blocks(batch, stream), self._bench.num_computed(batch, stream)
        if isinstance(self._inner, _BlockByBlock):
            self._inner.num_computed = count
        self.stopwatch.seconds = 0.0
        sounded = self.link._sound(h[None], snr_db, self.state, count)
        self.state = sounded.estimate.state
        return sounded


class NarrowbandCurve:
    """One estimator at one pilot budget on one channel, for any SNR."""

    def __init__(self, bench: Workbench, point: Point) -> None:
        self._bench, self._traced = bench, False
        self._users = [_User(own, point) for own in (bench, *bench.other_users)]

    def _figures(self, batch: int, snr_db: float) -> dict[str, np.ndarray]:
        """A batch's `Measurement`. With several users, SEs are sums and the rest are means."""
        link, scenario = self._users[0].link, self._bench.scenario
        users = [user.sound(batch, CHANNEL, snr_db) for user in self._users]
        alone = np.mean([list(map(xp.to_numpy, link._measure(user))) for user in users], axis=0)
        figures = dict(zip(Measurement._fields, alone, strict=True))
        if scenario.num_users:
            streams = int(scenario.num_streams or 1)
            _, *rates = measure_users(users, num_streams=streams, overhead=link.overhead)
            names = "se", "downlink_se", "perfect_se", "perfect_downlink_se"
            figures |= {k: xp.to_numpy(x).sum(axis=1) for k, x in zip(names, rates, strict=True)}
        return figures

    def measure(self, point: Point, report: Report) -> dict[str, Any]:
        bench, scenario = self._bench, self._bench.scenario
        # An unscored batch, on which a tracker settles and other estimators are traced.
        if point.estimator.method.learns_from == "past" or not self._traced:
            with seeded(scenario.seed, WARM_UP):
                for user in self._users:
                    user.state = None
                    user.sound(0, WARM_UP, point.snr_db)
            self._traced = True

        tally, timing = Tally(scenario.blocks_per_sample), Tally()
        for batch, first in enumerate(range(0, scenario.num_blocks, bench.batch_size)):
            with seeded(scenario.seed, NOISE, batch):
                figures = self._figures(batch, point.snr_db)
            point.require_finite(figures.values())
            tally.add({name: x[: scenario.num_blocks - first] for name, x in figures.items()})
            seconds = sum(user.stopwatch.seconds for user in self._users)
            timing.add({"ms": np.array([1e3 * seconds / bench.num_computed(batch)])})
            report(tally.count / scenario.num_blocks)

        # Savings are relative to full training, in which every antenna sounds.
        num_tx_ant = scenario.tx_array.num_ant
        full_length = replace(point, num_active=num_tx_ant).pilot_length
        row = {
            **summary(tally),
            **(tally.mean("downlink_se", "downlink_se") if scenario.num_users else {}),
            "pilot_saving": 1 - point.pilot_length / full_length,
            "energy_saving": 1 - point.num_active * point.pilot_length / (num_tx_ant * full_length),
            **timing.mean("ms_per_block", "ms"),
        }
        return {"rows": [row], "blocks": tally.blocks()}
