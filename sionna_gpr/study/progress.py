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

    Each estimator's first point is timed apart, since it includes building and tracing.
    """

    def __init__(self, todo: dict[int, Point], total: int, shown: bool) -> None:
        self._todo, self._total, self._shown = dict(todo), total, shown
        self._first: dict[tuple, float] = {}
        self._later: dict[tuple, float] = {}
        self._built: set[tuple] = set()
        self._begun = self._last_line = time.monotonic()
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
        self._record(point, (now - self._begun) / share)
        if share < 1 and (self._bar or now - self._last_line >= _LINE_SECONDS):
            self._show(f"{_describe(point)}: {share:.0%}", share, now - self._begun)

    def finished(self, index: int) -> None:
        now, point = time.monotonic(), self._todo.pop(index)
        self._record(point, now - self._begun)
        self._built.add(_estimator(point))
        self._begun = now
        self._show(_describe(point), 0.0, 0.0)

    def _record(self, point: Point, seconds: float) -> None:
        key = _estimator(point)
        (self._later if key in self._built else self._first)[key] = seconds

    def _expected_seconds(self) -> Iterator[float]:
        """Of each point that is not finished."""
        usual, built = fmean(self._first.values()), set(self._built)
        with_building = sum(self._first[key] for key in self._later)
        ratio = sum(self._later.values()) / with_building if with_building else 1.0
        for key in map(_estimator, self._todo.values()):
            first = self._first.get(key, usual)
            yield self._later.get(key, ratio * first) if key in built else first
            built.add(key)

    def _show(self, where: str, share: float, spent: float) -> None:
        seconds = sum(self._expected_seconds()) - spent
        left = f"about {_duration(seconds)} left" * bool(self._todo)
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
