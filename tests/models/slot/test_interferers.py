import numpy as np
import pytest
from frameworks import heavy
from helpers import error_db
from ofdm_links import BS, ONE, channels, interferer, kronecker, pusch, receive

from sionna_gpr import OFDMGPRChannelEstimator

pytestmark = pytest.mark.usefixtures("untraced")


def errors_beside_db(other, h_hat, h):
    """Of each slot, in the three directions that the interferer reaches least."""
    for error, truth, samples in zip(np.array(h_hat) - h, h, other, strict=True):
        free = np.linalg.svd(samples.reshape(6, -1), full_matrices=False)[0][:, 3:].conj().T
        left, power = (np.linalg.norm(free @ x.reshape(6, -1)) for x in (error, truth))
        yield 20 * np.log10(left / power)


@heavy
def test_an_interferer_25_db_stronger_spoils_only_its_own_directions(rng):
    grid = kronecker(streams=1, fft_size=72)
    y, h = receive(rng, grid, channels(grid, ONE, slots=12), 0.01)
    other, _ = interferer(rng, grid, 12)
    h_hat, _ = OFDMGPRChannelEstimator(grid, 6)(y + np.float32(10**1.25) * other, 0.01)
    assert max(errors_beside_db(other, h_hat, h)) < -8


@heavy
@pytest.mark.parametrize(
    "aligned", [False, True], ids=["everywhere", "with the user's DMRS layout"]
)
def test_an_interferer_is_found_on_one_resource_block(aligned, rng):
    grid = pusch(blocks=1).resource_grid
    y, h = receive(rng, grid, channels(grid, ONE, slots=24), 0.01)
    other, _ = interferer(rng, grid, 24)
    other[..., [2, 11], 1::2] *= not aligned
    h_hat, _ = OFDMGPRChannelEstimator(grid, BS)(y + np.float32(10**0.75) * other, 0.01)
    assert max(errors_beside_db(other, h_hat, h)) < -6


@heavy
@pytest.mark.parametrize("level", [np.nan, np.inf, 0, 30])
def test_what_only_the_empty_elements_hold_does_no_harm(rng, level):
    grid = pusch(blocks=1).resource_grid
    y, h = receive(rng, grid, channels(grid, ONE), 0.01)
    layer, other = OFDMGPRChannelEstimator(grid, BS), interferer(rng, grid, 6)[0]
    before = error_db(layer(y, 0.01)[0], h)
    empty = np.s_[..., [2, 11], 1::2]
    y[empty] = level * other[empty] if np.isfinite(level) else level
    assert error_db(layer(y, 0.01)[0], h) < before + 0.2
