"""The pooled estimator and the tracker."""

import numpy as np
import pytest
from frameworks import heavy
from helpers import clustered, error_db, error_ratio, observe, relative, sparse

from sionna_gpr import (
    GPRChannelEstimator,
    GPRChannelTracker,
    PooledGPRChannelEstimator,
    hopping_schedule,
)
from sionna_gpr.baselines import KnownCovarianceEstimator
from sionna_gpr.numerics import xp

RX, TX, NO = (2, 3), (2, 4), 0.05
SCHEDULE = hopping_schedule(TX, 3, 50)
CLUSTERS = [[-40, 0, 35, 10], [10, 20, -45, 0], [50, -15, 0, -20]]
TURNED = np.add(CLUSTERS, [25, 0, 25, 0])


def per_subset(build, z, active):
    """Estimate each block with a layer for its own antennas."""
    h_hat = np.zeros((*z.shape[:-1], 8), complex)
    active = np.broadcast_to(active, (*z.shape[:-2], 3))
    for subset in np.unique(active.reshape(-1, 3), axis=0):
        where = (active == subset).all(axis=-1)
        h_hat[where] = build(subset)(z[where], NO)[0]
    return h_hat


def bound(clusters, z, active):
    h = clustered(np.random.default_rng(9), 4000, RX, TX, clusters).reshape(4000, -1)
    covariance = h.T @ h.conj() / 4000
    return per_subset(
        lambda a: KnownCovarianceEstimator(RX, TX, a, covariance=covariance), z, active
    )


@pytest.fixture(scope="module")
def pooled():
    return PooledGPRChannelEstimator(RX, TX, SCHEDULE)


@pytest.fixture(scope="module")
def tracker():
    return GPRChannelTracker(RX, TX, 3)


@pytest.fixture(scope="module")
def plain_tracker():
    """Quicker, for what does not depend on the single block's model."""
    return GPRChannelTracker(RX, TX, 3, paths=False)


@pytest.fixture
def pools(rng):
    h = clustered(rng, 100, RX, TX, CLUSTERS).reshape(2, 50, 6, 8)
    return h, observe(rng, h, SCHEDULE, NO)


def track(tracker, h, rng):
    """Run links ``[blocks, links, ...]``; returns h_hat, err_var, z, antennas and the state."""
    state, log = tracker.initial_state(h.shape[1]), []
    for block in h:
        active = state.active.numpy()
        z = observe(rng, block, active, NO)
        h_hat, err_var, state = tracker(z, NO, state)
        log.append((h_hat, err_var, z, active))
    return *map(np.array, zip(*log, strict=True)), state


def test_pooling_comes_close_to_knowing_the_covariance(pooled, pools):
    h, z = pools
    h_hat, err_var = pooled(z, NO)
    assert error_db(h_hat, h) < error_db(bound(CLUSTERS, z, SCHEDULE), h) + 1
    assert 0.6 < error_ratio(h_hat, err_var, h) < 1.4


def test_pooled_clusters_pair_arrival_with_departure(pooled, pools):
    table = pooled.posterior(pools[1][0], NO).clusters().to_dataframe()
    for arrival, _, departure, _ in CLUSTERS:
        near = np.hypot(table.rx_azimuth_deg - arrival, table.tx_azimuth_deg - departure) < 10
        assert table.power[near].sum() == pytest.approx(1 / 3, abs=0.12)


@pytest.mark.slow
@pytest.mark.either
def test_pooled_covariance_and_samples_agree_with_the_variance(pooled, pools):
    posterior = pooled.posterior(pools[1][0], np.linspace(NO, 2 * NO, 50))
    diagonal = np.diagonal(posterior.covariance(), axis1=1, axis2=2)
    assert relative(diagonal.reshape(50, 6, 8), posterior.variance) < 1e-3
    summed = np.diagonal(posterior.rx_covariance(), axis1=1, axis2=2)
    assert relative(summed, np.sum(posterior.variance, axis=-1)) < 1e-3
    errors = posterior.sample(2000) - posterior.mean[:, None]
    assert relative(np.mean(np.abs(errors) ** 2, axis=1), posterior.variance) < 0.06


