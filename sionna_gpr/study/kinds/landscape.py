"""The paper's view of learning: six runs of L-BFGS-B on one block, and the likelihood around."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Geometry
from ...gp.solvers.reference import DenseReference, one_blas_thread
from ...link.seeding import seeded
from ...numerics import Tensor, xp
from ..plan import Point, Report
from ..statistics import Tally
from ..workbench import NOISE, Workbench
from .link_curve import make_link, summary

_GRID = np.linspace(-0.48, 0.48, 33)


class _Recorder:
    """An estimator that keeps its input, and answers with a given estimate."""

    def __init__(self, active: np.ndarray, answer: tuple[np.ndarray, np.ndarray]) -> None:
        self.active, self.answer = active, answer

    def __call__(self, z: Tensor, no: Tensor) -> tuple[np.ndarray, ...]:
        self.z, self.no = xp.to_numpy(z)[0].astype(complex), float(no)
        return tuple(x[None] for x in self.answer)


class Landscape:
    def __init__(self, bench: Workbench, point: Point) -> None:
        self._bench, self._active = bench, bench.antennas(point.estimator, point.num_active)
        rx, tx = (Geometry.of(array).positions for array in bench.arrays)
        self._model = DenseReference(rx, tx, self._active)

    @one_blas_thread
    def measure(self, point: Point, report: Report) -> dict[str, Any]:
        bench, model = self._bench, self._model
        h = bench.blocks(0)[None, :1]
        recorder = _Recorder(self._active, (np.zeros(h.shape[2:], complex), np.zeros(h.shape[2:])))
        link = make_link(bench, point, recorder)

        def scores() -> dict[str, Any]:
            with seeded(bench.scenario.seed, NOISE, 0):
                measured, _ = link.evaluate(h, point.snr_db)
            tally = Tally()
            tally.add(measured._asdict())
            return {key: x for key, x in summary(tally).items() if not key.endswith("_ci")}

        scores()
        z, no, rng = recorder.z, recorder.no, np.random.default_rng(bench.scenario.seed)
        runs = [
            model.climb(model.random_start(rng), z, no)
            for _ in range(point.estimator.num_starts or 6)
        ]
        best, peak = max((run[-1] for run in runs), key=lambda end: end[1])
        rows = []
        for start, run in enumerate(runs, 1):
            mean, covariance = model.posterior(run[-1][0], z, no)
            recorder.answer = mean, covariance.diagonal().real.reshape(mean.shape)
            search = {
                "start": start,
                "iterations": len(run) - 1,
                "likelihood_gap": peak - run[-1][1],
            }
            rows.append({**point.row(), **search, **scores()})

        def height(mu: tuple[float, float]) -> float:
            theta = best.copy()
            theta[model.strongest_tx_frequency(best)] = np.arctanh(2 * np.array(mu))
            return peak - model.log_likelihood(theta, z, no)[0]

        def heights(row: int) -> list[float]:
            found = [height((mu_y, _GRID[row])) for mu_y in _GRID]
            report((row + 1) / len(_GRID))
            return found

        # Components have no fixed order, so each run is drawn by the one that ends strongest.
        places = [model.strongest_tx_frequency(run[-1][0]) for run in runs]
        landscape = {
            "mu": _GRID.tolist(),
            "gap": [heights(row) for row in range(len(_GRID))],
            "paths": [
                [(np.tanh(t[at]) / 2).tolist() for t, _ in run]
                for run, at in zip(runs, places, strict=True)
            ],
            "gaps": [[peak - value for _, value in run] for run in runs],
        }
        return {"rows": rows, "attrs": {"landscape": landscape}}
