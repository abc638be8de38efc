"""The paper's view of learning: runs of L-BFGS-B on one block, and a slice of the likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Geometry
from ...gp.solvers.reference import DenseReference, one_blas_thread
from ...link.seeding import seeded
from ...numerics import Tensor, xp
from ..plan import Report
from ..point import Point
from ..statistics import Tally
from ..workbench import NOISE, Workbench
from .link_curve import make_link, summary

_GRID = np.linspace(-0.48, 0.48, 33)  # spatial frequencies, in cycles per element
_NUM_STARTS = 6  # as in the paper


class _Recorder:
    """An estimator that keeps its input, and answers with a given estimate.

    So a `MIMOLink` makes the observation, and later scores estimates that were made outside it.
    """

    def __init__(self, active: np.ndarray, answer: tuple[np.ndarray, np.ndarray]) -> None:
        self.active, self.answer = active, answer

    def __call__(self, z: Tensor, no: Tensor) -> tuple[np.ndarray, ...]:
        self.z, self.no = xp.to_numpy(z)[0].astype(complex), float(no)
        return tuple(x[None] for x in self.answer)


class Landscape:
    """Maximises one block's likelihood from several starts, and gives a row for each.

    A gap is a log likelihood's distance below the best that any start reached, in nats. The
    landscape is the gap over the frequency ``(mu_y, mu_z)`` of the strongest transmit component,
    with all other variables at their best values. The search works on ``theta = artanh(2 mu)``.
    """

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
            tally.add({name: xp.to_numpy(x) for name, x in measured._asdict().items()})
            return {key: x for key, x in summary(tally).items() if not key.endswith("_ci")}

        scores()  # only so that the recorder gets the observation
        z, no, rng = recorder.z, recorder.no, np.random.default_rng(bench.scenario.seed)
        # A run lists (theta, log likelihood) for each iteration.
        runs = [
            model.climb(model.random_start(rng), z, no)
            for _ in range(point.estimator.num_starts or _NUM_STARTS)
        ]
        best_theta, peak = max((run[-1] for run in runs), key=lambda end: end[1])
        rows, paths = [], []
        for start, run in enumerate(runs, 1):
            theta, log_likelihood = run[-1]
            mean, covariance = model.posterior(theta, z, no)
            recorder.answer = mean, covariance.diagonal().real.reshape(mean.shape)
            search = {
                "start": start,
                "iterations": len(run) - 1,
                "likelihood_gap": peak - log_likelihood,
            }
            rows.append(search | scores())
            # Components have no fixed order, so each run is drawn by the one that ends strongest.
            strongest = model.strongest_tx_frequency(theta)
            paths.append([(np.tanh(iterate[strongest]) / 2).tolist() for iterate, _ in run])

        def gap_at(mu_y: float, mu_z: float) -> float:
            theta = best_theta.copy()
            theta[model.strongest_tx_frequency(best_theta)] = np.arctanh(2 * np.array([mu_y, mu_z]))
            return peak - model.log_likelihood(theta, z, no)[0]

        gap = []
        for mu_z in _GRID:
            gap.append([gap_at(mu_y, mu_z) for mu_y in _GRID])
            report(len(gap) / len(_GRID))

        landscape = {
            "mu": _GRID.tolist(),
            "gap": gap,
            "paths": paths,
            "gaps": [[peak - log_likelihood for _, log_likelihood in run] for run in runs],
        }
        return {"rows": rows, "attrs": {"landscape": landscape}}
