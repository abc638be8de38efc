"""Find the mistakes in a user's kernel when the layer is built, and not as a NaN later."""

from __future__ import annotations

import inspect
from collections.abc import Iterable

import numpy as np

from ...numerics import xp
from .custom import Kernel
from .kernel import BaseKernel
from .points import Pairs

Ranges = dict[str, tuple[float, float]]

_TOLERANCE = 1e-4  # relative; it allows for constants that were rounded to single precision
_GRADIENT_ADVICE = (
    "If you wrote `derivatives`, mend it. Otherwise compute with `self.ops`, since NumPy and SciPy "
    "pass no gradient. For an operation that has none, such as PyTorch's Bessel functions, write "
    "`derivatives`."
)


def checked_ranges(kernel: Kernel, what: str) -> tuple[Ranges, Ranges]:
    """The kernel's bounds and priors, as pairs of floats."""
    try:
        bounds, priors = (
            {name: (float(first), float(second)) for name, (first, second) in table.items()}
            for table in (kernel.bounds, kernel.priors)
        )
    except (AttributeError, TypeError, ValueError):
        raise TypeError(
            f"{what} must have `bounds` and `priors` that map each name to two numbers, as in "
            "{'length': (0.1, 50)}."
        ) from None
    try:
        inspect.signature(kernel.correlation).bind("dy", "dz", **bounds)
    except TypeError as error:
        raise TypeError(
            f"{what} must have a `correlation` that takes dy, dz and the names in `bounds`, "
            f"{list(bounds)}: {error}."
        ) from None
    for name, (low, high) in bounds.items():
        if not -np.inf < low <= high < np.inf:
            raise ValueError(
                f"{what} has the bounds {(low, high)} on '{name}'. Give finite ones, the lowest "
                "first."
            )
    for name, (mean, std) in priors.items():
        if name not in bounds or not (bounds[name][0] <= mean <= bounds[name][1] and std > 0):
            raise ValueError(
                f"{what} has the prior {(mean, std)} on '{name}'. That name must be in `bounds`, "
                "with the mean within them, and the standard deviation must be above zero."
            )
    return bounds, priors


def check_gram(gram: np.ndarray, what: str) -> None:
    """Check that the Gram matrices ``[n, n, trials]`` on the array are valid covariances."""
    gram = np.moveaxis(gram, 2, 0)
    if not np.isfinite(gram).all():
        raise ValueError(
            f"{what} gives NaN or infinity within its bounds, or is zero at a step of zero. Narrow "
            "the bounds, or mend `correlation`."
        )
    if np.abs(gram - gram.conj().swapaxes(1, 2)).max() > _TOLERANCE:
        raise ValueError(
            f"{what} is not Hermitian: k(-dy, -dz) must be the conjugate of k(dy, dz). Take the "
            "absolute value of a step that enters its real part."
        )
    if (least := np.linalg.eigvalsh(gram).min()) < -_TOLERANCE * gram.shape[1]:
        raise ValueError(
            f"{what} is not positive semidefinite on this array: within its bounds, an eigenvalue "
            f"is {least:.2g}. Sums and products of valid kernels are valid, and so is the Fourier "
            "transform of any angular power spectrum."
        )


def check_gradient(
    kernel: BaseKernel,
    theta: np.ndarray,
    pairs: Pairs,
    slopes: np.ndarray,
    names: Iterable[str],
    what: str,
) -> None:
    """Compare the pullback of random weights with what finite differences give.

    Those are the ``slopes [num_variables, L, trials]``, at ``theta [num_variables, trials]``.
    """
    real, imag = np.random.default_rng(0).normal(size=(2, *slopes.shape[1:]))
    weights = real + 1j * imag
    try:
        found = xp.to_numpy(kernel(xp.asarray(theta), pairs)[1](xp.asarray(weights)))
    except (RuntimeError, LookupError) as error:  # each framework's way to refuse a gradient
        raise TypeError(f"{what} cannot be differentiated ({error}). {_GRADIENT_ADVICE}") from error
    expected = np.sum(weights.conj() * slopes, axis=1).real
    for name, x, y in zip(names, found, expected, strict=True):
        # The median spares a kernel with a kink, where differences are wrong.
        if not np.isfinite(x).all() or np.median(np.abs(x - y) - 0.01 * np.abs(y)) > _TOLERANCE:
            raise ValueError(f"{what} has a wrong or NaN gradient by '{name}'. {_GRADIENT_ADVICE}")
