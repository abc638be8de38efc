"""Compute a point, here or on a cluster."""

from __future__ import annotations

import warnings
from typing import Any

from sionna.phy import config

from ..link.seeding import seeded
from ..pilots.placement import PlacementWarning
from .kinds.coded_curve import CodedCurve
from .kinds.landscape import Landscape
from .kinds.link_curve import NarrowbandCurve
from .kinds.prediction_curve import PredictionCurve
from .plan import Plan, Report
from .point import Point
from .workbench import WARM_UP, Workbench

_KINDS = {
    "link": NarrowbandCurve,
    "ofdm": CodedCurve,
    "landscape": Landscape,
    "prediction": PredictionCurve,
}

# What this process built last, as name: (what it was built from, the object). Consecutive points
# mostly differ only in their SNR, and so reuse the workbench and the curve.
_latest: dict[str, tuple[Any, Any]] = {}


def evaluate(run: str, plan: Plan, point: Point, report: Report) -> dict[str, Any]:
    """The rows of one point. `run` tells one study from another in a long-lived worker."""

    def cached(name: str, key: Any, build: Any) -> Any:
        if name not in _latest or _latest[name][0] != key:
            _latest.pop(name, None)  # free its memory before the next is built
            _latest[name] = key, build()
        return _latest[name][1]

    # Sionna's random streams and precision are global, so a process does one point at a time.
    with seeded(point.scenario.seed, WARM_UP), warnings.catch_warnings():
        if not point.estimator.antennas and point.scenario.tx_array.known_geometry:
            # The paper's rule aliases, and is used on purpose.
            warnings.simplefilter("ignore", PlacementWarning)
        precision, config.precision = config.precision, "single"
        try:
            study = point.scenario
            arrays = study.rx_array, study.tx_array, study.carrier_frequency_ghz
            built_for = run, arrays, study.seed, study.training.pool_blocks, study.prediction
            layers = cached("layers", built_for, dict)
            where = run, study, point.channel
            bench = cached("bench", where, lambda: Workbench(plan, study, point.channel, layers))
            key = where, point.estimator, point.num_active, point.pilot_share
            curve = cached("curve", key, lambda: _KINDS[study.kind](bench, point))
            return dict(curve.measure(point, report))
        finally:
            config.precision = precision


def forget() -> None:
    """Free the channels and estimators that this process keeps."""
    _latest.clear()
