"""Estimate all transmitters of an OFDM slot, in rounds."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np

from ...arrays import Geometry
from ...numerics import Tensor, xp
from ...numerics.batching import in_chunks, where_needed
from ...numerics.linalg import abs2, in_precision
from ...pilots.placement import PlacementWarning
from .kernel.slot_kernel import SlotSettings
from .reading.despreading import despread
from .reading.grid import PilotGrid
from .users.cancellation import Estimate, Progress, Round
from .users.transmitters import Slot, group

_CHUNK_ENTRIES = 1_000_000  # of the channel and the kernel's matrices; it bounds memory
_XLA_SLOTS = 4  # that take a round together under XLA; nominal
# The most rounds, and the sweeps of cancellation in each. They bound the time: most links need one
# round. Scrambling cancels slowly; on 8 streams in 2 resource blocks, 10 sweeps gain 11 dB over 3.
_LIMITS_FOR_CODES, _LIMITS_FOR_SCRAMBLING = (4, 4), (6, 10)


class SlotEstimator:
    """The estimator of a grid's slots, from the pilots that arrive in them.

    Each round learns every transmitter's kernel, and then estimates and cancels them in sweeps.
    Streams that share resource elements leak into each other's observations, and so does a spur. If
    taking those out has changed the observations much, the slot gets another round.
    """

    def __init__(
        self, grid: PilotGrid, rx: Geometry, tx: Geometry | None, settings: SlotSettings
    ) -> None:
        self._grid, self._num_rx_ant = grid, rx.num_ant
        self._observations = despread(grid.by_stream)
        self._elements = np.flatnonzero(grid.by_stream.any(axis=0))
        self.size = len(self._elements)  # of what `gather` gives
        scrambled = self._observations.scrambled.any()
        self._rounds, self._sweeps = _LIMITS_FOR_SCRAMBLING if scrambled else _LIMITS_FOR_CODES
        sender = self._observations.stream // grid.pilots.shape[1]
        transmitters = [self._observations[sender == index] for index in np.unique(sender)]
        slot = Slot(grid=grid, elements=self._elements, rx=rx, settings=settings)
        self._groups = group(slot, transmitters, tx_array=tx)
        # The grid's streams that the groups estimate, in the order of their results.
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
        return self._observations.suit(pilots, self._grid.by_stream)

    def gather(self, y: Tensor) -> Tensor:
        """The resource elements with pilots, ``[..., size]``, of ``y [..., symbols, fft_size]``."""
        return self._grid.gather(y, self._elements)

    def estimate(self, y: Tensor, no: Tensor, pilots: Tensor) -> tuple[Tensor, ...]:
        """Mean, variance and the disturbance's covariance ``[B, num_rx_ant, num_rx_ant]``.

        ``y [B, num_rx_ant, size]`` is from `gather`, and `no` is ``[B, num_rx_ant]``. The mean and
        variance are ``[B, num_rx_ant, streams of all transmitters, symbols, subcarriers]``.
        """
        pilots = xp.reshape(pilots, [len(self._grid.by_stream), pilots.shape[1]])
        entries = self._num_rx_ant * self._grid.pilots.size
        entries += sum(tx.count * tx.layout.entries for tx in self._groups)
        codes = [tx.reception.observations.codes(pilots) for tx in self._groups]
        return in_chunks(lambda x: self._estimate_chunk(*x, codes), (y, no), entries)

    def _estimate_chunk(self, y: Tensor, no: Tensor, codes: list[Tensor]) -> tuple:
        # In single precision, rounding would hide from the learning whatever lies 35 dB down.
        residual, no = (in_precision(x, xp.float64) for x in (y, no))

        def next_round(needed: Tensor, residual: Tensor, states: list[Progress]) -> tuple:
            return where_needed(
                needed,
                partial(self._round, codes),
                inputs=(residual, states, no),
                otherwise=(needed, residual, states),
                group_size=_XLA_SLOTS,
            )

        # Between rounds, states are [B, members, ...], so that single slots can be picked out.
        pairs = zip(self._groups, codes, strict=True)
        states = [tx.split_batch(Progress.first(tx, code, y)) for tx, code in pairs]
        start = xp.ones(xp.shape(y)[:1], xp.boolean), residual, states
        *_, states = xp.loop(lambda needed, *_: xp.any(needed), next_round, start, self._rounds)

        # Each transmitter's estimate of the disturbance counts by its number of observations.
        covariance = sum(
            xp.sum(state.noise_covariance, axis=1) * len(tx.comb.stream)
            for tx, state in zip(self._groups, states, strict=True)
        )
        means, variances = [], []
        for tx, state in zip(self._groups, states, strict=True):
            last = tx.merge_batch(state)
            h, variance = tx.finish(last.h, last.variance, residual=last.despread_residual, no=no)
            means.append(h)
            variances.append(variance)
        h_hat, err_var = self._in_grid_order(xp.concat(means, 2), xp.concat(variances, 2))
        covariance = xp.astype(covariance / len(self._observations.stream), y.dtype)
        return h_hat, err_var, covariance

    def _in_grid_order(self, h_hat: Tensor, err_var: Tensor) -> list[Tensor]:
        """Sort the modelled streams. Any other gets a mean of zero, and their power as variance."""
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

    def _joined_delays(self, delays: list[Tensor]) -> Tensor:
        """Join the mean `delays` of each group into ``[B, streams of the grid]``."""
        pairs = zip(self._groups, delays, strict=True)
        joined = xp.concat([xp.reshape(x, [-1, tx.streams.size]) for tx, x in pairs], axis=1)
        return joined @ xp.one_hot(self._modelled, len(self._grid.by_stream), xp.float64)

    def _round(self, codes: list[Tensor], inputs: tuple) -> tuple[Tensor, Tensor, list[Progress]]:
        """Which slots need another round, the pilots' new residual, and each group's progress."""
        residual, states, no = inputs
        delays = self._joined_delays([state.delays for state in states])
        rounds = [
            Round(tx, codes=code, no=no, old=tx.merge_batch(old), residual=residual, delays=delays)
            for tx, code, old in zip(self._groups, codes, states, strict=True)
        ]
        # The kernels that were just learned give better delays to despread with.
        delays = self._joined_delays([x.delays for x in rounds])
        for x in rounds:
            x.set_delays(delays)
        residual, estimates = self._sweep_until_settled(rounds, residual, no)
        pairs = list(zip(rounds, estimates, strict=True))
        outdated = xp.any(xp.stack([x.outdated(estimate) for x, estimate in pairs]), axis=0)
        states = [x.tx.split_batch(x.progress(residual, estimate)) for x, estimate in pairs]
        return outdated, residual, states

    def _sweep_until_settled(
        self, rounds: list[Round], residual: Tensor, no: Tensor
    ) -> tuple[Tensor, list[Estimate]]:
        """The residual and each group's estimate. A sweep updates every member once, in stages."""
        num_stages = 1 + int(max(tx.reception.stage.max() for tx in self._groups))

        def next_stage(active: Tensor, step: Tensor, residual: Tensor, old: list) -> tuple:
            # One group after another (Gauss-Seidel), which converges for any number of them.
            stage, new = step % num_stages, []
            for x, estimate in zip(rounds, old, strict=True):
                residual, estimate = x.improve(residual, estimate, slots=active, stage=stage)
                new.append(estimate)
            unsettled = [x.unsettled(residual, e) for x, e in zip(rounds, new, strict=True)]
            # A slot stops only at the end of a sweep.
            active = active & (xp.any(xp.stack(unsettled), axis=0) | (stage < num_stages - 1))
            return active, step + 1, residual, new

        all_slots = xp.ones(xp.shape(no)[:1], xp.boolean)
        start = all_slots, xp.asarray(0), residual, [x.start for x in rounds]
        *_, residual, estimates = xp.loop(
            lambda active, *_: xp.any(active), next_stage, start, self._sweeps * num_stages
        )
        return residual, estimates
