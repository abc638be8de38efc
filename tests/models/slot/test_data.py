"""The OFDM layer with `num_bits_per_symbol`."""

from typing import NamedTuple

import numpy as np
import pytest
from frameworks import GRAPH_ERROR, compiled, each_mode, gradients, heavy, replaying, slow_to_trace
from helpers import error_db, error_ratio, noise, relative
from ofdm_links import BS, PAIR, channels, delayed, kronecker, pusch, receive
from sionna.phy import mapping, nr, ofdm
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL

from sionna_gpr import OFDMGPRChannelEstimator as Layer
from sionna_gpr import SubsetPilotPattern, resource_grid_from_pilots
from sionna_gpr.numerics import xp


class Slots(NamedTuple):
    grid: ofdm.ResourceGrid
    h: np.ndarray
    x: np.ndarray
    bits: np.ndarray  # of the first user
    no: float

    def received(self, rng):
        return receive(rng, self.grid, self.h, self.no, self.x)[0]


def fading(grid, count, antennas, speed):
    tdl = TDL("C", 100e-9, 3.5e9, min_speed=speed, num_rx_ant=antennas)
    generate = GenerateOFDMChannel(tdl, grid, normalize_channel=True)
    return np.concatenate([generate(count) for _ in range(grid.num_tx)], axis=3)


def slots(bits=(4,), snr_db=10, symbols=(2, 11), speed=10.0, antennas=2, count=12):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": list(symbols)}
    grid = ofdm.ResourceGrid(14, 48, 30e3, len(bits), **pilots)
    sent = [mapping.BinarySource()([count, 1, 1, n * int(grid.num_data_symbols)]) for n in bits]
    data = [mapping.Mapper("qam", n)(b) for n, b in zip(bits, sent, strict=True)]
    x = np.array(ofdm.ResourceGridMapper(grid)(xp.concat(data, axis=1)))
    h = fading(grid, count, antennas, speed)
    return Slots(grid, h, x, np.asarray(sent[0]), 10 ** (-snr_db / 10))


def gain_db(y, h, no, *arguments, bits, **options):
    """Over the pilots alone, and the error ratio."""
    alone = Layer(*arguments, **options)(y, no)[0]
    estimate = Layer(*arguments, num_bits_per_symbol=bits, **options)(y, no)
    return error_db(alone, h) - error_db(estimate[0], h), error_ratio(*estimate, h)


@heavy
@pytest.mark.parametrize(
    ("link", "least_db"),
    [
        ({"bits": (2,), "snr_db": -2}, 2),
        ({"bits": (4,)}, 4),
        ({"bits": (6,), "snr_db": 18, "speed": 100.0}, 12),
        ({"bits": (8,), "snr_db": 28}, 4),
        ({"bits": (2,), "snr_db": 50, "antennas": 1}, 4),
        ({"bits": (2, 6, 4), "snr_db": 18, "antennas": 4}, 4),
    ],
    ids=str,
)
def test_data_lower_the_error_and_err_var_follows(rng, link, least_db):
    sent = slots(**link)
    arguments = sent.received(rng), sent.h, sent.no, sent.grid, sent.h.shape[2]
    gain, ratio = gain_db(*arguments, bits=link["bits"])
    assert gain > least_db
    assert 0.5 < ratio < 2


@heavy
def test_one_pilot_symbol_serves_a_fast_link(rng):
    sent = slots((2,), 2, symbols=[2], speed=56.0, antennas=4)
    y, options = sent.received(rng), {"bits": 2, "doppler_spread": 460.0}
    gain, ratio = gain_db(y, sent.h, sent.no, sent.grid, 4, **options)
    assert gain > 12
    assert 0.5 < ratio < 2


@heavy
def test_windows_follow_a_null_carrier_cyclic_shifts_and_precoders(rng):
    grid = kronecker(fft_size=160)
    h = channels(grid, slots=2)
    h[:, :, :, :, 1] = delayed(h[:, :, :, :, 1], 1.5e-6)
    band = np.searchsorted(np.array(grid.effective_subcarrier_ind), range(160)) // 48
    y, h = receive(rng, grid, h * 1j**band, 0.01)
    gain, ratio = gain_db(y, h, 0.01, grid, BS, bits=2)
    assert gain > 3
    assert ratio < 2  # it keeps the pilots' doubt about the shift's alias


@heavy
def test_a_silent_antenna_loses_nothing(rng):
    grid = ofdm.ResourceGrid(14, 48, 30e3, num_streams_per_tx=2)
    grid.pilot_pattern = SubsetPilotPattern(grid, [0], [2, 11])
    y, h = receive(rng, grid, channels(grid, slots=4), 0.01)
    with pytest.warns(UserWarning, match="send no pilots"):
        assert gain_db(y, h, 0.01, grid, BS, bits=2)[0] > -0.5


