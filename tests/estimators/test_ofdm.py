import numpy as np
import pytest
from frameworks import (
    GRAPH_ERROR,
    compiled,
    each_mode,
    heavy,
    only_tensorflow,
    tensor,
    tf,
)
from helpers import error_db, error_ratio, noise, relative
from matplotlib.figure import Figure
from ofdm_links import (
    BS,
    CARRIER,
    ONE,
    PAIR,
    channels,
    delayed,
    interferer,
    kronecker,
    pusch,
    receive,
)
from sionna.phy import mapping, mimo, nr, ofdm
from sionna.phy.channel.tr38901 import AntennaArray

from sionna_gpr import (
    OFDMGPRChannelEstimator,
    PlacementWarning,
    SubsetPilotPattern,
    select_antennas,
)
from sionna_gpr.study import plot_delay_profile


@pytest.fixture(scope="module")
def grid():
    return kronecker()


@pytest.fixture(scope="module")
def estimator(grid):
    return OFDMGPRChannelEstimator(grid, BS, PAIR)


@pytest.mark.parametrize(("no", "gain_db"), [(1.0, 8), (1e-2, 5), (1e-4, 4)])
def test_it_replaces_ls_and_knows_its_error(grid, estimator, no, gain_db, rng):
    y, h = receive(rng, grid, channels(grid, slots=12), no)
    h_hat, err_var = estimator(y, no)
    ls, _ = ofdm.LSChannelEstimator(grid, "lin")(y, no)
    assert (h_hat.shape, err_var.shape, h_hat.dtype) == (ls.shape, ls.shape, ls.dtype)
    assert error_db(h_hat, h) < error_db(ls, h) - gain_db
    assert 0.6 < error_ratio(h_hat, err_var, h) < 1.6


def test_a_faint_echo_beside_a_line_of_sight_is_found(grid, estimator, rng):
    def path(azimuth, delay, shape):
        rx = np.exp(1j * np.pi * np.sin(azimuth) * np.tile(range(3), 2))[:, None, None, None, None]
        return rx * noise(rng, 24, 1, 1, 1, *shape) * np.exp(-2j * np.pi * delay * np.arange(44))

    h = np.tile(path(0.0, 0.0, (2, 1, 1)) + 0.05 * path(0.8, 0.2, (2, 1, 1)), (14, 1))
    y, h = receive(rng, grid, h, 1e-3)
    assert error_db(estimator(y, 1e-3)[0], h) < -42


@pytest.mark.parametrize("stated", [1e-3, None])
def test_noise_beyond_no_is_learned(grid, estimator, stated, rng):
    y, h = receive(rng, grid, channels(grid, slots=12), 0.1)
    posterior = estimator.posterior(y, stated)
    assert error_db(posterior.mean, h) < error_db(estimator(y, 0.1)[0], h) + 0.3
    assert 0.7 < error_ratio(posterior.mean, posterior.variance, h) < 1.5
    assert relative(np.mean(posterior.noise_covariance, axis=(0, 1)), 0.1 * np.eye(6)) < 0.15


def test_an_interferers_direction_is_learned_and_avoided(grid, estimator, rng):
    y, h = receive(rng, grid, channels(grid, slots=12), 0.01)
    other, g = interferer(rng, grid, 12)
    posterior = estimator.posterior(y + other, 0.01)
    as_white, _ = estimator(y + noise(rng, *y.shape), 1.0)
    assert error_db(posterior.mean, h) < error_db(as_white, h) - 1
    assert error_db(posterior.mean, h) < -15.8
    assert 0.6 < error_ratio(posterior.mean, posterior.variance, h) < 1.7
    truth = np.einsum("britk,brjtk->brij", g, g.conj()) / (14 * 44)
    assert relative(posterior.noise_covariance, truth) < 0.25


@pytest.mark.parametrize("seconds", [-6e-6, -2e-6, 6e-6])
def test_timing_is_found_on_either_side_of_zero(grid, estimator, seconds, rng):
    h = channels(grid)
    errors = []
    for shifted in (h, delayed(h, seconds)):
        y, truth = receive(rng, grid, shifted, 0.01)
        errors.append(error_db(estimator(y, 0.01)[0], truth))
    assert errors[1] < errors[0] + 1


