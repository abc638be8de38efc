"""The common phase error: one phase for each symbol, which tracking pilots reveal.

An oscillator rotates all antennas and subcarriers of a symbol alike, ``z = exp(j phi_t) h + w``.
A kernel can only *add* variation to a channel, which fills in its fades. So the phase is estimated
first and taken out, the kernel is learned on what remains, and the phase is put back at the end.

The raw phase of the tracking pilots also holds noise, and the channel's fading. The ``m`` pilots of
a symbol, over all antennas, have ``2 m`` real directions, of which the phase is one. Noise and
fading are as strong in each, whereas the oscillator shows only in the phase. Over time, all are
expanded in modes ``k``, in which a random walk of unit steps has the variances ``lambda_k``. Mode 0
is a ramp, as of a frequency offset, and the others are the walk's eigenvectors orthogonal to it.
The modes are taken as independent, with the variances

    any other direction:  s N_k,           N_k = 1 + fading (lambda_k / lambda_0)^2
    the raw phase:        s (N_k + W_k),   W_k = walk lambda_k + offset [k = 0]

The estimate is the Wiener filter ``W_k / (N_k + W_k)``, averaged over a grid of `fading`, `walk`
and `offset` by their evidence. The noise ``s`` is integrated out, so it need not be known.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ....numerics import TINIEST, TINY, Tensor, abs2, phasor, xp
from ..reading.layout import Layout
from ..reading.tracking_pilots import TrackingPilots

_FEWEST_SYMBOLS = 5  # with tracking pilots; fewer leave too little to tell a walk from noise
# The grids are relative to the noise, and span SNRs from 0 to 60 dB. Each has a nominal prior: half
# of it on zero, and the rest evenly on the other values.
_FADING = np.r_[0, 10.0 ** np.arange(-1, 8)]
_WALK = np.r_[0, 10.0 ** np.arange(-1.5, 5, 0.5)]
_OFFSET = np.r_[0, 10.0 ** np.arange(1, 12, 2)]
# The equations are linear in the phase. That fails if noise or a spur makes it slip by whole
# cycles, or if the channel fades much. So the estimate is scaled down as the raw phase's steps pass
# this rms in radians (nominal), or as fading passes this part of the pilots' power (chosen on TDL-C
# at 30 and 80 m/s, where the latter lost up to 3 dB without it).
_UNSAFE_STEP, _UNSAFE_FADING = 0.5, 0.1


class CommonPhase(NamedTuple):
    """The estimated phase, in cycles. A batch element is one transmitter in one slot."""

    of_observations: Tensor  # [batch, n]
    of_symbols: Tensor  # [batch, symbols]
    variance: Tensor  # [batch, symbols], in square radians

    def removed(self, z: Tensor) -> Tensor:
        """Take the phase out of the observations ``z [batch, num_rx_ant, n]``."""
        return z * phasor(-self.of_observations)[:, None]

    def restored(self, h: Tensor, symbols: np.ndarray) -> Tensor:
        """Put the phase back into ``h [batch, num_rx_ant, symbols, streams, subcarriers]``."""
        rotation = xp.astype(phasor(xp.take(self.of_symbols, symbols, axis=1)), h.dtype)
        return h * rotation[:, None, :, None, None]


class PhaseTracker:
    """Estimates the phase from a layout's `tracking` pilots.

    With `keeps_ramp`, a frequency offset stays in the observations, where the kernel expects it.
    """

    def __init__(self, layout: Layout, tracking: TrackingPilots, keeps_ramp: bool) -> None:
        comb, symbols = layout.comb, layout.symbols
        self._tracking, times = tracking, tracking.times
        self._modes, lambdas = _walk_modes(times)
        is_ramp = np.arange(len(lambdas)) == 0

        def modes_at(at: np.ndarray) -> np.ndarray:
            """A walk is linear between its samples and constant beyond. A ramp goes on."""
            modes = np.array([np.interp(at, times, mode) for mode in self._modes.T])
            modes[0] = np.polyval(np.polyfit(times, self._modes[:, 0], 1), at) * (not keeps_ramp)
            return modes

        self._at_observations, self._at_symbols = modes_at(comb.symbol), modes_at(symbols)
        # The channel estimate absorbs the phase's mean error over each subcarrier's pilots. So what
        # counts at a symbol is the error there less that mean, which has these weights.
        place = np.unique(comb.subcarrier, return_inverse=True)[1]
        absorbed = 1 / (np.bincount(place)[place] * (place.max() + 1))
        self._error_weights = (self._at_symbols - (self._at_observations @ absorbed)[:, None]) ** 2
        self._bridge = _bridge_variance(times, symbols)

        grids = _FADING, _WALK, _OFFSET
        fading, self._walk, offset = np.array([*product(*grids)]).T[..., None]
        priors = [np.where(grid == 0, 1, 1 / (len(grid) - 1)) for grid in grids]
        self._log_prior = np.log([*product(*priors)]).sum(axis=1)
        self._background = 1 + fading * (lambdas / lambdas[0]) ** 2  # N [hypotheses, modes]
        self._oscillator = self._walk * lambdas + offset * is_ramp  # W

    @classmethod
    def of(cls, layout: Layout, keeps_ramp: bool) -> PhaseTracker | None:
        """None unless the layout has tracking pilots among its others."""
        if not layout.folded:
            return None
        tracking = TrackingPilots.of(layout.comb)
        return cls(layout, tracking, keeps_ramp) if len(tracking.times) >= _FEWEST_SYMBOLS else None

    def __call__(self, z: Tensor) -> CommonPhase:
        """Estimate the phase from ``z [batch, num_rx_ant, n]``, at about unit power."""
        pilots = self._tracking.read(z)
        raw = _raw_phase(pilots)
        aligned = pilots * phasor(-raw / (2 * np.pi))[..., None]
        # Without the raw phase, the pilots vary only in the other directions. Dividing by their
        # power puts that variation in square radians too.
        power = xp.sum(abs2(xp.mean(aligned, axis=1)), axis=1, keepdims=True)
        other_power = xp.sum(abs2(xp.asarray(self._modes.T + 0j) @ aligned), axis=2)
        other_power = other_power / (power + TINY)
        raw_modes, num_pilots = raw @ xp.asarray(self._modes), pilots.shape[2]
        gain, noise, walk = self._average(raw_modes, other_power, num_pilots)

        steps = raw[:, 1:] - raw[:, :-1]
        deviation = steps - xp.mean(steps, 1, keepdims=True)
        step_variance = xp.mean(xp.square(deviation), 1, keepdims=True)
        fading = xp.relu(xp.mean(other_power, 1, keepdims=True) - (2 * num_pilots - 1) * noise)
        risk = xp.square(step_variance / _UNSAFE_STEP**2) + xp.square(fading / _UNSAFE_FADING)
        shrinkage = xp.exp(-risk)
        cycles = shrinkage * gain * raw_modes / (2 * np.pi)
        # Fading that is taken for a phase is put back with it, so only the noise is an error.
        of_modes = (gain * noise) @ xp.asarray(self._error_weights)
        variance = of_modes + walk * xp.asarray(self._bridge)
        return CommonPhase(
            of_observations=cycles @ xp.asarray(self._at_observations),
            of_symbols=cycles @ xp.asarray(self._at_symbols),
            variance=xp.square(shrinkage) * variance,
        )

    def _average(self, raw: Tensor, other_power: Tensor, num_pilots: int) -> tuple[Tensor, ...]:
        """The posterior means of each mode's Wiener gain, of ``s``, and of ``s walk``.

        `raw` has the raw phase's modes, and `other_power` the summed power of all other directions.
        With ``s`` integrated out under the prior ``1 / s``, a hypothesis has the log evidence
        ``-log det / 2 - count / 2 log(s_ML)``, up to a constant, for ``count`` real samples.
        """
        other, total = self._background, self._background + self._oscillator
        gain, count = self._oscillator / total, 2 * num_pilots * other.shape[1]
        noise = other_power @ xp.asarray(1 / other.T) + xp.square(raw) @ xp.asarray(1 / total.T)
        noise = noise / count + TINIEST  # s, at its likeliest under each hypothesis
        log_det = ((2 * num_pilots - 1) * np.log(other) + np.log(total)).sum(axis=1)
        weight = xp.softmax(xp.asarray(self._log_prior - log_det / 2) - count / 2 * xp.log(noise))
        mean_noise = xp.sum(weight * noise, axis=1, keepdims=True)
        return weight @ xp.asarray(gain), mean_noise, (weight * noise) @ xp.asarray(self._walk)


def _raw_phase(pilots: Tensor) -> Tensor:
    """The unwrapped phase ``[batch, times]`` of ``pilots [batch, times, m]`` against their mean."""
    steps = xp.angle(xp.sum(pilots[:, 1:] * xp.conj(pilots[:, :-1]), axis=2))
    rough = xp.cumulative_sum(xp.pad(steps, [[0, 0], [1, 0]]), axis=1)
    aligned = pilots * phasor(-rough / (2 * np.pi))[..., None]
    return rough + xp.angle(xp.sum(aligned * xp.conj(xp.mean(aligned, 1, keepdims=True)), axis=2))


def _walk_modes(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal modes without a mean, the ramp first, and a unit walk's variance in each."""
    covariance = -np.abs(times[:, None] - times) / 2  # up to a constant, which no mode sees
    basis = np.linalg.qr(np.c_[np.ones_like(times), times], mode="complete")[0]
    ramp, rest = basis[:, 1], basis[:, 2:]
    modes = np.c_[ramp, rest @ np.linalg.eigh(rest.T @ covariance @ rest)[1]]
    return modes, np.einsum("tk,ts,sk->k", modes, covariance, modes, optimize=True)


def _bridge_variance(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The variance of a unit random walk `at` other times, given its values at `times`.

    Between two of them it is that of a Brownian bridge. Beyond them it is the distance.
    """
    after = np.clip(np.searchsorted(times, at), 1, len(times) - 1)
    since, until = at - times[after - 1], times[after] - at
    return np.maximum(since * until / (since + until), 0) + np.maximum(-np.minimum(since, until), 0)
