"""Where the pilots are ambiguous or contradict a model, the estimate hedges or gives way."""

import numpy as np
import pytest
from faults import Link, echoes, fading, qpsk_comb, slots, sounded, tracked
from frameworks import heavy
from helpers import error_db, error_ratio, noise, sparse, steering

import sionna_gpr as gpr


def in_time(kind, rx, tx, schedule, h):
    if kind == "pool":
        return Link(sounded(h, schedule), h, gpr.PooledGPRChannelEstimator(rx, tx, schedule))
    tracker = gpr.GPRChannelTracker(rx, tx, np.shape(schedule)[1])
    return Link(sounded(h, schedule), h, tracked(tracker, schedule))


@heavy
@pytest.mark.parametrize("shift", [0, 0.02])
@pytest.mark.parametrize(
    ("kind", "cycle"),
    [("pool", [[0], [1], [2], [3]]), ("pool", [[0, 2], [1, 3]]), ("tracker", [[0], [1], [2], [3]])],
)
@pytest.mark.filterwarnings("ignore:The antennas")
def test_antennas_that_sound_in_turn_take_the_slowest_alias(kind, cycle, shift, rng):
    h = sparse(rng, 3, (2, 3), (1, 4), 8)[:, None]
    h = h * np.exp(2j * np.pi * shift * np.arange(40))[:, None, None]
    link = in_time(kind, (2, 3), (1, 4), cycle * (40 // len(cycle)), h)
    nmse, ratio = link.score(link.received(rng, 0.1), 0.1, np.s_[:, 20:])
    assert nmse < -15  # holding the last pilots has -10 at best
    assert 0.4 < ratio < 2


@heavy
def test_a_covered_antenna_that_sounds_in_turn_is_no_fault(rng):
    h = sparse(rng, 1, (2, 3), (1, 4), 8)[:, None].repeat(20, axis=1) * [1, 0.05, 1, 1]
    link = in_time("tracker", (2, 3), (1, 4), [[0], [1], [2], [3]] * 5, h)
    assert link.score(link.received(rng, 1e-3), 1e-3, np.s_[:, 12:])[0] < -28


@heavy
@pytest.mark.parametrize("step", [30, 1 / 30, -1])
@pytest.mark.parametrize("kind", ["pool", "tracker"])
def test_a_step_in_gain_costs_only_the_blocks_beside_it(kind, step, rng):
    schedule = np.array(gpr.hopping_schedule((1, 6), 3, 48, all_antennas=True))
    h, no = fading(rng, 2, 48, (1, 4), (1, 6), 0.01), 0.01 * min(abs(step), 1) ** 2
    h[:, 24:] *= step
    whole = in_time(kind, (1, 4), (1, 6), schedule, h)
    z = whole.received(rng, no)
    h_hat = whole.results(z, no)[0]
    for half in (np.s_[:24], np.s_[24:]):
        alone = in_time(kind, (1, 4), (1, 6), schedule[half], h[:, half])
        reference = alone.score(z[:, half], no, np.s_[:, 12:])[0]
        assert error_db(h_hat[:, half][:, 12:], h[:, half][:, 12:]) < reference + 2


@heavy
@pytest.mark.parametrize(("kind", "doppler"), [("pool", 0), ("pool", None), ("tracker", 0)])
def test_one_chain_that_flips_in_one_block_leaves_the_others_alone(kind, doppler, rng):
    h = fading(rng, 3, 32, (2, 3), (1, 4), doppler)
    link = in_time(kind, (2, 3), (1, 4), [range(4)] * 32, h)
    z, later = link.received(rng, 1e-3), np.s_[:, 21:]
    sound = link.score(z, 1e-3, later)[0]
    z[:, 20, 1] *= -1
    assert link.score(z, 1e-3, later)[0] < sound + 2


@heavy
def test_a_pool_of_unrelated_users_is_no_worse_than_each_alone(rng):
    h, active = sparse(rng, 64, (1, 1), (1, 32), 1), gpr.select_antennas((1, 32), 8)
    z = ((h := h / np.abs(h)) + noise(rng, *h.shape, variance=0.1))[..., active]
    alone = gpr.GPRChannelEstimator(1, (1, 32), active)(z, 0.1)[0]
    pooled = gpr.PooledGPRChannelEstimator(1, (1, 32), [active] * 64)(z, 0.1)[0]
    assert error_db(pooled, h) < error_db(alone, h) + 1


@heavy
@pytest.mark.parametrize("chains", [3, 4, 6])
def test_few_chains_leave_doubt_about_what_they_do_not_see(chains, rng):
    combiner, h = np.exp(2j * np.pi * rng.random((chains, 16))), sparse(rng, 96, (4, 4), (2, 4), 3)
    layer = gpr.GPRChannelEstimator((4, 4), (2, 4), range(8), combiner=combiner)
    z = combiner.conj() @ (h + noise(rng, *h.shape, variance=0.01))
    h_hat, err_var = map(np.array, layer(z, 0.01))
    assert 0.5 < error_ratio(h_hat, err_var, h) < 2.5
    assert np.mean([error_ratio(*x) > 10 for x in zip(h_hat, err_var, h, strict=True)]) < 0.06


@heavy
@pytest.mark.parametrize(("beams", "sector"), [(8, 30), (24, 120)])
def test_a_sweep_of_beams_is_used_but_never_amplified(beams, sector, rng):
    codebook = steering((1, 8), np.linspace(-sector, sector, beams) / 2, np.zeros(beams)).conj()
    h = steering((1, 8), rng.uniform(-10, 10, (32, 1)), np.zeros((32, 1)))
    active = gpr.select_antennas((1, 8), beams, codebook=codebook)
    z, no = gpr.SubsetSounding(8, beams, codebook=codebook / 8**0.5)(h, active, 0.01 * beams)
    layer = gpr.GPRChannelEstimator(1, (1, 8), active, codebook=codebook / 8**0.5)
    assert error_db(layer(z, no)[0], h) < -24
    each_with_its_phase = np.array(z) * np.exp(2j * np.pi * rng.random(z.shape))
    assert error_db(layer(each_with_its_phase, no)[0], h) < 3


@heavy
def test_the_band_beyond_the_pilots_is_predicted_honestly(rng):
    pilots = qpsk_comb(rng, [0], 384) * (np.arange(384) < 192)
    link = slots(pilots[None], echoes(rng, (8, 4, 1), 384, 3e-4, paths=24))
    nmse, ratio = link.score(link.received(rng, 1e-3), 1e-3, np.s_[..., 192:])
    assert nmse < -17
    assert 0.4 < ratio < 2


@heavy
@pytest.mark.parametrize("sign", [1, -1])
def test_a_faint_offset_under_a_cover_code_costs_only_its_subcarrier(sign, rng):
    pilots = (
        qpsk_comb(rng, [2, 11], 48)
        * np.array([np.ones(48), np.resize([1, 1, -1, -1], 48)])[:, None]
    )
    pilots[:, 11, 24] = sign * pilots[:, 2, 24]
    link, away = slots(pilots, echoes(rng, (16, 4, 2), 48, 0.009)), np.s_[..., np.r_[:19, 30:48]]
    z = link.received(rng, 1e-3)
    sound = link.score(z, None, away)[0]
    z[..., 24] += rng.uniform(0.3, 1.5, (16, 1, 1, 1))
    assert link.score(z, None, away)[0] < sound + 1.5


def error_up_to_phase_and_delay(a, b):
    a, b = (np.reshape(x, (len(x), -1, x.shape[-1])) for x in (a, b))
    match = np.abs(np.fft.fft(np.sum(a * b.conj(), axis=1), 4096)).max(axis=1) ** 2
    energies = [np.sum(np.abs(x) ** 2, axis=(1, 2)) for x in (a, b)]
    return 10 * np.log10(np.mean(1 - match / energies[0] / energies[1]))


@pytest.mark.parametrize("radio", ["phase", "timing", "all"])
def test_the_predictor_aligns_soundings_that_each_have_their_phase_and_timing(radio, rng):
    h, shape = echoes(rng, (12, 1, 4, 1), 48, 0.03), (12, 9, 1, 1, 1)
    cycles = (radio != "timing") * rng.random(shape)
    cycles = cycles + (radio != "phase") * rng.normal(0, 0.02, shape) * np.arange(48)
    h = h * np.exp(2j * np.pi * cycles) * 1.1 ** ((radio == "all") * rng.normal(size=shape))
    z = h[:, :8] + noise(rng, *h[:, :8].shape, variance=0.01)
    z[:, 3] = 0
    layer = gpr.GPRChannelPredictor((1, 4), 1, [[0]] * 8, 48, period=1, horizons=1)
    h_hat = np.array(layer(z, 0.002)[0])  # such radios also understate their noise
    assert error_up_to_phase_and_delay(h_hat, h[:, 8]) < -26  # holding has -20
    assert error_db(h_hat[:, 0], h[:, 7]) < -24  # in the frame of the last sounding


def predicted(rng, schedule, h, receive=lambda z: z):
    """NMSE and error ratio for the last time of ``h [links, 9, 4, 2, 24]``."""
    z = np.take_along_axis(h[:, :8], np.array(schedule)[None, :, None, :, None], axis=3)
    layer = gpr.GPRChannelPredictor((1, 4), 2, schedule, 24, period=1, horizons=1)
    h_hat, err_var = layer(receive(z) + noise(rng, *z.shape, variance=0.01), 0.01)
    return error_db(h_hat, h[:, 8:]), error_ratio(h_hat, err_var, h[:, 8:])


@heavy
def test_a_doppler_shift_between_uneven_soundings_is_no_radios_phase(rng):
    h = echoes(rng, (8, 1, 4, 2), 24, 0.03) * np.exp(0.75j * np.arange(9))[:, None, None, None]
    assert predicted(rng, [[0], [1], [0], [0], [1], [1], [0], [1]], h)[0] < -18


@heavy
def test_the_predictor_admits_the_phases_and_jumps_that_it_cannot_know(rng):
    h = echoes(rng, (16, 1, 4, 2), 24, 0.03).repeat(9, axis=1)
    phases = np.exp(
        2j * np.pi * rng.random((16, 8, 1, 1, 1)) * (np.arange(8) < 7)[:, None, None, None]
    )
    assert 0.5 < predicted(rng, [[0], [1]] * 4, h, lambda z: z * phases)[1] < 2
    missed = (np.arange(8) < 7)[:, None, None, None]
    assert predicted(rng, [[0, 1]] * 8, h, lambda z: z * missed)[0] < -22
    h[:, 7:] = echoes(rng, (16, 1, 4, 2), 24, 0.03)
    assert 0.5 < predicted(rng, [[0, 1]] * 8, h)[1] < 2


@heavy
@pytest.mark.parametrize("kind", ["pool", "tracker"])
def test_one_block_with_a_channel_counts_among_many_without(kind, rng):
    h = 2 * fading(rng, 3, 12, (2, 4), (1, 4), 0) * (np.arange(12) == 9)[:, None, None]
    link = in_time(kind, (2, 4), (1, 4), [range(4)] * 12, h)
    assert link.score(link.received(rng, 1), 1, np.s_[:, 9])[0] < -7


@heavy
def test_a_block_that_is_lost_at_a_jump_has_the_channels_power_as_err_var(rng):
    h = noise(rng, 6, 2, 4, 4).repeat(12, axis=1)
    link = in_time("pool", 4, 4, [range(4)] * 24, h)
    z = link.received(rng, 1e-3) * (np.arange(24) != 12)[:, None, None]
    assert 0.5 < link.score(z, 1e-3, np.s_[:, 12])[1] < 2


@heavy
def test_clusters_have_the_power_and_direction_that_were_received(rng):
    h = steering((4, 4), 10, -5)[:, None] * steering((4, 4), -20, 8)
    h = h + 0.2 * sparse(rng, 16, (4, 4), (4, 4), 20)
    layer = gpr.GPRChannelEstimator((4, 4), (4, 4), range(16), paths=False)
    clusters = layer.posterior(h + noise(rng, *h.shape, variance=1e-3), 1e-3).clusters()
    np.testing.assert_allclose(
        np.sum(clusters.power, 1), np.mean(np.abs(h) ** 2, (1, 2)), rtol=0.02
    )
    np.testing.assert_allclose(clusters.rx_azimuth_deg[:, 0], 10, atol=5)
    np.testing.assert_allclose(clusters.tx_azimuth_deg[:, 0], -20, atol=5)


@heavy
@pytest.mark.filterwarnings("ignore:The antennas")
def test_an_angle_that_the_sounded_antennas_cannot_show_has_the_widest_spread(rng):
    z = sparse(rng, 4, (1, 4), (2, 2), 1)[..., :2]  # a horizontal line, and one column
    single = gpr.GPRChannelEstimator((1, 4), (2, 2), [0, 1]).posterior(z, 0.01)
    pool = gpr.PooledGPRChannelEstimator((1, 4), (2, 2), [[0, 1]] * 4).posterior(z, 0.01)
    for clusters in (single.clusters(), pool.clusters()):
        spreads = {k: np.array(x)[..., 0] for k, x in clusters._asdict().items() if "spread" in k}
        unknown = [name for name, spread in spreads.items() if np.all(spread == 90)]
        assert unknown == ["rx_elevation_spread_deg", "tx_azimuth_spread_deg"]
