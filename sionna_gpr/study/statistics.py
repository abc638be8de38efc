"""Means and their confidence intervals."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy.stats import t as student

CONFIDENCE = 0.95


class Tally:
    """Named quantities, with one value for each block.

    The read-outs are columns of the results: a value, and as ``<column>_ci`` the half width of its
    confidence interval. They take the mean of `blocks_per_sample` blocks as one independent sample.
    """

    def __init__(self, blocks_per_sample: int = 1) -> None:
        self.count, self._blocks_per_sample = 0, blocks_per_sample
        self._batches: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, values: Mapping[str, np.ndarray]) -> None:
        for name, batch in values.items():
            self._batches[name].append(np.array(batch, float))
        self.count += len(batch)

    def blocks(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(batches) for name, batches in self._batches.items()}

    def _samples(self, names: str) -> np.ndarray:
        """The samples of a quantity, or of a sum such as "a+b"."""
        values = sum(np.concatenate(self._batches[name]) for name in names.split("+"))
        sample = np.arange(self.count) // self._blocks_per_sample
        return np.bincount(sample, values) / np.bincount(sample)

    def mean(self, column: str, name: str) -> dict[str, float | None]:
        """The mean of a quantity."""
        samples = self._samples(name)
        return {column: float(samples.mean()), f"{column}_ci": _half_width(samples)}

    def ratio(self, column: str, numerator: str, denominator: str) -> dict[str, float | None]:
        """A ratio of means, with its interval by the delta method."""
        above, below = self._samples(numerator), self._samples(denominator)
        if not below.mean():
            return {column: None, f"{column}_ci": None}
        ratio = float(above.mean() / below.mean())
        return {column: ratio, f"{column}_ci": _half_width((above - ratio * below) / below.mean())}

    def decibels(self, column: str, name: str, over: str | None = None) -> dict[str, float | None]:
        """A mean in dB, or its ratio `over` another. Where that is zero, it is left empty."""
        value, width = (
            self.ratio(column, name, over) if over else self.mean(column, name)
        ).values()
        if not value:
            return {column: None, f"{column}_ci": None}
        width = None if width is None else float(10 / np.log(10) * width / value)
        return {column: float(10 * np.log10(value)), f"{column}_ci": width}


def _half_width(samples: np.ndarray) -> float | None:
    """Student's interval of the mean, ``t s / sqrt(n)``."""
    if (count := len(samples)) < 2:
        return None
    spread = np.std(samples - samples[0], ddof=1)  # exactly zero if all are alike
    return float(student.ppf((1 + CONFIDENCE) / 2, count - 1) * spread / np.sqrt(count))
