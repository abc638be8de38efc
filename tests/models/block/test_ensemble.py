"""The default estimator, on channels that a separable kernel does not describe."""

import numpy as np
import pytest
from frameworks import (
    compiled,
    heavy,
    only_tensorflow,
    tensor,
)
from helpers import clustered, error_db, error_ratio, noise, observe, relative, sparse, steering

from sionna_gpr import GPRChannelEstimator, select_antennas
from sionna_gpr.models.block import averaged_kernel
from sionna_gpr.models.block.paths import stages

PANEL, ACTIVE = (4, 4), select_antennas((4, 4), 8)


@pytest.fixture(scope="module")
def estimator():
    return GPRChannelEstimator(PANEL, PANEL, ACTIVE)


def typical_db(h_hat, h):
    return np.median([error_db(*pair) for pair in zip(h_hat, h, strict=True)])


@pytest.mark.parametrize(("count", "no", "limit_db"), [(5, 0.125, -16), (11, 1e-3, -29)])
def test_sparse_channels_come_near_the_cramer_rao_bound(estimator, count, no, limit_db, rng):
    """The bound is about ``3 count no / 128``: -18 and -36 dB."""
    h = sparse(rng, 48, PANEL, PANEL, count)
    h_hat, err_var = estimator(observe(rng, h, ACTIVE, no), no)
    assert typical_db(h_hat, h) < limit_db
    ratios = [error_ratio(*block) for block in zip(h_hat, err_var, h, strict=True)]
    assert 0.5 < np.median(ratios) < 1.5


def test_the_kernel_keeps_close_rays_from_their_aliases(estimator, rng):
    centres = rng.uniform(-1, 1, (128, 1, 4)) * [20, 10, 20, 10]
    angles = np.moveaxis(centres + rng.normal(size=(128, 5, 4)) * [10, 7, 10, 7], -1, 0)
    waves = steering(PANEL, *angles[:2]), steering(PANEL, *angles[2:])
    h = np.einsum("bk,bki,bkj->bij", noise(rng, 128, 5, variance=0.2), *waves)
    posterior = estimator.posterior(observe(rng, h, ACTIVE, 1e-3), 1e-3)
    assert error_db(posterior.mean, h) < -33.5


def test_each_model_is_believed_on_its_own_kind_of_channel(estimator, rng):
    kinds = {
        "separable": np.einsum(
            "ki,bkl,lj->bij",
            steering(PANEL, np.linspace(-20, 20, 4), np.zeros(4)),
            noise(rng, 16, 4, 4, variance=1 / 16),
            steering(PANEL, np.linspace(-20, 20, 4), np.zeros(4)),
        ),
        "path": sparse(rng, 16, PANEL, PANEL, 5),
        "white": noise(rng, 16, 16, 16),
    }
    for kind, h in kinds.items():
        named = estimator.posterior(observe(rng, h, ACTIVE, 0.01), 0.01).hyperparameters
        means = {name: np.mean(named[f"{name}_probability"]) for name in kinds}
        assert sum(means.values()) == pytest.approx(1)
        assert max(means, key=means.get) == kind


def test_clusters_pair_each_arrival_with_its_own_departure(estimator, rng):
    rays = np.array([[-40, 5, 30, -10], [10, -20, -35, 0], [45, 15, 5, 25]])
    waves = steering(PANEL, *rays.T[:2]), steering(PANEL, *rays.T[2:])
    h = np.einsum("k,ki,kj->ij", [1, 0.7j, -0.5], *waves)
    table = estimator.posterior(observe(rng, h, ACTIVE, 1e-3), 1e-3).clusters().to_dataframe()
    angles = [f"{side}_{angle}_deg" for side in ("rx", "tx") for angle in ("azimuth", "elevation")]
    np.testing.assert_allclose(table[angles][:3], rays, atol=0.5)
    np.testing.assert_allclose(table.power[:4], [1, 0.49, 0.25, 0], atol=0.03)


def test_scattering_beside_a_path_is_kept_where_sounded_and_admitted_where_not(estimator, rng):
    h = 0.9 * sparse(rng, 32, PANEL, PANEL, 1) + noise(rng, 32, 16, 16, variance=0.2)
    z, silent = observe(rng, h, ACTIVE, 0.01), np.setdiff1d(range(16), ACTIVE)
    posterior = estimator.posterior(z, 0.01)
    h_hat, err_var = posterior.mean.numpy(), posterior.variance.numpy()
    assert np.median(posterior.hyperparameters["white_power"]) == pytest.approx(0.2, rel=0.15)
    assert error_db(h_hat[..., ACTIVE], h[..., ACTIVE]) < error_db(z, h[..., ACTIVE])
    assert 0.7 < error_ratio(h_hat[..., silent], err_var[..., silent], h[..., silent]) < 1.3


