import numpy as np
import pytest
from frameworks import (
    HEAVY,
    ON_TORCH,
    tensor,
)
from helpers import noise, steering
from sionna.phy import config
from sionna.phy.channel import ChannelModel, RayleighBlockFading
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.utils import sim_ber

from sionna_gpr import (
    GPRChannelEstimator,
    GPRChannelTracker,
    PooledGPRChannelEstimator,
    hopping_schedule,
    select_antennas,
)
from sionna_gpr.baselines import LSEstimator
from sionna_gpr.link import (
    CDLChannel,
    MIMOLink,
    NarrowbandChannel,
    SalehValenzuela,
    UrbanChannel,
    beamforming_se,
    sinr,
    spectral_efficiency,
)
from sionna_gpr.link.seeding import seeded
from sionna_gpr.numerics import phy, xp

RX, TX = (AntennaArray(2, cols, "single", "V", "38.901", 28e9) for cols in (3, 2))


@pytest.fixture(scope="module")
def cdl():
    return CDLChannel("A", RX, TX)


@pytest.fixture(scope="module")
def rayleigh():
    return NarrowbandChannel(RayleighBlockFading(1, 6, 1, 4))


@pytest.fixture(scope="module")
def gpr():
    return GPRChannelEstimator(RX, TX, select_antennas(TX, 3))


def test_sinr_and_se_follow_the_papers_equations(rng):
    h, h_hat, snr = noise(rng, 5, 3), noise(rng, 5, 3), 7.0
    g = np.linalg.solve(h_hat @ h_hat.conj().T + 3 / snr * np.eye(5), h_hat)
    gains = np.abs(g.conj().T @ h) ** 2
    expected = gains.diagonal() / (
        gains.sum(1) - gains.diagonal() + 3 / snr * (np.abs(g) ** 2).sum(0)
    )
    np.testing.assert_allclose(sinr(h, h_hat, snr), expected)
    np.testing.assert_allclose(
        spectral_efficiency(h, h_hat, snr, overhead=0.2), 0.8 * np.log2(1 + expected).sum()
    )


def test_an_error_covariance_joins_the_filters_noise(rng):
    h, h_hat, root = noise(rng, 5, 3), noise(rng, 5, 3), noise(rng, 5, 2)
    error = root @ root.conj().T
    g = np.linalg.solve(h_hat @ h_hat.conj().T + error + np.eye(5), h_hat)
    gains = np.abs(g.conj().T @ h) ** 2
    expected = gains.diagonal() / (gains.sum(1) - gains.diagonal() + (np.abs(g) ** 2).sum(0))
    np.testing.assert_allclose(sinr(h, h_hat, 3.0, error_covariance=error), expected)
    with pytest.raises(ValueError, match=r"error_covariance.*rows=5"):
        sinr(h, h_hat, 3.0, error_covariance=error[:3, :3])


@pytest.mark.parametrize("posterior", [True, False], ids=["posterior", "err_var"])
def test_a_filter_that_knows_the_error_gains_at_high_snr(gpr, posterior):
    channel = NarrowbandChannel(SalehValenzuela(RX, TX, sector="wide"), mean_power=1.0)
    estimator = gpr if posterior else LSEstimator(RX, TX, range(4))
    se = []
    for use in (False, True):
        config.seed, link = 1, MIMOLink(channel, estimator, use_error_covariance=use)
        se.append(np.mean(link.measure(128, 30.0).se))
    assert se[1] > (1.01 if posterior else 1.0) * se[0]


def test_beamforming_with_the_true_channel_reaches_its_singular_values(rng):
    h = noise(rng, 2, 5, 4)
    expected = np.log2(1 + 10 / 2 * np.linalg.svd(h)[1][:, :2] ** 2).sum(axis=1)
    np.testing.assert_allclose(beamforming_se(h, h, 10.0, num_beams=2), expected)


@pytest.mark.parametrize("use", [False, True])
def test_the_sinr_formula_agrees_with_real_symbols(cdl, gpr, use):
    link = MIMOLink(cdl, gpr, num_data_symbols=20000, use_error_covariance=use)
    sent = link.transmit(4, 20.0)
    x, x_hat = sent.x.numpy(), sent.x_hat.numpy()
    gain = np.mean(x_hat * x.conj(), axis=1, keepdims=True)
    measured = np.abs(gain[:, 0]) ** 2 / np.mean(np.abs(x_hat - gain * x) ** 2, axis=1)
    np.testing.assert_allclose(measured, sent.sinr, rtol=0.08, atol=0.01)


def test_one_graph_draws_sounds_estimates_and_measures(cdl, gpr):
    link = MIMOLink(cdl, gpr, pilot_length=5, pilot_power=2.0, use_error_covariance=True)
    measure = xp.traced(link.measure)
    low, high = (measure(xp.asarray(32), tensor(snr_db)) for snr_db in (0.0, 20.0))
    assert ON_TORCH or measure.experimental_get_tracing_count() == 1
    assert (link.overhead, link.training_energy) == (0.05, 30)
    assert np.mean(high.nmse) < np.mean(low.nmse) / 5
    assert np.all(high.se < high.perfect_se)


@pytest.mark.parametrize(("definition", "no"), [("pilot", 0.025), ("observation", 0.1)])
def test_both_definitions_of_snr(rayleigh, definition, no):
    measured = MIMOLink(rayleigh, LSEstimator(RX, TX, range(4)), snr_definition=definition).measure(
        500, 10.0
    )
    assert np.mean(measured.sounded_error) / 24 == pytest.approx(no, rel=0.05)


