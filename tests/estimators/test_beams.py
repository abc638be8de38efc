"""Pilots through a codebook and a combiner, and scatterers close to a large array."""

from unittest import mock

import numpy as np
import pytest
from frameworks import heavy
from helpers import (
    clustered,
    error_db,
    error_ratio,
    lattice,
    noise,
    relative,
    sparse,
    sure_departures,
)
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.mimo import grid_of_beams_dft

import sionna_gpr as gpr
from sionna_gpr import baselines
from sionna_gpr.arrays import Geometry
from sionna_gpr.benchmarks.narrowband.near import spherical_waves
from sionna_gpr.gp.kernels.rays import Aperture
from sionna_gpr.link import MIMOLink, SalehValenzuela
from sionna_gpr.models.block.paths.atoms import PathProcess, Paths
from sionna_gpr.models.block.paths.path_posterior import path_posterior
from sionna_gpr.models.block.view import View
from sionna_gpr.models.shared.paired import BlockGroups, PairedProcess
from sionna_gpr.numerics import xp
from sionna_gpr.pilots.front_end import FrontEnd
from sionna_gpr.study import run_study

RX, TX, NO = (2, 3), (2, 4), 0.05
CLUSTERS = [[-40, 0, 35, 10], [10, 20, -45, 0]]
DUAL = np.tile([[0.0], [0.5]], [2, 1])  # two polarisations at two places
pytestmark = pytest.mark.usefixtures("untraced")


def phases(rng, rows, size):
    return np.exp(2j * np.pi * rng.random((rows, size)))


def sound(rng, h, beams, combiner, no=NO):
    z = h @ np.swapaxes(beams, -1, -2)
    return np.conj(combiner) @ (z + noise(rng, *z.shape, variance=no))


def dense(prior, beams, combiner, z, no):
    """The mean, covariance and log density of one block."""
    matrix = np.kron(combiner.conj(), beams)
    gram = matrix @ prior @ matrix.conj().T
    gram = gram + no * np.kron(combiner.conj() @ combiner.T, np.eye(len(beams)))
    gain, z = prior @ matrix.conj().T @ np.linalg.inv(gram), z.ravel()
    density = -np.vdot(z, np.linalg.solve(gram, z)).real - np.linalg.slogdet(np.pi * gram)[1]
    return gain @ z, prior - gain @ matrix @ prior, density


def test_the_kernels_posterior_is_the_dense_one(rng):
    codebook, combiner, active = noise(rng, 2, 3, 8), noise(rng, 4, 6), [4, 0, 2]
    beams = codebook.reshape(6, 8)[active]
    z = sound(rng, clustered(rng, 1, RX, TX), beams, combiner)
    options = {"codebook": codebook, "combiner": combiner, "precision": "double"}
    posterior = gpr.GPRChannelEstimator.published(RX, TX, active, **options).posterior(z, NO)
    named = {name: np.array(x[0, 0]) for name, x in posterior.hyperparameters.items()}

    def gram(side, shape):
        """The GB-SMCF, from the hyperparameters that users see."""
        mu, v = (np.array([named[f"{side}_{a}_{x}"] for a in "yz"]) for x in ("mu", "v"))
        lag = lattice(*shape)[:, None] - lattice(*shape)
        return np.exp(2j * np.pi * lag @ mu - 2 * np.pi**2 * lag**2 @ v) @ named[f"{side}_weight"]

    prior = named["alpha"] * np.kron(gram("rx", RX), gram("tx", TX))
    mean, covariance, density = dense(
        prior, beams, combiner, z, float(posterior.hyperparameters["no"][0, 0])
    )
    assert relative(np.ravel(posterior.mean), mean) < 1e-4
    assert relative(posterior.covariance()[0], covariance) < 1e-4
    assert float(posterior.log_likelihood[0]) == pytest.approx(density, rel=1e-4)
    errors = np.reshape(posterior.sample(20000)[0] - posterior.mean, (-1, 48))
    assert relative(errors.T @ errors.conj() / 20000, covariance) < 0.05


