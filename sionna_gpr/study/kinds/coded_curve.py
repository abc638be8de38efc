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
from ..plan import Report
from ..point import Point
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
            num_ofdm_symbols=ofdm.num_symbols,
            fft_size=ofdm.fft_size,
            subcarrier_spacing=1e3 * ofdm.subcarrier_spacing_khz,
            num_tx=1,
            num_streams_per_tx=streams,
            cyclic_prefix_length=ofdm.cyclic_prefix_samples,
            num_guard_carriers=ofdm.guard_subcarriers,
            dc_null=ofdm.dc_null,
        )
        # With every antenna active this is the Kronecker pattern, for any number of subcarriers.
        active = bench.antennas(spec, point.num_active or streams)
        spacing = round(streams / point.pilot_share)  # subcarriers between an antenna's pilots
        # The geometry decides the antennas' order in a comb that has gaps.
        tx_array = bench.estimator_arrays[1] if spacing > streams else None
        grid.pilot_pattern = SubsetPilotPattern(
            grid, active, ofdm.pilot_symbols, spacing=spacing, tx_array=tx_array
        )
        self._pilot_saving = 1 - len(active) / spacing
        estimator: Any = spec.name
        if spec.name in bench.plan.estimators:
            estimator = bench.plan.estimators[spec.name](grid, *bench.estimator_arrays)
        elif "ofdm" in spec.method.layers:
            estimator = spec.method.build("ofdm", grid, *bench.estimator_arrays, **spec.options)
        self._model = model = bench.wideband_model()
        self._link = OFDMLink(
            grid, model, estimator, num_bits_per_symbol=ofdm.bits_per_symbol, coderate=ofdm.coderate
        )
        self._stopwatch = Stopwatch(xp.traced(self._link.estimator or (lambda: None)))
        if self._link.estimator:
            self._link.estimator = self._stopwatch
            with seeded(self._scenario.seed, WARM_UP):
                self._link.transmit(_BATCH_SIZE, 0.0)

    def measure(self, point: Point, report: Report) -> dict[str, Any]:
        link, scenario, tally, timing = self._link, self._scenario, Tally(), Tally()
        if isinstance(self._model, Replay):
            self._model.position = 0

        def next_batch(**_: Any) -> tuple[Tensor, Tensor]:
            self._stopwatch.seconds = 0.0
            batch, remaining = timing.count, scenario.num_blocks - tally.count
            with seeded(scenario.seed, CHANNEL, batch):
                sent = link.transmit(_BATCH_SIZE, point.snr_db)
                b, b_hat, nmse, reported = (x[:remaining] for x in sent)
            nmse, reported = map(xp.to_numpy, (nmse, reported))
            point.require_finite((nmse, reported))
            # The fraction of each slot's streams that have a bit error.
            bler = xp.to_numpy(b != b_hat).any(axis=-1).mean(axis=(1, 2))
            tally.add(
                {"nmse": nmse, "err_var": reported, "bler": bler, "se": link.peak_se * (1 - bler)}
            )
            timing.add({"ms": np.array([1e3 * self._stopwatch.seconds / _BATCH_SIZE])})
            report(tally.count / scenario.num_blocks)
            return b, b_hat

        # no = noise_variance(0 dB) / (Eb/N0), and the SNR is 1 / no.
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
        row: dict[str, Any] = {
            "pilot_saving": self._pilot_saving,
            "ebno_db": ebno_db,
            "num_blocks": tally.count,
            **tally.decibels("nmse_db", "nmse"),
            **se,
            "relative_se": float(se["se"] or 0) / link.peak_se,
            **tally.ratio("error_ratio", "nmse", "err_var"),
            **tally.mean("bler", "bler"),
            "ber": float(ber[0]),
            **timing.mean("ms_per_block", "ms"),
        }
        # If all slots fared alike, Student's interval is empty. Clopper and Pearson's is not.
        if not row["bler_ci"]:
            failed_slots = round(row["bler"] * tally.count)
            bounds = binomtest(failed_slots, tally.count).proportion_ci(CONFIDENCE)
            row["bler_ci"] = float(max(abs(bound - row["bler"]) for bound in bounds))
            row["se_ci"] = link.peak_se * row["bler_ci"]
        return {"rows": [row], "blocks": tally.blocks()}
