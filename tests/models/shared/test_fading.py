"""Slow links in the pool and the tracker."""

import numpy as np
import pytest
from frameworks import heavy
from helpers import error_db, error_ratio, noise, observe, relative
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr import GPRChannelTracker, PooledGPRChannelEstimator, hopping_schedule
from sionna_gpr.gp.banks.doppler import DopplerBank
from sionna_gpr.gp.banks.uneven import Series, log_likelihood
from sionna_gpr.gp.beams import ANTENNAS
from sionna_gpr.gp.data import Pilots
from sionna_gpr.models.shared.fading import correlation, neighbours
from sionna_gpr.models.shared.fading.neighbours import SpaceTime
from sionna_gpr.models.shared.fading.window import WINDOW
from sionna_gpr.numerics import xp

RX, TX, NO = (1, 3), (1, 6), 0.01
SCHEDULE = hopping_schedule(TX, 3, 80, all_antennas=True)
seeds = st.integers(0, 2**32 - 1)


def moving(rng, doppler, blocks=80, rays=16, shift=0.0):
    """One link between two lines. `doppler` is the largest shift, in cycles a block."""
    arrival, departure, heading = np.sin(rng.uniform(-np.pi, np.pi, (3, rays, 1)))
    turns = np.exp(2j * np.pi * (doppler * heading + shift) * np.arange(blocks))
    ends = (np.exp(1j * np.pi * x * np.arange(n)) for x, n in ((arrival, 3), (departure, 6)))
    return np.einsum("p,pb,pr,pt->brt", noise(rng, rays, variance=1 / rays), turns, *ends)


@pytest.fixture(scope="module")
def pool():
    return PooledGPRChannelEstimator(RX, TX, SCHEDULE, paths=False)


@pytest.fixture(scope="module")
def tracker():
    return GPRChannelTracker(RX, TX, 3, paths=False)


def track(tracker, h, rng, schedule=None, lost=()):
    state, log = tracker.initial_state(1), []
    for k, block in enumerate(h[:, None]):
        if schedule is not None:
            state = state._replace(active=xp.asarray(schedule[k : k + 1], xp.int32))
        active = np.array(state.active)
        h_hat, err_var, state = tracker(
            observe(rng, block, active, NO) * (k not in lost), NO, state
        )
        log.append((h_hat[0], err_var[0], active[0]))
    return *map(np.array, zip(*log, strict=True)), state


@given(seeds)
def test_the_likelihood_at_uneven_times_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    bank = DopplerBank(*rng.uniform(0, 0.2, (3, 3)), rng.uniform(-0.5, 0.5, 4))
    times, gain = rng.permutation(12)[:5], np.r_[rng.uniform(0.5, 9, 4), 0]
    x = noise(rng, 5, 2) * (gain > 0)[:, None]
    series = Series(times.astype(np.int32), gain, x @ x.conj().T / 2, np.array(2.0))
    found, _ = log_likelihood(bank, Series(*(xp.asarray(y[None, None]) for y in series)), 12)

    lag = times[:, None] - times
    kernels = np.einsum("abs,abf->sfab", bank.shapes(lag), bank.tones(lag))
    covariance = kernels * np.outer(gain, gain) + np.eye(5)
    fit = np.einsum("ad,sfab,bd->sf", x.conj(), np.linalg.inv(covariance), x).real
    assert relative(found[0], -fit - 2 * np.linalg.slogdet(covariance)[1]) < 1e-9


@given(seeds)
def test_two_steps_are_exact_where_a_summary_loses_nothing_and_never_claim_more(seed):
    rng, (rx, tx, length, now) = np.random.default_rng(seed), (2, 4, 5, 3)
    root, level = noise(rng, rx * tx, 3), rng.uniform(0.05, 1, length)
    space, z = root @ root.conj().T, noise(rng, length, rx, 2)
    active = np.array([rng.permutation(tx)[:2] for _ in range(length)], np.int32)
    window = Pilots(*(xp.asarray(x[None]) for x in (z, level, np.ones(length), active)))
    prior = 0.8 * space + 0.1 * np.diag(space.diagonal())
    entries = np.ravel(np.arange(rx)[:, None] * tx + active[:, None])
    times = np.repeat(range(length), rx * 2)

    for decay in (0.0, 0.3):  # a channel that only turns, and one that fades

        def time(lag, decay=decay):
            return np.exp(0.7j * lag - decay * abs(lag))

        parts = space, time(np.arange(WINDOW + 1)), np.array([0.8, 0.1])
        kernel = SpaceTime(*(xp.asarray(x[None]) for x in parts))
        rows = neighbours.rows_of(kernel, window, xp.asarray([now], xp.int32), ANTENNAS)
        mean, variance, *_ = map(np.ravel, neighbours.estimate(rows, (rx, tx)))
        covariance = neighbours.error_covariance(rows)[0]
        gram = prior[np.ix_(entries, entries)] * time(times[:, None] - times) + np.diag(
            level[times]
        )
        cross = prior[:, entries] * time(now - times)
        exact = prior - cross @ np.linalg.solve(gram, cross.conj().T)
        assert relative(np.diagonal(covariance), variance) < 1e-9
        assert np.all(variance > exact.diagonal().real - 1e-9)
        if not decay:
            assert relative(mean, cross @ np.linalg.solve(gram, z.ravel())) < 1e-8
            assert relative(covariance, exact) < 1e-8


