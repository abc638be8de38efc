"""Cut a wide band into windows, so that cost grows only linearly with it.

Windows whose points differ only by a shift are of one *kind*. They are replicas of one process, and
share one eigendecomposition.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ....gp.kernels.points import Points


@dataclass(eq=False)
class Windows:
    """All windows of one kind. The points are those of the first, and the indices each window's."""

    observed: Points
    noise_gain: np.ndarray
    targets: list[Points]  # the points to predict, for each transmitter of the group
    indices: list[np.ndarray] = field(default_factory=list)  # into all observed points
    subcarriers: list[np.ndarray] = field(default_factory=list)  # that each one predicts

    def observed_key(self) -> bytes:
        """A key that is equal for kinds that differ only in their targets."""
        return _shift_invariant_key(self.observed, self.noise_gain)


def _shift_invariant_key(observed: Points, noise_gain: np.ndarray, *targets: Points) -> bytes:
    """A key that is equal for windows whose points differ only by a common shift."""
    every = observed, *targets
    parts = [p.coords[axis] - x[0] for axis, x in observed.coords.items() for p in every]
    parts += [observed.group, np.log(noise_gain)]
    # Adding zero makes -0.0 into 0.0, whose bytes differ.
    return (np.round(np.concatenate(parts), 4) + 0.0).tobytes()


@dataclass(frozen=True, eq=False)
class Band:
    """Observed points in order of their "subcarrier", repeating every `repeat` subcarriers."""

    observed: Points
    noise_gain: np.ndarray  # [n]
    subcarriers: np.ndarray  # the coordinate of each subcarrier to predict
    repeat: int
    targets_at: Callable[[np.ndarray], list[Points]]  # `Windows.targets` for some subcarriers

    def _whole_repeats(self, size: int) -> int:
        """How many subcarriers, in whole repeats, hold about `size` points."""
        density = len(self.observed) / len(self.subcarriers)
        return max(round(size / density / self.repeat), 1) * self.repeat

    def for_learning(self, size: int, wider_than: int) -> Windows:
        """Disjoint windows of one kind, of about `size` points each, that cover the most.

        Each is either the whole band, or spans more than `wider_than` subcarriers.
        """
        total = len(self.observed)
        per_repeat = max(round(self.repeat * total / len(self.subcarriers)), 1)  # of points
        shortest = min(per_repeat * (wider_than // self.repeat + 1), total)
        longest = max(1.5 * size, shortest + per_repeat * (wider_than > 0))
        lengths = {n for n in range(shortest, total, per_repeat) if 0.7 * size < n <= longest}
        lengths = lengths | {total} if total <= longest else lengths or {shortest}

        def merit(windows: Windows) -> float:
            # Nominal: covering a tenth more of the data makes up for windows of twice the wanted
            # size, or of 0.7 times it.
            coverage = len(windows.indices) * len(windows.observed) / total
            octaves = np.log2(len(windows.observed) / size)
            return coverage - 0.1 * max(octaves, -2 * octaves)

        return max((self._disjoint(length, per_repeat) for length in sorted(lengths)), key=merit)

    def _disjoint(self, length: int, per_repeat: int) -> Windows:
        """The most windows of one kind and `length` that start on a repeat and do not overlap."""
        firsts = range(0, len(self.observed) - length + 1, per_repeat)
        kinds = self._grouped([(first, first + length, np.zeros(0, int)) for first in firsts])
        for kind in kinds:
            indices: list[np.ndarray] = []
            for window in kind.indices:
                if not indices or window[0] > indices[-1][-1]:
                    indices.append(window)
            kind.indices = indices
        return max(kinds, key=lambda kind: len(kind.indices))

    def for_prediction(self, size: int) -> list[Windows]:
        """Windows of `size` points that overlap by half; each predicts its middle."""
        total, count = len(self.observed), len(self.subcarriers)
        if total < 1.25 * size:
            return self._grouped([(0, total, np.arange(count))])
        hop, spans = self._whole_repeats(size // 2), []
        for start in range(0, count, hop):
            middle = self.subcarriers[min(start + hop // 2, count - 1)]
            centre = np.searchsorted(self.observed.coords["subcarrier"], middle)
            first = int(np.clip(centre - size // 2, 0, total - size))
            # The last one repeats the last subcarrier, so that all have as many targets.
            spans.append((first, first + size, np.minimum(start + np.arange(hop), count - 1)))
        return self._grouped(spans)

    def _grouped(self, spans: list[tuple[int, int, np.ndarray]]) -> list[Windows]:
        """Sort windows into kinds. A span is its first point, its stop, and what it predicts."""
        kinds: dict[bytes, Windows] = {}
        for first, stop, predicted in spans:
            indices = np.arange(first, stop)
            points, gain = self.observed[indices], self.noise_gain[indices]
            targets = self.targets_at(self.subcarriers[predicted])
            key = _shift_invariant_key(points, gain, *targets)
            if key not in kinds:
                kinds[key] = Windows(points, gain, targets)
            kinds[key].indices.append(indices)
            kinds[key].subcarriers.append(predicted)
        return list(kinds.values())
