"""Every way to give an array."""

import numpy as np
import pytest
from frameworks import heavy, only_tensorflow
from helpers import clustered, error_db, error_ratio, lattice, noise, observe, python
from hypothesis import given
from hypothesis import strategies as st
from ofdm_links import channels, kronecker, receive
from scipy.spatial.transform import Rotation

import sionna_gpr as gpr
from sionna_gpr.arrays import Geometry

pytestmark = pytest.mark.usefixtures("untraced")


def distances(x):
    return np.linalg.norm(x[:, None] - x, axis=-1)


@given(st.integers(1, 5), st.integers(1, 5), st.floats(-50, 50))
def test_positions_in_wavelengths_are_the_lattice_wherever_it_stands(rows, cols, offset):
    places = lattice(rows, cols) / 2 + offset
    assert Geometry.of(places) == Geometry.of((rows, cols))
    assert Geometry.of(np.c_[np.full(len(places), 3.0), places].tolist()) == Geometry.of(places)


@given(st.integers(0, 1000))
def test_a_plane_at_any_angle_keeps_its_distances(seed):
    places = Rotation.random(random_state=seed).apply(np.c_[np.zeros(6), lattice(2, 3) * 0.6])
    np.testing.assert_allclose(
        distances(Geometry.of(places).positions) / 2, distances(places), atol=1e-4
    )


