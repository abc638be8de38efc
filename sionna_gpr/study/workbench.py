"""Turn a scenario's words into Sionna objects, and keep those that the next point needs."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import AntennaArray

from .._errors import StudyError
from ..link import CDLChannel, NarrowbandChannel, SalehValenzuela, UrbanChannel
from ..link.seeding import seeded
from ..numerics import Tensor, xp
from ..pilots.placement import hopping_schedule, select_antennas
from .plan import Plan
from .scenario.schema import Array, Channel, Estimator

# Separate random streams, so that no result depends on what else is in the study.
CHANNEL, NOISE, COVARIANCE, WARM_UP = range(4)
_CACHE_BYTES = 2**26


class Workbench:
    """The arrays, model and draws of one channel of a study."""

    def __init__(self, plan: Plan, channel: Channel, layers: dict[str, Any]) -> None:
        self.layers = layers  # estimators that serve every channel, so that each is traced once
        self.plan, self.scenario, self.channel = plan, plan.scenario, channel
        self.arrays = self._array(self.scenario.rx_array), self._array(self.scenario.tx_array)
        self.batch_size = self.scenario.training.pool_blocks
        size = 8 * self.batch_size * self.scenario.rx_array.num_ant * self.scenario.tx_array.num_ant
        self._cached_batches = _CACHE_BYTES // size
        self._batches: dict[int, Tensor] = {}
        self._draw: Callable[[int, int], Tensor] | None = None
        self.covariance = lru_cache(maxsize=1)(self._covariance)

    def _array(self, array: Array) -> AntennaArray:
        kind = {"v": "V", "h": "H", "vh": "VH", "cross": "cross"}[array.polarization]
        spacing, carrier = array.spacing_wavelengths, self.scenario.carrier_frequency_ghz * 1e9
        element = "dual" if len(kind) > 1 else "single", kind, self.channel.element_pattern
        return AntennaArray(array.rows, array.cols, *element, carrier, spacing, spacing)

    def source(self) -> Any:
        """A Sionna ``ChannelModel`` or a `NarrowbandChannel`."""
        channel = self.channel
        if channel.model in self.plan.channels:
            with seeded(self.scenario.seed, WARM_UP):
                return self.plan.channels[channel.model](*self.arrays)
        family, _, variant = channel.model.partition("_")
        common: dict[str, Any] = {
            "carrier_frequency": self.scenario.carrier_frequency_ghz * 1e9,
            "direction": channel.direction,
            "speed": channel.speed_m_per_s,
        }
        if family in ("umi", "uma"):
            return UrbanChannel(family, *self.arrays, **common)
        if family == "sv":
            counts: dict[str, Any] = {
                "num_clusters": channel.num_clusters,
                "num_rays": channel.num_rays,
            }
            return NarrowbandChannel(
                SalehValenzuela(*self.arrays, sector=variant, **counts), mean_power=1.0
            )
        return CDLChannel(
            variant.upper(),
            *self.arrays,
            delay_spread=channel.delay_spread_ns * 1e-9,
            rx_turn_deg=channel.rx_turn_deg,
            tx_turn_deg=channel.tx_turn_deg,
            **common,
        )

    def _drawer(self) -> Callable[[int, int], Tensor]:
        if self.channel.model != "file":
            source = self.source()
            source = NarrowbandChannel(source) if isinstance(source, ChannelModel) else source
            return lambda *_: source(self.batch_size)
        h = self.plan.matrices(self.channel)
        scale = np.mean([np.mean(np.abs(block.astype(complex)) ** 2) for block in h]) ** -0.5
        spare = h[self.scenario.num_blocks :]  # estimators learn only from blocks not scored

        def read(batch: int, stream: int) -> Tensor:
            blocks = spare if stream != CHANNEL and len(spare) else h
            places = (batch * self.batch_size + np.arange(self.batch_size)) % len(blocks)
            return xp.asarray(blocks[places].astype(complex) * scale)

        return read

    def blocks(self, batch: int, stream: int = CHANNEL) -> Tensor:
        """Batch number `batch` of the channel's blocks. The first few are kept."""
        if stream == CHANNEL and batch in self._batches:
            return self._batches[batch]
        self._draw = self._draw or self._drawer()
        with seeded(self.scenario.seed, stream, batch):
            h = xp.astype(self._draw(batch, stream), self.arrays[0].cdtype)
        wanted = [self.batch_size, *(int(array.num_ant) for array in self.arrays)]
        if list(h.shape) != wanted:
            raise StudyError(
                f"The channel '{self.channel.title}' gives shape {list(h.shape)}, but the "
                f"scenario's arrays need {wanted}. Build it from the arrays that it is given."
            )
        if stream == CHANNEL and batch < self._cached_batches:
            self._batches[batch] = h
        return h

    def _covariance(self) -> np.ndarray:
        batches = -(-self.scenario.training.covariance_blocks // self.batch_size)
        flat = (
            xp.to_numpy(self.blocks(k, COVARIANCE)).reshape(self.batch_size, -1)
            for k in range(batches)
        )
        return np.asarray(sum(h.T.astype(complex) @ h.conj() for h in flat)) / (
            batches * self.batch_size
        )

    def antennas(self, estimator: Estimator, num_active: int) -> np.ndarray:
        """``[num_active]``, or a hopping schedule."""
        if estimator.layout == "hopping":
            return hopping_schedule(self.arrays[1], num_active, self.batch_size)
        if estimator.antennas:
            return np.array(estimator.antennas)
        return select_antennas(self.arrays[1], num_active, method=estimator.layout)


class Stopwatch:
    """An estimator that adds up the time of its calls."""

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.seconds = estimator, 0.0

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self.estimator, name)
        return partial(self._timed, attribute) if name == "posterior" else attribute

    def __call__(self, *arguments: Any) -> Any:
        return self._timed(self.estimator, *arguments)

    def _timed(self, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        self.seconds += time.perf_counter() - start
        return result
