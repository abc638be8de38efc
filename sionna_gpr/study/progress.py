"""Tell how far a study is, and how long the rest will take."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any

from .plan import Point

_LINE_SECONDS = 10.0  # between two lines about one point, where a bar cannot be redrawn


class Progress:
    """A point is expected to take as long as the last one of its estimator, or else the mean.

    Building and tracing an estimator are timed apart. The run's first point also imports the
    framework and draws the channel, so it only bounds them. While that leaves the time left open by
    more than a factor of 2, none is shown.
    """

    def __init__(self, todo: dict[int, Point], total: int, shown: bool) -> None:
        self._todo, self._total, self._shown = dict(todo), total, shown
        self._seconds: dict[tuple, float] = {}  # of a point, once its estimator is built
        self._building: dict[tuple, float] = {}  # what an estimator's first point took beyond that
        self._begun = self._last_line = time.monotonic()
        self._first_batch: tuple[float, float] | None = None  # its end, and its share of the point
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

    def within(self, index: int, share: float) -> None:
        """A `share` of this point's blocks is done."""
        now, point = time.monotonic(), self._todo[index]
        if self._first_batch is None:
            self._first_batch = now, share
        elif share > self._first_batch[1]:
            then, done = self._first_batch
            self._seconds[_estimator(point)] = (now - then) / (share - done)
        if share < 1 and (self._bar or now - self._last_line >= _LINE_SECONDS):
            self._show(f"{_describe(point)}: {share:.0%}", index, share)

    def finished(self, index: int) -> None:
        now, point = time.monotonic(), self._todo.pop(index)
        key, seconds = _estimator(point), now - self._begun
        if key in self._building:
            self._seconds[key] = seconds
        else:
            self._building[key] = max(seconds - self._expected(key), 0.0)
        self._begun, self._first_batch = now, None
        self._show(_describe(point))

    def _expected(self, estimator: tuple) -> float:
        return self._seconds.get(estimator, fmean(self._seconds.values() or [0.0]))

    def _seconds_left(self, running: int | None, share: float) -> float | None:
        """With a `share` of the `running` point done. None if it is too early to tell."""
        keys = {index: _estimator(point) for index, point in self._todo.items()}
        unbuilt = set(keys.values()) - {*self._building, keys.get(running)}  # type: ignore[arg-type]
        if len(unbuilt) < len(keys) and not self._seconds:
            return None
        work = sum(self._expected(key) * (1 - share * (k == running)) for k, key in keys.items())
        bound, *later = [*self._building.values()] or [time.monotonic() - self._begun]
        if later:
            return work + len(unbuilt) * fmean(later)
        return work if len(unbuilt) * bound < work else None

    def _show(self, where: str, running: int | None = None, share: float = 0.0) -> None:
        seconds = self._seconds_left(running, share) if self._todo else None
        left = "" if seconds is None else f"about {_duration(seconds)} left"
        self._last_line = time.monotonic()
        if self._bar:
            self._bar.update(self._task, completed=self._done + share, description=left)
        elif self._shown:
            line = f"[{self._done}/{self._total}] {where}" + f"; {left}" * bool(left)
            print(line, file=sys.stderr, flush=True)


def _estimator(point: Point) -> tuple[str, int, float]:
    return point.estimator.title, point.num_active, point.pilot_share


def _describe(point: Point) -> str:
    where = "{channel}, {label}, {num_active} pilots, {snr_db:g} dB".format(**point.row())
    return where + f", {point.pilot_share:.0%} of the comb" * (point.pilot_share < 1)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