def test_a_delay_of_half_the_period_is_hedged_and_admitted(rng, untraced):
    grid = ofdm.ResourceGrid(
        14, 48, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    y, h = receive(rng, grid, delayed(channels(grid, spread=10e-9), -1 / 120e3), 0.01)
    h_hat, err_var = OFDMGPRChannelEstimator(grid, BS)(y, 0.01)
    assert error_db(h_hat, h) < -2.5
    assert 0.7 < error_ratio(h_hat, err_var, h) < 1.4


def test_the_read_outs_are_the_channels_own(grid, estimator, rng):
    delays, shifts = np.array([1e-6, 2e-6]), np.array([100.0, 300.0])
    turns = np.multiply.outer(shifts, grid.ofdm_symbol_duration * np.arange(14))[..., None]
    rays = delayed(np.exp(2j * np.pi * turns) * np.ones(44), delays[:, None])
    gains = np.exp(2j * np.pi * rng.random((4, 1, 6, 1, 2, 2)))
    y, _ = receive(rng, grid, np.tensordot(gains, rays, 1), 0.01)
    posterior = estimator.posterior(y, 0.01)
    truth = {"snr": 400, "mean_delay": 1.5e-6, "delay_spread": 0.5e-6}
    for name, value in (truth | {"doppler_shift": 200, "doppler_spread": 100}).items():
        assert getattr(posterior, name).shape == (4, 1, 1)
        assert np.mean(getattr(posterior, name)) == pytest.approx(value, rel=0.1), name
    delay, power = posterior.delay_profile()
    assert np.sum(power) / 4 == pytest.approx(2 * 2, rel=0.1)  # two rays in each of two streams
    assert np.average(delay, weights=power[0, 0, 0]) == pytest.approx(1.5e-6, rel=0.1)
    line = plot_delay_profile(posterior, slot=1, ax=Figure().subplots()).lines[0]
    assert 0.8 < line.get_xdata()[line.get_ydata().argmax()] < 2.2
    with pytest.raises(ValueError, match="from 0 to 3"):
        plot_delay_profile(posterior, slot=4)


def test_new_pilot_phases_are_followed_and_other_changes_refused(rng, untraced):
    grid = pusch([[0, 1]], blocks=3).resource_grid
    layer, pattern = OFDMGPRChannelEstimator(grid, BS), grid.pilot_pattern
    saved, pattern.pilots = layer.get_config(), pusch([[0, 1]], 3, slot=7).pilot_pattern.pilots
    y, h = receive(rng, grid, channels(grid), 0.01)
    assert error_db(layer(y, 0.01)[0], h) < -27
    assert layer.get_config() != saved
    original = pattern.pilots.numpy()
    for pattern.pilots in (2 * original, original[:, [0, 0]], np.roll(original, 1, axis=-1)):
        with pytest.raises(ValueError, match="Build a new one"):
            layer(y, 0.01)


@only_tensorflow
def test_pilots_in_a_variable_are_followed_inside_a_graph(rng):
    grid = kronecker(streams=1, fft_size=20, symbols=[2])
    grid.pilot_pattern.pilots = pilots = tf.Variable(grid.pilot_pattern.pilots)
    graph = tf.function(OFDMGPRChannelEstimator(grid, ONE))
    for _ in range(2):
        pilots.assign(np.exp(2j * np.pi * rng.random(pilots.shape)).astype(np.complex64))
        y, h = receive(rng, grid, np.ones((2, 1, 1, 1, 1, 14, 20)), 1e-3)
        assert error_db(graph(y, 1e-3)[0], h) < -30
    pilots.assign(pilots * np.r_[0, np.ones(11)])
    with pytest.raises(GRAPH_ERROR, match="Build a new one"):
        graph(y, 1e-3)


def test_noise_per_antenna_several_receivers_and_path_loss(grid, estimator, rng):
    h = np.concatenate([channels(grid), 1e-5 * channels(grid)], axis=1)
    no = np.array([1, 1e-10])[:, None] * [1, 1e-3, 1e-3, 1e-3, 1e-3, 1e-3] * np.ones((6, 1, 1))
    y, h = receive(rng, grid, h, no[..., None, None])
    h_hat, err_var = map(np.array, estimator(y, no))
    for rx in (0, 1):
        assert error_db(h_hat[:, rx, 1:], h[:, rx, 1:]) < -36
        assert err_var[:, rx, 0].mean() > 10 * err_var[:, rx, 1].mean()


def test_broken_empty_and_clean_slots(grid, estimator, rng):
    y, h = receive(rng, grid, channels(grid), 0.0)
    y[0, 0, 0, 2, 10], y[1] = np.nan, 0
    y[2, ..., 0], y[2, ..., 0, :] = np.nan, np.nan  # a guard and a data symbol, which it never uses
    h_hat, err_var = map(np.array, estimator(y, 0.0))
    assert np.isnan(h_hat[0]).all()
    assert 0 < np.abs(h_hat[1]).max() < 1e-7
    assert np.all((err_var[1:] >= 0) & np.isfinite(err_var[1:]))
    assert error_db(h_hat[2:], h[2:]) < -40


def staggered():
    grid, mask = kronecker(streams=1), np.zeros((1, 1, 14, 36), bool)
    mask[..., [0, 7], 0::6] = mask[..., [4, 11], 3::6] = True
    grid.pilot_pattern = ofdm.PilotPattern(mask, np.linspace(1, 3, 24)[None, None] + 0j)
    return grid


@pytest.mark.parametrize(
    ("make", "rx"),
    [
        (staggered, BS),
        (lambda: kronecker(streams=1, fft_size=400), ONE),
        (lambda: kronecker(streams=1, symbols=[6]), BS),
    ],
    ids=["staggered-boosted", "wide-single-antenna", "one-symbol"],
)
@pytest.mark.usefixtures("untraced")
def test_other_grids(make, rx, rng):
    grid = make()
    y, h = receive(rng, grid, channels(grid, ONE, rx), 0.1)
    h_hat, err_var = OFDMGPRChannelEstimator(grid, rx)(y, 0.1)
    assert error_db(h_hat, h) < error_db(ofdm.LSChannelEstimator(grid, "lin")(y, 0.1)[0], h) - 5
    assert 0.5 < error_ratio(h_hat, err_var, h) < 1.7


@pytest.mark.usefixtures("untraced")
def test_each_user_has_its_own_power_and_delays(rng):
    grid = kronecker(users=2, streams=1)
    h = channels(grid, ONE)
    h[:, :, :, 1] *= 10 * np.exp(-2j * np.pi * 0.15 * np.arange(44))
    y, h = receive(rng, grid, h, 0.1)
    h_hat, _ = OFDMGPRChannelEstimator(grid, BS)(y, 0.1)
    assert error_db(h_hat[:, :, :, 0], h[:, :, :, 0]) < -20
    assert error_db(h_hat[:, :, :, 1], h[:, :, :, 1]) < -36


@pytest.mark.usefixtures("untraced")
def test_silent_antennas_are_predicted(rng):
    tx = AntennaArray(2, 4, "single", "V", "38.901", CARRIER)
    grid, active = ofdm.ResourceGrid(14, 50, 30e3, 1, 8), select_antennas(tx, 5)
    grid.pilot_pattern = SubsetPilotPattern(grid, active, [2, 11])
    y, h = receive(
        rng, grid, channels(grid, tx, model="A", spread=100e-9, direction="downlink"), 0.1
    )
    silent = np.s_[..., np.setdiff1d(range(8), active), :, :]
    h_hat, err_var = (np.array(x)[silent] for x in OFDMGPRChannelEstimator(grid, BS, tx)(y, 0.1))
    assert error_db(h_hat, h[silent]) < -15
    assert 0.35 < error_ratio(h_hat, err_var, h[silent]) < 2


@pytest.mark.usefixtures("untraced")
def test_a_stream_that_nothing_informs_does_not_break_the_equaliser(rng):
    grid = kronecker()
    grid.pilot_pattern = SubsetPilotPattern(grid, [1], [2, 11])
    with pytest.warns(PlacementWarning, match="cannot be predicted"):
        estimator = OFDMGPRChannelEstimator(grid, BS)
    y, h = receive(rng, grid, channels(grid), 0.01)
    h_hat, err_var = estimator(y, 0.01)
    equalizer = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.ones((1, 1), int), 2))
    assert np.isfinite(equalizer(y, h_hat, err_var, 0.01)).all()
    assert error_db(h_hat[..., 1, :, :], h[..., 1, :, :]) < -25
    assert np.mean(err_var[..., 0, :, :]) == pytest.approx(1, rel=0.4)


