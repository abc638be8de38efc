"""Turn a scenario's words into Sionna objects, and keep those that the next point needs."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import AntennaArray

from .._errors import StudyError
from .._limits import MAX_DENSE_COEFFICIENTS
from ..link import CDLChannel, NarrowbandChannel, SalehValenzuela, UrbanChannel
from ..link.datasets import Replay, responses
from ..link.pieces import in_pieces
from ..link.seeding import seeded
from ..link.sources import matrix_source
from ..numerics import Tensor, xp
from ..pilots.placement import hopping_schedule, select_antennas
from .codebooks import front_end
from .plan import Plan
from .recorded import dataset_blocks, dataset_slots, file_blocks
from .scenario.schema import Array, Channel, Estimator

# Separate random streams, so that no result depends on what else is in the study.
CHANNEL, NOISE, COVARIANCE, WARM_UP = range(4)
_CACHE_BYTES = 2**26
_COPIES = 4  # of a batch, held at once at the least: the channel, its estimate and their errors


class Workbench:
    """The arrays, model and draws of one channel of a study."""

    def __init__(self, plan: Plan, channel: Channel, layers: dict[str, Any]) -> None:
        self.layers = layers  # estimators that serve every channel, so that each is traced once
        self.plan, self.scenario, self.channel = plan, plan.scenario, channel
        sides = self.scenario.rx_array, self.scenario.tx_array
        # A prediction study's pattern is the base station's. Its terminals hear all directions.
        terminal = "omni" if self.scenario.kind == "prediction" else channel.element_pattern
        self.arrays = tuple(map(self._array, sides, (channel.element_pattern, terminal)))
        # What estimators are told of the arrays.
        self.told = [
            array if side.known_geometry else side.num_ant
            for array, side in zip(self.arrays, sides, strict=True)
        ]
        self.batch_size = self.scenario.training.pool_blocks
        self._coefficients = sides[0].num_ant * sides[1].num_ant
        self._cached_batches = max(_CACHE_BYTES // (8 * self.batch_size * self._coefficients), 1)
        self._replay: Replay | None = None
        self._batches: dict[int, Tensor] = {}
        self._draw: Callable[[int, int], Tensor] | None = None
        self.drops: Callable[[int], Any] | None = None  # a prediction study's, by their number
        self.covariance = lru_cache(maxsize=1)(self._covariance)

    def _array(self, array: Array, pattern: str) -> AntennaArray:
        kind = {"v": "V", "h": "H", "vh": "VH", "cross": "cross"}[array.polarization]
        carrier = self.scenario.carrier_frequency_ghz * 1e9
        element = "dual" if len(kind) > 1 else "single", kind, pattern
        return AntennaArray(array.rows, array.cols, *element, carrier, *array.spacings)

    def _source(self) -> Any:
        """A Sionna ``ChannelModel`` or a `NarrowbandChannel`."""
        channel = self.channel
        if channel.model in self.plan.channels:
            with seeded(self.scenario.seed, WARM_UP):
                return self.plan.channels[channel.model](*self.arrays)
        family, _, variant = channel.model.partition("_")
        common: dict[str, Any] = {
            "carrier_frequency": self.scenario.carrier_frequency_ghz * 1e9,
            "direction": channel.direction,
            "speed": channel.speeds[0],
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

    def wideband_model(self) -> ChannelModel:
        if self._replay is not None:
            return self._replay
        model = _model_of(self._source())
        if isinstance(model, CIRDataset):
            with seeded(self.scenario.seed, CHANNEL):
                stored = dataset_slots(self.scenario, self.channel, responses(model))
            model = self._replay = Replay(stored)
        return model

    def require_memory(self, matrices: int, remedy: str) -> None:
        """Refuse a batch of so many channel `matrices`, if this machine cannot work on it."""
        least = _COPIES * 8 * matrices * self._coefficients
        if hasattr(os, "sysconf") and least > os.sysconf("SC_PAGE_SIZE") * os.sysconf(
            "SC_PHYS_PAGES"
        ):
            raise StudyError(
                f"One batch of this study needs at least {least / 1e9:.0f} GB, more than this "
                f"machine has. {remedy}"
            )

    def needed(self, batch: int, stream: int = CHANNEL) -> int:
        """How many blocks of a batch are worked out. The others only take up random numbers.

        Small ones all are, and so are any that the user's estimators might learn from.
        """
        if self._coefficients <= MAX_DENSE_COEFFICIENTS or self.plan.estimators:
            return self.batch_size
        left = self.scenario.num_blocks - batch * self.batch_size
        return min(left, self.batch_size) if stream == CHANNEL else 1

    def _drawer(self) -> Callable[[int, int], Tensor]:
        self.require_memory(self.batch_size, "Lower training.pool_blocks, which sets its size.")
        if self.channel.model == "file":
            with warnings.catch_warnings(action="ignore"):  # the plan has given them
                return self._reader(file_blocks(self.scenario, self.channel))
        source = self._source()
        if isinstance(model := _model_of(source), CIRDataset):
            with seeded(self.scenario.seed, CHANNEL):
                h = dataset_blocks(self.scenario, self.channel, responses(model))
            return self._reader(h, getattr(source, "mean_power", None))
        source, period_ms = matrix_source(source), self.scenario.training.block_period_ms
        moving = matrix_source(source, 1e-3 * period_ms) if period_ms else None

        def draw(batch: int, stream: int) -> Tensor:
            if moving and stream != COVARIANCE:  # each batch is one link
                return moving(self.batch_size)
            with in_pieces(model, summed=True, needed=self.needed(batch, stream)):
                return source(self.batch_size)

        return draw

    def _reader(self, h: np.ndarray, power: float | None = None) -> Callable[[int, int], Tensor]:
        power = power or np.mean([np.mean(np.abs(block.astype(complex)) ** 2) for block in h])
        spare = h[self.scenario.num_blocks :]  # estimators learn only from blocks not scored

        def read(batch: int, stream: int) -> Tensor:
            blocks = spare if stream != CHANNEL and len(spare) else h
            places = (batch * self.batch_size + np.arange(self.batch_size)) % len(blocks)
            return xp.asarray(blocks[places].astype(complex) * power**-0.5)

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
        book = front_end(self.scenario, estimator).get("codebook")
        if estimator.layout in ("hopping", "covering"):
            every, blocks = estimator.layout == "covering", self.batch_size
            return hopping_schedule(
                self.told[1], num_active, blocks, all_antennas=every, codebook=book
            )
        if estimator.antennas:
            return np.array(self.scenario.tx_array.places)[estimator.antennas]
        return select_antennas(self.told[1], num_active, method=estimator.layout, codebook=book)


def _model_of(source: Any) -> Any:
    return source.model if isinstance(source, NarrowbandChannel) else source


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
