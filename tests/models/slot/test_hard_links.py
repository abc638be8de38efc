"""Links on which one mechanism of the OFDM estimator decides the result."""

import numpy as np
import pytest
from helpers import error_db, error_ratio, noise
from ofdm_links import BS, CARRIER, ONE, PAIR, channels, delayed, kronecker, pusch, receive
from sionna.phy import ofdm
from sionna.phy.channel.tr38901 import AntennaArray

from sionna_gpr import OFDMGPRChannelEstimator, SubsetPilotPattern

pytestmark = pytest.mark.usefixtures("untraced")


def combs(streams, size, symbols=(2, 11), **options):
    grid = ofdm.ResourceGrid(max(symbols) + 3, size, 30e3, 1, streams)
    grid.pilot_pattern = SubsetPilotPattern(grid, range(streams), symbols, **options)
    return grid


def score(rng, grid, h, no, *arrays, **options):
    """NMSE in dB, and measured over reported error."""
    y, h = receive(rng, grid, h, no)
    h_hat, err_var = OFDMGPRChannelEstimator(grid, *(arrays or [BS]), **options)(y, no)
    return error_db(h_hat, h), error_ratio(h_hat, err_var, h)


def taps(rng, grid, delays, powers, slots=8):
    """A still channel, independent at each of 6 antennas."""
    shape = slots, 1, 6, 1, grid.num_streams_per_tx, 1, len(delays)
    h = (
        noise(rng, *shape)
        * np.sqrt(powers / np.sum(powers))
        @ delayed(np.ones(grid.fft_size), delays)
    )
    return np.repeat(h, grid.num_ofdm_symbols, axis=-2)


def test_weak_echoes_from_other_directions_than_the_line_of_sight(rng):
    grid = kronecker(streams=2, fft_size=72)
    nmse, ratio = score(rng, grid, channels(grid, model="D", spread=600e-9, slots=12), 1e-4)
    assert nmse < -45
    assert 0.5 < ratio < 2


def test_a_wide_band_resolves_paths_between_the_delays_of_a_coarse_grid(rng):
    grid, delays = combs(1, 600, spacing=4), rng.uniform(0, 1e-6, 6)
    nmse, ratio = score(rng, grid, taps(rng, grid, delays, np.ones(6), slots=2), 1e-3)
    assert nmse < -39.5
    assert 0.5 < ratio < 2


def test_cyclic_shifts_give_each_stream_its_own_timing(rng):
    grid, shifts = combs(4, 96), np.array([0, -4e-6, -2e-6, -6e-6])[:, None]
    h = delayed(channels(grid, AntennaArray(1, 2, "dual", "cross", "omni", CARRIER)), shifts)
    nmse, ratio = score(rng, grid, h, 0.01, delay_range=(-6.5e-6, 1.5e-6))
    assert nmse < -31
    assert 0.5 < ratio < 2


def test_delay_range_places_an_echo_that_the_comb_cannot(rng):
    grid = combs(1, 96, spacing=4)
    h = taps(rng, grid, [0, 7.3e-6], [1, 0.1])
    assert score(rng, grid, h, 0.01, delay_range=(-0.3e-6, 7.8e-6))[0] < -28


def test_delays_that_fill_the_period_show_in_err_var(rng):
    grid, delays = combs(1, 192, spacing=8), np.linspace(0, 10e-6, 80)
    _, ratio = score(rng, grid, taps(rng, grid, delays, np.exp(-delays / 1.2e-6)), 1e-3)
    assert 0.3 < ratio < 1.5


@pytest.mark.parametrize("size", [12, 48])
def test_a_precoder_may_change_between_sub_bands(size, rng):
    grid = pusch(blocks=12).resource_grid
    weights = np.repeat(noise(rng, 2, 1, 144 // size), size, axis=-1)
    h = (channels(grid, spread=100e-9) * weights).sum(axis=4, keepdims=True) / 2**0.5
    nmse, ratio = score(rng, grid, h, 1e-3)
    assert nmse < -35
    assert 0.5 < ratio < 2


def test_a_precoder_may_change_only_once(rng):
    grid = combs(4, 96)
    h = taps(rng, grid, [0, 1e-7, 3e-7], np.ones(3)) * np.where(np.arange(96) < 48, 1, -1)
    nmse, ratio = score(rng, grid, h, 0.01)
    assert nmse < -25
    assert 0.5 < ratio < 2


def test_a_strong_and_very_late_echo_is_no_early_arrival(rng):
    grid = combs(1, 288, spacing=2)
    h = taps(rng, grid, [0, 1e-6, 2.2e-6, 3e-6, 11e-6], [1, 0.5, 1, 0.7, 1])
    assert score(rng, grid, h, 0.003)[0] < -22


def test_a_jump_anywhere_costs_about_what_it_costs_ls(rng):
    grid = combs(1, 240, [0], spacing=4)
    h = taps(rng, grid, [0, 3e-7], [1, 1]) * np.where(np.arange(240) < 58, 1, -1)
    y, truth = receive(rng, grid, h, 1e-3)
    ls = error_db(ofdm.LSChannelEstimator(grid, "lin")(y, 1e-3)[0], truth)
    nmse, ratio = score(rng, grid, h, 1e-3)
    assert nmse < ls + 1.5
    assert ratio < 1


def test_users_on_one_port_are_parted_by_their_scrambling(rng):
    grid = pusch([[0], [0]], scrambling=[1, 2]).resource_grid
    nmse, ratio = score(rng, grid, channels(grid, ONE, slots=4), 0.01)
    assert nmse < -30
    assert 0.6 < ratio < 1.7


def test_users_on_one_cover_code_may_differ_in_timing(rng):
    grid = pusch([[0], [1]]).resource_grid
    h = delayed(channels(grid, ONE, slots=4), np.array([-2e-6, 2e-6])[:, None, None])
    nmse, ratio = score(rng, grid, h, 1e-4)
    assert nmse < -40.5
    assert 0.5 < ratio < 2


def test_one_pilot_symbol_does_not_shrink_a_still_channel(rng):
    grid = kronecker(streams=1, symbols=[0])
    assert score(rng, grid, taps(rng, grid, [0.0], [1]), 1e-6)[0] < -65


def test_fast_fading_is_tracked_and_admitted(rng):
    grid, shifts = kronecker(streams=1), 700 * np.cos(np.linspace(0, np.pi, 16))
    turns = np.exp(2j * np.pi * grid.ofdm_symbol_duration * np.outer(shifts, range(14)))
    h = (noise(rng, 12, 1, 6, 1, 1, 16) @ turns / 4)[..., None] * np.ones(44)
    nmse, ratio = score(rng, grid, h, 0.01)
    assert nmse < -14
    assert 0.5 < ratio < 3


def test_a_designed_order_resolves_delays_beyond_a_thin_comb(rng):
    tx = AntennaArray(4, 4, "single", "V", "38.901", CARRIER)
    grid = combs(16, 256, [0], spacing=64, tx_array=tx)
    h = channels(grid, tx, PAIR, slots=6, direction="downlink")
    nmse, ratio = score(rng, grid, h, 0.1, PAIR, tx)
    assert nmse < -11
    assert 0.5 < ratio < 2.5
