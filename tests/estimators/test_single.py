import numpy as np
import pytest
from frameworks import (
    GRAPH_ERROR,
    ON_TORCH,
    compiled,
    each_mode,
    gradients,
    heavy,
    only_tensorflow,
    tensor,
    tf,
    torch,
)
from helpers import clustered, error_db, error_ratio, lattice, noise, observe, relative
from sionna.phy import config
from sionna.phy.channel.tr38901 import AntennaArray, PanelArray

from sionna_gpr import GPRChannelEstimator, select_antennas
from sionna_gpr.gp.solvers.reference import DenseReference
from sionna_gpr.link import CDLChannel
from sionna_gpr.numerics import phy, xp

RX, TX, NO = (2, 3), (4, 2), 0.05
ACTIVE = select_antennas(TX, 5)


@pytest.fixture(scope="module")
def estimator():
    return GPRChannelEstimator(RX, TX, ACTIVE)


@pytest.fixture(scope="module")
def precise():
    return GPRChannelEstimator(RX, TX, ACTIVE, precision="double")


@pytest.fixture
def link(rng):
    h = clustered(rng, 96, RX, TX)
    return h, observe(rng, h, ACTIVE, NO)


def test_it_predicts_silent_antennas_and_knows_its_error(estimator, link):
    h, z = link
    h_hat, err_var = map(np.array, estimator(z, NO))
    silent = np.setdiff1d(range(8), ACTIVE)
    assert error_db(h_hat[..., ACTIVE], h[..., ACTIVE]) < error_db(z, h[..., ACTIVE]) - 3
    assert error_db(h_hat[..., silent], h[..., silent]) < -11
    for columns in (ACTIVE, silent):
        assert 0.6 < error_ratio(h_hat[..., columns], err_var[..., columns], h[..., columns]) < 1.6


@pytest.mark.filterwarnings("ignore:`no` is None")
def test_it_learns_the_noise_when_none_is_given(estimator, link):
    h, z = link
    posterior = estimator.posterior(z, None)
    assert np.median(posterior.hyperparameters["no"][:, 0]) == pytest.approx(NO, rel=0.35)
    assert error_db(estimator(z, None)[0], h) < error_db(estimator(z, NO)[0], h) + 1.5


@heavy
def test_published_search_climbs_about_as_high_as_l_bfgs_b(link):
    z = link[1][:3] / np.sqrt(np.mean(np.abs(link[1][:3]) ** 2, axis=(1, 2), keepdims=True))
    posterior = GPRChannelEstimator.published(RX, TX, ACTIVE).posterior(z, NO)
    model = DenseReference(lattice(*RX), lattice(*TX), ACTIVE)
    best = [model.log_likelihood(model.learn(x, NO, num_starts=3), x, NO)[0] for x in z]
    assert np.mean(np.subtract(best, posterior.log_likelihood)) < 2
    named = posterior.hyperparameters
    assert named["tx_weight"].shape == (3, 1, 3)
    assert 6e-4 * 0.999 <= np.min(named["rx_y_v"]) <= np.max(named["rx_y_v"]) <= 0.1001


@only_tensorflow
@each_mode
def test_one_trace_serves_all_batches_and_noise_levels(estimator, link, xla):
    signature = tf.TensorSpec([None, 6, 5], xp.complex64), tf.TensorSpec([], xp.float32)
    graph = tf.function(lambda z, no: estimator(z, no), input_signature=signature, jit_compile=xla)
    z = link[1].astype(np.complex64)
    for blocks, no in ((20, NO), (20 if xla else 3, 0.5)):
        for ours, eager in zip(graph(z[:blocks], no), estimator(z[:blocks], no), strict=True):
            assert relative(ours, eager) < 2e-3
    concrete = graph.get_concrete_function()
    assert graph.experimental_get_tracing_count() == 1
    assert list(concrete.structured_outputs[0].shape) == [None, 6, 8]
    assert "PyFunc" not in str(concrete.graph.as_graph_def())


def test_it_follows_sionnas_precision_and_leaves_its_random_stream(link):
    config.precision = "double"
    expected, config.seed = phy.normal([3], xp.float32), 1
    layer = GPRChannelEstimator(RX, TX, ACTIVE, num_iterations=1, paths=False)
    h_hat, err_var = layer(link[1].astype(np.complex64), NO)
    assert isinstance(layer, torch.nn.Module if ON_TORCH else tf.keras.layers.Layer)
    assert (h_hat.dtype, err_var.dtype) == (xp.complex128, xp.float64)
    np.testing.assert_array_equal(phy.normal([3], xp.float32), expected)