@heavy
def test_pusch_layers_decode_in_sionnas_receiver(rng):
    transmitter = pusch([(0, 1)], blocks=4)
    grid, (x, bits) = transmitter.resource_grid, transmitter(4)
    y, h = receive(rng, grid, channels(grid, PAIR, slots=4), 0.02, x)
    assert gain_db(y, h, 0.02, grid, BS, bits=4)[0] > 3
    receiver = nr.PUSCHReceiver(transmitter, Layer(grid, BS, num_bits_per_symbol=4))
    np.testing.assert_array_equal(receiver(xp.asarray(y), 0.02), bits)


@heavy
def test_an_elements_own_symbol_is_left_out_of_its_estimate(rng):
    sent = slots((2,), 15, count=4)
    layer, y = Layer(sent.grid, 2, num_bits_per_symbol=2), sent.received(rng)
    nudged = y.copy()
    nudged[..., 7, 20] += 0.1 * sent.x[..., 7, 20]
    change = np.asarray(layer(nudged, sent.no)[0]) - np.asarray(layer(y, sent.no)[0])
    own, neighbour = abs(change[..., 7, 20]).mean(), abs(change[..., 7, 21]).mean()
    assert own < neighbour / 5


@heavy
def test_a_decoders_llrs_help_and_wrong_ones_do_no_harm(rng):
    sent = slots((4,), -2)
    layer, y = Layer(sent.grid, 2, num_bits_per_symbol=4), sent.received(rng)
    sure = np.where(sent.bits, np.inf, -np.inf).astype(np.float32)
    alone, blind = Layer(sent.grid, 2)(y, sent.no)[0], layer(y, sent.no)[0]
    informed = layer.posterior(y, sent.no, prior=sure)
    assert error_db(informed.mean, sent.h) < error_db(blind, sent.h) - 2
    assert 0.5 < error_ratio(informed.mean, informed.variance, sent.h) < 2
    assert relative(layer(y, sent.no, prior=np.zeros_like(sure))[0], blind) < 1e-3
    assert error_db(layer(y, sent.no, prior=-sure)[0], sent.h) < error_db(alone, sent.h) + 0.5


def emptied(*place):
    def fault(sent, y, rng):
        empty = np.zeros((14, 48), bool)
        empty[place], empty[[2, 11]] = True, False
        return sent._replace(x=sent.x * ~empty).received(rng)

    return fault


def interfered(symbols):
    def fault(sent, y, rng):
        other = fading(sent.grid, len(y), y.shape[2], 10.0)[:, :, :, 0, 0]
        other = 2 * other * 1j ** rng.integers(4, size=other[:, :, :1].shape)
        return (y + other * np.isin(range(14), symbols)[:, None]).astype(y.dtype)

    return fault


def corrupted(value):
    def fault(sent, y, rng):
        y[..., 0, 5, 17] = value
        return y

    return fault


FAULTS = {
    "no data": emptied(slice(None)),
    "half of the symbols": emptied(slice(7, None)),
    "half of the band": emptied(slice(None), slice(24)),
    "an interferer": interfered(range(14)),
    "a burst": interfered(range(5, 9)),
    "an interferer that spares the pilots": interfered([0, 1, *range(3, 11), 12, 13]),
    **{f"a sample of {x}": corrupted(x) for x in (1e3, 1e5, 1e30, np.nan)},
}


@heavy
@pytest.mark.parametrize("snr_db", [0, 25])
@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_data_do_no_harm(rng, fault, snr_db):
    sent = slots(snr_db=snr_db, count=8)
    y = FAULTS[fault](sent, sent.received(rng), rng)
    gain, ratio = gain_db(y, sent.h, sent.no, sent.grid, 2, bits=4)
    assert gain > -0.5
    assert ratio < 2


@heavy
@pytest.mark.parametrize("snr_db", [8, 25])
@pytest.mark.parametrize(("bits", "stated"), [(2, 4), (2, 8), (4, 2), (4, 6), (8, 2)])
def test_a_wrongly_stated_modulation_does_no_harm(rng, bits, stated, snr_db):
    sent = slots((bits,), snr_db, antennas=1, count=8)
    assert gain_db(sent.received(rng), sent.h, sent.no, sent.grid, 1, bits=stated)[0] > -0.5


@heavy
@pytest.mark.parametrize("amplitude", [0, 0.03])
def test_data_that_say_nothing_leave_the_estimate_alone(rng, amplitude):
    sent = slots((2,), 0, antennas=4)
    sent = sent._replace(h=amplitude * sent.h)
    y = sent.received(rng)
    alone, aided = (Layer(sent.grid, 4, num_bits_per_symbol=n)(y, 1.0)[0] for n in (None, 2))
    assert np.linalg.norm(aided - sent.h) < 1.06 * np.linalg.norm(alone - sent.h)


