"""Measure one point of a coded OFDM study."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import binomtest
from sionna.phy.ofdm import ResourceGrid
from sionna.phy.utils import sim_ber

from ...link import OFDMLink
from ...link.datasets import Replay
from ...link.seeding import seeded
from ...numerics import Tensor, xp
from ...pilots.subset_pattern import SubsetPilotPattern
from ..plan import Point, Report
from ..statistics import CONFIDENCE, Tally
from ..workbench import CHANNEL, WARM_UP, Stopwatch, Workbench

_BATCH_SIZE = 16


class CodedCurve:
    """One estimator at one pilot budget on one channel, for any SNR. A block is a slot."""

    def __init__(self, bench: Workbench, point: Point) -> None:
        self._scenario, spec = bench.scenario, point.estimator
        ofdm, streams = self._scenario.ofdm, self._scenario.tx_array.num_ant
        elements = _BATCH_SIZE * ofdm.num_symbols * ofdm.fft_size
        bench.require_memory(elements, "Use smaller arrays, or a smaller ofdm.fft_size.")
        grid = ResourceGrid(
            ofdm.num_symbols, ofdm.fft_size, 1e3 * ofdm.subcarrier_spacing_khz, 1, streams,
            ofdm.cyclic_prefix_samples, ofdm.guard_subcarriers, ofdm.dc_null,
        )  # fmt: skip
        # With every antenna active this is the Kronecker pattern, for any number of subcarriers.
        active = bench.antennas(spec, point.num_active or streams)
        spacing = round(streams / point.pilot_share)
        tx_array = bench.told[1] if spacing > streams else None
        grid.pilot_pattern = SubsetPilotPattern(
            grid, active, ofdm.pilot_symbols, spacing=spacing, tx_array=tx_array
        )
        self._budget = {"pilot_share": point.pilot_share, "pilot_saving": 1 - len(active) / spacing}
        estimator: Any = spec.name
        if spec.name in bench.plan.estimators:
            estimator = bench.plan.estimators[spec.name](grid, *bench.told)
        elif "ofdm" in spec.method.layers:
            estimator = spec.method.build("ofdm", grid, *bench.told, **spec.options)
        self._model = model = bench.wideband_model()
        self._link = OFDMLink(
            grid, model, estimator, num_bits_per_symbol=ofdm.bits_per_symbol, coderate=ofdm.coderate
        )
        self._watch = Stopwatch(xp.traced(self._link.estimator or (lambda: None)))
        if self._link.estimator:
            self._link.estimator = self._watch
            with seeded(self._scenario.seed, WARM_UP):
                self._link.transmit(_BATCH_SIZE, 0.0)

    def measure(self, point: Point, report: Report) -> dict[str, Any]:
        link, scenario, tally, timing = self._link, self._scenario, Tally(), Tally()
        if isinstance(self._model, Replay):
            self._model.position = 0

        def next_batch(**_: Any) -> tuple[Tensor, Tensor]:
            self._watch.seconds, left = 0.0, scenario.num_blocks - tally.count
            with seeded(scenario.seed, CHANNEL, timing.count):
                b, b_hat, nmse, reported = (
                    x[:left] for x in link.transmit(_BATCH_SIZE, point.snr_db)
                )
            point.require_finite(map(xp.to_numpy, (nmse, reported)))
            lost = xp.to_numpy(b != b_hat).any(axis=-1).mean(axis=(1, 2))
            tally.add(
                {"nmse": nmse, "reported": reported, "lost": lost, "se": link.peak_se * (1 - lost)}
            )
            timing.add({"ms": np.array([1e3 * self._watch.seconds / _BATCH_SIZE])})
            report(tally.count / scenario.num_blocks)
            return b, b_hat

        ebno_db = point.snr_db + float(10 * np.log10(float(link.noise_variance(0.0))))
        batches = -(-scenario.num_blocks // _BATCH_SIZE)
        ber, _ = sim_ber(
            next_batch,
            [ebno_db],
            _BATCH_SIZE,
            batches,
            early_stop=False,
            verbose=False,
            forward_keyboard_interrupt=True,
        )
        se = tally.mean("se", "se")
        row = {
            **point.row(),
            **self._budget,
            "ebno_db": ebno_db,
            "num_blocks": tally.count,
            **tally.decibels("nmse_db", "nmse"),
            **se,
            "relative_se": float(se["se"] or 0) / link.peak_se,
            **tally.ratio("error_ratio", "nmse", "reported"),
            **tally.mean("bler", "lost"),
            "ber": float(ber[0]),
            **timing.mean("ms_per_block", "ms"),
        }
        if not row["bler_ci"]:  # no spread was seen, so bound it as a count of slots
            bounds = binomtest(round(row["bler"] * tally.count), tally.count).proportion_ci(
                CONFIDENCE
            )
            row["bler_ci"] = float(max(abs(bound - row["bler"]) for bound in bounds))
            row["se_ci"] = link.peak_se * row["bler_ci"]
        return {"rows": [row]}
