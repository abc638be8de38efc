"""The causal estimator of a running link."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

from .._checks import positive_number, whole_number
from .._limits import FORGETTING_BELOW
from ..arrays import ArrayLike
from ..gp.data import Pilots
from ..models.block.interface import Sounding
from ..models.tracker.recipe import Memory, TrackerModel
from ..numerics import Tensor, phy, xp
from ..numerics.records import rebuildable
from ..numerics.shapes import check_observations, fits, per_block
from ..pilots.placement import subset_cycle
from .base import ArrayLayer
from .clusters import Clusters, read_clusters, require_places, unknown_angles
from .outputs import equalizable
from .pooled import check_size, shared_and_single


@rebuildable
class TrackerState(NamedTuple):
    """What a tracker carries from block to block. It is a tuple of tensors, so loops accept it.

    Parameters
    ----------
    active : [batch_size, num_active], int
        The antennas to sound next. ``state._replace(active=...)`` chooses others. The tracker
        remembers only a few distinct subsets, so a new one in every block shortens its memory.
    memory : tuple of tensors
        Private to the tracker. It is not a format to store.

    Examples
    --------
    >>> from sionna_gpr import GPRChannelTracker
    >>> state = GPRChannelTracker((1, 3), (2, 2), 2).initial_state(1)
    >>> tuple(state.active.shape)
    (1, 2)
    """

    active: Tensor
    memory: tuple[Tensor, ...]


@phy.saved
class GPRChannelTracker(ArrayLayer):
    """Estimates a link block by block, with a kernel learned from its past pilots.

    The model and the limits on its size are those of `PooledGPRChannelEstimator`. Until the kernel
    fits, at the start or after a sudden change, each block is estimated from its own pilots. Call
    it for every block in order, with zeros for a lost one. If the link fades slowly, it then uses
    earlier pilots too.

    Parameters
    ----------
    rx_array, tx_array : array
        Each is a Sionna array, ``(rows, cols)``, positions in wavelengths, or a number of antennas.
    num_active : int
        The number of transmit antennas that send pilots in each block.
    forgetting : float
        A block's weight shrinks by this factor with each newer one.
    adaptive : bool
        Whether to sound next the antennas that reduce the error most. Otherwise they follow
        `hopping_schedule`.
    num_clusters : int
        The number of clusters in the shared kernel.
    paths : bool
        As in `GPRChannelEstimator`, for the blocks that are estimated from their own pilots.
    seed : int
        Fixes where the searches start. Sionna's random stream is never used.
    codebook : [..., num_tx_ant], complex, optional
        Transmit beams, numbered along its flattened leading axes. Pilots then go through those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain, and `no` is still the
        noise at an antenna.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [batch_size, num_rx_ant, num_active], complex
        One block of each link, sounded by the antennas ``state.active``.
    no : float or [batch_size]
        The noise variance of each entry of `z`.
    state : TrackerState
        From `initial_state` or the previous call.

    Output
    ------
    h_hat : [batch_size, num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : the shape of `h_hat`, float
        The expected squared error of each entry of `h_hat`.
    state : TrackerState
        The state for the next call.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import GPRChannelTracker, SubsetSounding
    >>> tracker, sounding = GPRChannelTracker((1, 3), (2, 2), 2), SubsetSounding((2, 2), 2)
    >>> state = tracker.initial_state(1)
    >>> for h in np.ones((3, 1, 3, 4), np.complex64):  # three blocks of one link
    ...     h_hat, err_var, state = tracker(*sounding(h, state.active, 0.1), state)
    >>> tuple(h_hat.shape)
    (1, 3, 4)
    """

    _format_version = 2
    _as_in_format_1: ClassVar = {"paths": False}

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        num_active: int,
        *,
        forgetting: float = 0.97,
        adaptive: bool = False,
        num_clusters: int = 20,
        paths: bool = True,
        seed: int = 0,
        codebook: Any = None,
        combiner: Any = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        front_end = {"codebook": codebook, "combiner": combiner}
        super().__init__(rx_array, tx_array, precision=precision, **front_end, **kwargs)
        num_ports = self._front.beams.num_ports(self._tx.num_ant)
        self.num_active = whole_number("num_active", num_active, 1, num_ports)
        forgetting = positive_number("forgetting", forgetting, below=FORGETTING_BELOW)
        check_size(self._rx, self._tx, self.num_active)
        cycle = subset_cycle(self._tx, self.num_active, self._front.codebook)
        sounding = Sounding(self._rx, self._tx, cycle, self._front.beams, hops=True)
        self._unknown_angles = unknown_angles(sounding)
        models = shared_and_single(sounding, num_clusters=num_clusters, paths=paths, seed=seed)
        self._model = TrackerModel(*models, cycle, forgetting, bool(adaptive))
        self._remember(
            num_active=self.num_active,
            forgetting=forgetting,
            adaptive=bool(adaptive),
            num_clusters=num_clusters,
            paths=bool(paths),
            seed=seed,
        )

    @xp.entry_point
    def initial_state(self, batch_size: int | Tensor) -> TrackerState:
        """The state of `batch_size` links of which nothing is known yet."""
        if not xp.is_tensor(batch_size):
            batch_size = whole_number("batch_size", batch_size)
        first = xp.asarray(self._model.cycle[:1], xp.int32)
        leaves = [first, *xp.flatten_nest(self._model.start(self.cdtype))]
        active, *memory = (xp.repeat(x, batch_size, axis=0) for x in leaves)
        return TrackerState(active, tuple(memory))

    @xp.entry_point
    def clusters(self, state: TrackerState) -> Clusters:
        """The clusters that each link has learned so far, ``[batch_size, num_clusters]``."""
        require_places((self._rx, self._tx))
        memory = self._unpacked(state.memory)
        named = self._model.process.describe(memory.theta(), memory.scale().power)
        return read_clusters(named, self._unknown_angles)

    @xp.entry_point
    def doppler_spread(self, state: TrackerState) -> Tensor:
        """Each link's rms Doppler spread in cycles per block, ``[batch_size]``.

        Independent blocks have a flat spectrum, whose spread is 0.29.
        """
        return xp.astype(self._unpacked(state.memory).past.spread, self.rdtype)

    def _unpacked(self, memory: tuple[Tensor, ...]) -> Memory:
        template = self._model.start(self.cdtype)
        leaves = xp.flatten_nest(template)
        if [x.shape[1:] for x in memory] != [x.shape[1:] for x in leaves]:
            raise ValueError("`state` is from a tracker with other settings. Use this one's.")
        # A Sionna block that passes the state on casts all of it to its own precision.
        restored = [xp.astype(x, like.dtype) for x, like in zip(memory, leaves, strict=True)]
        return xp.pack_nest(template, restored)

    @xp.entry_point
    def __call__(self, z: Any, no: Any, state: TrackerState, **kwargs: Any) -> Any:  # type: ignore[override]
        if not isinstance(state, TrackerState):
            raise TypeError(
                f"`state` must be a TrackerState, but is {type(state).__name__}. "
                "Begin with `tracker.initial_state(batch_size)`."
            )
        return super().__call__(z, no, state=state, **kwargs)

    def call(self, z: Tensor, no: Any, state: TrackerState) -> tuple[Any, Any, TrackerState]:
        axes = {**self._rx_axis, "num_active": self.num_active}
        check_observations("z", z, axes)
        z, active = xp.astype(z, self.cdtype), xp.asarray(state.active)
        self._check_state(z, active, state.memory)
        blocks = self._standard(z, per_block(no, z, 2, "z"), self.num_active)
        inputs = blocks.z, blocks.no, blocks.weight, xp.astype(active, xp.int32), *state.memory
        h_hat, err_var, *rest = self._compiled(self._step, *inputs)
        active, *memory = (xp.ensure_shape(x, [z.shape[0], *x.shape[1:]]) for x in rest)
        return blocks.restore(h_hat), blocks.restore(err_var), TrackerState(active, tuple(memory))

    def _check_state(self, z: Tensor, active: Tensor, memory: tuple[Tensor, ...]) -> None:
        links = memory[0].shape[0]
        if z.ndim is not None and not fits(z.shape[:-2], [links]):
            raise ValueError(
                f"`z` must hold one block for each of the state's {links} links, "
                f"[{links}, num_rx_ant, num_active], but has shape {list(z.shape)}."
            )
        if not fits(active.shape, [links, self.num_active]):
            raise ValueError(
                f"`state.active` must have shape [{links}, {self.num_active}], "
                f"but has {list(active.shape)}."
            )
        if (known := xp.static_value(active)) is not None:
            self._indices(known, "state.active", rank=2)

    def _step(
        self, z: Tensor, no: Tensor, weight: Tensor, active: Tensor, *memory: Tensor
    ) -> list[Tensor]:
        """`h_hat`, `err_var`, the next `active`, and the tensors of the next memory."""
        pilots = Pilots(*(x[:, None] for x in (*self._screened(z, no, active), weight, active)))
        step = self._model.step(self._unpacked(memory), pilots)
        estimate = equalizable(step.mean, step.variance)
        return [*estimate, step.next_active, *xp.flatten_nest(step.memory)]