@each_mode
def test_it_feeds_sionnas_detectors_in_a_graph(grid, estimator, xla, rng):
    streams, qam = mimo.StreamManagement(np.ones((1, 1), int), 2), ("qam", 2)
    detectors = [ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, *qam, hard_out=True)]
    if not xla:
        detectors.append(ofdm.KBestDetector("bit", 2, 4, grid, streams, *qam, hard_out=True))
    bits = mapping.BinarySource()([2, 1, 2, 2 * grid.num_data_symbols])
    x = ofdm.ResourceGridMapper(grid)(mapping.Mapper(*qam)(bits))
    y, _ = receive(rng, grid, channels(grid, slots=2), 1e-3, x)

    def receiver(y, no):
        h_hat, err_var = estimator(y, no)
        return h_hat, [detector(y, h_hat, err_var, no) for detector in detectors]

    h_hat, decisions = compiled(receiver, xla)(y, tensor(1e-3))
    assert relative(h_hat, estimator(y, 1e-3)[0]) < 1e-3
    for decided in decisions:
        np.testing.assert_array_equal(decided, bits)


@pytest.mark.parametrize(("layers", "length"), [(1, 1), (2, 1), (3, 1), (4, 2)])
@pytest.mark.usefixtures("untraced")
def test_it_is_a_pusch_receivers_estimator(layers, length, rng):
    config = nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 3
    config.num_antenna_ports, config.num_layers = {3: 4}.get(layers, layers), layers
    config.dmrs.additional_position, config.dmrs.length = 1, length
    if layers == 3:
        config.precoding, config.tpmi = "codebook", 3
    if length == 2:
        config.dmrs.dmrs_port_set = [0, 1, 4, 5]
    transmitter = nr.PUSCHTransmitter(config)
    grid, (x, bits) = transmitter.resource_grid, transmitter(3)
    tx = {1: ONE, 2: PAIR}.get(layers, AntennaArray(1, 2, "dual", "cross", "omni", CARRIER))
    y, h = receive(rng, grid, channels(grid, tx, slots=3), 1e-4, x)
    if layers == 3:
        h = np.einsum("brauptf,pl->braultf", h, config.precoding_matrix)
    estimator = OFDMGPRChannelEstimator(grid, BS)
    np.testing.assert_array_equal(nr.PUSCHReceiver(transmitter, estimator)(y, 1e-4), bits)
    assert error_db(estimator(y, 1e-4)[0], h) < -40  # despreading alone stops near -25 dB


