"""Learn a slot's channel from its data, in three steps that repeat until it has settled.

1. Detect the symbols softly (`equalizer.py`, `symbols.py`).
2. Read them as pilots (`soft_pilots.py`), growing outwards from where the channel is known best.
3. Smooth those and the true pilots (`dense_smoother.py`). Leave each element's own symbol out of
   its estimate, so that neither step 1 nor the user's detector counts it twice.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ....numerics import TINY, Tensor, abs2, iterate, scaled, where_needed, xp
from .dense_smoother import Basis, DenseSmoother
from .equalizer import Gaussian, equalize
from .soft_pilots import Decisions, SoftPilots, over_band
from .symbols import Constellations

# Steps end once no OFDM symbol's estimate would move by this fraction of its error; half of it
# gains up to 0.3 dB. Most take 2 to 7. With at most 12, 64-QAM at 100 m/s loses 2 dB.
_SETTLED, _MOST_STEPS = 0.1, 24
_DOPPLER_EVERY = 3  # steps; in each, it gains 0.05 dB and takes half as long again
_CAUTION = 2  # times the pilots' error, in the first step; it gains 2 dB with one pilot symbol
_MOST_LEVERAGE = 20  # leaving an element out raises its variance at most so many times; nominal


class Given(NamedTuple):
    """What stays fixed during the steps."""

    y: Tensor
    usable: Tensor  # [B, 1, symbols, subcarriers], 1 for an element with data
    log_prior: Tensor | None  # of the symbols
    start: Gaussian  # the pilots' estimate
    pilots: SoftPilots  # in the antennas' eigenbasis
    unseen: Tensor  # the start's error between the pilots, which the smoother does not model
    basis: Basis


class _State(NamedTuple):
    active: Tensor  # [B], the slots that go on
    channel: Gaussian
    symbols: Gaussian
    excess: Tensor  # [B, 1, symbols, 1], from `Decisions.excess_noise`
    time_root: Tensor


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps for one grid and modulation."""

    qam: Constellations
    smoother: DenseSmoother

    def settled(self, given: Given) -> Gaussian:
        def next_step(state: _State, step: Tensor) -> _State:
            return where_needed(state.active, partial(self._step, step), (state, given), state)

        mean, error = given.start
        batch, (_, streams, symbols, _) = xp.shape(error)[0], error.shape
        start = _State(
            active=xp.ones([batch], xp.boolean),
            channel=Gaussian(mean, _CAUTION * error),
            symbols=Gaussian.unit(error),
            excess=xp.zeros_like(error[:, :1, :, :1]),
            time_root=xp.zeros([batch, streams, symbols, symbols], xp.complex128),
        )
        end = iterate(next_step, start, range(_MOST_STEPS), lambda x, _: xp.any(x.active))
        # Noise that the model does not explain may be the estimate's own error.
        unexplained = xp.minimum(end.excess / (streams * given.basis.share), error)
        return Gaussian(end.channel.mean, end.channel.variance + unexplained)

    def _step(self, step: Tensor, inputs: tuple[_State, Given]) -> _State:
        old, given = inputs
        channel, basis = old.channel, given.basis
        seen = equalize(given.y, channel.mean, basis.noise(channel) + old.excess, old.symbols)
        x = self.qam.posterior(seen.x_hat, seen.snr, given.log_prior)
        found = Decisions.of(given.y, channel.mean, seen, x)

        weight = found.trust(given.usable) * self._reach(channel, given)
        data = basis.rotated(found.as_pilots(channel, weight, basis.share))

        q = (data.precision + given.pilots.precision)[:, :, 0, :, 0]
        z = self.smoother.coordinates(basis, data.weighted + given.pilots.weighted)
        again = partial(self.smoother.time_root, basis, z, q)
        root = xp.cond(xp.equal(step % _DOPPLER_EVERY, 0), again, lambda: old.time_root)
        m, v = self.smoother.posterior(basis, z, q, root)
        # Leave each element out: 1 / u = 1 / v - q, and c / u = m / v - q z.
        factor = 1 / xp.maximum(1 - v * data.precision, 1 / _MOST_LEVERAGE)
        c = basis.on_antennas(scaled(m - scaled(data.weighted, v), factor))
        of_pilots, of_data = (xp.sum(x.precision, axis=3) + TINY for x in (given.pilots, data))
        new = Gaussian(c, xp.sum(v * factor, axis=2) + given.unseen)
        new = _better(new, given.start, handicap=xp.relu(xp.log(of_pilots / of_data)))

        # The next step moves it again only as far as this one was unsure of symbols or channel.
        unsure = given.usable * (1 + x.variance * seen.snr) - weight / seen.noise
        unsure = xp.minimum(xp.max(over_band(unsure), axis=[1, 2], keepdims=True), 1)
        moved = unsure * over_band(distance(new, channel)) > _SETTLED * over_band(new.variance)
        excess = found.excess_noise(old.excess, given.usable)
        return _State(xp.any(moved, axis=[1, 2, 3]), new, found.extrinsic(), excess, root)

    def _reach(self, channel: Gaussian, given: Given) -> Tensor:
        """1 in the data symbol that is known best, and less where decisions could slip together."""
        error = given.basis.share * over_band(channel.variance) / given.basis.power
        has_data = xp.max(given.usable, axis=3, keepdims=True) > 0.5
        least = xp.min(xp.where(has_data, error, 1), axis=2, keepdims=True)
        margin = xp.asarray(self.qam.margin[:, None, None], error.dtype)
        return xp.exp(-xp.square((error - least) / margin))


def distance(one: Gaussian, other: Gaussian) -> Tensor:
    """The squared distance of two channels' means, on each element."""
    return xp.stop_gradient(xp.sum(abs2(one.mean - other.mean), axis=2))


def _better(new: Gaussian, old: Gaussian, handicap: Tensor) -> Gaussian:
    """Mostly the estimate with less error. The pilots' has a richer model, and may still be that.

    So it is favoured by the `handicap`, the log of how much more the pilots say than the data.
    But it is overrated if it lies further from the new one than both errors explain.
    The weight's two slopes are nominal; half the first is within 0.3 dB.
    """
    overrated = over_band(distance(new, old) - new.variance) / over_band(old.variance)
    error = old.variance * xp.maximum(overrated, 1)
    weight = xp.sigmoid(4 * xp.log(new.variance / error) + 2 * handicap)
    mean = new.mean + scaled(old.mean - new.mean, weight[:, :, None])
    return Gaussian(mean, new.variance + weight * (error - new.variance))
