"""A shared kernel admits what it could not learn."""

import numpy as np
import pytest
from frameworks import HEAVY, heavy
from helpers import clustered, error_ratio, noise, observe, relative

from sionna_gpr import GPRChannelTracker, PooledGPRChannelEstimator, hopping_schedule

pytestmark = pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning")


def users(rng, powers_db, blocks):
    """Each has one antenna and a direction of its own, on a line of 16."""
    bearings = np.linspace(-50, 50, len(powers_db))
    each = [clustered(rng, blocks, (1, 16), (1, 1), [[x, 0, 0, 0]], 5.0) for x in bearings]
    return np.concatenate(each, axis=-1) * 10 ** (np.array(powers_db) / 20)


def ratios(h_hat, err_var, h):
    return [error_ratio(h_hat[..., k], err_var[..., k], h[..., k]) for k in range(h.shape[-1])]


@pytest.mark.parametrize("side", ["tx", pytest.param("rx", marks=HEAVY)])
def test_an_antenna_below_the_noise_is_not_reported_as_known(side, rng):
    h, order = users(rng, [0, -20, -27], 72).reshape(3, 24, 16, 3), 1 if side == "tx" else -1
    z = (h + noise(rng, *h.shape, variance=0.1)).transpose(0, 1, *(2, 3)[::order])
    pool = PooledGPRChannelEstimator(*((1, 16), 3)[::order], [range(z.shape[-1])] * 24, paths=False)
    estimate = (np.transpose(x, (0, 1, *(2, 3)[::order])) for x in pool(z, 0.1))
    assert all(0.4 < ratio < 2 for ratio in ratios(*estimate, h))


@heavy
def test_nor_is_it_by_a_tracker(rng):
    h, tracker = (
        users(rng, [0, -20], 96).reshape(48, 2, 16, 2),
        GPRChannelTracker((1, 16), 2, 2, paths=False),
    )
    state, log = tracker.initial_state(2), []
    for block in h:
        *estimate, state = tracker(observe(rng, block, [0, 1], 0.1), 0.1, state)
        log.append(estimate)
    estimate = map(np.array, zip(*log[24:], strict=True))
    assert all(0.4 < ratio < 2 for ratio in ratios(*estimate, h[24:]))


@heavy
@pytest.mark.parametrize(("blocks", "no"), [(4, 1.0), (4, 0.01), (16, 0.01)])
def test_a_small_pool_of_unknown_arrays_knows_how_little_it_has_learned(blocks, no, rng):
    clusters = [[-40, 0, 35, 0], [10, 0, -45, 0], [50, 0, 0, 0]]
    h = clustered(rng, 96, (1, 4), (1, 6), clusters).reshape(-1, blocks, 4, 6)
    schedule = hopping_schedule(6, 3, blocks)
    pool = PooledGPRChannelEstimator(4, 6, schedule, paths=False)
    posterior = pool.posterior(observe(rng, h, schedule, no), no)
    assert 0.5 < error_ratio(posterior.mean, posterior.variance, h) < 1.7
    first = pool.posterior(observe(rng, h[0], schedule, no), no)
    diagonal = np.diagonal(first.covariance(), axis1=1, axis2=2)
    assert relative(diagonal.reshape(h[0].shape), first.variance) < 1e-3