def test_a_lost_block_and_path_loss_do_not_harm_a_pool(pooled, pools):
    h, z = pools
    clean = pooled(z, NO)[0].numpy()
    z[0, 7, 0, 0] = np.nan
    h_hat = pooled(1e-6 * z, 1e-12 * NO)[0].numpy() * 1e6
    others = np.arange(50) != 7
    assert np.isnan(h_hat[0, 7]).all()
    assert error_db(h_hat[0, others], h[0, others]) < error_db(clean[0, others], h[0, others]) + 0.3
    assert error_db(h_hat[1], clean[1]) < -25


@pytest.mark.parametrize("no", [0.0, 1e-6])
def test_clean_and_empty_pools_give_finite_output(pooled, pools, no, rng):
    z = observe(rng, pools[0], SCHEDULE, no)
    z[1] = 0
    h_hat, err_var = map(np.array, pooled(z, no))
    assert np.all((err_var >= 0) & np.isfinite(err_var))
    assert error_db(h_hat[0], pools[0][0]) < -15
    # The empty pool's estimate is not zero, for the equaliser's sake, but far below its error.
    assert 0 < np.abs(h_hat[1]).max() ** 2 < 1e-14 + 1e-3 * err_var[1].mean()


@heavy
def test_both_fall_back_on_the_default_when_blocks_share_nothing(pooled, tracker, rng):
    h = sparse(rng, 100, RX, TX, 2).reshape(50, 2, 6, 8)
    tracked, _, z, active, _ = track(tracker, h, rng)
    np.testing.assert_array_equal(active[:, 0], SCHEDULE)
    together = pooled(z.swapaxes(0, 1), NO)[0].numpy().swapaxes(0, 1)
    first = np.all(SCHEDULE[0] == SCHEDULE, axis=1)
    alone = GPRChannelEstimator(RX, TX, SCHEDULE[0])(z[first], NO)[0]
    for h_hat in (together, tracked):
        assert error_db(h_hat[first], h[first]) < error_db(alone, h[first]) + 0.5


@pytest.mark.parametrize(
    "adaptive", [False, pytest.param(True, marks=[pytest.mark.slow, pytest.mark.either])]
)
@heavy
def test_tracker_settles_and_follows_a_turn(plain_tracker, adaptive, rng):
    tracker = (
        GPRChannelTracker(RX, TX, 3, adaptive=True, paths=False) if adaptive else plain_tracker
    )
    h = np.concatenate(
        [clustered(rng, 160, RX, TX, c).reshape(80, 2, 6, 8) for c in (CLUSTERS, TURNED)]
    )
    h_hat, _, z, active, state = track(tracker, h, rng)
    for clusters, late in ((CLUSTERS, slice(50, 80)), (TURNED, slice(130, 160))):
        limit = error_db(bound(clusters, z[late], active[late]), h[late])
        assert error_db(h_hat[late], h[late]) < limit + 1.5
    assert np.any(active[:50, 0] != SCHEDULE) == adaptive
    if adaptive:  # it still goes through the whole cycle, in every fourth block
        np.testing.assert_array_equal(active[52:80:4, 0], SCHEDULE[13:20])
    assert np.abs(tracker.clusters(state).tx_azimuth_deg[0, 0] - TURNED[:, 2]).min() < 8


def test_a_sudden_turn_clears_the_trackers_memory(plain_tracker, rng):
    tracker = plain_tracker
    h = [
        clustered(rng, 2 * n, RX, TX, c).reshape(n, 2, 6, 8)
        for n, c in ((40, CLUSTERS), (10, TURNED))
    ]
    table = tracker.clusters(track(tracker, np.concatenate(h), rng)[-1]).to_dataframe()
    distances = [
        np.min(
            [np.hypot(table.rx_azimuth_deg - c[0], table.tx_azimuth_deg - c[2]) for c in clusters],
            0,
        )
        for clusters in (CLUSTERS, TURNED)
    ]
    # Forgetting alone would leave two thirds of the power at the old directions.
    assert table.power[distances[0] < distances[1]].sum() < 0.2 * table.power.sum()


@pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning")
@heavy
def test_hopping_lets_a_pool_learn_what_one_pair_of_antennas_cannot(rng):
    h, schedule = clustered(rng, 50, RX, TX, CLUSTERS), hopping_schedule(TX, 2, 50)
    h_hat, _ = PooledGPRChannelEstimator(RX, TX, schedule, paths=False)(
        observe(rng, h, schedule, NO), NO
    )
    assert error_db(h_hat, h) < -9  # the first pair alone does no better than zeros


def test_tracker_runs_inside_a_graph_loop_and_only_looks_back(plain_tracker, rng):
    tracker = plain_tracker
    h = clustered(rng, 6, RX, TX, CLUSTERS)[:, None]
    h_hat, _, z, _, _ = track(tracker, h, rng)

    @xp.traced
    def run(z):
        def block(state, k):
            estimate, _, state = tracker(z[k], NO, state)
            return state, [estimate]

        return xp.scan(block, tracker.initial_state(1), 6, [xp.complex64])[1][0]

    z[4], z[5] = np.nan, 5 * z[5]
    in_graph = run(z).numpy()
    assert relative(in_graph[:4], h_hat[:4]) < 1e-3
    assert np.isnan(in_graph[4]).all()
    assert np.isfinite(in_graph[5]).all()


def test_mistakes_are_explained(pooled, tracker):
    z, state = np.ones((2, 6, 3), complex), tracker.initial_state(2)
    with pytest.raises(ValueError, match="num_blocks=50"):
        pooled(z, NO)
    with pytest.raises(ValueError, match="needs the noise variance"):
        tracker(z, None, state)
    with pytest.raises(ValueError, match="hopping_schedule"):
        PooledGPRChannelEstimator(RX, TX, [0, 1, 2])
    with pytest.raises(ValueError, match="limited to"):
        GPRChannelTracker((16, 16), (8, 8), 8)
    with pytest.raises(TypeError, match="initial_state"):
        tracker(z, NO, None)
    with pytest.raises(ValueError, match="state's 2 links"):
        tracker(z[:1], NO, state)
    with pytest.raises(ValueError, match="out of range"):
        tracker(z, NO, state._replace(active=xp.asarray([[0, 1, 8]] * 2)))


def test_links_with_other_antennas_get_what_each_would_get_alone(tracker, rng):
    active = SCHEDULE[[0, 1, 0]].astype(np.int32)
    z = observe(rng, sparse(rng, 3, RX, TX, 2), active, NO)

    def first_block(links):
        state = tracker.initial_state(len(links))._replace(active=xp.asarray(active[links]))
        return tracker(z[links], NO, state)[0]

    assert (
        relative(np.concatenate([first_block([k]) for k in range(3)]), first_block([0, 1, 2]))
        < 1e-3
    )


def test_a_lost_first_block_is_not_reported_as_certain(tracker):
    """Nothing shows the channel's power yet. One as strong as the noise could well have been."""
    lost = np.zeros((1, 6, 3), complex)
    _, err_var, _ = tracker(lost, NO, tracker.initial_state(1), training=False)
    assert np.min(err_var) > NO / 2


@pytest.mark.parametrize("hole", [0.0, np.nan], ids=["zeros", "NaN"])
def test_a_pool_reports_the_true_error_of_lost_blocks_and_spares_the_others(pooled, pools, hole):
    (h, z), lost = pools, np.arange(50) % 5 == 2
    whole = np.array(pooled(z, NO)[0])
    h_hat, err_var = map(np.array, pooled(np.where(lost[:, None, None], hole, z), NO))
    assert error_db(h_hat[:, ~lost], h[:, ~lost]) < error_db(whole[:, ~lost], h[:, ~lost]) + 0.5
    if hole == 0:
        assert 0.7 < error_ratio(h_hat[:, lost], err_var[:, lost], h[:, lost]) < 1.4


def test_so_does_a_tracker(plain_tracker, pools):
    (h, z), state, log = pools, plain_tracker.initial_state(2), []
    for k, active in enumerate(np.int32(SCHEDULE[:32])):
        is_lost = k > 8 and k % 3 == 0
        state = state._replace(active=xp.asarray(np.tile(active, [2, 1])))
        *estimate, state = plain_tracker(z[:, k] * (not is_lost), NO, state)
        log += [(*map(np.array, estimate), h[:, k])] * is_lost
    assert 0.6 < error_ratio(*map(np.array, zip(*log, strict=True))) < 1.6
