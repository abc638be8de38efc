"""What must hold for every estimator, on random arrays, grids, schedules and faults."""

import faults
import numpy as np
import pytest
from faults import KINDS, echoes, pick, qpsk_comb, slots
from frameworks import HEAVY, heavy
from helpers import noise, relative

NO = 0.01
MANY_TIMES = [faults.pool, faults.tracker, faults.predictor]
# TensorFlow's quick tests take one seed of the first property, which runs each kind in a graph.
seeds = pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=HEAVY) for k in (1, 2))])


def drawn(kind, seed):
    """A link, what it receives, the time of a fault, and the results that the fault must spare."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    link = kind(rng)
    z = link.received(rng, NO)
    time = z.shape[1] // 3
    return rng, link, z, time, np.s_[:, (time + 4) * link.keeps_time :, 1:]


def assert_spared(link, faulty, z, where, no=NO, loss_db=2):
    (sound, _), (nmse, ratio) = link.score(z, no, where), link.score(faulty, no, where)
    assert nmse < sound + loss_db < -10
    assert 0.4 < ratio < 2


@seeds
@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_sample_costs_only_itself(kind, seed):
    rng, link, z, time, others = drawn(kind, seed)
    place = pick(rng, *np.argwhere(np.broadcast_to(link.pilots, z.shape[3:])))
    faulty = z.copy()
    faulty[:, time, 0, *place] = 10 ** np.linspace(30, 1.3, len(z))
    assert_spared(link, faulty, z, others)


@heavy
@pytest.mark.parametrize("amplitude", [0, 10, 1e25])
@pytest.mark.parametrize("kind", MANY_TIMES)
def test_a_lost_or_garbled_block_costs_only_itself(kind, amplitude):
    rng, link, z, time, others = drawn(kind, int(np.log10(1 + amplitude)))
    faulty = z.copy()
    faulty[:, [0, time]] = amplitude * noise(rng, *z[:, :2].shape)
    assert_spared(link, faulty, z, others)


@heavy
@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize(
    ("kind", "no", "loss_db"),
    [
        (faults.slot, None, 1),
        (faults.predictor, NO, 1),
        (faults.one_block, NO, 2),
        # These learn that antenna's gain, which takes some of what their blocks would teach.
        (faults.pool, None, 7),
        (faults.tracker, NO, 7),
    ],
)
def test_a_dead_or_copied_antenna_is_not_taken_for_noiseless(kind, no, loss_db, copies):
    _, link, z, _, others = drawn(kind, 3)
    faulty = z.copy()
    faulty[:, :, 0] = copies * z[:, :, 1]
    assert_spared(link, faulty, z, others, no, loss_db)


@pytest.mark.parametrize("kind", [faults.one_block, pytest.param(faults.pool, marks=HEAVY)])
def test_a_pilot_of_zeros_is_not_taken_for_a_channel_of_zero(kind):
    _, link, z, *_ = drawn(kind, 0)
    faulty = z.copy()
    faulty[:, ::3, :, 1] = 0
    assert_spared(link, faulty, z, ..., loss_db=4)


@heavy
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_far_below_the_noise_the_estimate_vanishes_and_err_var_covers_the_channel(kind, seed):
    rng, link, *_ = drawn(kind, seed)
    h_hat, err_var = link.results(link.received(rng, 1e3), 1e3)
    # One block is too little to rule a channel out, but its estimate is far below the noise.
    assert np.mean(np.abs(h_hat) ** 2) < (15 if kind is faults.one_block else 0.25)
    assert 1 < err_var.mean() < 250


@heavy
@pytest.mark.parametrize("kind", KINDS)
def test_zeros_give_next_to_zeros(kind):
    _, link, z, *_ = drawn(kind, 0)
    assert np.abs(link.results(0 * z, NO)[0]).max() < 1e-2 * NO**0.5


@heavy
@pytest.mark.parametrize("kind", KINDS)
def test_the_scale_of_the_signal_does_not_matter(kind):
    rng, link, z, *_ = drawn(kind, 4)
    scale = pick(rng, 2.0**-30, 2.0**30)
    sound, scaled = link.results(z, NO), link.results(scale * z, scale**2 * NO)
    assert relative(scaled[0] / scale, sound[0]) < 3e-3
    assert relative(scaled[1] / scale**2, sound[1]) < 3e-2


def ports(rng, count, width=96):
    """Streams on two combs, each with the cover codes of a DMRS on two symbols."""
    combs = [qpsk_comb(rng, [2, 3, 10, 11], width, first=k) for k in range(2)]
    signs = [(f, t) for t in (1, -1) for f in (1, -1)]
    codes = [np.outer(t ** np.arange(14), f ** (np.arange(width) // 2)) for f, t in signs]
    return np.array([code * comb for code in codes for comb in combs][:count])


@heavy
@pytest.mark.parametrize("tx_array", [False, True])
@pytest.mark.parametrize("count", [4, 8])
def test_the_order_of_the_ports_does_not_matter(count, tx_array, rng):
    pilots, h = ports(rng, count), echoes(rng, (3, 2, count), 96, 0.003)
    options, scores = {"tx_array": (1, count) if tx_array else None}, []
    for order in (np.argsort(np.arange(count) % 2, kind="stable"), rng.permutation(count)):
        link = slots(pilots[order], h[:, :, order], **options)
        scores.append(link.score(link.received(np.random.default_rng(1), 1e-3), 1e-3))
    assert scores[1][0] < scores[0][0] + 1 < -40
    assert 0.5 < scores[1][1] < 2


@heavy
@pytest.mark.parametrize("no", [NO, None])
def test_nor_do_the_scale_and_the_rounding_of_the_pilots(no, rng):
    pilots, h = ports(rng, 3, 48), echoes(rng, (4, 2, 3), 48, 0.005)
    link = slots(pilots, h)
    z = link.received(rng, NO)
    expected = link.results(z, no)
    rounded = np.fft.fft(np.fft.ifft(pilots.astype(np.complex64)))
    assert np.count_nonzero(rounded) > np.count_nonzero(pilots)
    for given, scale in ((rounded, 1), (pilots, 1e-6), (pilots, 32767)):
        other = slots(pilots, h, given=scale * given)
        h_hat, err_var = other.results(scale * z, no and no * scale**2)
        assert relative(h_hat, expected[0]) < 1e-3
        assert relative(err_var, expected[1]) < 1e-2


@heavy
@pytest.mark.parametrize("levels", [4, 16])
def test_nor_does_the_constellation_of_known_symbols(levels, rng):
    h, scores = echoes(rng, (6, 2, 1), 96, 0.005), []
    for count in (2, levels):
        symbols = (2 * rng.integers(count, size=(1, 14, 96, 2)) + 1 - count) @ [1, 1j]
        link = slots(symbols / np.sqrt(np.mean(np.abs(symbols) ** 2)), h)
        scores.append(link.score(link.received(np.random.default_rng(1), NO), NO))
    assert scores[1][0] < scores[0][0] + 1 < -38
    assert 0.5 < scores[1][1] < 2


def two_paths(rng, antennas, width, delay, amplitude):
    gains = np.exp(2j * np.pi * rng.random((6, antennas, 1, 2))) * [1, amplitude]
    return gains @ np.exp(-2j * np.pi * np.outer([0, delay], range(width)))


@heavy
@pytest.mark.parametrize("seed", range(6))
def test_an_echo_that_the_pilots_resolve_is_found_at_any_spacing(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:  # a comb that moves on in each symbol
        pilots = sum(qpsk_comb(rng, [t], 180, step=12, first=3 * t % 12) for t in range(14))
    else:
        pilots = qpsk_comb(rng, [2], 180, step=3)
    h = two_paths(rng, pick(rng, 2, 4), 180, rng.uniform(0.1, 0.38) / 3, pick(rng, 0.2, 0.7))
    link = slots(pilots[None], h, spacing=pick(rng, 1e3, 15e3, 1e6))
    nmse, ratio = link.score(link.received(rng, NO), NO)
    assert nmse < -29
    assert 0.25 < ratio < 2


@heavy
def test_delay_range_finds_a_faint_echo_anywhere_within_it(rng):
    pilots, h = qpsk_comb(rng, [2], 180, step=3), two_paths(rng, 4, 180, 0.8 / 3, 0.1)
    link = slots(pilots[None], h, delay_range=(0, 0.9 / 3 / 30e3))
    assert link.score(link.received(rng, NO), NO)[0] < -30
