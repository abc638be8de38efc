"""Estimate all transmitters of an OFDM slot, in rounds."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Geometry
from ..numerics import Tensor, xp
from ..numerics.batching import where_needed
from ..numerics.linalg import abs2, in_precision
from ..pilots.placement import PlacementWarning
from .model.slot_kernel import SlotSettings
from .reading.despreading import despread
from .reading.grid import PilotGrid
from .users.cancellation import Estimate, Progress, Round
from .users.transmitters import Slot, group

_CHUNK_ENTRIES = 1_000_000  # of the channel and the kernel's matrices; it bounds memory
_XLA_SLOTS = 4  # that take a round together under XLA; nominal
# The most rounds, and the sweeps of cancellation in each. They bound the time: most links need one
# round. Scrambling cancels slowly; on 8 streams in 2 resource blocks, 10 sweeps gain 11 dB over 3.
_BY_CODE, _BY_SCRAMBLING = (4, 4), (6, 10)


class SlotEstimator:
    """Takes ``y [B, num_rx_ant, elements]`` from `gather`, ``no [B, num_rx_ant]`` and the pilots.

    Each round learns every transmitter's kernel, and then estimates and cancels them in sweeps.
    Streams that share resource elements leak into each other's observations, and so does a spur. If
    taking those out has changed the observations much, the slot gets another round.
    """

    def __init__(
        self, grid: PilotGrid, rx: Geometry, tx: Geometry | None, settings: SlotSettings
    ) -> None:
        self._grid, self._num_rx_ant = grid, rx.num_ant
        self._seen = despread(grid.by_stream)
        self._sent = np.flatnonzero(grid.by_stream.any(axis=0))
        self.size = len(self._sent)  # of what `gather` gives
        self._rounds, self._sweeps = _BY_SCRAMBLING if self._seen.scrambled.any() else _BY_CODE
        owner = self._seen.stream // grid.pilots.shape[1]
        members = [self._seen[owner == index] for index in np.unique(owner)]
        self._groups = group(Slot(grid, self._sent, rx, settings), members, tx)
        self._modelled = np.concatenate([tx.streams.ravel() for tx in self._groups])
        unknown = np.setdiff1d(range(len(grid.by_stream)), self._modelled)
        if len(unknown):
            pairs = [divmod(int(s), grid.pilots.shape[1]) for s in unknown]
            warnings.warn(
                f"The (transmitter, stream) pairs {pairs} "
                "send no pilots and cannot be predicted; their `err_var` is the channel's power. "
                "To predict them, sound some antennas of that transmitter and pass `tx_array`.",
                PlacementWarning,
                stacklevel=3,
            )

    def suits(self, pilots: Tensor) -> Tensor:
        """Whether these `pilots` differ from the first ones only in ways that can be followed."""
        return self._seen.suit(pilots, self._grid.by_stream)

    def gather(self, y: Tensor) -> Tensor:
        """The pilots of a received grid."""
        return self._grid.gather(y, self._sent)

    def estimate(self, y: Tensor, no: Tensor, pilots: Tensor) -> tuple[Tensor, ...]:
        """Mean, variance and the disturbance's covariance ``[B, num_rx_ant, num_rx_ant]``.

        The first two are ``[B, num_rx_ant, streams of all transmitters, symbols, subcarriers]``.
        """
        pilots = xp.reshape(pilots, [len(self._grid.by_stream), pilots.shape[1]])
        entries = self._num_rx_ant * self._grid.pilots.size
        entries += sum(tx.count * tx.layout.entries for tx in self._groups)
        codes = [tx.reception.seen.codes(pilots) for tx in self._groups]
        return xp.map_chunks(
            lambda y, no: self._estimate_chunk(y, no, codes),
            [y, no],
            (y.dtype, no.dtype, y.dtype),
            max(_CHUNK_ENTRIES // entries, 1),
        )

    def _estimate_chunk(self, y: Tensor, no: Tensor, codes: list[Tensor]) -> tuple:
        # In single precision, rounding would hide from the learning whatever lies 35 dB down.
        residual, no = (in_precision(x, xp.float64) for x in (y, no))

        def next_round(needed: Tensor, *before: Any) -> tuple:
            run = partial(self._round, codes)
            return where_needed(needed, run, (*before, no), (needed, *before), _XLA_SLOTS)

        pairs = zip(self._groups, codes, strict=True)
        states = [Progress.first(tx, code, y).by_slot(tx.count) for tx, code in pairs]
        start = xp.ones(xp.shape(y)[:1], xp.boolean), residual, states
        *_, states = xp.loop(lambda needed, *_: xp.any(needed), next_round, start, self._rounds)
        covariance = sum(
            xp.sum(s.noise_covariance, axis=1) * len(tx.comb.stream)
            for tx, s in zip(self._groups, states, strict=True)
        )
        results = [
            tx.finish(s.h, s.variance, s.left, xp.repeat(no, tx.count, axis=0))
            for tx, s in zip(self._groups, map(Progress.by_lane, states), strict=True)
        ]
        h_hat, err_var = self._in_order(*(xp.concat(x, 2) for x in zip(*results, strict=True)))
        covariance = xp.astype(covariance / len(self._seen.stream), y.dtype)
        return h_hat, err_var, covariance

    def _in_order(self, h_hat: Tensor, err_var: Tensor) -> list[Tensor]:
        """All streams of the grid, from the modelled ones."""
        results, count = [h_hat, err_var], len(self._grid.by_stream)
        if len(self._modelled) < count:
            power = xp.mean(abs2(h_hat) + err_var, axis=[1, 2, 3, 4], keepdims=True)
            power = xp.stop_gradient(power) * xp.ones_like(err_var[:, :, :1])
            unknown = xp.zeros_like(h_hat[:, :, :1]), power
            results = [xp.concat(parts, axis=2) for parts in zip(results, unknown, strict=True)]
        if np.array_equal(self._modelled, range(count)):
            return results
        source = np.full(count, len(self._modelled))
        source[self._modelled] = range(len(self._modelled))
        return [xp.take(x, source, axis=2) for x in results]

    def _of_all_streams(self, delays: list[Tensor]) -> Tensor:
        """Each group's mean delays, as ``[B, streams of the grid]``."""
        pairs = zip(self._groups, delays, strict=True)
        joined = xp.concat([xp.reshape(x, [-1, tx.streams.size]) for tx, x in pairs], axis=1)
        return joined @ xp.one_hot(self._modelled, len(self._grid.by_stream), xp.float64)

    def _round(self, codes: list[Tensor], inputs: tuple) -> tuple[Tensor, Tensor, list[Progress]]:
        """Which slots need another round, the pilots' new residual, and each group's progress."""
        residual, states, no = inputs
        delays = self._of_all_streams([state.delays for state in states])
        rounds = [
            Round(tx, code, no, state.by_lane(), residual, delays)
            for tx, code, state in zip(self._groups, codes, states, strict=True)
        ]
        delays = self._of_all_streams([x.delays for x in rounds])
        for x in rounds:
            x.despread_at(delays)
        turns = 1 + int(max(tx.reception.turn.max() for tx in self._groups))

        def sweep(due: Tensor, step: Tensor, residual: Tensor, old: list[Estimate]) -> tuple:
            # One group after another (Gauss-Seidel), which converges for any number of them.
            new = []
            for x, estimate in zip(rounds, old, strict=True):
                residual, estimate = x.improve(residual, estimate, due, step % turns)
                new.append(estimate)
            unsettled = [x.unsettled(residual, y) for x, y in zip(rounds, new, strict=True)]
            due = due & (xp.any(xp.stack(unsettled), axis=0) | (step % turns < turns - 1))
            return due, step + 1, residual, new

        everywhere = xp.ones(xp.shape(no)[:1], xp.boolean)
        start = everywhere, xp.asarray(0), residual, [x.start for x in rounds]
        *_, residual, estimates = xp.loop(
            lambda due, *_: xp.any(due), sweep, start, self._sweeps * turns
        )
        pairs = list(zip(rounds, estimates, strict=True))
        outdated = xp.any(xp.stack([x.outdated(estimate) for x, estimate in pairs]), axis=0)
        return outdated, residual, [x.progress(residual, y).by_slot(x.tx.count) for x, y in pairs]
