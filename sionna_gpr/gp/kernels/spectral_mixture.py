"""The complex spectral-mixture kernel, the building block of the GB-SMCF."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...numerics import DType, Tensor, xp
from ..variables import Variable
from .kernel import BaseKernel, Moments, Pullback
from .peaks import Axis, Candidates
from .points import Pairs

# A start picks a spectral peak with odds of its height to this power. Nominal: a peak 1 dB below
# another is picked a third as often.
_PEAK_SHARPNESS = 5.0
# No component starts with less than this part of the power, or its gradient would vanish. Nominal.
_WEAKEST_START = 0.02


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
        self._pin_last = pin_last
        self._start_wide = start_wide and order > 1
        self.variables = [
            *[logit] * (order - 1),
            Variable.fixed() if pin_last else logit,
            *[axis.theta_mu for axis in axes for _ in range(order)],
            *[axis.log_v for axis in axes for _ in range(order)],
        ]

    def _of_axes(self, field: str, dtype: DType) -> Tensor:
        """The value of one `field` of `Axis` on each axis, ``[axes, 1, 1]``."""
        return xp.asarray([[[getattr(axis, field)]] for axis in self._axes], dtype)

    def unpack(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``log pi [1, order, batch]``, and ``mu`` and ``v``, ``[axes, order, batch]``."""
        rank = len(self.axes)
        rows = xp.reshape(theta, [1 + 2 * rank, self.order, -1])
        logits, theta_mu, log_v = xp.split(rows, [1, rank, rank])
        log_pi = logits - xp.log(xp.sum(xp.exp(logits), axis=1, keepdims=True))
        return log_pi, xp.tanh(theta_mu) * self._of_axes("limit", theta.dtype), xp.exp(log_v)

    def pack(self, logits: Tensor, mu: Tensor, v: Tensor) -> Tensor:
        """The inverse of `unpack`."""
        theta_mu = xp.atanh(xp.clip(mu / self._of_axes("limit", mu.dtype), -0.96, 0.96))
        rows = xp.concat([logits, theta_mu, xp.log(v)], axis=0)
        return xp.reshape(rows, [len(self.variables), -1])

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        log_pi, mu, v = self.unpack(theta)
        lag = pairs.lags(self.axes)
        # k(-d) = conj(k(d)), so of a symmetric list of lags only the first half is computed.
        num_mirrored = len(lag) // 2 if np.allclose(lag, -lag[::-1], rtol=0, atol=1e-12) else 0
        lag = lag[: len(lag) - num_mirrored]
        phase_slope = 2 * np.pi * lag
        # The log of a component's envelope is linear in (log pi, v), with these coefficients.
        decay = np.c_[np.ones(len(lag)), -2 * np.pi**2 * lag**2]
        envelope = xp.exp(_mix(decay, xp.concat([log_pi, v], axis=0)))  # [L, order, batch]
        phase = _mix(phase_slope, mu)
        real, imag = envelope * xp.cos(phase), envelope * xp.sin(phase)

        def pullback(w: Tensor) -> Tensor:
            # The derivatives of the paper's Appendix B, contracted with w.
            if num_mirrored:  # fold the gradient at -d onto that at d
                rest = xp.conj(xp.flip(w[-num_mirrored:], axis=0))
                w = w[: len(lag)] + xp.pad(rest, [[0, len(lag) - num_mirrored], [0, 0]])
            w_real, w_imag = xp.real(w)[:, None], xp.imag(w)[:, None]
            by_envelope = _mix(decay.T, w_real * real + w_imag * imag)
            by_mu = _mix(phase_slope.T, w_imag * real - w_real * imag)
            by_log_pi, by_v = by_envelope[:1], by_envelope[1:]
            by_logit = by_log_pi - xp.exp(log_pi) * xp.sum(by_log_pi, 1, keepdims=True)
            limit = self._of_axes("limit", mu.dtype)
            by_theta_mu = by_mu * (limit - xp.square(mu) / limit)
            rows = xp.concat([by_logit, by_theta_mu, by_v * v], axis=0)
            return xp.reshape(rows, [len(self.variables), -1])

        value = xp.complex(xp.sum(real, axis=1), xp.sum(imag, axis=1))
        if num_mirrored:
            value = xp.concat([value, xp.conj(xp.flip(value[:num_mirrored], axis=0))], axis=0)
        return value, pullback

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """Start from peaks of the sample spectrum, which matching pursuit takes one by one.

        The first start takes the highest peak. The others draw theirs (the Gumbel-max trick),
        so that near-equal peaks, which are usually aliases, all get a start.
        """
        dtype = moments.counts.dtype
        grid = Candidates(self._axes, moments.pairs)
        atoms = xp.concat(grid.values(dtype), axis=1)  # [grid, 2 L]
        residual = xp.concat([xp.real(moments.sums), xp.imag(moments.sums)], axis=0)
        residual = xp.matrix_transpose(residual)
        counts = xp.matrix_transpose(xp.tile(moments.counts, [2, 1]))
        norm = xp.sum(counts * xp.square(atoms[0]), axis=1, keepdims=True) + 1e-12
        batch_size = xp.shape(residual)[0]

        weights, mus = [], []
        for _ in range(self.order - self._start_wide):
            height = xp.maximum(xp.rough_matmul(residual, atoms, transpose_b=True) / norm, 1e-4)
            gumbel = rng.gumbel(size=(moments.num_starts, 1, len(grid.log_prior)))
            gumbel[0] *= 0.01  # just enough to break ties the same way every time
            log_odds = _PEAK_SHARPNESS * xp.log(height)
            log_odds = xp.reshape(log_odds, [moments.num_starts, -1, atoms.shape[0]])
            log_odds = log_odds + xp.asarray(gumbel + grid.log_prior, dtype)
            peak = xp.reshape(xp.argmax(log_odds, axis=-1), [-1])
            atom = xp.take(atoms, peak)
            weight = xp.relu(xp.sum(residual * atom, axis=1, keepdims=True) / norm)
            residual = residual - weight * counts * atom
            weights.append(weight[:, 0])
            mus.append(xp.take(xp.asarray(grid.mu, dtype), peak, axis=1))

        v = np.repeat(grid.v[:, None, None], self.order, axis=1)
        if self._start_wide:
            weights.append(xp.zeros_like(weights[0]))
            mus.append(xp.zeros_like(mus[0]) + self._of_axes("start_mean", dtype)[:, 0])
            v[:, -1, 0] = [axis.diffuse_v for axis in self._axes]
        pi = xp.stack(weights) / (sum(weights) + 1e-12)
        logits = xp.log(pi + _WEAKEST_START)[None]
        logits = logits - (logits[:, -1:] if self._pin_last else xp.mean(logits, 1, keepdims=True))
        mu, v = xp.stack(mus, axis=1), xp.tile(xp.asarray(v, dtype), [1, 1, batch_size])
        return self.pack(logits, mu, v)

    def blur(self, theta: Tensor, snr: Tensor) -> Tensor:
        """Average each component over a Gaussian error in ``mu``, which just adds to ``v``.

        The error's variance is the Bayesian Cramer-Rao bound of a tone's frequency.
        """
        log_pi, _, v = self.unpack(theta)
        aperture, prior_std = (self._of_axes(x, v.dtype) for x in ("aperture", "prior_std"))
        information = xp.exp(log_pi) * snr * (8 * np.pi**2 * aperture**2)
        log_v = xp.log(v + 1 / (information + prior_std**-2))
        rows = len(self._axes) * self.order
        return xp.concat([theta[:-rows], xp.reshape(log_v, [rows, -1])], axis=0)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        log_pi, mu, v = (xp.permute_dims(x, [2, 1, 0]) for x in self.unpack(theta))
        named = {f"{self.name}_weight": xp.exp(log_pi[..., 0])}
        for a, axis in enumerate(self.axes):
            named |= {f"{axis}_mu": mu[..., a], f"{axis}_v": v[..., a]}
        return named


def _mix(matrix: np.ndarray, x: Tensor) -> Tensor:
    """``matrix [a, b]`` times ``x [b, order, batch]``, as one large matrix product."""
    product = xp.matmul(xp.asarray(matrix, x.dtype), xp.reshape(x, [matrix.shape[1], -1]))
    return xp.reshape(product, [matrix.shape[0], x.shape[1], -1])
