import numpy as np
import pytest
from helpers import lattice, noise, relative

from sionna_gpr.arrays import Geometry
from sionna_gpr.gp.optimizer import Search
from sionna_gpr.gp.separable import JITTER
from sionna_gpr.models.shared.paired import BlockGroups, LearningPlan, PairedProcess
from sionna_gpr.numerics import xp


@pytest.mark.usefixtures("untraced")
def test_paired_process_matches_a_sum_of_kronecker_products(rng, monkeypatch):
    rx, tx, active = (2, 3), (2, 2), np.array([[0, 1, 3], [2, 0, 1]], np.int32)
    process = PairedProcess(Geometry.of(rx).points("rx"), Geometry.of(tx).points("tx"), 3)
    theta = xp.asarray(process.variables.mean + 0.3 * rng.normal(size=process.variables.mean.shape))
    z, no = noise(rng, 2, 5, 6, 3), np.repeat([[0.1], [0.3]], 5, axis=1)
    groups = BlockGroups(*map(xp.asarray, (z[None], no[None], np.ones((1, 2, 5)), active[None])))

    def dense(theta, group, extra):
        named = {
            k: x.numpy()[0] for k, x in process.describe(theta, xp.ones([1], xp.float64)).items()
        }

        def side(name, shape, q):
            mu, v = (np.array([named[f"{name}_{a}_{x}"][q] for a in "yz"]) for x in ("mu", "v"))
            lag = lattice(*shape)[:, None] - lattice(*shape)
            return np.exp(2j * np.pi * lag @ mu - 2 * np.pi**2 * lag**2 @ v)

        weights = named["alpha"] * named["cluster_weight"]
        prior = sum(
            w * np.kron(side("rx", rx, q), side("tx", tx, q)) for q, w in enumerate(weights)
        )
        index = (np.arange(6)[:, None] * 4 + active[group]).ravel()
        c, flat = (
            prior[np.ix_(index, index)] + (no[group, 0] + extra) * np.eye(18),
            z[group].reshape(5, -1).T,
        )
        gain = prior[:, index] @ np.linalg.inv(c)
        value = -np.vdot(flat, np.linalg.solve(c, flat)).real - 5 * np.linalg.slogdet(np.pi * c)[1]
        return value, (gain @ flat).T, prior - gain @ prior[index]

    value, mean, covariance = dense(theta, 1, JITTER)
    prediction = process.predict(theta, groups)
    assert relative(np.sum(prediction.log_likelihood[0, 5:]), value) < 1e-8
    assert relative(np.reshape(prediction.mean[0, 5:], (5, -1)), mean) < 1e-8
    assert relative(np.ravel(prediction.variance[0, 5]), covariance.diagonal()) < 1e-8
    one_block = groups.active[0, 1:], groups.noise[:, 1, 0], groups.weight[:, 1, 0]
    assert relative(process.covariance(theta, *one_block)[0], covariance) < 1e-8

    gradients = []

    def stand_still(search, gradient, *_):
        gradients.append(gradient)
        return search

    monkeypatch.setattr("sionna_gpr.models.shared.paired.ascend", stand_still)
    process.learn(Search.at(theta), groups, LearningPlan(1, 1.0, 1.0, detect_until=-1.0))
    step = 1e-6 * rng.normal(size=theta.shape)
    rise = sum(
        dense(theta + step, g, 2e-6 * 18)[0] - dense(theta - step, g, 2e-6 * 18)[0] for g in (0, 1)
    )
    assert np.sum(gradients[0] * 2 * step) == pytest.approx(rise, rel=1e-5)