@heavy
def test_each_slot_and_receiver_stands_alone_at_any_scale(rng):
    sent = slots(count=4)
    layer, y = Layer(sent.grid, 2, num_bits_per_symbol=4), sent.received(rng)
    prior = (2 * sent.bits - 1).astype(np.float32)
    expected = np.asarray(layer(y, sent.no, prior=prior)[0])
    broken = y.copy()
    broken[0], broken[1, ..., 2, 0] = 0, np.nan
    scales = np.array([1e-6, 1e5], np.float32)
    both = broken * scales[:, None, None, None]
    h_hat, err_var = map(np.asarray, layer(both, sent.no * scales[None] ** 2, prior=prior))
    for receiver, scale in enumerate(scales):
        assert relative(h_hat[2:, receiver] / scale, expected[2:, 0]) < 1e-3
    assert np.isfinite(h_hat[0]).all()
    assert np.isfinite(err_var[0]).all()
    assert np.isnan(h_hat[1]).all()
    assert np.isfinite(np.asarray(layer(0 * y, None)[0])).all()
    assert len(layer(y[:0], sent.no)[0]) == 0


@slow_to_trace
def test_gradients_are_the_slopes_with_the_kernel_and_weights_held(rng):
    sent = slots((2, 2), 5, count=2)
    layer = Layer(sent.grid, 2, num_bits_per_symbol=2, precision="double")
    y, llr = sent.received(rng).astype(complex), rng.normal(size=(2, 2, *sent.bits.shape[2:])) / 10
    probe, recording = xp.asarray(noise(rng, *sent.h.shape)), []

    def loss(y, llr):
        return xp.sum(xp.real(layer(y, sent.no, prior=llr)[0] * probe))

    by_y, by_llr = xp.traced(lambda *x: gradients(loss, *x))(xp.asarray(y), xp.asarray(llr))
    step_y, step_llr, values = 1e-7 * noise(rng, *y.shape), 1e-6 * rng.normal(size=llr.shape), []
    step_y[..., [2, 11], :] = 0  # only the data move
    for arguments in ((y, llr), (y + step_y, llr), (y, llr + step_llr)):
        with replaying(recording):
            values.append(float(loss(*map(xp.asarray, arguments))))
    assert np.vdot(by_y, step_y).real == pytest.approx(values[1] - values[0], rel=1e-3, abs=0)
    assert np.vdot(by_llr, step_llr) == pytest.approx(values[2] - values[0], rel=1e-3, abs=0)
    assert values[1] != values[0] != values[2]


@slow_to_trace
@each_mode
def test_it_runs_in_one_graph_with_a_prior(rng, xla):
    sent = slots((2, 2), 5, count=17)  # which a graph pads, to cut it in two
    layer, y = Layer(sent.grid, 2, num_bits_per_symbol=2), sent.received(rng)
    prior = rng.normal(size=(17, 2, *sent.bits.shape[2:])).astype(np.float32) / 10
    shapes = [([None, *x.shape[1:]], x.dtype) for x in (y, prior)]
    graph = compiled(lambda y, prior: layer(y, sent.no, prior=prior), xla, shapes)
    h_hat, err_var = graph(y, prior)
    assert error_db(h_hat, sent.h) < -17
    assert 0.5 < error_ratio(h_hat, err_var, sent.h) < 2
    if not xla:
        with pytest.raises(GRAPH_ERROR, match="holds NaN"):
            graph(y, prior * np.nan)


@pytest.mark.parametrize("bits", [0, 1, 3, 16, 4.5, True, "qpsk", [2, 4, 6], [[2, 2]], [2, None]])
def test_an_unknown_modulation_is_refused(bits):
    with pytest.raises(ValueError, match=r"must be 2, 4, 6 or 8.*each of the 2 transmitters"):
        Layer(kronecker(users=2), 2, num_bits_per_symbol=bits)


def test_a_grid_that_cannot_serve_is_refused():
    for pilots in (np.ones((1, 1, 2, 12)), np.eye(300, 12)[None, None]):
        with pytest.raises(ValueError, match="needs a grid with data, of at most 280 symbols"):
            Layer(resource_grid_from_pilots(pilots, 30e3), 2, num_bits_per_symbol=2)
    mask = np.zeros((1, 2, 14, 12), bool)
    mask[0, 0, 2] = mask[0, 1, 3] = True
    pattern = ofdm.PilotPattern(mask, np.ones((1, 2, 12), np.complex64))
    grid = ofdm.ResourceGrid(14, 12, 30e3, 1, 2, pilot_pattern=pattern)
    with pytest.warns(UserWarning, match="send data"), pytest.raises(ValueError, match="one mask"):
        Layer(grid, 2, num_bits_per_symbol=2)


def test_llrs_of_the_wrong_kind_are_refused(rng):
    sent = slots(count=3)
    layer, y, llr = Layer(sent.grid, 2, num_bits_per_symbol=4), sent.received(rng), sent.bits
    for wrong in (
        llr[:2],
        llr[:, 0],
        llr[..., ::2],
        llr.reshape(3, 1, 1, -1, 4),
        noise(rng, *llr.shape),
    ):
        with pytest.raises(ValueError, match=r"`prior` must hold real LLRs.*\[3, 1, 1, 2304\]"):
            layer(y, 0.1, prior=wrong)
    with pytest.raises(ValueError, match="Build the layer with `num_bits_per_symbol`"):
        Layer(sent.grid, 2)(y, 0.1, prior=llr)
