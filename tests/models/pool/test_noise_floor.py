import numpy as np
import pytest
from frameworks import heavy
from helpers import error_db, noise

from sionna_gpr import GPRChannelEstimator, PooledGPRChannelEstimator
from sionna_gpr.models.pool.noise_floor import noise_floor
from sionna_gpr.numerics import xp

# Low rank along the receive antennas, the transmit ones, the blocks, and within each block.
LAYOUTS = ["rk,bkt->brt", "tk,bkr->brt", "bk,krt->brt", "brk,bkt->brt"]
SIZES = {"b": 40, "r": 6, "t": 5, "k": 2}


def low_rank(rng, layout):
    factors = layout.partition("->")[0].split(",")
    return np.einsum(layout, *(noise(rng, *(SIZES[axis] for axis in x)) for x in factors)) / 2**0.5


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("no", [1e-4, 0.1])
def test_any_low_rank_shows_the_noise_and_lost_blocks_do_not_count(layout, no, rng):
    z = low_rank(rng, layout) + noise(rng, 40, 6, 5, variance=no)
    z[30:] = 0
    variance, resolved = noise_floor(
        xp.asarray([[z], [3 * z]]), xp.astype([[np.arange(40) < 30]] * 2, xp.float64)
    )
    assert xp.to_numpy(variance) == pytest.approx([no, 9 * no], rel=0.25)
    assert np.all(resolved)


def test_a_white_channel_shows_no_floor(rng):
    assert not noise_floor(xp.asarray(noise(rng, 1, 2, 20, 6, 5)), xp.ones([1, 2, 20], xp.float64))[
        1
    ]


@pytest.mark.filterwarnings("error:`no` is None")
@heavy
def test_a_pool_learns_the_noise_on_arrays_that_its_geometry_does_not_describe(rng):
    layer = PooledGPRChannelEstimator((2, 3), (1, 5), [range(5)] * 40, num_iterations=4)
    h = low_rank(rng, LAYOUTS[2])
    z = h + noise(rng, *h.shape, variance=0.01)
    posterior = layer.posterior(z, None)
    assert float(posterior.hyperparameters["no"][0]) == pytest.approx(0.01, rel=0.2)
    assert error_db(posterior.mean, h) < error_db(z, h) + 0.3
    with pytest.raises(UserWarning, match="too little structure"):
        layer(noise(rng, *h.shape), None)


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize(("side", "cause"), [(4, "16 observations are too few"), (8, "too little")])
def test_one_block_warns_where_it_cannot_tell_noise_from_scattering(side, cause, rng):
    layer = GPRChannelEstimator((1, side), (1, side), range(side), num_iterations=4, paths=False)
    with pytest.warns(UserWarning, match=cause):
        layer(noise(rng, 9, side, side), None)
