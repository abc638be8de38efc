"""Read uncertain symbols as pilots, by one step of expectation propagation.

A resource element's channel is believed to be ``c``, with an error of variance ``u``. Averaged over
the symbols' posterior, the log likelihood of ``y`` has the gradient ``s`` and the curvature ``t``:

    s noise = E[conj(x) (y - C x)]
    t noise = |E[x]|^2                                    across c
    t noise = E[|x|^2] - snr Var[conj(x) (x_hat - x)]     along c, where a wrong symbol mimics it

So it is like a pilot that observes ``z = c + s / t``, with the precision ``q = t / (1 - u t)``.
Averaging ``t`` over each OFDM symbol keeps the smoother's Kronecker structure. That changes the
steps, but ``s`` alone says where they end.
"""

from __future__ import annotations

from typing import NamedTuple

from ....numerics import TINY, Tensor, abs2, as_complex, held_fixed, scaled, xp
from .equalizer import Equalized, Gaussian, received
from .symbols import SoftSymbols

_TRUSTED = 2  # the log odds that an OFDM symbol has locked; 0 is within 0.7 dB
_SPUR = 16  # an element is a spur if its misfit exceeds twice its mean by so much; nominal
_MOST_BOOST = 5  # of q over t; 1 loses 0.1 dB
_LEAST_VARIANCE = 1e-4  # of a symbol, over that of x_hat; it keeps the equaliser regular


class SoftPilots(NamedTuple):
    """Observations of a channel, with one precision in each OFDM symbol."""

    precision: Tensor  # q, [B, streams, 1, symbols, 1]
    weighted: Tensor  # q z


class Decisions(NamedTuple):
    """The symbols' posterior, and what it leaves of ``y``."""

    seen: Equalized
    x: SoftSymbols
    residual: Tensor  # y - C E[x]
    misfit: Tensor  # E[|y - C x|^2] / noise, whose mean is the number of antennas

    @classmethod
    def of(cls, y: Tensor, channel: Tensor, seen: Equalized, x: SoftSymbols) -> Decisions:
        residual = y - received(channel, x.mean)
        misfit = xp.sum(abs2(residual), axis=1, keepdims=True) / seen.noise
        return cls(seen, x, residual, misfit + xp.sum(x.variance * seen.snr, 1, keepdims=True))

    def trust(self, usable: Tensor) -> Tensor:
        """Each element's weight: low for a spur, and in an OFDM symbol that shows no clean QAM."""
        usual = 2 * self.residual.shape[1] + _SPUR
        weight = usable * xp.square(usual / xp.maximum(self.misfit, usual))
        # The log odds against Gaussian symbols, as behind a channel that has slipped, and none.
        odds = [self.x.log_evidence - self.seen.log_evidence(power) for power in (1, 0)]
        odds = [xp.sum(weight * x, axis=3, keepdims=True) for x in odds]
        return weight * xp.sigmoid(xp.minimum(*odds) + _TRUSTED)

    def excess_noise(self, old: Tensor, usable: Tensor) -> Tensor:
        """Each OFDM symbol's noise beyond the model's, as from a burst or an overrated estimate.

        It follows the misfit beyond one standard error, twice as fast as expectation maximisation.
        """
        antennas = self.residual.shape[1]
        count = antennas * xp.sum(usable, axis=3, keepdims=True) + TINY
        misfit = usable * xp.minimum(self.misfit, _SPUR * (antennas + _SPUR / 2))
        surplus = xp.sum(misfit, axis=3, keepdims=True) / count - 1 - xp.rsqrt(count)
        return xp.stop_gradient(xp.relu(old + 2 * surplus * over_band(self.seen.noise)))

    def extrinsic(self) -> Gaussian:
        """The Gaussian prior, of variance 2 or less, that gives the equaliser these moments."""
        seen, x = self.seen, self.x
        variance = x.variance / xp.maximum(1 - seen.snr * x.variance, x.variance / 2 + TINY)
        variance = variance + _LEAST_VARIANCE / (1 + seen.snr)
        return Gaussian(x.mean + scaled(x.mean - seen.x_hat, variance * seen.snr), variance)

    def as_pilots(self, channel: Gaussian, weight: Tensor, share: Tensor) -> SoftPilots:
        """The equations above, with each element's `weight`. A `share` of u lies along c."""
        (seen, x, *_), (_, streams, antennas, *_) = self, channel.mean.shape
        weight = xp.stop_gradient(weight) / seen.noise
        # s = conj(E[x]) residual - C Cov[all symbols, x]. The others follow x as in the equaliser.
        conjugate, change = scaled(xp.conj(x.mean), weight), x.mean - seen.mean
        followed = seen.coupling * (as_complex(weight * x.variance) + conjugate * change)[:, None]
        covariance = followed - change[:, :, None] * conjugate[:, None]
        s = conjugate[:, :, None] * self.residual[:, None]
        for j in range(streams):
            s = s - channel.mean[:, j, None] * covariance[:, j, :, None]

        # Other streams hide some of this one: along c by the equaliser's loss, and across c less.
        efficiency = xp.minimum(seen.snr * seen.noise / (seen.gain + TINY), 1)
        hidden = (1 - efficiency) * min((streams - 1) / max(antennas - 1, 1), 1)
        across = over_band(weight * (1 - hidden) * abs2(x.mean))
        along = over_band(weight * efficiency * (abs2(x.mean) + x.variance - seen.snr * x.doubt))
        curvature = across - share * xp.relu(across - along)
        # By Fisher's identity, t is also the variance of s. Any less, and a step would overshoot.
        t = xp.maximum(curvature, over_band(xp.mean(abs2(s), axis=2)))
        boost = 1 / xp.maximum(1 - t * share * over_band(channel.variance), 1 / _MOST_BOOST)
        q, boost = held_fixed(((t * boost)[:, :, None], boost[:, :, None]))
        return SoftPilots(q, scaled(channel.mean, q) + scaled(s, boost))


def known_pilots(y: Tensor, pilots: Tensor, h: Tensor) -> SoftPilots:
    """The true pilots in that form, about their estimate `h`, which has resolved their codes."""
    sent = xp.reshape(xp.astype(pilots, h.dtype), [1, h.shape[1], *h.shape[3:]])
    q = over_band(abs2(sent))[:, :, None]
    s = xp.conj(sent)[:, :, None] * (y - received(h, sent))[:, None]
    return SoftPilots(q, scaled(h, q) + s)


def over_band(x: Tensor) -> Tensor:
    return xp.mean(x, axis=3, keepdims=True)