def test_a_pool_learns_how_fast_each_link_fades(pool, rng):
    dopplers = np.array([0, 0.004, 0.04])
    h = np.array([moving(rng, doppler) for doppler in dopplers])
    posterior = pool.posterior(observe(rng, h, SCHEDULE, NO), NO)
    for k, bound in enumerate((-31, -27, -23)):
        assert error_db(posterior.mean[k], h[k]) < bound
        assert 0.5 < error_ratio(posterior.mean[k], posterior.variance[k], h[k]) < 2
    spread = np.ravel(posterior.hyperparameters["doppler_spread"])
    np.testing.assert_allclose(spread, dopplers / 2**0.5, rtol=0.4, atol=3e-4)


def test_space_tells_a_shift_from_its_alias_in_the_hops(pool, rng):
    h = moving(rng, 0.005, rays=2, shift=0.47)
    posterior = pool.posterior(observe(rng, h, SCHEDULE, NO), NO)
    assert float(posterior.hyperparameters["doppler_shift"][0]) == pytest.approx(0.47, abs=0.01)
    assert error_db(posterior.mean, h) < -30


@pytest.mark.usefixtures("untraced")
def test_shuffled_blocks_and_a_fixed_line_of_sight_lose_nothing(pool, rng, monkeypatch):
    shuffled = moving(rng, 0.1, 2000)[rng.permutation(2000)[:80]]
    h = np.array([shuffled, 0.3 * shuffled + 1])
    z = observe(rng, h, SCHEDULE, NO)
    posterior = pool.posterior(z, NO)
    assert float(posterior.hyperparameters["doppler_spread"][0, 0]) > 0.28
    monkeypatch.setattr(correlation, "_WEAKEST", 2.0)  # no link is slow
    assert relative(posterior.mean, np.array(pool(z, NO)[0])) < 1e-6


@pytest.mark.usefixtures("untraced")
def test_a_single_block_is_not_its_own_neighbour(rng, monkeypatch):
    pool = PooledGPRChannelEstimator(RX, TX, SCHEDULE[:1], paths=False)
    z = observe(rng, moving(rng, 0, 1), SCHEDULE[:1], NO)
    usual = pool(z, NO)
    monkeypatch.setattr(correlation, "_WEAKEST", 2.0)  # no link is slow
    assert max(map(relative, usual, pool(z, NO))) < 1e-6


def test_a_slow_pool_fills_in_a_lost_block_and_survives_a_jump(pool, rng):
    h = np.array([moving(rng, 0.004), np.r_[moving(rng, 0, 40), moving(rng, 0, 40)]])
    z = observe(rng, h, SCHEDULE, NO)
    z[0, 30] = 0
    h_hat, err_var = map(np.array, pool(z, NO))
    assert error_db(h_hat[0, 30], h[0, 30]) < -25
    away = abs(np.arange(80) - 39.5) > 4
    assert error_db(h_hat[1, away], h[1, away]) < -15
    assert error_ratio(h_hat[1], err_var[1], h[1]) < 4


@pytest.mark.slow
@pytest.mark.either
def test_a_slow_pools_covariance_agrees_with_its_variance(pool, rng):
    h = moving(rng, 0.01)
    posterior = pool.posterior(observe(rng, h, SCHEDULE, NO), np.linspace(NO, 2 * NO, 80))
    diagonal = np.diagonal(posterior.covariance(), axis1=1, axis2=2)
    assert relative(diagonal.reshape(h.shape), posterior.variance) < 1e-3
    assert np.mean(posterior.variance) < NO


@heavy
def test_a_tracker_uses_its_past_bridges_a_lost_block_and_restarts_at_a_jump(tracker, rng):
    h = np.r_[moving(rng, 0.004, 40), moving(rng, 0.004, 24)]
    h_hat, err_var, _, state = track(tracker, h, rng, SCHEDULE, lost=[35])
    for late in (slice(20, 40), slice(35, 36), slice(50, 64)):
        assert error_db(h_hat[late], h[late]) < -21
        assert 0.3 < error_ratio(h_hat[late], err_var[late], h[late]) < 2.5
    assert 0.001 < float(tracker.doppler_spread(state)[0]) < 0.006


@pytest.mark.slow
@pytest.mark.either
def test_an_adaptive_tracker_sounds_what_has_grown_uncertain(rng):
    h = moving(rng, 0.004, 40)
    h_hat, _, active, _ = track(GPRChannelTracker(RX, TX, 2, adaptive=True, paths=False), h, rng)
    assert all(len(set(active[k : k + 8].ravel())) == 6 for k in range(16, 32))
    assert error_db(h_hat[20:], h[20:]) < -20


@pytest.mark.parametrize(("array", "count"), [((4, 4), 4), ((2, 5), 3), (4, 1), ((1, 4), 4)])
def test_a_covering_schedule_sounds_every_antenna_in_each_round(array, count):
    size = np.prod(array)
    length = -(-size // count)
    schedule = hopping_schedule(array, count, 5 * length, all_antennas=True)
    assert all(set(x) == set(range(size)) for x in schedule.reshape(5, -1))


def test_the_usual_schedule_is_the_released_one():
    assert hopping_schedule((4, 4), 4, 3).tolist() == [[1, 6, 8, 10], [1, 6, 7, 9], [1, 11, 12, 15]]
