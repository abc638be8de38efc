"""Small slots, and the pilots and faults of real radios."""

import faults
import numpy as np
import pytest
from frameworks import heavy
from helpers import error_db, error_ratio, noise
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL

from sionna_gpr import OFDMGPRChannelEstimator, resource_grid_from_pilots

pytestmark = pytest.mark.usefixtures("untraced")


def grid_with(pilots, hertz):
    return resource_grid_from_pilots(pilots[None, None], hertz)


def comb(symbols, width, length=14, step=2):
    pilots = np.zeros((length, width))
    pilots[symbols, ::step] = step**0.5
    return pilots


class Link:
    def __init__(
        self, rng, places, antennas, snr_db, model=("C", 100e-9), speed=0.0, slots=16, hertz=30e3
    ):
        self.pilots = (places * 1j ** rng.integers(4, size=places.shape)).astype(np.complex64)
        self.grid, self.no = grid_with(self.pilots, hertz), 10 ** (-snr_db / 10)
        tdl = TDL(*model, 3.5e9, min_speed=speed, max_speed=speed, num_rx_ant=antennas)
        self.h = np.array(GenerateOFDMChannel(tdl, self.grid, True)(slots))[:, 0, :, 0, 0]
        self.added = np.sqrt(self.no) * noise(rng, *self.h.shape)

    def turned(self, radians):
        """With a phase ``[slots, antennas, symbols]``."""
        self.h = self.h * np.exp(1j * radians[..., None])
        return self

    def shifted(self, hertz):
        return self.turned(
            2 * np.pi * hertz * self.grid.ofdm_symbol_duration * np.arange(len(self.pilots))
        )

    def score(self, where=True, told=True, **options):
        """NMSE in dB, and measured over reported error."""
        y = (self.h * self.pilots + self.added)[:, None].astype(np.complex64)
        layer = OFDMGPRChannelEstimator(self.grid, self.h.shape[1], **options)
        where = np.broadcast_to(where, self.h.shape)
        results = layer(y, self.no if told else None)
        h_hat, err_var = (np.array(x).reshape(self.h.shape)[where] for x in results)
        return error_db(h_hat, self.h[where]), error_ratio(h_hat, err_var, self.h[where])


@pytest.mark.parametrize(
    ("width", "antennas", "snr_db", "model", "limit_db"),
    [(12, 2, -5, ("C", 300e-9), -6.3), (72, 1, 5, ("A", 30e-9), -20.5)],
)
def test_a_small_slot_is_not_overfitted(width, antennas, snr_db, model, limit_db, rng):
    link = Link(rng, comb([2, 11], width, step=1), antennas, snr_db, model, 1.0, slots=128)
    nmse, ratio = link.score()
    assert nmse < limit_db
    assert 0.7 < ratio < 1.4


def test_a_second_pilot_symbol_beside_the_first_helps(rng):
    one, two = (Link(rng, comb(x, 48), 4, 20, slots=32).score()[0] for x in ([2], [2, 3]))
    assert two < one < -30


@pytest.mark.parametrize("told", [True, False])
def test_a_preambles_jitter_is_not_extrapolated(told, rng):
    jitter = rng.normal(0, np.radians(1), (8, 8, 46))
    link = Link(rng, comb([0, 1], 52, 46, 1), 8, 25, slots=8, hertz=78125.0)
    assert link.turned(jitter - jitter.mean(axis=1, keepdims=True)).score(told=told)[0] < -24.5


def test_pilots_70_symbols_apart_are_read_as_the_slowest_motion(rng):
    assert Link(rng, comb([0, 70], 48, 71), 1, 20, ("A", 10e-9)).shifted(20).score()[0] < -31


@pytest.mark.parametrize(
    ("hertz", "known"), [(1500, None), (1800, (500, 3000)), (-5000, (-6e3, -4e3))]
)
def test_a_frequency_offset_is_followed(hertz, known, rng):
    nmse, ratio = Link(rng, comb([2, 11], 48), 4, 20).shifted(hertz).score(doppler_range=known)
    assert nmse < -31
    assert 0.5 < ratio < 2


def test_adjacent_pilot_symbols_show_a_frequency_offset(rng):
    nmse, ratio = Link(rng, comb([2, 3], 48), 4, 20, ("C", 300e-9)).shifted(600).score()
    assert nmse < -20
    assert 0.3 < ratio < 2


def test_a_doppler_range_that_one_symbol_cannot_use_is_not_dropped_silently():
    with pytest.warns(UserWarning, match="`doppler_range` has no effect"):
        OFDMGPRChannelEstimator(grid_with(comb([2], 12) + 0j, 30e3), 1, doppler_range=(900, 1100))


