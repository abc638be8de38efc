"""Turn a scenario's words into Sionna objects, and keep those that the next point needs."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import AntennaArray

from .._errors import StudyError
from .._limits import MAX_DENSE_COEFFICIENTS, require_memory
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
from .scenario.schema import CHANNELS, Array, Channel, Estimator, Scenario

# Separate random streams, so that no result depends on what else is in the study.
CHANNEL, NOISE, COVARIANCE, WARM_UP = range(4)
_CACHE_BYTES = 2**26  # for a channel's first batches, which every point uses again
# At least so many tensors of a batch's size exist at once: the channel, its estimate, their errors.
_COPIES = 4
_ENTRY_BYTES = 8  # complex64
_SECTOR_DEG = 120


class Workbench:
    """The arrays, model and draws of one channel of a study, or of one user on it.

    Blocks come in numbered batches of `batch_size`. Each batch has its own seed in each random
    stream, so every estimator meets the same channels, wherever and whenever it runs.
    """

    def __init__(
        self, plan: Plan, scenario: Scenario, channel: Channel, layers: dict, user: int = 0
    ) -> None:
        self.layers = layers  # estimators that serve every channel, so that each is traced once
        self.plan, self.scenario, self.channel, self._user = plan, scenario, channel, user
        sides = self.scenario.rx_array, self.scenario.tx_array
        # A prediction study's pattern is the base station's. Its terminals hear all directions.
        terminal = "omni" if self.scenario.kind == "prediction" else channel.element_pattern
        self.arrays = tuple(map(self._array, sides, (channel.element_pattern, terminal)))
        # What estimators get: each array, or if its geometry is unknown, its number of antennas.
        self.estimator_arrays = [
            array if side.known_geometry else side.num_ant
            for array, side in zip(self.arrays, sides, strict=True)
        ]
        self.batch_size = self.scenario.training.pool_blocks
        self._coefficients = sides[0].num_ant * sides[1].num_ant
        batch_bytes = _ENTRY_BYTES * self.batch_size * self._coefficients
        self._cached_batches = max(_CACHE_BYTES // batch_bytes // (scenario.num_users or 1), 1)
        self._replay: Replay | None = None
        self._batches: dict[int, Tensor] = {}
        self._draw: Callable[[int, int], Tensor] | None = None
        self.drops: Callable[[int], Any] | None = None  # in prediction, maps an index to its users
        self.covariance = lru_cache(maxsize=1)(self._covariance)
        others = range(1, scenario.num_users or 1) if user == 0 else ()
        self.other_users = [Workbench(plan, scenario, channel, layers, k) for k in others]

    def _array(self, array: Array, pattern: str) -> AntennaArray:
        kind = {"v": "V", "h": "H", "vh": "VH", "cross": "cross"}[array.polarization]
        carrier = self.scenario.carrier_frequency_ghz * 1e9
        element = "dual" if len(kind) > 1 else "single", kind, array.element_pattern or pattern
        return AntennaArray(array.rows, array.cols, *element, carrier, *array.spacings)

    def _source(self) -> Any:
        """Build the channel, as a Sionna ``ChannelModel`` or a `NarrowbandChannel`."""
        channel = self.channel
        if channel.model in self.plan.channels:
            with seeded(self.scenario.seed, WARM_UP):
                return self.plan.channels[channel.model](*self.arrays)
        family, _, variant = channel.model.partition("_")
        common: dict[str, Any] = {
            "carrier_frequency": self.scenario.carrier_frequency_ghz * 1e9,
            "direction": "uplink" if self.scenario.num_users else channel.direction,
            "speed": channel.speed_m_per_s,
        }
        if family in ("umi", "uma"):
            return UrbanChannel(family, *self.arrays, **common)
        if family == "sv":
            rays = channel.model_dump(include=set(CHANNELS[channel.model]))
            model = SalehValenzuela(*self.arrays, sector=variant, **rays)
            return NarrowbandChannel(model, mean_power=1.0)
        # CDL has the same angles in every draw, so users are spread evenly over a sector.
        bearing = _SECTOR_DEG * ((self._user + 0.5) / (self.scenario.num_users or 1) - 0.5)
        return CDLChannel(
            variant.upper(),
            *self.arrays,
            delay_spread=channel.delay_spread_ns * 1e-9,
            rx_turn_deg=[channel.rx_turn_deg[0] + bearing, *channel.rx_turn_deg[1:]],
            tx_turn_deg=channel.tx_turn_deg,
            **common,
        )

    def wideband_model(self) -> ChannelModel:
        """The Sionna ``ChannelModel`` itself. A dataset is read once, and then replayed."""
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
        least = _COPIES * _ENTRY_BYTES * matrices * self._coefficients
        require_memory(least, "One batch of this study", remedy)

    def num_computed(self, batch: int, stream: int = CHANNEL) -> int:
        """How many of a batch's first blocks are drawn and estimated in full.

        Large channels are costly, so blocks that are not scored may be copies. They stay in the
        batch, so that the random numbers are those of a full one. All blocks are computed if the
        channel is small, or if the user's estimators might learn from them.
        """
        if self._coefficients <= MAX_DENSE_COEFFICIENTS or self.plan.estimators:
            return self.batch_size
        remaining = self.scenario.num_blocks - batch * self.batch_size
        return min(remaining, self.batch_size) if stream == CHANNEL else 1

    def _make_draw(self) -> Callable[[int, int], Tensor]:
        """A function from a batch's number and random stream to its matrices."""
        self.require_memory(self.batch_size, "Lower training.pool_blocks, which sets its size.")
        if self.channel.model == "file":
            with warnings.catch_warnings(action="ignore"):  # the plan has warned of this file
                return self._make_read(file_blocks(self.scenario, self.channel, self._user))
        source = self._source()
        if isinstance(model := _model_of(source), CIRDataset):
            with seeded(self.scenario.seed, CHANNEL):
                own = islice(responses(model), self._user, None, self.scenario.num_users)
                h = dataset_blocks(self.scenario, self.channel, own)
            return self._make_read(h, getattr(source, "mean_power", None))
        source, period_ms = matrix_source(source), self.scenario.training.block_period_ms
        moving = matrix_source(source, 1e-3 * period_ms) if period_ms else None

        def draw(batch: int, stream: int) -> Tensor:
            if moving and stream != COVARIANCE:  # each batch is one link
                return moving(self.batch_size)
            with in_pieces(model, summed=True, needed=self.num_computed(batch, stream)):
                return source(self.batch_size)

        return draw

    def _make_read(self, h: np.ndarray, power: float | None = None) -> Callable[[int, int], Tensor]:
        """As `_make_draw`, for stored blocks `h`, which get unit power and wrap around."""
        power = power or np.mean([np.mean(np.abs(block.astype(complex)) ** 2) for block in h])
        unscored = h[self.scenario.num_blocks :]  # what estimators learn from, if there are any

        def read(batch: int, stream: int) -> Tensor:
            blocks = unscored if stream != CHANNEL and len(unscored) else h
            indices = (batch * self.batch_size + np.arange(self.batch_size)) % len(blocks)
            return xp.asarray(blocks[indices].astype(complex) * power**-0.5)

        return read

    def blocks(self, batch: int, stream: int = CHANNEL) -> Tensor:
        """One batch, ``[batch_size, num_rx_ant, num_tx_ant]``. The first few are cached."""
        if stream == CHANNEL and batch in self._batches:
            return self._batches[batch]
        self._draw = self._draw or self._make_draw()
        user = [self._user] if self._user else []
        with seeded(self.scenario.seed, stream, batch, *user):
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
        """The sample covariance of the flattened channel matrix, from separate draws."""
        batches = -(-self.scenario.training.covariance_blocks // self.batch_size)
        flat = (
            xp.to_numpy(self.blocks(k, COVARIANCE)).reshape(self.batch_size, -1)
            for k in range(batches)
        )
        scatter = np.asarray(sum(h.T.astype(complex) @ h.conj() for h in flat))
        return scatter / (batches * self.batch_size)

    def antennas(self, estimator: Estimator, num_active: int) -> np.ndarray:
        """The antennas or beams that sound: ``[num_active]``, or ``[batch_size, num_active]``."""
        tx_array, placement = self.estimator_arrays[1], estimator.effective_placement
        codebook = front_end(self.scenario, estimator).get("codebook")
        if placement in ("hopping", "covering"):
            covers = placement == "covering"
            return hopping_schedule(
                tx_array, num_active, self.batch_size, all_antennas=covers, codebook=codebook
            )
        if estimator.antennas:
            return self.scenario.tx_array.sionna_indices[estimator.antennas]
        return select_antennas(tx_array, num_active, method=placement, codebook=codebook)


def _model_of(source: Any) -> Any:
    return source.model if isinstance(source, NarrowbandChannel) else source


class Stopwatch:
    """Stands in for an estimator, and adds up the time of its calls and of its `posterior`."""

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
