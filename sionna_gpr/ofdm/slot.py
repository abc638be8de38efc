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
from .despreading import despread
from .grid import PilotGrid
from .rounds import Estimate, Given, Progress, Round
from .slot_kernel import SlotSettings
from .transmitter import Slot, group

_CHUNK_ENTRIES = 1_000_000  # of the channel and the kernel's matrices; it bounds memory
_XLA_SLOTS = 4  # that take a round together under XLA; nominal
# The most rounds, and the sweeps of cancellation in each. They bound the time: most links need one
# round. Scrambling cancels slowly; on 8 streams in 2 resource blocks, 10 sweeps gain 11 dB over 3.
_ALONE, _BY_CODE, _BY_SCRAMBLING = (3, 1), (3, 2), (6, 10)


class SlotEstimator:
    """Takes ``y [B, num_rx_ant, elements]`` from `gather`, ``no [B, num_rx_ant]`` and the pilots.

    Each round learns a kernel for every transmitter that needs one, for either of two reasons:

    - Streams that share resource elements leak into each other's observations. Once estimated,
      they are cancelled; if that changes much, the kernel is learned again.
    - A separable kernel gives every direction the same delays, so it can miss a faint echo beside
      a line of sight. While the residual holds signal, another kernel is fitted to it.
    """

    def __init__(
        self, grid: PilotGrid, rx: Geometry, tx: Geometry | None, settings: SlotSettings
    ) -> None:
        self._grid, self._num_rx_ant = grid, rx.num_ant
        self._seen, senders = despread(grid.by_stream), np.count_nonzero(grid.by_stream, axis=0)
        self._sent = np.flatnonzero(senders)
        self.size = len(self._sent) + len(grid.empty)  # of what `gather` gives
        shared = _BY_SCRAMBLING if self._seen.scrambled.any() else _BY_CODE
        self._rounds, self._sweeps = shared if senders.max() > 1 else _ALONE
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
        """The pilots of a received grid, then its empty elements. Only a pilot's NaN is kept."""
        sent = self._grid.gather(y, self._sent)
        if not len(self._grid.empty):
            return sent
        empty = xp.stop_gradient(self._grid.gather(y, self._grid.empty))
        return xp.concat([sent, xp.where(xp.isfinite(abs2(empty)), empty, 0)], axis=-1)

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
        # In single precision, rounding would hide from the search whatever lies 35 dB down.
        parts = y[..., : len(self._sent)], y[..., len(self._sent) :], no
        residual, *given = (in_precision(x, xp.float64) for x in parts)

        def unfinished(states: list[Progress]) -> Tensor:
            return xp.any(xp.concat([s.relearn | s.extend for s in states], 1), axis=1)

        def next_round(*before: Any) -> tuple:
            run = partial(self._round, codes)
            return where_needed(unfinished(before[1]), run, (*before, given), before, _XLA_SLOTS)

        start = residual, [Progress.nothing(tx, y).by_slot(tx.count) for tx in self._groups]
        _, states = xp.loop(lambda _, s: xp.any(unfinished(s)), next_round, start, self._rounds)
        covariance = sum(
            xp.sum(s.noise_covariance, axis=1) * len(tx.comb.stream)
            for tx, s in zip(self._groups, states, strict=True)
        )
        states = [state.by_lane() for state in states]
        if self._seen.scrambled.any():
            states = self._crowded(states, codes)
        pairs = zip(self._groups, states, strict=True)
        results = [tx.finish(s.h, s.variance, s.timing, s.left) for tx, s in pairs]
        h_hat, err_var = self._in_order(*(xp.concat(x, 2) for x in zip(*results, strict=True)))
        covariance = xp.astype(covariance / len(self._seen.stream), y.dtype)
        return h_hat, err_var, covariance

    def _crowded(self, states: list[Progress], codes: list[Tensor]) -> list[Progress]:
        parts = []
        for tx, state, code in zip(self._groups, states, codes, strict=True):
            own = tx.reception.tiles(xp.take(state.variance, tx.reception.symbols, axis=2))
            parts.append((tx.reception, state, own, own * abs2(code[:, 0])))
        total, states = sum([reception.total(sent) for reception, *_, sent in parts]), []
        for reception, state, own, sent in parts:
            if reception.scrambled:
                noise = xp.real(xp.diagonal(state.noise_covariance)) + 1e-300
                added = xp.astype(reception.crowding(own, sent, total, noise), state.variance.dtype)
                state = state._replace(variance=state.variance + added[..., None, None, None])
            states.append(state)
        return states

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

    def _delays(self, states: list[Progress]) -> Tensor:
        """Each stream's mean delay in cycles per subcarrier, ``[B, streams]``."""
        delays = [
            xp.reshape(state.timing.mean, [-1, tx.streams.size]) / tx.comb.spacing
            for tx, state in zip(self._groups, states, strict=True)
        ]
        places = xp.one_hot(self._modelled, len(self._grid.by_stream), xp.float64)
        return xp.concat(delays, axis=1) @ places

    def _round(self, codes: list[Tensor], inputs: tuple) -> tuple[Tensor, list[Progress]]:
        """The new residual of the pilots and each group's progress, from the old ones."""
        residual, states, fixed = inputs
        parts = [
            (Given(tx, code, *(xp.repeat(x, tx.count, axis=0) for x in fixed)), state.by_lane())
            for tx, code, state in zip(self._groups, codes, states, strict=True)
        ]
        delays = self._delays([state for _, state in parts])
        parts = [(given, given.retimed(state, residual, delays)) for given, state in parts]
        delays = self._delays([state for _, state in parts])
        kernels = [Round(given, state, residual, delays) for given, state in parts]
        turns = 1 + int(max(tx.reception.turn.max() for tx in self._groups))

        def sweep(step: Tensor, residual: Tensor, old: list[Estimate]) -> tuple:
            # One group after another (Gauss-Seidel), which converges for any number of them.
            new = []
            for kernel, estimate in zip(kernels, old, strict=True):
                residual, estimate = kernel.improve(residual, estimate, step % turns)
                new.append(estimate)
            return step + 1, residual, new

        start, count = (xp.asarray(0), residual, [k.start for k in kernels]), self._sweeps * turns
        _, residual, estimates = (
            xp.loop(lambda *_: True, sweep, start, count) if count > 1 else sweep(*start)
        )
        pairs = zip(kernels, estimates, strict=True)
        return residual, [k.progress(residual, x).by_slot(k.tx.count) for k, x in pairs]