def test_a_doppler_range_that_holds_two_aliases_shows_in_err_var(rng):
    link = Link(rng, comb([2, 11], 48), 4, 20).shifted(1800)
    nmse, ratio = link.score(doppler_range=(500, 6000))
    assert -6 < nmse < -2
    assert 0.5 < ratio < 2


def tracked(every=1):
    places = comb([2], 48)
    places[[t for t in range(0, 14, every) if t != 2], ::16] = 1
    return places


@heavy
def test_tracking_pilots_follow_phase_noise(rng):
    places = comb([2], 48)
    places[np.arange(14) != 2, ::24] = 1
    walk = rng.normal(0, np.radians(5), (16, 1, 14)).cumsum(axis=2)
    nmse, ratio = Link(rng, places, 1, 30, ("A", 10e-9)).turned(walk).score()
    assert nmse < -31.5
    assert 0.5 < ratio < 2


@pytest.mark.parametrize(
    ("every", "hertz", "known", "limit_db"),
    [(1, 900, None, -36), (2, 0, None, -28), (1, 4000, (3000, 5000), -36)],
)
def test_one_phase_serves_all_subcarriers_of_a_symbol(every, hertz, known, limit_db, rng):
    """The channel is selective, so a kernel alone would need tracking pilots for each delay."""
    walk = rng.normal(0, np.radians(3), (6, 1, 14)).cumsum(axis=2)
    link = Link(rng, tracked(every), 2, 35, ("C", 500e-9), slots=6).turned(walk).shifted(hertz)
    nmse, ratio = link.score(doppler_range=known)
    assert nmse < limit_db
    assert 0.5 < ratio < 2


def test_a_comb_that_misses_the_tracking_subcarriers_has_its_phase_followed_too(rng):
    places = comb([2], 48)
    places[np.arange(14) != 2, 1::16] = 1
    walk = rng.normal(0, 0.1, (6, 1, 14)).cumsum(axis=2)
    nmse, ratio = Link(rng, places, 2, 30, ("C", 300e-9), slots=6).turned(walk).score()
    assert nmse < -34
    assert 0.5 < ratio < 2


def test_a_tracking_pilot_that_differs_from_the_others_is_no_spur(rng):
    places = comb([0], 52)
    places[1:, ::14] = 1
    link = Link(rng, places, 1, 35, slots=2)
    link.h = link.h * 0 + 1 + 2 * (np.arange(52) / 52) ** 6
    assert link.score()[0] < -38


@pytest.mark.parametrize("spurs", [[24], [0], [10, 36]])
def test_a_spur_costs_only_its_own_subcarrier(spurs, rng):
    link = Link(rng, comb([2, 11], 48), 1, 30, ("A", 10e-9))
    away = np.abs(np.arange(48)[:, None] - spurs).min(axis=1) > 1
    clean, _ = link.score(away)
    link.added[..., spurs] += 10**0.5 * np.exp(2j * np.pi * rng.random((16, 1, 1, len(spurs))))
    nmse, ratio = link.score(away)
    assert nmse < min(clean + 2, -40)
    assert 0.4 < ratio < 2


def test_each_hop_is_estimated_from_its_own_pilots(rng):
    places, used = np.zeros((14, 288)), np.zeros((14, 288), bool)
    places[2, :48:2] = places[9, 240::2] = 2**0.5
    used[:7, :48] = used[7:, 240:] = True
    link = Link(rng, places, 2, 20, ("C", 300e-9), 1.0, slots=12)
    nmse, ratio = link.turned(2.0 * (np.arange(14) >= 7)).score(used)  # a radio retunes
    assert nmse < -27
    assert 0.3 < ratio < 2


def test_a_wrong_doppler_range_is_explained():
    grid = grid_with(comb([2], 12).astype(np.complex64), 30e3)
    for wrong in (100, (300, 100), (0, 1e6), (0, np.nan), "fast"):
        with pytest.raises((TypeError, ValueError), match=r"in Hz.*15000 Hz"):
            OFDMGPRChannelEstimator(grid, 1, doppler_range=wrong)


def test_err_var_grows_where_the_edge_of_the_band_is_disturbed(rng):
    """The outer subcarriers have a misfit of 4 dB above the noise, which is no outlier yet."""
    pilots, h = faults.qpsk_comb(rng, [2, 11], 96)[None], faults.echoes(rng, (16, 8, 1), 96, 0.002)
    h[..., [0, 2, -4, -2]] += 0.16 * np.exp(2j * np.pi * rng.random((16, 8, 1, 4)))
    link = faults.slots(pilots, h)
    assert 0.4 < link.score(link.received(rng, 0.01), 0.01, np.s_[..., [0, 2, -4, -2]])[1] < 3
