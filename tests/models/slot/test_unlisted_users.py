"""Users on a cover code's spare ports, whom the grid does not list."""

import numpy as np
import pytest
from faults import echoes, qpsk_comb, slots
from frameworks import heavy
from helpers import error_db, error_ratio, relative
from ofdm_links import BS, ONE, channels, pusch, receive

from sionna_gpr import OFDMGPRChannelEstimator

pytestmark = pytest.mark.usefixtures("untraced")


def beside(rng, port, kind=1, length=2, power=1.0, slot=0):
    """What arrives from a user on port 0 and one on `port`, and the channels of both."""
    both = pusch([[0], [port]], 4, kind, length, slot=slot).resource_grid
    return receive(rng, both, channels(both, ONE, slots=3) * [[[[1]]], [[[power**0.5]]]], 0.01)


@pytest.mark.parametrize(
    ("port", "kind", "length", "power"),
    [(1, 1, 1, 1), (4, 1, 2, 10), (5, 1, 2, 0.1), (1, 2, 1, 0.01), (7, 2, 2, 1)],
)
@heavy
def test_a_pusch_grid_cancels_one_by_itself(port, kind, length, power, rng):
    grid, (y, h) = (
        pusch([[0]], 4, kind, length).resource_grid,
        beside(rng, port, kind, length, power),
    )
    h_hat, err_var = OFDMGPRChannelEstimator(grid, BS)(y, 0.01)
    near = np.s_[:, :, :, :1, :, 2:4]  # a code along time leaves no pilots to show motion
    assert error_db(h_hat[near], h[near]) < -30
    assert 0.5 < error_ratio(h_hat[near], err_var[near], h[near]) < 2
    unaware, _ = OFDMGPRChannelEstimator(grid, BS, cdm_lengths=(1, 1))(y, 0.01)
    assert error_db(unaware[near], h[near]) > -27


def test_it_follows_the_scrambling_and_reports_that_user_as_interference(rng):
    grid = pusch([[0]], 4).resource_grid
    layer, (y, h) = OFDMGPRChannelEstimator(grid, BS), beside(rng, 1, length=1, slot=5)
    grid.pilot_pattern.pilots = pusch([[0]], 4, slot=5).pilot_pattern.pilots
    posterior = layer.posterior(y, 0.01)
    assert error_db(posterior.mean, h[:, :, :, :1]) < -30
    other = h[:, :, :, 1].reshape(3, 1, 6, -1)
    covariance = other @ other.conj().swapaxes(2, 3) / other.shape[3] + 0.01 * np.eye(6)
    assert relative(posterior.noise_covariance, covariance) < 0.03


@heavy
@pytest.mark.parametrize("no", [1, 1e-2, 1e-5])
@pytest.mark.parametrize("kind", [1, 2])
def test_a_user_who_is_alone_does_not_pay(kind, no, rng):
    grid = pusch([[0]], 4, kind, 2).resource_grid
    offset = np.exp(0.4j * np.arange(14))[:, None]  # 1.8 kHz
    y, _ = receive(rng, grid, channels(grid, ONE) * offset, no)
    aware, plain = (OFDMGPRChannelEstimator(grid, BS, cdm_lengths=x)(y, no) for x in (None, (1, 1)))
    np.testing.assert_array_equal(aware[0], plain[0])


@heavy
def test_other_grids_need_cdm_lengths_which_are_saved(rng):
    pilots, h = qpsk_comb(rng, [2, 11], 96, step=1), echoes(rng, (4, 2, 2), 96, 0.003)
    link = slots(pilots[None], h[:, :, :1], cdm_lengths=(4, 1))
    link.estimate = OFDMGPRChannelEstimator.from_config(link.estimate.get_config())
    other = h[:, None, :, 1, None] * pilots * np.tile([1, 1, -1, -1], 24)
    nmse, ratio = link.score(link.received(rng, 0.01) + other, 0.01)
    assert nmse < -33
    assert 0.5 < ratio < 2


@pytest.mark.parametrize(
    ("lengths", "message"),
    [(2, "as in"), ((3, 1), "each 1, 2 or 4"), ("21", "as in"), ((2, 4), "2 symbols")],
)
def test_wrong_lengths_are_explained(lengths, message, rng):
    with pytest.raises(ValueError, match=message):
        slots(qpsk_comb(rng, [2, 11], 24)[None], np.ones((1, 1, 1, 24)), cdm_lengths=lengths)