@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_so_is_that_of_paths_with_mixed_polarisations_and_dependent_beams(seed, hybrid, dependent):
    rng, side = np.random.default_rng(seed), Geometry.of(DUAL)
    codebook, combiner = noise(rng, 3, 4), noise(rng, 3, 4) if hybrid else None
    codebook[2] = codebook[0] - codebook[1] if dependent else codebook[2]
    beams, z = FrontEnd.of(codebook, combiner, 4, 4).beams, noise(rng, 1, 4 - hybrid, 3)
    view = View.of(xp.asarray(z), xp.arange(3)[None], beams, 4)
    process = PathProcess(*[Aperture.of(side.points("tx"), "tx")] * 2)
    fields = rng.uniform(-0.5, 0.5, (2, 4)), [0.7, 0.1], rng.uniform(0, 0.2, (2, 4))
    paths = Paths(
        *(xp.asarray([x], xp.float64) for x in (*fields, rng.uniform(0.5, 2, 4), 0.03, 0.1))
    )
    with sure_departures():
        posterior = path_posterior(process, paths, view)

    atoms = np.einsum("gar,gat->gart", *(np.array(x[0]) for x in process.atoms(paths))).reshape(
        -1, 16
    )
    rows = beams.combiner.conj() if hybrid else np.eye(4)
    mean, covariance, density = dense(
        atoms.T @ atoms.conj() + 0.03 * np.eye(16), beams.codebook, rows, z, 0.1
    )
    jacobian = view.log_jacobian(xp.asarray(z), paths.noise)
    assert relative(np.ravel(posterior.mean), mean) < 1e-8
    assert relative(posterior.covariance()[0], covariance) < 1e-8
    assert relative(np.ravel(posterior.variance()), covariance.diagonal()) < 1e-8
    assert (
        relative(posterior.rx_covariance()[0], np.einsum("rtst->rs", covariance.reshape([4] * 4)))
        < 1e-8
    )
    assert relative(posterior.solution.log_likelihood() + jacobian, density) < 1e-4


def test_so_is_the_shared_kernels(rng):
    beams = FrontEnd.of(noise(rng, 5, 8), noise(rng, 4, 6), 6, 8).beams
    process = PairedProcess(Geometry.of(RX).points("rx"), Geometry.of(TX).points("tx"), 2, beams)
    theta = xp.asarray(rng.normal(size=(len(process.variables.step), 1)) - 1)
    active, z, ones = np.int32([[0, 3], [4, 1]]), noise(rng, 1, 2, 1, 4, 2), np.ones((1, 2, 1))
    found = process.predict(
        theta, BlockGroups(*map(xp.asarray, (z, 0.1 * ones, ones, active[None])))
    )
    prior = np.array(process.prior(theta)[0])
    mean, covariance, density = dense(
        prior, beams.codebook[active[1]], beams.combiner.conj(), z[0, 1], 0.1
    )
    assert relative(np.ravel(found.mean[0, 1]), mean) < 1e-6
    assert relative(np.ravel(found.variance[0, 1]), covariance.diagonal()) < 1e-6
    assert float(found.log_likelihood[0, 1]) == pytest.approx(density, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "bound"),
    [
        (gpr.GPRChannelEstimator, -19),
        (baselines.NOMPEstimator, -19),
        (baselines.OMPEstimator, -7),
        (baselines.AMPEstimator, -2),
        (baselines.RadialGPREstimator, -3),
        (baselines.IsotropicLMMSEEstimator, -2),
        (baselines.LSEstimator, -2),
    ],
)
def test_every_estimator_sees_through_random_phases(kind, bound, rng):
    front = {"codebook": phases(rng, 9, 8), "combiner": phases(rng, 5, 6)}
    h, active = sparse(rng, 12, RX, TX, 2), np.arange(2, 8)
    z, no = gpr.SubsetSounding(TX, 6, **front)(h, active, 1.0)
    h_hat, err_var = kind(RX, TX, active, **front)(z, no)
    # Medians, since on so few antennas about one block in a hundred settles on wrong paths.
    blocks = list(zip(np.array(h_hat), np.array(err_var), h, strict=True))
    assert np.median([error_db(x, truth) for x, _, truth in blocks]) < bound
    if kind in (gpr.GPRChannelEstimator, baselines.LSEstimator):
        assert 0.4 < np.median([error_ratio(*block) for block in blocks]) < 2


def test_an_identity_codebook_is_a_subset_of_antennas(rng):
    h, active = clustered(rng, 16, RX, TX), gpr.select_antennas(TX, 4)
    z = sound(rng, h, np.eye(8)[active], np.eye(6))
    plain, beams = (
        gpr.GPRChannelEstimator(RX, TX, active, codebook=x)(z, NO)[0] for x in (None, np.eye(8))
    )
    assert error_db(beams, h) == pytest.approx(error_db(plain, h), abs=0.3)
    np.testing.assert_array_equal(gpr.select_antennas(TX, 4, codebook=np.eye(8)), active)


def test_hopping_beams_span_the_array_and_serve_a_slow_pool(rng):
    codebook, combiner = grid_of_beams_dft(2, 4, 2, 2), phases(rng, 5, 6) / 6**0.5
    schedule = gpr.hopping_schedule(TX, 3, 32, codebook=codebook)
    beams = np.reshape(codebook, (-1, 8))[schedule]
    assert np.linalg.cond(beams[:8].reshape(-1, 8)) < 3
    h = np.array(
        [clustered(rng, 32, RX, TX, CLUSTERS), np.repeat(clustered(rng, 1, RX, TX), 32, 0)]
    )
    pool = gpr.PooledGPRChannelEstimator(
        RX, TX, schedule, codebook=codebook, combiner=combiner, paths=False
    )
    h_hat, err_var = map(np.array, pool(sound(rng, h, beams, combiner), NO))
    for k, bound in enumerate((-9, -17)):
        assert error_db(h_hat[k], h[k]) < bound
        assert 0.4 < error_ratio(h_hat[k], err_var[k], h[k]) < 2.5