@pytest.mark.parametrize("mode", [None, "default"] if ON_TORCH else ["graph", "xla"])
def test_it_runs_under_sim_ber(rayleigh, mode):
    link = MIMOLink(rayleigh, LSEstimator(RX, TX, range(4)))
    ber, _ = sim_ber(
        link,
        [-10.0, 20.0],
        64,
        1,
        verbose=False,
        **{"compile_mode" if ON_TORCH else "graph_mode": mode},
    )
    assert ber[0] > 0.1
    assert ber[1] < 1e-3


def test_unsounded_streams_are_guessed_and_not_nan(rayleigh):
    sent = MIMOLink(rayleigh, LSEstimator(RX, TX, [0, 1, 2])).transmit(64, 20.0)
    errors = np.mean(sent.b != sent.b_hat, axis=(0, 2))
    assert np.isfinite(sent.x_hat).all()
    assert errors[:3].max() < 0.2
    assert errors[3] > 0.4


@pytest.mark.parametrize("pooled", [True, False], ids=["pooled", "tracker"])
def test_runs_of_blocks_in_a_graph(cdl, pooled):
    if pooled:
        link = MIMOLink(
            cdl, PooledGPRChannelEstimator(RX, TX, hopping_schedule(TX, 3, 12), paths=False)
        )
    else:
        link = MIMOLink(cdl, GPRChannelTracker(RX, TX, 3, paths=False), num_blocks=12)
    measured = xp.traced(link.measure)(xp.asarray(2), 10.0)
    assert measured.nmse.shape == (24,)
    assert np.median(measured.nmse) < 0.05


@pytest.mark.parametrize(("model", "direction"), [("A", "downlink"), ("D", "uplink")])
def test_cdl_has_unit_mean_power(model, direction):
    h = CDLChannel(model, RX, TX, direction=direction, rx_turn_deg=[30, 10])(1500)
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, rel=0.08)


@pytest.mark.parametrize(
    ("model", "direction"),
    [("umi", "downlink"), pytest.param("uma", "uplink", marks=HEAVY)],
)
def test_every_urban_block_has_its_own_user(model, direction):
    channel = UrbanChannel(model, RX, TX, direction=direction)
    draw = channel if model == "umi" else xp.traced(channel)
    first, second = (draw(xp.asarray(500)).numpy() for _ in range(2))
    powers = np.mean(np.abs([first, second]) ** 2, axis=(2, 3))
    assert first.shape == (500, 6, 4)
    assert powers.mean() == pytest.approx(1, rel=0.25)
    # A user who stayed would keep the gain of the elements towards the other end.
    assert abs(np.corrcoef(np.log(powers))[0, 1]) < 0.15


def test_cdl_clusters_point_where_the_power_comes_from():
    channel = CDLChannel("D", RX, TX, rx_turn_deg=30, tx_turn_deg=[-20, 15])
    top = channel.clusters().to_dataframe().iloc[0]
    rx = steering((2, 3), top.rx_azimuth_deg, top.rx_elevation_deg)
    tx = steering((2, 2), top.tx_azimuth_deg, top.tx_elevation_deg)
    assert np.mean(np.abs(rx.conj() @ channel(64).numpy() @ tx.conj() / 24) ** 2) > 0.85


def test_a_mismatched_carrier_is_refused():
    with pytest.raises(ValueError, match="built for 28 GHz"):
        CDLChannel("A", RX, TX, carrier_frequency=3.5e9)


@pytest.mark.parametrize(("sector", "azimuth"), [("narrow", 20), ("wide", 60)])
def test_saleh_valenzuela_is_a_sionna_channel_model(sector, azimuth):
    model = SalehValenzuela(RX, TX, sector=sector)
    a, tau = model(7, 5, 1.0)
    assert isinstance(model, ChannelModel)
    assert (a.shape, tau.shape) == ((7, 1, 6, 1, 4, 6, 5), (7, 1, 1, 6))
    h, rays = model.draw(4000)
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, rel=0.05)
    assert np.var(rays.tx_azimuth_deg) == pytest.approx(azimuth**2 / 3 + 100, rel=0.05)


def test_one_ray_is_an_outer_product_of_steering_vectors():
    h, ray = SalehValenzuela(RX, TX, num_clusters=1, num_rays=1).draw(1)
    rx = steering((2, 3), ray.rx_azimuth_deg[0, 0], ray.rx_elevation_deg[0, 0])
    tx = steering((2, 2), ray.tx_azimuth_deg[0, 0], ray.tx_elevation_deg[0, 0])
    np.testing.assert_allclose(h[0] / h[0, 0, 0], np.outer(rx, tx), atol=1e-4)


def test_borrowed_random_streams_repeat_and_are_handed_back():
    def draw():
        return float(phy.normal([], xp.float32)), config.np_rng.random(), config.py_rng.random()

    expected, config.seed = draw(), 1
    draws = []
    for key in (5, 5, 6):
        with seeded(key):
            draws.append(draw())
    assert draws[0] == draws[1] != draws[2]
    assert draw() == expected


def test_each_block_may_have_its_own_snr(rng):
    h, snr = noise(rng, 4, 4, 4), np.array([0.1, 1, 10, 100])
    np.testing.assert_allclose(
        sinr(h, h, snr), [sinr(x, x, s) for x, s in zip(h, snr, strict=True)]
    )


def test_a_broken_estimate_spoils_no_other_blocks_metric(rng):
    h = noise(rng, 2, 3, 3)
    h_hat = np.stack([h[0] * np.nan, h[1]])
    for metric in (spectral_efficiency, beamforming_se):
        assert np.isfinite(metric(h, h_hat, 1.0)).tolist() == [False, True]
