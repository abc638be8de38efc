"""The estimator of an OFDM slot, as in docs/method/ofdm.md.

A *round* takes two steps for every transmitter:

1. Despread its pilots, less the estimates of all others (`users/cancellation.py`). Learn its kernel
   and the disturbance from those observations (`learning/learner.py`).
2. Estimate its channel (`smoothing/smoother.py`) and take that out of the received pilots, in
   *sweeps*, until all have settled.

Streams that share resource elements leak into each other's observations, and so does a spur. If
taking those out has changed the observations much, the slot gets another round.

If the modulation is known, one last step learns from the data too (`data/recipe.py`).
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Geometry
from ...numerics import Tensor, abs2, in_chunks, in_precision, iterate, rearrange, where_needed, xp
from ...pilots.placement import PlacementWarning
from .kernel.slot_kernel import SlotSettings
from .reading.despreading import despread
from .reading.grid import PilotGrid
from .users.cancellation import Round, RoundResult, SweepResult, learned_round
from .users.transmitters import Slot, group

_XLA_SLOTS = 4  # that take a round together under XLA; nominal
# The most rounds, and the sweeps of cancellation in each. They bound the time: most links need one
# round. Scrambling cancels slowly; on 8 streams in 2 resource blocks, 10 sweeps gain 11 dB over 3.
_FOR_CODES, _FOR_SCRAMBLING = (4, 4), (6, 10)


class _State(NamedTuple):
    """Of the loop over rounds, or of that over sweeps."""

    active: Tensor  # [B], the slots that go on
    residual: Tensor  # [B, num_rx_ant, elements], what the estimates leave of the received pilots
    groups: list  # each one's `RoundResult` by slot, or its `SweepResult`


def _any_active(state: _State, _: Tensor) -> Tensor:
    return xp.any(state.active)


def _received_covariance(h: Tensor) -> Tensor:
    """Over the antennas, of unit symbols through ``h [B, rx, streams, symbols, subcarriers]``."""
    columns = rearrange(in_precision(xp.stop_gradient(h), xp.float64), "b rx ... -> b rx (...)")
    return xp.matmul(columns, columns, adjoint_b=True) / (h.shape[3] * h.shape[4])


class SlotEstimator:
    """The estimator of a grid's slots, from the pilots that arrive in them.

    Transmitters after the first `num_listed` are only cancelled, and reported as interference.
    """

    def __init__(
        self,
        grid: PilotGrid,
        rx: Geometry,
        tx_array: Geometry | None,
        settings: SlotSettings,
        num_listed: int | None = None,
    ) -> None:
        num_listed = num_listed or len(grid.pilots)
        self._num_streams = num_listed * grid.pilots.shape[1]
        self._grid, self._num_rx_ant = grid, rx.num_ant
        self._observations = despread(grid.by_stream)
        self._elements = np.flatnonzero(grid.by_stream.any(axis=0))
        self.size = len(self._elements)  # of what `gather` gives
        scrambled = self._observations.scrambled.any()
        self._most_rounds, self._most_sweeps = _FOR_SCRAMBLING if scrambled else _FOR_CODES
        sender = self._observations.stream // grid.pilots.shape[1]
        transmitters = [self._observations[sender == index] for index in np.unique(sender)]
        split = np.searchsorted(np.unique(sender), num_listed)
        slot = Slot(grid=grid, elements=self._elements, rx=rx, settings=settings)
        self._groups = group(slot, transmitters[:split], tx_array)
        self._groups += group(slot, transmitters[split:], None)
        # The grid's streams that the groups estimate, in the order of their results.
        self._modelled = np.concatenate([tx.streams.ravel() for tx in self._groups])
        unknown = np.setdiff1d(range(self._num_streams), self._modelled)
        if len(unknown):
            pairs = [divmod(int(s), grid.pilots.shape[1]) for s in unknown]
            warnings.warn(
                f"The (transmitter, stream) pairs {pairs} "
                "send no pilots and cannot be predicted; their `err_var` is the channel's power. "
                "To predict them, sound some antennas of that transmitter and pass `tx_array` "
                "as an array, (rows, cols) or positions.",
                PlacementWarning,
                stacklevel=3,
            )

    def suits(self, pilots: Tensor) -> Tensor:
        """Whether these `pilots` differ from the first ones only in ways that can be followed."""
        return self._observations.suit(pilots, self._grid.by_stream)

    def gather(self, y: Tensor) -> Tensor:
        """The resource elements with pilots, ``[..., size]``, of ``y [..., symbols, fft_size]``."""
        return self._grid.gather(y, self._elements)

    def estimate(self, y: Tensor, no: Tensor, pilots: Tensor) -> tuple[Tensor, ...]:
        """Mean, variance and the disturbance's covariance ``[B, num_rx_ant, num_rx_ant]``.

        ``y [B, num_rx_ant, size]`` is from `gather`, and `no` is ``[B, num_rx_ant]``. `pilots` are
        those that were sent. The mean and variance are
        ``[B, num_rx_ant, streams of all transmitters, symbols, subcarriers]``. Each stream's
        `Transmitters.kernel_for_data` follows them.
        """
        pilots = xp.ensure_shape(pilots, [len(self._grid.by_stream), pilots.shape[1]])
        entries = self._num_rx_ant * self._grid.pilots.size
        entries += sum(tx.count * tx.layout.entries for tx in self._groups)
        codes = [tx.reception.observations.codes(pilots) for tx in self._groups]
        return in_chunks(lambda x: self._estimate_chunk(*x, codes), (y, no), entries)

    def _estimate_chunk(self, y: Tensor, no: Tensor, codes: list[Tensor]) -> tuple:
        # In single precision, rounding would hide from the learning whatever lies 35 dB down.
        residual, no = in_precision((y, no), xp.float64)

        def next_round(state: _State, _: Tensor) -> _State:
            one_round = partial(self._round, codes)
            return where_needed(state.active, one_round, (state, no), state, _XLA_SLOTS)

        pairs = zip(self._groups, codes, strict=True)
        nothing = [tx.by_slot(RoundResult.first(tx, code, y)) for tx, code in pairs]
        start = _State(xp.ones(xp.shape(y)[:1], xp.boolean), residual, nothing)
        end = iterate(next_round, start, range(self._most_rounds), while_=_any_active)
        return self._outputs(end.groups, no)

    def _round(self, codes: list[Tensor], inputs: tuple[_State, Tensor]) -> _State:
        """Learn all kernels, and sweep with them. Slots whose kernels are outdated stay active."""
        old, no = inputs
        delays = self._joined_delays(old.groups)
        rounds = [
            learned_round(tx, code, tx.as_batch(last), old.residual, no, delays)
            for tx, code, last in zip(self._groups, codes, old.groups, strict=True)
        ]
        _, residual, estimates = self._sweep_until_settled(rounds, old.residual)
        pairs, dtype = list(zip(rounds, estimates, strict=True)), old.groups[0].h.dtype
        outdated = xp.any(xp.stack([x.outdated(estimate) for x, estimate in pairs]), axis=0)
        results = [x.tx.by_slot(x.result(residual, estimate, dtype)) for x, estimate in pairs]
        return _State(outdated, residual, results)

    def _sweep_until_settled(self, rounds: list[Round], residual: Tensor) -> _State:
        """A sweep updates every member once, in stages. A slot stops only at the end of one."""
        num_stages = 1 + int(max(tx.reception.stage.max() for tx in self._groups))

        def next_stage(state: _State, step: Tensor) -> _State:
            stage, residual = step % num_stages, state.residual
            new: list[SweepResult] = []
            # One group after another (Gauss-Seidel), which converges for any number of them.
            for x, old in zip(rounds, state.groups, strict=True):
                updated = x.tx.members_of_stage(stage, state.active)
                residual, estimate = x.improve(residual, old, updated)
                new.append(estimate)
            unsettled = [x.unsettled(residual, e) for x, e in zip(rounds, new, strict=True)]
            goes_on = xp.any(xp.stack(unsettled), axis=0) | (stage < num_stages - 1)
            return _State(state.active & goes_on, residual, new)

        all_slots = xp.ones(xp.shape(residual)[:1], xp.boolean)
        start = _State(all_slots, residual, [x.start for x in rounds])
        return iterate(next_stage, start, range(self._most_sweeps * num_stages), _any_active)

    def _joined_delays(self, results: list[RoundResult]) -> Tensor:
        """The mean delays of all groups, as ``[B, streams of the grid]``."""
        each = [rearrange(x.delays, "slot member stream -> slot (member stream)") for x in results]
        place = xp.one_hot(self._modelled, len(self._grid.by_stream), xp.float64)
        return xp.concat(each, axis=1) @ place

    def _outputs(self, results: list[RoundResult], no: Tensor) -> tuple[Tensor, ...]:
        """What `estimate` returns, from each group's last result."""
        means, variances, covariance = [], [], 0
        for tx, result in zip(self._groups, results, strict=True):
            last = tx.as_batch(result)
            h, variance = tx.finish(last.h, last.variance, last.despread_residual, no)
            if tx.streams.min() >= self._num_streams:
                covariance = covariance + _received_covariance(h)
            means.append(h)
            variances.append(variance)
            # Each transmitter's estimate of the disturbance counts by its observations.
            share = len(tx.comb.stream) / len(self._observations.stream)
            covariance = covariance + xp.sum(result.noise_covariance, axis=1) * share
        h_hat, err_var = self._in_grid_order(xp.concat(means, 2), xp.concat(variances, 2))
        # A stream that is not modelled takes the kernel of the first that is.
        source = np.argmax(self._modelled[:, None] == np.arange(self._num_streams), axis=0)
        kernels = rearrange([x.kernel for x in results], "b tx stream ... -> b (tx stream) ...")
        kernel = [xp.take(xp.concat(x, 1), source, axis=1) for x in zip(*kernels, strict=True)]
        return h_hat, err_var, xp.astype(covariance, h_hat.dtype), *kernel

    def _in_grid_order(self, h_hat: Tensor, err_var: Tensor) -> list[Tensor]:
        """Sort the modelled streams. Any other gets a mean of zero, and their power as variance."""
        results, count = [h_hat, err_var], self._num_streams
        listed = np.flatnonzero(self._modelled < count)
        if len(listed) < count:
            power = xp.mean(abs2(h_hat) + err_var, axis=[1, 2, 3, 4], keepdims=True)
            power = xp.stop_gradient(power) * xp.ones_like(err_var[:, :, :1])
            unknown = xp.zeros_like(h_hat[:, :, :1]), power
            results = [xp.concat(parts, axis=2) for parts in zip(results, unknown, strict=True)]
        if np.array_equal(self._modelled, range(count)):
            return results
        source = np.full(count, len(self._modelled))
        source[self._modelled[listed]] = listed
        return [xp.take(x, source, axis=2) for x in results]