@heavy
def test_a_tracker_aims_its_beams_and_finds_a_new_cluster(rng):
    xp.run_eagerly(False)
    codebook = np.reshape(grid_of_beams_dft(2, 4, 2, 2), (-1, 8))
    tracker = gpr.GPRChannelTracker(RX, TX, 2, adaptive=True, codebook=codebook, paths=False)
    h = np.r_[clustered(rng, 40, RX, TX, CLUSTERS[:1]), clustered(rng, 56, RX, TX, CLUSTERS)]
    state, h_hat = tracker.initial_state(1), []
    for block in h[:, None]:
        estimate, _, state = tracker(
            sound(rng, block, codebook[np.array(state.active)], np.eye(6)), NO, state
        )
        h_hat.append(estimate[0])
    assert error_db(np.array(h_hat[24:40]), h[24:40]) < -16
    assert error_db(np.array(h_hat[72:]), h[72:]) < -10


def test_links_and_studies_sound_through_an_estimators_beams(rng, tmp_path):
    front = {"codebook": phases(rng, 6, 8) / 8**0.5, "combiner": phases(rng, 5, 6)}
    link = MIMOLink(SalehValenzuela(RX, TX), gpr.GPRChannelEstimator(RX, TX, range(6), **front))
    measured = link.measure(8, 20.0)
    assert np.mean(measured.nmse) < 0.03
    assert not np.any(measured.sounded_error)
    assert link.training_energy == pytest.approx(36)
    ls = {"name": "ls", "codebook": "DFT"}
    estimators = [
        {"name": "ls", "label": "antennas"},
        ls,
        ls | {"label": "hybrid", "num_chains": 8},
    ]
    results = run_study(
        {
            "num_blocks": 64,
            "snr_db": 20,
            "channels": {"model": "sv_wide"},
            "estimators": estimators,
        },
        tmp_path,
    )
    assert results.nmse_db[0] < results.nmse_db[1] < results.nmse_db[2]


def test_a_link_leaves_alone_what_a_users_own_estimator_calls_its_codebook():
    own = mock.Mock(spec=["active", "codebook"], side_effect=lambda z, no: (z, no))
    own.active, own.codebook = np.arange(8), np.eye(8)[::-1]
    assert np.mean(MIMOLink(SalehValenzuela(RX, TX), own).measure(4, 30.0).nmse) < 0.01
    told = MIMOLink(SalehValenzuela(RX, TX), own, codebook=own.codebook)
    assert np.mean(told.measure(4, 30.0).nmse) > 0.1
    with pytest.raises(ValueError, match="estimator alone"):
        MIMOLink(SalehValenzuela(RX, TX), baselines.LSEstimator(RX, TX, [0]), codebook=np.eye(8))


def test_mistakes_are_explained():
    for options, message in [
        ({"codebook": np.ones((8, 5))}, "transpose"),
        ({"codebook": np.zeros((5, 8))}, "Row 0"),
        ({"codebook": np.ones((2, 8))}, "codebook's 2 beams"),
        ({"combiner": np.ones((2, 6))}, "depend on each other"),
    ]:
        with pytest.raises(ValueError, match=message):
            gpr.GPRChannelEstimator(RX, TX, [0, 1, 2], **options)
    with pytest.raises(ValueError, match="num_chains=2"):
        baselines.LSEstimator(RX, TX, [0], combiner=np.eye(6)[:2])(np.ones((6, 1), complex), 1.0)


@pytest.mark.parametrize("distance", [60.0, 1e8])
def test_a_large_array_finds_how_far_away_a_scatterer_is(distance, rng):
    active, azimuth = gpr.select_antennas((1, 64), 16), np.radians([-35.0, 5, 20])
    tx = spherical_waves((1, 64), azimuth, np.full(3, distance))
    h = np.ones((3, 4, 1)) * tx[:, None]
    z = h[..., active] + noise(rng, 3, 4, 16, variance=0.02)
    posterior = gpr.GPRChannelEstimator((1, 4), (1, 64), active).posterior(z, 0.02)
    clusters = posterior.clusters()
    assert error_db(posterior.mean, h) < -22
    np.testing.assert_allclose(
        1 / np.array(clusters.tx_distance_wavelengths[:, 0]), 1 / distance, atol=1e-3
    )
    assert np.isinf(clusters.rx_distance_wavelengths).all()
    assert len(clusters) == 9
