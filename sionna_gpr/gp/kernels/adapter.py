"""Give a user's `Kernel` all that the search needs: variables, gradients, steps and starts."""

from __future__ import annotations

import numpy as np
from scipy.stats import qmc

from ...numerics import TINY, Tensor, as_complex, in_precision, rearrange, xp
from ..optimizer import Variable
from .custom import Kernel
from .custom_checks import check_gradient, check_gram, checked_ranges
from .kernel import BaseKernel, Moments, Pullback
from .points import SAME_PLACE, Pairs, Points

# In wavelengths. The first at which the kernel passes its checks serves as the lag of zero, where
# sin(x) / x is undefined, and a square root has no gradient.
_ZERO_LAGS = (0.0, 1e-7, 1e-4)
# The search keeps this part of a variable's range away from a bound, which may be singular.
_MARGIN = 1e-6
_NUDGE = 1e-6  # of theta, in central differences
_TRIALS = 32  # points within the bounds, at which the kernel is checked and its steps are sized
_CANDIDATES = 256  # points within the bounds, of which each start takes the best; nominal
# The search's first step in a variable changes the kernel by about this fraction. With it, a
# Gaussian cluster's direction gets the step that the built-in kernel has.
_CHANGE_PER_STEP = 0.4
_LONGEST_STEP = 1 / 8  # of a variable's range; nominal


