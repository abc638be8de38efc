"""Public functions without hyperparameters, against finite differences.

`test_contract.py` does the same for the estimators that learn some.
"""

from functools import partial

import numpy as np
import pytest
from frameworks import gradients
from helpers import noise
from sionna.phy import config

import sionna_gpr as gpr
from sionna_gpr import baselines, link
from sionna_gpr.link.seeding import seeded
from sionna_gpr.numerics import xp
from sionna_gpr.numerics.linalg import psd_root


def assert_slopes(function, *inputs):
    """Along a random direction in each input, of a random sum of the outputs."""
    rng, inputs = np.random.default_rng(1), [np.asarray(x) for x in inputs]

    def loss(*inputs):
        with seeded(0):
            outputs = xp.flatten_nest(function(*inputs))
        probes = np.random.default_rng(2)
        weights = (noise(probes, *x.shape) if x.dtype.is_complex else 1.0 for x in outputs)
        pairs = zip(outputs, weights, strict=True)
        return sum(xp.sum(xp.real(x * xp.asarray(w, x.dtype))) for x, w in pairs)

    for k, gradient in enumerate(gradients(loss, *map(xp.asarray, inputs))):
        step = 1e-6 * noise(rng, *inputs[k].shape)
        step = step if np.iscomplexobj(inputs[k]) else step.real
        ahead, behind = (
            float(
                loss(*(xp.asarray(x + sign * step if j == k else x) for j, x in enumerate(inputs)))
            )
            for sign in (1, -1)
        )
        assert np.vdot(gradient, 2 * step).real == pytest.approx(
            ahead - behind, rel=1e-4, abs=1e-13
        )


@pytest.mark.parametrize("shape", [(1, 8), (4, 4), (5, 2)])
@pytest.mark.parametrize(
    "metric",
    [
        link.sinr,
        link.spectral_efficiency,
        link.sum_se,
        link.beamforming_se,
        partial(link.beamforming_se, num_beams=2),
    ],
    ids=["sinr", "se", "sum", "one beam", "two beams"],
)
def test_metrics(metric, shape, rng):
    h = noise(rng, 3, max(shape[0], getattr(metric, "keywords", {}).get("num_beams", 1)), shape[1])
    assert_slopes(metric, h, h + noise(rng, *h.shape), [10.0, 1.0, 3.0])


def test_nmse_and_the_error_covariance(rng):
    def with_error(h, h_hat, root):
        error = xp.matmul(root, root, adjoint_b=True)
        return link.nmse(h, h_hat), link.spectral_efficiency(h, h_hat, 10.0, error_covariance=error)

    assert_slopes(with_error, *noise(rng, 3, 2, 4, 3))


def test_the_root_behind_posterior_samples_at_equal_eigenvalues(rng):
    def root(x):
        return psd_root(xp.matmul(x, x, adjoint_b=True) + xp.eye(5, x.dtype))

    assert_slopes(root, noise(rng, 2, 5, 2))


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize(
    "kind",
    [
        baselines.LSEstimator,
        baselines.IsotropicLMMSEEstimator,
        partial(baselines.KnownCovarianceEstimator, covariance=np.eye(12) + 1),
    ],
    ids=["ls", "isotropic", "known"],
)
def test_sounding_linear_estimators_and_a_whole_link(kind, rng):
    config.precision = "double"
    estimator, h = kind((1, 3), (2, 2), [0, 1, 3]), noise(rng, 2, 3, 4)
    sounding, whole = gpr.SubsetSounding((2, 2), 3), link.MIMOLink(lambda _: h, estimator)
    assert_slopes(lambda h, no: estimator(*sounding(h, [0, 1, 3], no)), h, [0.1, 0.3])
    assert_slopes(lambda h, snr_db: whole.evaluate(h, snr_db)[0], h[:, None], [10.0, 3.0])


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("num_streams", [2, "best"])
def test_gradients_pass_through_the_precoder(num_streams, rng):
    config.precision = "double"
    estimator, h = baselines.LSEstimator(3, 5, range(5)), noise(rng, 2, 3, 5)
    whole = link.MIMOLink(
        lambda _: h, estimator, num_streams=num_streams, use_error_covariance=True
    )
    assert_slopes(lambda h, snr_db: whole.evaluate(h, snr_db)[0], h[:, None], [10.0, 0.0])


@pytest.mark.usefixtures("untraced")
def test_gradients_reach_each_users_channel(rng):
    config.precision = "double"

    def measure(first, second):
        users = link.MultiUserLink(
            [lambda _: first, lambda _: second], baselines.LSEstimator(5, 3, range(3)), 2
        )
        return users.measure(2, 5.0)

    assert_slopes(measure, *noise(rng, 2, 2, 5, 3))
