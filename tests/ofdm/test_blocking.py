import numpy as np
import pytest
from frameworks import heavy
from ofdm_links import ONE, channels, interferer, kronecker, receive

from sionna_gpr import OFDMGPRChannelEstimator

pytestmark = pytest.mark.usefixtures("untraced")


@heavy
def test_an_interferer_25_db_stronger_spoils_only_its_own_directions(rng):
    grid = kronecker(streams=1, fft_size=72)
    y, h = receive(rng, grid, channels(grid, ONE, slots=12), 0.01)
    other, _ = interferer(rng, grid, 12)
    h_hat, _ = OFDMGPRChannelEstimator(grid, 6)(y + np.float32(10**1.25) * other, 0.01)

    for error, truth, samples in zip(np.array(h_hat) - h, h, other, strict=True):
        free = np.linalg.svd(samples.reshape(6, -1), full_matrices=False)[0][:, 3:].conj().T
        left, power = (np.linalg.norm(free @ x.reshape(6, -1)) for x in (error, truth))
        assert 20 * np.log10(left / power) < -8
