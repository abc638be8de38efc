"""Each baseline against an answer worked out another way."""

import numpy as np
import pytest
from frameworks import compiled
from helpers import clustered, lattice, noise, observe, relative
from scipy.optimize import minimize

from sionna_gpr import baselines
from sionna_gpr.arrays import Geometry
from sionna_gpr.baselines.sparse import angular_dictionary
from sionna_gpr.numerics import xp

RX, TX, ACTIVE, NO = (2, 3), (4, 2), np.array([6, 0, 1, 3, 4]), 0.1
OBSERVED = (np.arange(6)[:, None] * 8 + ACTIVE).ravel()  # in the flattened channel


@pytest.fixture
def z(rng):
    return observe(rng, clustered(rng, 3, RX, TX), ACTIVE, NO)


def assert_is_lmmse(estimator, z, prior, tolerance=1e-5):
    gain = prior[:, OBSERVED] @ np.linalg.inv(prior[np.ix_(OBSERVED, OBSERVED)] + NO * np.eye(30))
    h_hat, err_var = estimator(z, NO)
    assert relative(np.reshape(h_hat, (-1, 48)), z.reshape(-1, 30) @ gain.T) < tolerance
    assert relative(np.ravel(err_var[0]), np.diag(prior - gain @ prior[OBSERVED])) < tolerance


def test_ls_copies_the_pilots_and_admits_what_it_did_not_see(z):
    h_hat, err_var = map(np.array, baselines.LSEstimator(RX, TX, ACTIVE)(z, NO))
    assert relative(h_hat[..., ACTIVE], z) < 1e-6
    assert not h_hat[..., [2, 5, 7]].any()
    np.testing.assert_allclose(err_var[..., ACTIVE], NO)
    np.testing.assert_allclose(
        err_var[:, 0, 2], np.mean(np.abs(z) ** 2, axis=(1, 2)) - NO, rtol=1e-5
    )


def test_isotropic_lmmse(z):
    def side(shape):
        phase = np.pi * np.linalg.norm(lattice(*shape)[:, None] - lattice(*shape), axis=-1) + 1e-12
        return np.sin(phase) / phase

    assert_is_lmmse(
        baselines.IsotropicLMMSEEstimator(RX, TX, ACTIVE), z, np.kron(side(RX), side(TX))
    )


def test_known_covariance(z, rng):
    root = noise(rng, 48, 10)
    prior = root @ root.conj().T
    assert_is_lmmse(baselines.KnownCovarianceEstimator(RX, TX, ACTIVE, covariance=prior), z, prior)
    with pytest.raises(ValueError, match="Hermitian"):
        baselines.KnownCovarianceEstimator(RX, TX, ACTIVE, covariance=noise(rng, 48, 48))


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        ("sqexp", lambda r: np.exp(-(r**2) / 2)),
        ("matern", lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
    ],
)
def test_radial_gpr_is_lmmse_at_the_likelihoods_peak(kernel, formula, z):
    def prior(log):
        def side(shape, lengths):
            return formula(
                np.linalg.norm((lattice(*shape)[:, None] - lattice(*shape)) / lengths, axis=-1)
            )

        return np.exp(log[0]) * np.kron(side(RX, np.exp(log[1:3])), side(TX, np.exp(log[3:])))

    def loss(log):
        c = prior(log)[np.ix_(OBSERVED, OBSERVED)] + NO * np.eye(30)
        return (
            np.vdot(z[0], np.linalg.solve(c, z[0].ravel())).real + np.linalg.slogdet(np.pi * c)[1]
        )

    estimator = baselines.RadialGPREstimator(RX, TX, ACTIVE, kernel=kernel)
    posterior = estimator.posterior(z[0], NO)
    names = ["alpha", *(f"{side}_{axis}_length" for side in ("rx", "tx") for axis in "yz")]
    learned = np.log([posterior.hyperparameters[name][0] for name in names], dtype=float)
    assert_is_lmmse(estimator, z[:1], prior(learned), 1e-3)
    assert float(posterior.log_likelihood) == pytest.approx(-loss(learned), abs=1e-2)
    assert loss(learned) < minimize(loss, np.zeros(5), bounds=[(-2.3, 4.6)] * 5).fun + 0.3


def test_omp_matches_a_plain_implementation(z):
    atoms = np.kron(*(angular_dictionary(Geometry.of(shape), 4) for shape in (RX, TX)))
    h_hat, _ = baselines.OMPEstimator(RX, TX, ACTIVE, num_paths=3)(z, NO)
    for ours, block in zip(h_hat, z.reshape(3, -1), strict=True):
        residual, support = block, []
        for _ in range(3):
            support.append(np.abs(atoms[OBSERVED].conj().T @ residual).argmax())
            gains = np.linalg.lstsq(atoms[OBSERVED][:, support], block, rcond=None)[0]
            residual = block - atoms[OBSERVED][:, support] @ gains
        assert relative(np.ravel(ours), atoms[:, support] @ gains) < 1e-3


@pytest.mark.parametrize("active", [np.arange(8), ACTIVE], ids=["all", "subset"])
def test_amp_ends_at_a_lasso_solution(active, rng):
    z = observe(rng, clustered(rng, 1, RX, TX), active, NO)[0]
    h_hat = baselines.AMPEstimator(RX, TX, active, num_iterations=600)(z, NO)[0].numpy()
    residual = np.zeros((6, 8), complex)
    residual[:, active] = z - h_hat[:, active]
    x, pull = (np.fft.fftn(a.reshape(3, 2, 2, 4)).ravel() for a in (h_hat, residual))
    used, threshold = np.abs(x) > 1e-3, np.abs(pull).max()
    assert 0 < used.sum() < 30
    # The conditions of Karush, Kuhn and Tucker: every atom in use is pulled on equally hard.
    np.testing.assert_allclose(
        pull[used], threshold * x[used] / np.abs(x[used]), atol=0.05 * threshold
    )


@pytest.mark.parametrize(
    "name",
    ["LSEstimator", "IsotropicLMMSEEstimator", "OMPEstimator", "AMPEstimator", "NOMPEstimator"],
)
def test_baselines_run_in_a_graph_on_awkward_blocks(name, z):
    z[0], z[1, 0, 0] = 0, np.nan
    estimator = getattr(baselines, name)(RX, TX, ACTIVE, precision="double")
    graph = compiled(lambda z: estimator(z, 0.0), shapes=[([None, 6, 5], xp.complex128)])
    for result in graph(z):
        assert np.isfinite(result).all(axis=(1, 2)).tolist() == [True, False, True]


def test_a_known_covariance_may_be_in_single_precision(rng):
    covariance, z = np.eye(4, dtype=np.complex64), noise(rng, 3, 2, 2)
    layer = baselines.KnownCovarianceEstimator(2, 2, [0, 1], covariance=covariance)
    np.testing.assert_allclose(layer(z, 1.0)[1], 0.5, rtol=1e-6)
