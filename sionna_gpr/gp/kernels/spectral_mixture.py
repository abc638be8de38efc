"""The complex spectral-mixture kernel, the building block of the GB-SMCF."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...numerics import TINY, Tensor, rearrange, xp
from ..optimizer import Variable
from .kernel import BaseKernel, Moments, Pullback
from .peaks import Axis, PeakGrid
from .points import Pairs

# No component starts with less than this part of the power, or its gradient would vanish. Nominal.
_WEAKEST_START = 0.02
_FARTHEST_START = 0.96  # of the limit on mu, where tanh still has a slope; nominal


class SpectralMixture(BaseKernel):
    """``k(d) = sum_q pi_q exp(-2 pi^2 sum_a v_qa d_a^2) exp(+j 2 pi sum_a mu_qa d_a)``.

    ``d`` is the first point minus the second, and ``mu`` is in cycles per unit of each axis.
    Theta holds the logits of ``pi`` ``[order]``, then ``atanh(mu / limit)`` and ``log v``, both
    ``[axes, order]``. The paper fixes the last logit at zero, as `pin_last` does. With
    `start_wide`, the last component starts wide and weak, for the power that has no peak.

    A batch element is one theta, and ``L`` counts the distinct lags.
    """

    def __init__(
        self,
        name: str,
        axes: Sequence[Axis],
        order: int,
        logit: Variable,
        *,
        pin_last: bool = False,
        start_wide: bool = False,
    ) -> None:
        self.name = name
        self.order = order
        self.axes = tuple(axis.name for axis in axes)
        self._axes = axes
        self._limits = np.array([[[axis.limit]] for axis in axes])  # [axes, 1, 1]
        self._pin_last = pin_last
        self._start_wide = start_wide and order > 1
        self.variables = [
            *[logit] * (order - 1),
            Variable.fixed() if pin_last else logit,
            *[axis.theta_mu for axis in axes for _ in range(order)],
            *[axis.log_v for axis in axes for _ in range(order)],
        ]

    def unpack(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``log pi [1, order, batch]``, and ``mu`` and ``v``, ``[axes, order, batch]``."""
        rank = len(self.axes)
        rows = rearrange(theta, "(kind order) batch -> kind order batch", order=self.order)
        logits, theta_mu, log_v = xp.split(rows, [1, rank, rank])
        log_pi = logits - xp.log(xp.sum(xp.exp(logits), axis=1, keepdims=True))
        return log_pi, xp.tanh(theta_mu) * xp.asarray(self._limits, theta.dtype), xp.exp(log_v)

    def pack(self, logits: Tensor, mu: Tensor, v: Tensor) -> Tensor:
        """The inverse of `unpack`."""
        fraction = mu / xp.asarray(self._limits, mu.dtype)
        theta_mu = xp.atanh(xp.clip(fraction, -_FARTHEST_START, _FARTHEST_START))
        return _stacked(logits, theta_mu, xp.log(v))

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        log_pi, mu, v = self.unpack(theta)
        lag = pairs.lags(self.axes)
        phase_slope = 2 * np.pi * lag
        # The log of a component's envelope is linear in (log pi, v), with these coefficients.
        decay = np.c_[np.ones(len(lag)), -2 * np.pi**2 * lag**2]
        envelope = xp.exp(_mix(decay, xp.concat([log_pi, v], axis=0)))  # [L, order, batch]
        phase = _mix(phase_slope, mu)
        real, imag = envelope * xp.cos(phase), envelope * xp.sin(phase)

        def pullback(w: Tensor) -> Tensor:
            # The derivatives of the paper's Appendix B, contracted with w.
            w_real, w_imag = xp.real(w)[:, None], xp.imag(w)[:, None]
            by_envelope = _mix(decay.T, w_real * real + w_imag * imag)
            by_mu = _mix(phase_slope.T, w_imag * real - w_real * imag)
            by_log_pi, by_v = by_envelope[:1], by_envelope[1:]
            by_logit = by_log_pi - xp.exp(log_pi) * xp.sum(by_log_pi, 1, keepdims=True)
            limit = xp.asarray(self._limits, mu.dtype)
            by_theta_mu = by_mu * (limit - xp.square(mu) / limit)
            return _stacked(by_logit, by_theta_mu, by_v * v)

        return xp.complex(xp.sum(real, axis=1), xp.sum(imag, axis=1)), pullback

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """Start from peaks of the sample spectrum, at the typical width."""
        grid = PeakGrid(self._axes, moments.pairs)
        power, mu = grid.pursuit(moments, self.order - self._start_wide, rng)
        v = np.repeat(grid.v[:, None, None], self.order, axis=1)
        if self._start_wide:  # one more component, at broadside and without power yet
            power, mu = xp.pad(power, [[0, 1], [0, 0]]), xp.pad(mu, [[0, 0], [0, 1], [0, 0]])
            v[:, -1, 0] = [axis.diffuse_v for axis in self._axes]
        logits = xp.log(power / (xp.sum(power, axis=0) + TINY) + _WEAKEST_START)[None]
        logits = logits - (logits[:, -1:] if self._pin_last else xp.mean(logits, 1, keepdims=True))
        return self.pack(logits, mu, xp.asarray(v, mu.dtype) + xp.zeros_like(mu))

    def blur(self, theta: Tensor, snr: Tensor) -> Tensor:
        """Average each component over a Gaussian error in ``mu``, which just adds to ``v``.

        The error's variance is the Bayesian Cramer-Rao bound of a tone's frequency.
        """
        log_pi, _, v = self.unpack(theta)
        aperture, prior_std = np.transpose([(x.aperture, x.prior_std) for x in self._axes])
        per_snr = xp.asarray(8 * np.pi**2 * aperture[:, None, None] ** 2, v.dtype)
        of_prior = xp.asarray(prior_std[:, None, None] ** -2, v.dtype)
        log_v = _stacked(xp.log(v + 1 / (xp.exp(log_pi) * snr * per_snr + of_prior)))
        return xp.concat([theta[: -log_v.shape[0]], log_v], axis=0)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        log_pi, mu, v = rearrange(self.unpack(theta), "axis order batch -> batch order axis")
        named = {f"{self.name}_weight": xp.exp(log_pi[..., 0])}
        for a, axis in enumerate(self.axes):
            named |= {f"{axis}_mu": mu[..., a], f"{axis}_v": v[..., a]}
        return named


def _stacked(*kinds: Tensor) -> Tensor:
    """Rows of theta, from some of the logits, the means and the variances."""
    return rearrange(xp.concat(kinds, axis=0), "kind order batch -> (kind order) batch")


def _mix(matrix: np.ndarray, x: Tensor) -> Tensor:
    """``matrix [a, b]`` times ``x [b, order, batch]``, as one large matrix product."""
    columns = rearrange(x, "b order batch -> b (order batch)")
    product = xp.matmul(xp.asarray(matrix, x.dtype), columns)
    return rearrange(product, "a (order batch) -> a order batch", order=x.shape[1])