class Adapter(BaseKernel):
    """A user's kernel as a `BaseKernel`, scaled to ``k / k(0)``.

    Theta has a row for each hyperparameter. That is its logarithm if its lower bound is positive,
    and otherwise its value.
    """

    def __init__(self, kernel: Kernel, points: Points, side: str) -> None:
        self._kernel, self._side, self.axes = kernel, side, (f"{side}_y", f"{side}_z")
        self._what = f"`{side}_kernel`, a {type(kernel).__name__},"
        bounds, priors = checked_ranges(kernel, self._what)
        self._is_logarithmic = {name: low > 0 for name, (low, _) in bounds.items()}
        # A kernel without hyperparameters gets one fixed variable, so that no tensor is empty.
        self._box = np.array([self._to_theta(*x) for x in bounds.items()] or [np.zeros(2)])
        self._box += _MARGIN * np.diff(self._box) * [1, -1]
        self._is_free = dict(zip(bounds, np.diff(self._box)[:, 0] > 0, strict=False))

        pairs = Pairs.between(points, points)
        for self._zero_lag in _ZERO_LAGS:
            try:
                steps = self._checked_steps(pairs)
                break
            except ValueError:
                if self._zero_lag == _ZERO_LAGS[-1]:
                    raise
        self.variables = []
        for name, box, step in zip(bounds or [""], self._box, steps, strict=True):
            mean = self._to_theta(name, priors[name][0]) if name in priors else box.mean()
            std = priors[name][1] if name in priors else np.inf
            self.variables.append(Variable(*box, step=step, mean=float(mean), std=std))

    def _checked_steps(self, pairs: Pairs) -> np.ndarray:
        """Try the kernel within its bounds and on them, and size the search's steps from that."""
        trials = self._candidates(_TRIALS, np.random.default_rng(0))
        corners = np.where(trials < self._box.mean(axis=1, keepdims=True), *self._box.T[..., None])
        check_gram(self._values(np.hstack([trials, corners]), pairs)[pairs.index], self._what)
        slopes = self._slopes(trials, pairs)
        if self._is_free:
            check_gradient(self, trials, pairs, slopes, names=self._is_free, what=self._what)
        return self._typical_steps(self._values(trials, pairs), slopes, pairs)

    def _typical_steps(self, values: np.ndarray, slopes: np.ndarray, pairs: Pairs) -> np.ndarray:
        """The search's step in each variable, from the kernel's `values` and `slopes` at trials.

        A variable's sensitivity is ``|dK / dtheta| / |K|``, in the Frobenius norm over the Gram
        matrices ``K`` of all trials.
        """
        count = np.bincount(np.ravel(pairs.index))[:, None]  # of the entries with each lag
        squared_norm = np.sum(count * np.abs(values) ** 2)
        sensitivity = np.sqrt(np.sum(count * np.abs(slopes) ** 2, axis=(1, 2)) / squared_norm)
        longest = _LONGEST_STEP * np.ptp(self._box, axis=1)
        return np.minimum(_CHANGE_PER_STEP / (sensitivity + TINY), longest)

    def _to_theta(self, name: str, value: float | tuple[float, float]) -> np.ndarray:
        return np.log(value) if self._is_logarithmic[name] else np.array(value, float)

    def _named(self, theta: Tensor) -> dict[str, Tensor]:
        rows = enumerate(self._is_logarithmic.items())
        return {name: xp.exp(theta[k]) if is_log else theta[k] for k, (name, is_log) in rows}

    def _candidates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Theta ``[num_variables, count]``, spread evenly within the bounds."""
        lower, upper = self._box.T[..., None]
        return lower + (upper - lower) * qmc.Halton(len(lower), seed=rng).random(count).T

    def _values(self, theta: np.ndarray, pairs: Pairs) -> np.ndarray:
        return xp.to_numpy(self(xp.asarray(theta), pairs)[0])

    def _slopes(self, theta: np.ndarray, pairs: Pairs) -> np.ndarray:
        """``dk / dtheta`` by central differences, ``[num_variables, L, batch]``."""
        nudges = _NUDGE * np.diag(np.diff(self._box)[:, 0] > 0)[..., None]
        ahead = np.array([self._values(theta + nudge, pairs) for nudge in nudges])
        behind = np.array([self._values(theta - nudge, pairs) for nudge in nudges])
        return (ahead - behind) / (2 * _NUDGE)

    def _arguments(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """What `correlation` takes, at every lag and then at a lag of zero."""
        lags = np.vstack([pairs.lags(self.axes) / 2, [0, 0]])  # from half wavelengths
        is_zero = 2 * np.abs(lags) < SAME_PLACE
        # On one axis alone, a larger stand-in would bend the kernel.
        lags[is_zero] = min(self._zero_lag, _ZERO_LAGS[1])
        lags[is_zero.all(axis=1)] = self._zero_lag
        # Adding this broadcasts an argument to [L + 1, batch].
        zero = xp.asarray(0 * lags[:, :1], theta.dtype) + xp.zeros_like(theta[0])
        dy, dz = (xp.asarray(x[:, None], theta.dtype) + zero for x in lags.T)
        return dy, dz, {name: x + zero for name, x in self._named(theta).items()}

    def _complex(self, x: Tensor, like: Tensor) -> Tensor:
        """What the user's code has returned, checked for its shape and made complex."""
        if not xp.is_tensor(x) or x.ndim != 2 or x.shape[0] != like.shape[0]:
            raise TypeError(
                f"{self._what} must return tensors of the shape of `dy`, but returned {x!r:.80}. "
                "Compute entry by entry, with `self.ops` and not with NumPy."
            )
        # A plain cast would make TensorFlow warn, in the gradient, of a lost imaginary part.
        return as_complex(in_precision(x, like.dtype))

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        # In double precision, a user's formula overflows and cancels no more than in its checks.
        real, theta = theta.dtype, in_precision(theta, xp.float64)
        dy, dz, named = self._arguments(theta, pairs)
        raw = self._complex(self._kernel.correlation(dy, dz, **named), dy)
        at_zero = as_complex(xp.real(raw[-1:]))
        is_zero = xp.asarray(np.abs(pairs.lags(self.axes)).max(axis=1, keepdims=True) < SAME_PLACE)
        value = xp.where(is_zero, xp.ones_like(at_zero), raw[:-1] / at_zero)

        def pullback(w: Tensor) -> Tensor:
            w = in_precision(w, xp.float64)
            w = xp.where(is_zero, xp.zeros_like(w), w)
            # The quotient rule, d(k / k0) = (dk - (k / k0) dk0) / k0, gives weights for k and k0.
            through_zero = as_complex(xp.sum(xp.real(xp.conj(w) * value), axis=0, keepdims=True))
            weights = xp.concat([w, -through_zero], axis=0) / at_zero
            gradients = self._gradients(weights, dy, dz, named)
            rows = [  # d / d log x = x d / dx
                xp.sum(gradients[name] * (named[name] if is_logarithmic else 1), axis=0)
                if self._is_free[name]
                else xp.zeros_like(theta[0])
                for name, is_logarithmic in self._is_logarithmic.items()
            ]
            return xp.astype(xp.stack(rows) if rows else xp.zeros_like(theta), real)

        return in_precision(value, real), pullback

    def _gradients(
        self, weights: Tensor, dy: Tensor, dz: Tensor, named: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """``Re(conj(weights) dk / dx)`` for each hyperparameter ``x``, entry by entry."""
        given = self._kernel.derivatives(dy, dz, **named)
        for name in given.keys() - named.keys():
            raise ValueError(f"{self._what} has a derivative by '{name}', which `bounds` lacks.")
        gradients = {n: xp.real(xp.conj(weights) * self._complex(x, dy)) for n, x in given.items()}
        if len(given) == len(named):
            return gradients

        def total(values: list[Tensor], constants: list[Tensor]) -> Tensor:
            weights, dy, dz = constants
            raw = self._kernel.correlation(dy, dz, **dict(zip(named, values, strict=True)))
            return xp.sum(xp.real(xp.conj(weights) * self._complex(raw, dy)))

        automatic = xp.gradient(total, list(named.values()), [weights, dy, dz])
        return dict(zip(named, automatic, strict=True)) | gradients

    def start(self, moments: Moments, rng: np.random.Generator) -> Tensor:
        """Each start gets a set of candidates, and takes the one that best fits the moments.

        It maximises ``Re <k, sums> / sqrt(<k, counts k>)``. That is the weighted least-squares fit
        of a positive multiple of ``k`` to the sample correlations.
        """
        starts, real = moments.num_starts, moments.counts.dtype
        candidates = xp.asarray(self._candidates(starts * _CANDIDATES, rng), real)
        values = self(candidates, moments.pairs)[0]

        def by_start(x: Tensor) -> Tensor:
            return rearrange(x, "lag (start each) -> start lag each", start=starts)

        values = by_start(values)
        match = xp.real(xp.matmul(by_start(moments.sums), values, adjoint_a=True))
        norm = xp.matmul(by_start(moments.counts), xp.square(xp.abs(values)), transpose_a=True)
        best = xp.argmax(match * xp.rsqrt(norm + TINY), axis=2)  # [starts, blocks]
        best = best + xp.asarray(_CANDIDATES * np.arange(starts)[:, None], best.dtype)
        return xp.take(candidates, rearrange(best, "start block -> (start block)"), axis=1)

    def describe(self, theta: Tensor) -> dict[str, Tensor]:
        return {f"{self._side}_{name}": x for name, x in self._named(theta).items()}
