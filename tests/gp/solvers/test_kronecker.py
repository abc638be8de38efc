"""The fast paths against dense algebra."""

import functools

import numpy as np
import pytest
from helpers import lattice, noise, relative
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr.arrays import Geometry
from sionna_gpr.gp.kernels.distance import Matern
from sionna_gpr.gp.kernels.points import Points
from sionna_gpr.gp.kernels.priors import array_kernel
from sionna_gpr.gp.separable import JITTER, SeparableProcess
from sionna_gpr.gp.separable_posterior import separable_posterior
from sionna_gpr.gp.solvers.factor import Factor
from sionna_gpr.gp.solvers.reference import DenseReference, SideKernel
from sionna_gpr.models.block.interface import Sounding
from sionna_gpr.models.paper import paper_kernel
from sionna_gpr.numerics import xp

shapes = st.tuples(st.integers(1, 4), st.integers(1, 3))


def assert_matches_reference(rx, tx, active, theta_of, rng, no=0.1):
    reference = DenseReference(lattice(*rx), lattice(*tx), active, 3, 2)
    link = Sounding(Geometry.of(rx), Geometry.of(tx), active[None])
    kernels = (
        paper_kernel(link.rx.points("rx"), "rx", 3),
        paper_kernel(link.tx.points("tx"), "tx", 2),
    )
    process = link.process(*kernels)
    theta, z = theta_of(reference), noise(rng, rx[0] * rx[1], len(active))
    # Ours also has the noise factor, and each side's last logit; all three are fixed at zero.
    fixed = [1, 4, 18]
    ours = xp.asarray(np.insert(theta, np.subtract(fixed, range(3)), 0)[:, None])
    data = xp.asarray(z[None]), xp.asarray([no], xp.float64)

    value, gradient = reference.log_likelihood(theta, z, no)
    mean, covariance = reference.posterior(theta, z, no)
    prediction = process.predict(ours, *data)
    whole = separable_posterior(process, ours, *data, link.sensing(xp.asarray(active[None])))
    summed = np.einsum("rtst->rs", covariance.reshape(2 * mean.shape))
    assert relative(prediction.log_likelihood, value) < 1e-8
    assert relative(np.delete(process.gradient(ours, *data), fixed), gradient) < 1e-8
    assert relative(prediction.mean[0], mean) < 1e-8
    assert relative(np.ravel(prediction.variance), covariance.diagonal()) < 1e-8
    assert relative(whole.covariance()[0], covariance) < 1e-8
    assert relative(whole.rx_covariance()[0], summed) < 1e-8


@given(shapes, shapes, st.integers(0, 2**32 - 1))
def test_kronecker_solver_matches_the_papers_algorithms(rx, tx, seed):
    rng = np.random.default_rng(seed)
    active = rng.permutation(tx[0] * tx[1])[: rng.integers(1, tx[0] * tx[1] + 1)]
    assert_matches_reference(rx, tx, active, lambda model: model.random_start(rng), rng)


@pytest.mark.parametrize("v", [6e-4, 0.1])
def test_it_also_matches_at_tied_eigenvalues(v, rng):
    # Equal widths on a square array tie the eigenvalues of its horizontal and vertical modes.
    rx, tx = np.r_[0, 0, [0.2] * 6, [np.log(v)] * 6], np.r_[0, [-0.1] * 4, [np.log(v)] * 4]
    values = np.linalg.eigvalsh(SideKernel(rx, lattice(4, 4), lattice(4, 4)).gram)
    assert values[-2] == pytest.approx(values[-3], rel=1e-12)
    assert_matches_reference((4, 4), (3, 3), np.arange(9), lambda _: np.r_[0, rx, tx], rng)


def test_the_references_gradient_is_its_likelihoods_slope(rng):
    model = DenseReference(lattice(2, 3), lattice(2, 2), np.array([0, 1, 3]))
    theta, z = model.random_start(rng), noise(rng, 6, 3)
    slopes = [
        (
            model.log_likelihood(theta + step, z, 0.1)[0]
            - model.log_likelihood(theta - step, z, 0.1)[0]
        )
        / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    assert relative(model.log_likelihood(theta, z, 0.1)[1], slopes) < 1e-6


def test_three_whitened_factors_match_dense_algebra(rng):
    points = [
        Points({f"{k}_y": rng.normal(size=n), f"{k}_z": rng.normal(size=n)}, np.zeros(n, int))
        for k, n in enumerate((4, 3, 6))
    ]
    kernels = [array_kernel(points[0], "0", 2), Matern(("1_y",)), array_kernel(points[2], "2", 2)]
    observed = [np.arange(4), np.arange(2), np.array([0, 2, 3, 4, 5])]
    whitening = [rng.uniform(0.5, 2, len(index)) for index in observed]
    factors = [
        Factor.on(k, p[i], p).with_noise(w**-2)
        for k, p, i, w in zip(kernels, points, observed, whitening, strict=True)
    ]
    process = SeparableProcess(factors)
    theta = xp.asarray(process.variables.mean + 0.3 * rng.normal(size=process.variables.mean.shape))
    z, no = noise(rng, 1, 4, 2, 5), xp.asarray([0.2], xp.float64)

    def dense(theta):
        grams = [factor.target_gram(part)[0].numpy() for factor, part in process.split(theta)]
        prior = np.exp(theta[0, 0]) * functools.reduce(np.kron, grams)
        index = np.ravel_multi_index(np.ix_(*observed), (4, 3, 6)).ravel()
        ridge = (0.2 * np.exp(theta[1, 0]) + JITTER) / functools.reduce(np.kron, whitening) ** 2
        c, flat = prior[np.ix_(index, index)] + np.diag(ridge), z.ravel()
        gain = prior[:, index] @ np.linalg.inv(c)
        value = -np.vdot(flat, np.linalg.solve(c, flat)).real - np.linalg.slogdet(c)[1]
        return value, gain @ flat, np.diag(prior - gain @ prior[index])

    prediction, direction = process.predict(theta, xp.asarray(z), no), rng.normal(size=theta.shape)
    slope = (dense(theta + 1e-6 * direction)[0] - dense(theta - 1e-6 * direction)[0]) / 2e-6
    assert relative(np.ravel(prediction.mean), dense(theta)[1]) < 1e-8
    assert relative(np.ravel(prediction.variance), dense(theta)[2]) < 1e-8
    assert np.sum(process.gradient(theta, xp.asarray(z), no) * direction) == pytest.approx(
        slope, rel=1e-5
    )