@pytest.mark.usefixtures("untraced")
def test_a_seed_repeats_and_another_differs(link):
    first, again, other = (
        GPRChannelEstimator(RX, TX, ACTIVE, paths=False, seed=seed)(link[1][:8], NO)[0]
        for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(again, first)
    assert relative(other, first) > 1e-3


@pytest.mark.parametrize("leading", [(), (1,), (0,), (2, 1, 7)])
def test_leading_axes_and_batch_mates_change_nothing(estimator, link, leading):
    count = int(np.prod(leading))
    h_hat, err_var = estimator(link[1][:count].reshape(*leading, 6, 5), NO)
    assert h_hat.shape == err_var.shape == (*leading, 6, 8)
    np.testing.assert_allclose(
        np.reshape(h_hat, (-1, 6, 8)), estimator(link[1], NO)[0][:count], atol=1e-3
    )


@pytest.mark.parametrize("shape", [(2,), (2, 1), (2, 1, 1, 1)])
def test_noise_is_padded_on_the_right(estimator, link, shape):
    z = link[1][:4].reshape(2, 2, 6, 5)
    h_hat, _ = estimator(z, np.reshape([0.01, 1.0], shape))
    assert relative(h_hat[1], estimator(z[1], 1.0)[0]) < 1e-3


@pytest.mark.parametrize("c", [1e-7, 1e-2, 1e3])
def test_output_scales_with_input(estimator, link, c):
    h_hat, err_var = estimator(link[1], NO)
    scaled, scaled_var = estimator(c * link[1], c**2 * NO)
    assert relative(np.array(scaled, complex) / c, h_hat) < 2e-3
    assert relative(np.array(scaled_var, float) / c**2, err_var) < 1e-2


@pytest.mark.parametrize("no", [0.0, 1e-6])
def test_clean_and_empty_blocks_give_finite_output(estimator, link, no):
    z = link[0][:8][..., ACTIVE]
    z[0], z[1] = 0, 1
    h_hat, err_var = map(np.array, estimator(z, no))
    assert np.isfinite(h_hat).all()
    assert np.all((err_var >= 0) & np.isfinite(err_var))
    assert 0 < np.abs(h_hat[0]).max() < 1e-7 + 1e-3 * no**0.5
    assert error_db(h_hat[..., ACTIVE], z) < -55


def test_a_broken_block_shows_and_spoils_no_other(estimator, link):
    z, no = link[1][:5].copy(), np.full(5, NO)
    z[0, 1, 1], z[1, 0, 0], no[2] = np.nan, np.inf, np.nan
    h_hat, err_var = estimator(z, no)
    assert np.isnan(h_hat[:3]).all()
    assert np.isnan(err_var[:3]).all()
    assert relative(h_hat[3:], estimator(z[3:], NO)[0]) < 1e-3


@pytest.mark.parametrize(
    ("z", "no", "message"),
    [
        (np.ones((3, 5, 6), complex), 0.1, r"num_rx_ant=6, num_active=5"),
        (np.ones(5, complex), 0.1, "must have shape"),
        (np.ones((6, 5)), 0.1, "must be complex"),
        (np.ones((6, 5), complex), -0.1, "negative"),
        (np.ones((6, 5), complex), 0.1j, "must be real"),
        (np.ones((3, 6, 5), complex), np.ones(6), "padded on the right"),
        (np.ones((3, 6, 5), complex), np.ones((3, 6)), "padded on the right"),
    ],
)
def test_bad_input_is_explained(estimator, z, no, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimator(z, no)


def test_negative_noise_is_caught_inside_a_graph(estimator, link):
    with pytest.raises(GRAPH_ERROR, match="negative"):
        compiled(estimator)(link[1], tensor(-1.0))


@pytest.mark.parametrize(
    ("active", "message"),
    [
        ([0, 2, 2], "2 repeated"),
        ([0, 8], "0 to 7"),
        ([-1], "out of range"),
        ([], "at least one"),
        ([0.0, 1.0], "integer"),
        ([True] * 8, "mask"),
    ],
)
def test_bad_antennas_are_explained(active, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GPRChannelEstimator(RX, TX, active)


def test_gradients_are_those_of_the_posterior_at_fixed_hyperparameters(link, rng):
    layer = GPRChannelEstimator.published(RX, TX, ACTIVE, precision="double", num_iterations=5)
    z, no, probe = xp.asarray(link[1][0]), xp.asarray(NO, xp.float64), noise(rng, 6, 8)

    def loss(z, no):
        h_hat, err_var = layer(z, no)
        return xp.real(h_hat * xp.asarray(probe.conj())) + err_var

    by_z, by_no = gradients(loss, z, no)

    named = {key: x.numpy()[0] for key, x in layer.posterior(z, no).hyperparameters.items()}

    def side(name, shape):
        mu, v = (np.stack([named[f"{name}_{a}_{x}"] for a in "yz"]) for x in ("mu", "v"))
        lag = lattice(*shape)[:, None] - lattice(*shape)
        return np.exp(2j * np.pi * lag @ mu - 2 * np.pi**2 * lag**2 @ v) @ named[f"{name}_weight"]

    prior = named["alpha"] * np.kron(side("rx", RX), side("tx", TX))
    index = (np.arange(6)[:, None] * 8 + ACTIVE).ravel()

    def gain(no):
        return prior[:, index] @ np.linalg.inv(prior[np.ix_(index, index)] + no * np.eye(30))

    def dense_loss(no):
        return (np.vdot(probe, gain(no) @ np.ravel(z)) - np.trace(gain(no) @ prior[index])).real

    assert relative(np.ravel(by_z), gain(NO).conj().T @ probe.ravel()) < 1e-5
    assert float(by_no) == pytest.approx(
        (dense_loss(NO + 1e-7) - dense_loss(NO - 1e-7)) / 2e-7, rel=1e-4
    )


@heavy
def test_covariance_and_samples_agree_with_the_variance(precise, link):
    posterior = precise.posterior(link[1][:2], NO)
    covariance = posterior.covariance().numpy()
    assert (
        relative(covariance.diagonal(axis1=1, axis2=2), np.reshape(posterior.variance, (2, 48)))
        < 1e-9
    )
    summed = np.einsum("brtst->brs", covariance.reshape(2, 6, 8, 6, 8))
    assert relative(posterior.rx_covariance(), summed) < 1e-9
    errors = np.reshape(posterior.sample(20000, seed=3) - posterior.mean[:, None], (2, -1, 48))
    assert relative(errors.transpose(0, 2, 1) @ errors.conj() / 20000, covariance) < 0.06
    np.testing.assert_array_equal(posterior.sample(2), posterior.sample(2))


def test_an_impossible_request_is_refused_with_its_size(precise, link):
    with pytest.raises(ValueError, match=r"would take 686\.6 GiB"):
        precise.posterior(link[1], NO).sample(10**7)


def test_clusters_are_where_the_rays_are(estimator, rng):
    h = clustered(rng, 32, RX, TX, [[25, -10, -30, 15]], spread_deg=1.0)
    clusters = estimator.posterior(observe(rng, 1e-3 * h, ACTIVE, 1e-9), 1e-9).clusters()
    strongest = clusters.to_dataframe().xs(0, level="cluster").median()
    angles = [f"{side}_{angle}_deg" for side in ("rx", "tx") for angle in ("azimuth", "elevation")]
    np.testing.assert_allclose(strongest[angles], [25, -10, -30, 15], atol=2)
    assert 1e-7 < strongest["power"] < 2e-6


@pytest.mark.parametrize(
    ("rx", "tx", "count", "gain_db", "limit_db"),
    [
        (
            AntennaArray(1, 1, "single", "V", "38.901", 28e9),
            AntennaArray(1, 8, "single", "V", "38.901", 28e9),
            5,
            0.7,
            -6,  # five observations cannot rule out independent fading
        ),
        (
            AntennaArray(3, 2, "single", "V", "38.901", 28e9, 0.7, 0.4),
            AntennaArray(1, 1, "single", "V", "38.901", 28e9),
            1,
            1.0,
            -9,
        ),
        (
            AntennaArray(2, 2, "dual", "VH", "38.901", 28e9),
            PanelArray(2, 2, "dual", "cross", "38.901", 28e9, 1, 2, 1.0, 1.3),
            8,
            2.0,
            -9,
        ),
    ],
    ids=["one-to-linear", "spaced-to-one", "dual-panels"],
)
@heavy
def test_it_works_on_sionnas_arrays(rx, tx, count, gain_db, limit_db, rng):
    h, active = CDLChannel("A", rx, tx)(64).numpy(), select_antennas(tx, count)
    z = observe(rng, h, active, 0.1)
    h_hat, err_var = map(np.array, GPRChannelEstimator(rx, tx, active)(z, 0.1))
    assert error_db(h_hat[..., active], h[..., active]) < error_db(z, h[..., active]) - gain_db
    assert error_db(h_hat, h) < limit_db
    assert 0.4 < error_ratio(h_hat, err_var, h) < 1.7


def test_annealing_finds_narrow_peaks_at_high_snr(rng):
    h, active = clustered(rng, 128, (4, 4), (4, 4), spread_deg=0.3), select_antennas((4, 4), 6)
    h_hat, _ = GPRChannelEstimator((4, 4), (4, 4), active, paths=False)(
        observe(rng, h, active, 1e-4), 1e-4
    )
    errors_db = 10 * np.log10(np.mean(np.abs(h_hat - h) ** 2, axis=(1, 2)))
    assert errors_db.mean() < -42.55  # halfway to the -42.2 without it


def test_no_cluster_is_narrower_than_the_data_can_place_it(estimator, link, rng):
    named = estimator.posterior(observe(rng, link[0], ACTIVE, 10.0), 10.0).hyperparameters
    snr = 30 * named["alpha"][..., None] * named["rx_weight"] / 10.0
    cramer_rao = 1 / (8 * np.pi**2 * lattice(*RX)[:, 0].var() * snr + 1 / 0.25**2)
    assert np.all(named["rx_y_v"] > 0.6 * cramer_rao)  # starts that share a kernel differ in alpha
