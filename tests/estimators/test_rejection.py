import numpy as np
import pytest
from frameworks import (
    compiled,
    each_mode,
)
from helpers import error_db, relative
from ofdm_links import ONE, channels, interferer, kronecker, pusch, receive
from sionna.phy import mapping, mimo, nr, ofdm

from sionna_gpr import InterferenceRejection
from sionna_gpr.baselines.known_statistics import least_squares
from sionna_gpr.numerics import xp

NO, STREAMS = 0.01, mimo.StreamManagement(np.ones((1, 1), int), 1)


@pytest.fixture(scope="module")
def grid():
    return kronecker(streams=1, fft_size=104)


@pytest.fixture
def link(grid, rng):
    data = mapping.QAMSource(2)([8, 1, 1, grid.num_data_symbols]).numpy()
    y, h = receive(rng, grid, channels(grid, ONE, slots=8), NO, ofdm.ResourceGridMapper(grid)(data))
    return data, y, h, interferer(rng, grid, 8)[0]


@pytest.mark.parametrize("csi", ["ls", "perfect"])
def test_it_rejects_an_interferer_and_costs_nothing_without_one(grid, link, csi):
    data, clean, h, other = link
    plain = ofdm.LMMSEEqualizer(grid, STREAMS)
    gains = []
    for y in (clean, clean + other):
        estimate = ofdm.LSChannelEstimator(grid, "lin")(y, NO) if csi == "ls" else (h, 0.0)
        outputs = (f(y, *estimate, NO) for f in (plain, InterferenceRejection(grid, plain)))
        (before, _), (after, no_eff) = outputs
        gains.append(error_db(before, data) - error_db(after, data))
    assert abs(gains[0]) < 0.1
    assert gains[1] > 12
    if csi == "perfect":
        assert np.mean(np.abs(after - data) ** 2) == pytest.approx(np.mean(no_eff), rel=0.5)


@pytest.mark.parametrize(
    "make", [lambda: kronecker(fft_size=104), lambda: pusch([[0, 1]]).resource_grid]
)
def test_behind_ls_it_does_not_take_the_channel_for_interference(make, rng):
    grid = make()
    data = mapping.QAMSource(2)([8, 1, 2, grid.num_data_symbols]).numpy()
    y, _ = receive(rng, grid, channels(grid, slots=8), 1e-4, ofdm.ResourceGridMapper(grid)(data))
    arguments = y, *least_squares(grid, interpolation_type="lin")(y, 1e-4), 1e-4
    plain = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.ones((1, 1), int), 2))
    wrapped = InterferenceRejection(grid, plain)(*arguments)[0]
    assert error_db(wrapped, data) < error_db(plain(*arguments)[0], data) + 0.3


@each_mode
def test_it_is_a_pusch_receivers_detector(xla, rng):
    transmitter = pusch([[0, 1]], blocks=4)
    grid, (x, bits) = transmitter.resource_grid, transmitter(4)
    y = receive(rng, grid, channels(grid, slots=4), 1e-4, x)[0] + interferer(rng, grid, 4)[0]
    streams = mimo.StreamManagement(np.ones((1, 1), int), 2)
    detector = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4)
    receiver = nr.PUSCHReceiver(transmitter, mimo_detector=InterferenceRejection(grid, detector))
    graph = compiled(
        lambda y: receiver(y, 1e-4), xla, [([4 if xla else None, *y.shape[1:]], xp.complex64)]
    )
    np.testing.assert_array_equal(graph(y), bits)
    assert np.any(nr.PUSCHReceiver(pusch([[0, 1]], blocks=4))(y, 1e-4) != bits)


def test_priors_keywords_and_unknown_noise_pass_through(grid, link):
    data, clean, h, other = link
    detector = ofdm.MMSEPICDetector("bit", "maxlog", grid, STREAMS, 1, "qam", 2, hard_out=True)
    prior = np.zeros((8, 1, 1, 2 * data.shape[-1]), np.float32)
    bits = InterferenceRejection(grid, detector)(clean + other, h, prior, err_var=0.0, no=None)
    assert np.mean(mapping.Mapper("qam", 2)(bits).numpy() != data) < 1e-3


def test_a_broken_slot_spoils_no_other(grid, link):
    _, y, h, _ = link
    equalizer = InterferenceRejection(grid, ofdm.LMMSEEqualizer(grid, STREAMS))
    expected = equalizer(y, h, 0.0, NO)[0]
    y[0, 0, 0, 2, 10] = np.nan
    x_hat = equalizer(y, h, 0.0, NO)[0]
    assert np.isnan(x_hat[0]).all()
    assert relative(x_hat[1:], expected[1:]) < 1e-5


def test_mistakes_are_explained(grid, link):
    with pytest.raises(TypeError, match="built Sionna"):
        InterferenceRejection(grid, ofdm.LMMSEEqualizer)
    equalizer = InterferenceRejection(grid, ofdm.LMMSEEqualizer(grid, STREAMS))
    with pytest.raises(ValueError, match="num_effective_subcarriers=96"):
        equalizer(link[1], link[2][..., :50], 0.0, NO)
    with pytest.raises(TypeError, match=r"\(y, h_hat, err_var, no\)"):
        equalizer(link[1], link[2], NO)