def test_mistakes_are_explained(grid, estimator):
    with pytest.raises(ValueError, match="leave `tx_array` out"):
        OFDMGPRChannelEstimator(grid, BS, BS)
    with pytest.raises(ValueError, match="no pilots"):
        OFDMGPRChannelEstimator(ofdm.ResourceGrid(14, 44, 30e3), BS)
    with pytest.raises(ValueError, match="fft_size=44"):
        estimator(np.ones((1, 1, 6, 14, 36), complex), 0.1)
    for arguments, keywords in ([("nn",), {}], [(), {"interpolation_type": "lin"}], [(), {}]):
        with pytest.raises(TypeError, match=r"\(resource_grid, rx_array\)"):
            OFDMGPRChannelEstimator(grid, *arguments, **keywords)
    with pytest.raises(TypeError, match=r"layer\(y, no\)"):
        estimator([np.ones((1, 1, 6, 14, 44), complex), 0.1])
    for wrong in (1e-6, (3e-6, 1e-6), (-1, 3), (0, np.nan), "early"):
        with pytest.raises((TypeError, ValueError), match="in seconds"):
            OFDMGPRChannelEstimator(grid, BS, delay_range=wrong)
    silent = kronecker()
    silent.pilot_pattern = SubsetPilotPattern(silent, [0], [2])
    silent.pilot_pattern.normalize = True
    with pytest.raises(ValueError, match="normalize=False"):
        OFDMGPRChannelEstimator(silent, BS, PAIR)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.s_[2, :], np.s_[3, :]),
        (np.s_[[2, 11], :], np.s_[[3, 12], :]),
        (np.s_[2, :120], np.s_[2, 120:]),
        (np.s_[2:4, ::2], np.s_[2:4, 1::2]),
    ],
    ids=["own-symbols", "own-symbol-pairs", "own-sub-bands", "adjacent-symbols"],
)
@pytest.mark.usefixtures("untraced")
@heavy
def test_streams_may_share_the_grid_in_any_way(first, second, rng):
    width = 240 if first[1].stop else 24
    pilots = np.zeros((1, 2, 14, width), complex)
    pilots[0, 0][first] = pilots[0, 1][second] = 1
    used = pilots.any(axis=(0, 1))
    pattern = ofdm.PilotPattern(np.broadcast_to(used, pilots.shape).copy(), pilots[..., used])
    grid = ofdm.ResourceGrid(14, width, 30e3, 1, 2, pilot_pattern=pattern)
    h = channels(grid, rx=PAIR, slots=12)
    h[..., 1, :, :] *= np.exp(-2j * np.pi * 0.06 * np.arange(width))
    y, h = receive(rng, grid, h, 0.1)
    h_hat, err_var = OFDMGPRChannelEstimator(grid, PAIR)(y, 0.1)
    sounded = np.s_[..., np.broadcast_to(pilots[0].any(axis=1, keepdims=True), pilots.shape[1:])]
    h_hat, err_var, h = (np.array(x)[sounded] for x in (h_hat, err_var, h))
    assert error_db(h_hat, h) < -15
    assert 0.3 < error_ratio(h_hat, err_var, h) < 2