def test_the_second_antenna_at_a_place_is_the_second_polarisation():
    assert Geometry.of([[0], [0], [0.5], [0.5]]).polarization == (0, 1, 0, 1)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((3, 8)), "Transpose"),
        (np.zeros((3, 2)), "at one place"),
        (np.r_[np.eye(3), np.zeros((1, 3))], "one plane"),
        (lattice(4, 4) * 500, "Divide the positions by the wavelength"),
        (2000, "limit is 1024"),
        (0, "array"),
        ("4x4", "positions in wavelengths"),
    ],
)
def test_a_wrong_array_is_explained(array, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Geometry.of(array)


def test_positions_in_metres_are_suspected():
    with pytest.warns(UserWarning, match="metres"):
        Geometry.of(lattice(2, 2) * 0.005)


@heavy
def test_positions_in_any_order_predict_silent_antennas(rng):
    order = rng.permutation(16)
    h, places = clustered(rng, 24, (2, 2), (4, 4))[..., order], lattice(4, 4)[order] / 2
    active = gpr.select_antennas(places, 8)
    h_hat, _ = gpr.GPRChannelEstimator((2, 2), places, active)(observe(rng, h, active, 0.01), 0.01)
    assert error_db(np.delete(np.array(h_hat), active, -1), np.delete(h, active, -1)) < -8


def shuffled(rng, h):
    """As an uncalibrated array of unknown shape sees it."""
    for axis in (-2, -1):
        phases = np.exp(2j * np.pi * rng.random(h.shape[axis]))
        h = np.moveaxis(rng.permutation(np.moveaxis(h, axis, -1), axis=-1) * phases, -1, axis)
    return h


def test_one_block_of_an_unknown_array_admits_that_it_cannot_predict(rng):
    h, active = shuffled(rng, clustered(rng, 48, (2, 2), (2, 3))), [4, 0, 2]
    with pytest.warns(gpr.PlacementWarning, match="places are unknown"):
        estimator = gpr.GPRChannelEstimator(4, 6, active, num_starts=1, paths=False)
    z = observe(rng, h, active, 0.3)
    posterior = estimator.posterior(z, 0.3)
    mean, variance = np.array(posterior.mean), np.array(posterior.variance)
    assert np.mean(np.abs(mean[..., [1, 3, 5]]) ** 2) < 1e-4
    assert error_db(mean[..., active], h[..., active]) < error_db(z, h[..., active])
    assert 0.7 < error_ratio(mean, variance, h) < 1.3

    covariance = np.array(posterior.covariance())
    np.testing.assert_allclose(np.einsum("bii->bi", covariance), variance.reshape(48, -1), 1e-3)
    by_rx = np.einsum("bitjt->bij", covariance.reshape(48, 4, 6, 4, 6))
    np.testing.assert_allclose(posterior.rx_covariance(), by_rx, atol=1e-4)
    spread = np.abs(np.array(posterior.sample(400)) - mean[:, None]) ** 2
    np.testing.assert_allclose(spread.mean(axis=(0, 1)), variance.mean(axis=0), rtol=0.1)
    with pytest.raises(ValueError, match="given as a number"):
        posterior.clusters()


@heavy
@pytest.mark.parametrize("rx", [4, (2, 2)])
def test_a_pool_learns_an_unknown_array_and_predicts(rng, rx):
    h = clustered(rng, 64, (2, 2), (2, 4), clusters=[[20, 5, -30, 10]])
    h = h[..., rng.permutation(8)] * np.exp(2j * np.pi * rng.random(8))
    schedule = gpr.hopping_schedule(8, 4, 64)
    estimator = gpr.PooledGPRChannelEstimator(rx, 8, schedule)
    h_hat, err_var = estimator(observe(rng, h, schedule, 0.03), 0.03)
    assert error_db(h_hat, h) < -12
    assert 0.5 < error_ratio(h_hat, err_var, h) < 2


@heavy
def test_a_pool_learns_which_arrival_goes_with_which_departure(rng):
    h = (noise(rng, 64, 2) @ noise(rng, 2, 16)).reshape(64, 4, 4)  # of full rank on each side
    schedule = gpr.hopping_schedule(4, 2, 64)
    estimator, z = gpr.PooledGPRChannelEstimator(4, 4, schedule), observe(rng, h, schedule, 0.03)
    posterior = estimator.posterior(z, 0.03)
    assert error_db(posterior.mean, h) < -11
    assert posterior.hyperparameters["paired_root"].shape == (1, 16, 4)


@heavy
def test_a_tracker_learns_an_unknown_array(rng):
    h = shuffled(rng, clustered(rng, 48, (1, 3), (2, 2), clusters=[[20, 5, -30, 10]]))
    tracker, found = gpr.GPRChannelTracker(3, 4, 2, paths=False), []
    state = tracker.initial_state(1)
    for block in h:
        z = observe(rng, block[None], np.array(state.active), 0.03)
        h_hat, _, state = tracker(z, 0.03, state)
        found.append(h_hat[0])
    assert error_db(np.array(found[-16:]), h[-16:]) < -10


@heavy
def test_the_ofdm_layer_takes_numbers(rng):
    grid = kronecker()
    y, h = receive(rng, grid, channels(grid)[:, :, rng.permutation(6)], 0.3)
    h_hat, err_var = gpr.OFDMGPRChannelEstimator(grid, 6, 2)(y, 0.3)
    assert error_db(h_hat, h) < -12
    assert 0.6 < error_ratio(h_hat, err_var, h) < 1.6


@pytest.mark.slow
@only_tensorflow
def test_a_ray_tracers_array_is_in_the_order_of_its_paths(rng):
    from sionna import rt

    scene = rt.load_scene()
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = array = rt.PlanarArray(
        num_rows=2,
        num_cols=3,
        vertical_spacing=0.7,
        horizontal_spacing=0.4,
        pattern="iso",
        polarization="VH",
    )
    direction = np.array([6.0, 2.0, 3.0]) / 7
    scene.add(rt.Transmitter("tx", [0, 0, 0]))
    scene.add(rt.Receiver("rx", (500 * direction).tolist(), orientation=[0, 0, 0.4]))
    a, _ = rt.PathSolver()(scene, max_depth=0).cir(out_type="numpy")

    geometry = Geometry.of(array)
    gains = a.ravel() / geometry.steering(direction[None, 1:] / 2)[:, 0]
    first, second = (gains[np.equal(geometry.polarization, k)] for k in (0, 1))
    np.testing.assert_allclose(first / first[0], np.ones(6), atol=1e-3)
    np.testing.assert_allclose(second / second[0], np.ones(6), atol=1e-3)
    assert abs(second[0] / first[0]) < 0.7
    assert gpr.baselines.LSEstimator(1, array, [11])(noise(rng, 1, 1), 1.0)[0].shape == (1, 12)


@pytest.mark.slow
def test_the_layers_need_no_ray_tracer():
    script = """
import sys
sys.modules["sionna.rt"] = sys.modules["mitsuba"] = None
import sionna_gpr
sionna_gpr.GPRChannelEstimator([[0], [0.5]], 2, [0, 1])
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
