"""Tell how far a study is, and how long the rest will take."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any

from .point import Point

_LINE_SECONDS = 10.0  # between two lines about one point, where a bar cannot be redrawn


class Progress:
    """Shows the finished points and the time left, as a bar in a terminal and else as lines.

    A point is expected to take as long as the last one of its estimator, or if there is none, the
    mean over the other estimators. An estimator's first point takes longer, since it builds and
    traces the estimator, and that set-up time is counted apart.
    """

    def __init__(self, todo: dict[int, Point], total: int, shown: bool) -> None:
        self._todo, self._total, self._shown = dict(todo), total, shown
        # For each estimator: the time of a point, and what its first point took beyond that.
        self._point_seconds: dict[tuple, float] = {}
        self._setup_seconds: dict[tuple, float] = {}
        self._begun = self._last_line = time.monotonic()
        # When the running point's first batch ended, and the fraction of the point that it was.
        self._first_batch: tuple[float, float] | None = None
        self._bar: Any = None

    @contextmanager
    def showing(self) -> Iterator[None]:
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True)
        if not (self._shown and console.is_terminal and not console.is_jupyter):
            yield
            return
        columns = (
            "Points",
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            "{task.description}",
        )
        with progress.Progress(*columns, console=console, transient=True) as self._bar:
            self._task = self._bar.add_task("", total=self._total, completed=self._done)
            yield

    @property
    def _done(self) -> int:
        return self._total - len(self._todo)

    def within(self, index: int, fraction: float) -> None:
        """Note that this `fraction` of a point's blocks is done."""
        now, point = time.monotonic(), self._todo[index]
        if self._first_batch is None:
            self._first_batch = now, fraction
        elif fraction > self._first_batch[1]:
            then, done = self._first_batch
            self._point_seconds[_estimator(point)] = (now - then) / (fraction - done)
        if fraction < 1 and (self._bar or now - self._last_line >= _LINE_SECONDS):
            self._show(f"{_describe(point)}: {fraction:.0%}", index, fraction)

    def finished(self, index: int) -> None:
        now, point = time.monotonic(), self._todo.pop(index)
        key, seconds = _estimator(point), now - self._begun
        if key in self._setup_seconds:
            self._point_seconds[key] = seconds
        else:
            self._setup_seconds[key] = max(seconds - self._expected(key), 0.0)
        self._begun, self._first_batch = now, None
        self._show(_describe(point))

    def _expected(self, estimator: tuple) -> float:
        return self._point_seconds.get(estimator, fmean(self._point_seconds.values() or [0.0]))

    def _seconds_left(self, running: int | None, fraction: float) -> float | None:
        """The time left with a `fraction` of the `running` point done, or None if it is unknown."""
        keys = {index: _estimator(point) for index, point in self._todo.items()}
        not_set_up = set(keys.values()) - set(self._setup_seconds)
        if running in keys:
            not_set_up.discard(keys[running])
        if len(not_set_up) < len(keys) and not self._point_seconds:
            return None  # some points need no set-up, and no such point has been timed
        work = sum(
            self._expected(key) * (1 - fraction if index == running else 1)
            for index, key in keys.items()
        )
        # The run's first set-up also imports the framework and draws the channel, so it is only an
        # upper bound on the others. If the bound would double the time left, none is shown.
        first, *later = [*self._setup_seconds.values()] or [time.monotonic() - self._begun]
        if later:
            return work + len(not_set_up) * fmean(later)
        return work if len(not_set_up) * first < work else None

    def _show(self, where: str, running: int | None = None, fraction: float = 0.0) -> None:
        seconds = self._seconds_left(running, fraction) if self._todo else None
        left = "" if seconds is None else f"about {_duration(seconds)} left"
        self._last_line = time.monotonic()
        if self._bar:
            self._bar.update(self._task, completed=self._done + fraction, description=left)
        elif self._shown:
            line = f"[{self._done}/{self._total}] {where}" + (f"; {left}" if left else "")
            print(line, file=sys.stderr, flush=True)


def _estimator(point: Point) -> tuple[str, int, float]:
    """What points have in common if they differ only in their channel or SNR."""
    return point.estimator.title, point.num_active, point.pilot_share


def _describe(point: Point) -> str:
    pilots = "1 pilot" if point.num_active == 1 else f"{point.num_active} pilots"
    where = "{channel}, {label}, {pilots}, {snr_db:g} dB".format(**point.row(), pilots=pilots)
    where += "".join(f", {key} {value}" for key, value in point.swept.items() if value is not None)
    return f"{where}, {point.pilot_share:.0%} of the comb" if point.pilot_share < 1 else where


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
