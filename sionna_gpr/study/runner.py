"""Run a study: each missing point once, saved as soon as it is finished."""

from __future__ import annotations

import os
import sys
import uuid
import warnings
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import StudyError
from ..numerics.framework import start_quietly
from .plan import Factories, Plan
from .point import Point
from .progress import Progress
from .results import load_results, write_table
from .scenario.loading import Source
from .scenario.schema import Scenario
from .store import ESSENTIAL_LIBRARIES, Store, library_versions

if TYPE_CHECKING:
    import pandas as pd

Finished = Generator[tuple[int, dict[str, Any]], None, None]  # each point's index and its rows


def run_study(
    scenario: Source,
    out: str | os.PathLike[str],
    *,
    estimators: Factories | None = None,
    channels: Factories | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    reuse_own: bool = False,
) -> pd.DataFrame:
    """Run a scenario, or resume it, and write its table and plots to the folder `out`.

    Parameters
    ----------
    scenario : str, path, dict or Scenario
        A TOML file, the name of a shipped scenario, or anything else that `load_scenario` takes.
    out : str or path
        The folder of the results. Points that it already holds are not computed again, so a study
        can grow by more values, estimators or channels.
    estimators : dict, optional
        Your own, by name. Each is built as ``factory(rx_array, tx_array, active)`` and called as
        ``estimator(z, no)``; in an OFDM study, as ``factory(resource_grid, rx_array, tx_array)``
        and ``estimator(y, no)``; in a prediction study, as ``GPRChannelPredictor`` is. One that
        the scenario does not name runs at all its budgets.
    channels : dict, optional
        Your own, by name. ``factory(rx_array, tx_array)`` returns a Sionna ``ChannelModel``.
    scheduler : str, optional
        The address of a Dask scheduler whose workers compute the points.
    progress : bool
        Whether to show on standard error how far the study is, and how long the rest will take.
    reuse_own : bool
        Saved points with your own estimators or channels are computed again in every run, since
        nothing can tell whether they have changed. True keeps them, as after an interruption.

    Returns
    -------
    pandas.DataFrame
        The results, as from `load_results`.

    Examples
    --------
    >>> from sionna_gpr.study import run_study
    >>> scenario = {"channels": {"model": "sv_wide"}, "estimators": {"name": "ls"}}
    >>> results = run_study(scenario, "results/ls", progress=False)
    >>> results["nmse_db"].round().tolist()
    [-11.0]
    """
    plan = Plan.of(scenario, channels, estimators)
    with Store.open(
        Path(out),
        plan.scenario,
        fingerprints=plan.fingerprints(),
        recompute=lambda point: not reuse_own and plan.uses_user_code(point),
    ) as store:
        todo = {file: point for file, point in store.points.items() if file not in store.finished}
        _warn_of_surplus_streams(todo[file].scenario for file in todo.keys() - store.recomputed)
        meter = Progress(todo, len(store.points), progress)
        results = (
            _on_cluster(plan, todo, scheduler) if scheduler else _in_process(plan, todo, meter)
        )
        try:
            with closing(results), meter.showing():
                for index, result in results if todo else ():
                    store.add(index, result)
                    meter.finished(index)
        finally:
            if store.finished:
                write_table(table := load_results(out), Path(out))
        from .plots.figures import save_figures

        save_figures(table, Path(out))
        return table


def _warn_of_surplus_streams(scenarios: Iterable[Scenario]) -> None:
    for scenario in scenarios:
        num_rx_ant, streams = scenario.rx_array.num_ant, scenario.tx_array.num_ant
        precodes = scenario.num_streams or scenario.num_users
        if scenario.kind == "link" and not precodes and streams > num_rx_ant:
            warnings.warn(
                f"As in the paper, `se` has a stream from each of the {streams} transmit antennas, "
                f"which {num_rx_ant} receive antennas cannot separate. For the rate that this link "
                'can carry, set num_streams = "best".',
                stacklevel=3,
            )
            return


def _in_process(plan: Plan, todo: dict[int, Point], meter: Progress) -> Finished:
    start_quietly()
    from .worker import evaluate, forget

    run = uuid.uuid4().hex
    try:
        for index, point in todo.items():
            yield index, evaluate(run, plan, point, partial(meter.within, index))
    finally:
        forget()


def _evaluate_remotely(
    run: str, plan: Plan, point: Point, versions: dict[str, Any]
) -> dict[str, Any]:
    """Compute a point on a Dask worker, whose libraries must have the client's `versions`."""
    on_worker = library_versions()
    for name in ESSENTIAL_LIBRARIES:
        if on_worker.get(name) != versions.get(name):
            raise StudyError(
                f"A worker has {name} {on_worker.get(name)}, and this machine has "
                f"{versions.get(name)}. Install the same versions everywhere."
            )
    start_quietly()
    from .worker import evaluate

    return evaluate(run, plan, point, lambda _: None)


def _on_cluster(plan: Plan, todo: dict[int, Point], address: str) -> Finished:
    try:
        from distributed import Client
        from distributed.comm import CommClosedError
    except ImportError:
        raise StudyError(
            'A scheduler needs Dask. Run: pip install "dask[distributed]>=2024.8"'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    try:
        with client:
            yield from _gathered(client, plan, todo, address)
    except (CancelledError, CommClosedError):
        raise StudyError(
            f"The Dask scheduler at '{address}' was lost or restarted. Finished points are saved. "
            "Start it again and run the same command to go on, or go on here without a scheduler."
        ) from None


def _gathered(client: Any, plan: Plan, todo: dict[int, Point], address: str) -> Finished:
    """Submit all points, the earliest with the highest priority, and yield each as it ends."""
    from distributed import KilledWorker, as_completed

    if not client.nthreads():
        print(f"Waiting for a worker; start one with: dask worker {address}", file=sys.stderr)
    run = uuid.uuid4().hex
    compute = partial(_evaluate_remotely, run, plan, versions=library_versions())
    futures = {
        client.submit(compute, point, key=f"point-{run}-{index}", priority=-index): index
        for index, point in todo.items()
    }
    for future in as_completed(futures, loop=client.loop):
        try:
            yield futures[future], future.result()
        except KilledWorker:
            raise StudyError(
                f"Workers keep dying on {todo[futures[future]].row()}. Give them more memory, "
                "then run the same command to go on."
            ) from None
