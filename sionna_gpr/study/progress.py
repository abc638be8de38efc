"""Tell how far a study is, and how long the rest will take."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .plan import Point

_LINE_SECONDS = 10.0  # between two lines about one point, where a bar cannot be redrawn


class Progress:
    """A point is expected to take as long as the last one of its estimator, or else the mean."""

    def __init__(self, todo: dict[int, Point], total: int, shown: bool) -> None:
        self._todo, self._total, self._shown = dict(todo), total, shown
        self._seconds: dict[Any, float] = {}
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
        self._seconds[_cost(point)] = (now - self._begun) / share
        if share < 1 and (self._bar or now - self._last_line >= _LINE_SECONDS):
            self._show(f"{_describe(point)}: {share:.0%}", share, now - self._begun)

    def finished(self, index: int) -> None:
        now, point = time.monotonic(), self._todo.pop(index)
        self._seconds[_cost(point)], self._begun = now - self._begun, now
        self._show(_describe(point), 0.0, 0.0)

    def _show(self, where: str, share: float, spent: float) -> None:
        usual = sum(self._seconds.values()) / len(self._seconds)
        seconds = sum(self._seconds.get(_cost(x), usual) for x in self._todo.values()) - spent
        left = f"about {_duration(seconds)} left" * bool(self._todo)
        self._last_line = time.monotonic()
        if self._bar:
            self._bar.update(self._task, completed=self._done + share, description=left)
        elif self._shown:
            line = f"[{self._done}/{self._total}] {where}" + f"; {left}" * bool(left)
            print(line, file=sys.stderr, flush=True)


def _cost(point: Point) -> tuple[str, int]:
    return point.estimator.title, point.num_active


def _describe(point: Point) -> str:
    where = "{channel}, {label}, {num_active} pilots, {snr_db:g} dB".format(**point.row())
    return where + f", {point.pilot_share:.0%} of the comb" * (point.pilot_share < 1)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
