"""The contract that every kernel keeps."""

import inspect
import pkgutil

import numpy as np
import pytest
from frameworks import (
    gradients,
)
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr.gp import kernels
from sionna_gpr.gp.kernels.adapter import Adapter
from sionna_gpr.gp.kernels.combinations import Product, Sum
from sionna_gpr.gp.kernels.distance import Matern, SquaredExponential
from sionna_gpr.gp.kernels.gains import Gains
from sionna_gpr.gp.kernels.kernel import BaseKernel
from sionna_gpr.gp.kernels.points import Pairs, Points
from sionna_gpr.gp.kernels.priors import array_kernel
from sionna_gpr.gp.kernels.spectral_mixture import SpectralMixture
from sionna_gpr.gp.kernels.unstructured import Unstructured
from sionna_gpr.gp.optimizer import Variables
from sionna_gpr.gp.solvers.reference import augment
from sionna_gpr.models.paper import paper_kernel
from sionna_gpr.numerics import xp

POINTS = Points(
    {"a_y": np.array([0, 1, 2, 0, 1.5]), "a_z": np.array([0.0, 0, 0, 1, 1])},
    np.array([0, 0, 1, 1, 1]),
)
UNGROUPED = Points(POINTS.coords, np.zeros(5, int))
KERNELS = {
    SpectralMixture: paper_kernel(UNGROUPED, "a", 3),
    SquaredExponential: SquaredExponential(("a_y", "a_z")),
    Matern: Matern(("a_y", "a_z")),
    Gains: Gains("a", 2),
    Unstructured: Unstructured("a", 2),
    Sum: Sum(Gains("a", 2), Unstructured("b", 2, rank=1)),
    Product: array_kernel(POINTS, "a", 2),
}
each_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=lambda k: type(k).__name__)
each_layout = pytest.mark.parametrize("points", [POINTS, UNGROUPED], ids=["grouped", "plain"])
seeds = st.integers(0, 2**32 - 1)


def random_theta(kernel, rng, batch=2):
    box = Variables(kernel.variables)
    return rng.uniform(box.lower, box.upper, (len(kernel.variables), batch))


def test_every_kernel_is_in_this_suite():
    """A user's kernel has the tests of `test_own_kernel.py`."""
    names = (x.name for x in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."))
    classes = {
        k for x in names for _, k in inspect.getmembers(pkgutil.resolve_name(x), inspect.isclass)
    }
    built_in = {k for k in classes if issubclass(k, BaseKernel) and not inspect.isabstract(k)}
    assert built_in - {Adapter} == set(KERNELS)


@each_kernel
@given(seeds)
def test_gram_matrix_and_its_real_form_are_positive_semidefinite(kernel, seed):
    rng = np.random.default_rng(seed)
    points = Points({axis: rng.normal(size=7) * 3 for axis in POINTS.coords}, np.arange(7) % 2)
    pairs = Pairs.between(points, points)
    gram = pairs.expand(kernel(xp.asarray(random_theta(kernel, rng)), pairs)[0]).numpy()[0]
    gram /= np.abs(gram).max()
    np.testing.assert_allclose(gram, gram.conj().T, atol=1e-12)
    assert np.linalg.eigvalsh(augment(gram)).min() > -1e-12


@each_kernel
@each_layout
def test_pullback_matches_automatic_differentiation(kernel, points, rng):
    pairs = Pairs.between(points, points)
    theta, w = xp.asarray(random_theta(kernel, rng)), xp.asarray(noise(rng, len(pairs), 2))
    (expected,) = gradients(lambda theta: xp.real(xp.conj(w) * kernel(theta, pairs)[0]), theta)
    np.testing.assert_allclose(kernel(theta, pairs)[1](w), expected, rtol=1e-8, atol=1e-10)


@each_kernel
def test_a_kernel_that_claims_stationarity_is_one_at_lag_zero(kernel, rng):
    pairs = Pairs.between(POINTS, POINTS)
    gram = pairs.expand(kernel(xp.asarray(random_theta(kernel, rng)), pairs)[0])
    assert np.allclose(xp.diagonal(gram), 1) == kernel.stationary


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        (SquaredExponential, lambda r: np.exp(-(r**2) / 2)),
        (Matern, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
    ],
)
def test_radial_kernels_follow_their_formulas(kind, formula):
    pairs, lengths = Pairs.between(POINTS, POINTS), np.array([0.7, 2.0])
    value, _ = KERNELS[kind](xp.asarray(np.log(lengths)[:, None]), pairs)
    distance = np.linalg.norm(pairs.lags(("a_y", "a_z")) / lengths, axis=1)
    np.testing.assert_allclose(value[:, 0], formula(distance))
