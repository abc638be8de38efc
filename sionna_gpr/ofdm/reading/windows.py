"""Cut a wide band into windows, so that cost grows only linearly with it.

Windows whose points lie alike are replicas of one process, and share one eigendecomposition.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...gp.kernels.points import Points


@dataclass(eq=False)
class Windows:
    """Alike windows: the points of the first, and the indices of each one's."""

    observed: Points
    noise_gain: np.ndarray
    targets: list[Points]  # of each transmitter
    members: list[np.ndarray] = field(default_factory=list)  # into all observed points
    subcarriers: list[np.ndarray] = field(default_factory=list)  # that each one predicts

    def observed_shape(self) -> bytes:
        """Equal for kinds that differ only in their targets."""
        return _shape(self.observed, self.noise_gain)


def _shape(observed: Points, noise_gain: np.ndarray, *targets: Points) -> bytes:
    """What a shift of all points leaves unchanged."""
    every = observed, *targets
    parts = [p.coords[axis] - x[0] for axis, x in observed.coords.items() for p in every]
    parts += [observed.group, np.log(noise_gain)]
    return (np.round(np.concatenate(parts), 4) + 0.0).tobytes()


@dataclass(frozen=True, eq=False)
class Band:
    """Observed points in order of their "subcarrier", repeating every `period` subcarriers."""

    observed: Points
    noise_gain: np.ndarray  # [n]
    subcarriers: np.ndarray  # the coordinate of each subcarrier to predict
    period: int
    targets_at: Callable[[np.ndarray], list[Points]]

    def _whole_periods(self, size: int) -> int:
        """The subcarriers that hold about `size` points."""
        density = len(self.observed) / len(self.subcarriers)
        return max(round(size / density / self.period), 1) * self.period

    def for_learning(self, size: int, wider_than: int) -> Windows:
        """Disjoint windows of one kind, of about `size` points each, that cover the most.

        Each is the whole band, or `wider_than` so many subcarriers.
        """
        total = len(self.observed)
        unit = max(round(self.period * total / len(self.subcarriers)), 1)  # points in a period
        shortest = min(unit * (wider_than // self.period + 1), total)
        longest = max(1.5 * size, shortest + unit * (wider_than > 0))
        lengths = {n for n in range(shortest, total, unit) if 0.7 * size < n <= longest}
        lengths = lengths | {total} if total <= longest else lengths or {shortest}

        def merit(windows: Windows) -> float:
            # Nominal: a tenth more of the data is worth twice the length, or 0.7 times it.
            stretch = np.log2(len(windows.observed) / size)
            return len(windows.members) * len(windows.observed) / total - 0.1 * max(
                stretch, -2 * stretch
            )

        return max((self._disjoint(length, unit) for length in sorted(lengths)), key=merit)

    def _disjoint(self, length: int, unit: int) -> Windows:
        firsts = range(0, len(self.observed) - length + 1, unit)
        kinds = self._grouped([(first, first + length, np.zeros(0, int)) for first in firsts])
        for kind in kinds:
            members: list[np.ndarray] = []
            for window in kind.members:
                if not members or window[0] > members[-1][-1]:
                    members.append(window)
            kind.members = members
        return max(kinds, key=lambda kind: len(kind.members))

    def for_prediction(self, size: int) -> list[Windows]:
        """Windows of `size` points that overlap by half; each predicts its middle."""
        total, count = len(self.observed), len(self.subcarriers)
        if total < 1.25 * size:
            return self._grouped([(0, total, np.arange(count))])
        hop, spans = self._whole_periods(size // 2), []
        for start in range(0, count, hop):
            middle = self.subcarriers[min(start + hop // 2, count - 1)]
            centre = np.searchsorted(self.observed.coords["subcarrier"], middle)
            first = int(np.clip(centre - size // 2, 0, total - size))
            # The last one repeats the last subcarrier, so that all have as many targets.
            spans.append((first, first + size, np.minimum(start + np.arange(hop), count - 1)))
        return self._grouped(spans)

    def _grouped(self, spans: list[tuple[int, int, np.ndarray]]) -> list[Windows]:
        kinds: dict[bytes, Windows] = {}
        for first, stop, predicted in spans:
            members = np.arange(first, stop)
            points, gain = self.observed[members], self.noise_gain[members]
            targets = self.targets_at(self.subcarriers[predicted])
            key = _shape(points, gain, *targets)
            if key not in kinds:
                kinds[key] = Windows(points, gain, targets)
            kinds[key].members.append(members)
            kinds[key].subcarriers.append(predicted)
        return list(kinds.values())