def test_a_block_is_pursued_alike_in_any_batch(estimator, rng):
    h = np.concatenate([sparse(rng, 3, PANEL, PANEL, count) for count in (2, 10, 3)])
    z = observe(rng, h, ACTIVE, 1e-3)
    together = estimator(z, 1e-3)[0]
    assert relative([estimator(block, 1e-3)[0] for block in z], together) < 1e-3


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize(
    ("rx", "tx", "blocks"),
    [
        ((1, 1), (2, 4), 256),
        pytest.param((8, 8), (8, 8), 2, marks=[pytest.mark.slow, pytest.mark.either]),
    ],
)
@heavy
def test_it_keeps_level_with_ls_and_zeros_where_geometry_misleads(rx, tx, blocks, rng):
    def steep(shape):
        return steering(shape, rng.uniform(-90, 90, blocks), rng.uniform(50, 80, blocks))

    ray = np.einsum("bi,bj->bij", steep(rx), steep(tx))
    rayleigh = noise(rng, *ray.shape)
    h, size = np.stack([rayleigh, 0.99 * ray + 0.14 * rayleigh]), ray.shape[-1]
    z = observe(rng, h, np.arange(size), 0.01)
    whole = GPRChannelEstimator(rx, tx, range(size))(z, 0.01)[0]
    active = select_antennas(tx, size // 2)
    silent = np.setdiff1d(range(size), active)
    half = GPRChannelEstimator(rx, tx, active)(z[..., active], 0.01)[0].numpy()
    for k in range(2):
        assert error_db(whole[k], h[k]) < error_db(z[k], h[k]) + 0.3
        # No estimate beats zeros on silent Rayleigh antennas, so this bounds what trying costs.
        assert error_db(half[k][..., silent], h[k][..., silent]) < 0.3


@pytest.mark.slow
@only_tensorflow
def test_xla_pursues_the_same_paths(estimator, rng):
    h = np.concatenate([sparse(rng, 5, PANEL, PANEL, count) for count in (2, 9)])
    z = observe(rng, h, ACTIVE, 1e-3).astype(np.complex64)
    h_hat = compiled(estimator, xla=True)(z, tensor(1e-3))[0]
    for half in (slice(5), slice(5, 10)):
        assert typical_db(h_hat[half], estimator(z, 1e-3)[0][half]) < -45


@pytest.mark.usefixtures("untraced")
@pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning")
@pytest.mark.parametrize(
    ("active", "no", "stops_early"),
    [(ACTIVE, 0.1, True), (ACTIVE, 1e-4, False), ([0, 5, 10, 15], 0.1, False)],
)
def test_a_search_stops_early_only_at_low_snr_without_aliases_and_loses_nothing(
    active, no, stops_early, rng, monkeypatch
):
    h = clustered(rng, 16, PANEL, PANEL)
    z, layer = observe(rng, h, active, no), GPRChannelEstimator(PANEL, PANEL, active)
    usual = layer(z, no)[0]
    monkeypatch.setattr(averaged_kernel, "_LEAST_FRACTION", 1.0)
    patient = layer(z, no)[0]
    assert (relative(usual, patient) > 1e-4) == stops_early
    assert error_db(usual, h) < error_db(patient, h) + 0.2


@pytest.mark.usefixtures("untraced")
def test_a_search_goes_as_far_as_its_block_needs(estimator, rng, monkeypatch):
    def paths_and_error(h, no):
        posterior = estimator.posterior(observe(np.random.default_rng(1), h, ACTIVE, no), no)
        found = np.sum(np.array(posterior.hyperparameters["path_power"]) > 0, axis=-1)
        return found.max(), error_db(posterior.mean, h)

    assert paths_and_error(sparse(rng, 2, PANEL, PANEL, 10), 1e-3)[0] >= 10
    one_cluster = clustered(rng, 8, PANEL, PANEL, [[0, 0, 0, 0]], 5.0)
    found, error = paths_and_error(one_cluster, 0.5)
    monkeypatch.setattr(stages, "_NEGLIGIBLE_WHITE", 0.0)  # no search ends with its first stage
    assert found <= 7
    assert 0 < abs(error - paths_and_error(one_cluster, 0.5)[1]) < 0.1


def test_the_published_settings_take_no_paths():
    with pytest.raises(ValueError, match="no paths"):
        GPRChannelEstimator.published(PANEL, PANEL, ACTIVE, paths=True)
    with pytest.raises(TypeError, match="True or False"):
        GPRChannelEstimator(PANEL, PANEL, ACTIVE, paths=12)
