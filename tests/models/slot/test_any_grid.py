import numpy as np
import pytest
from helpers import error_db, error_ratio
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from ofdm_links import receive
from sionna.phy import mimo, ofdm

from sionna_gpr import InterferenceRejection, OFDMGPRChannelEstimator


@pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning")
@pytest.mark.usefixtures("untraced")
@settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(2, 60), st.integers(1, 2), st.integers(1, 3), st.integers(1, 40), st.integers(0, 99)
)
@example(width=2, streams=2, antennas=1, count=1, seed=0)
def test_pilots_scattered_anywhere_give_a_flat_channel_back(width, streams, antennas, count, seed):
    rng = np.random.default_rng(seed)
    places = rng.permutation(3 * width)[: streams * min(count, width)].reshape(streams, -1)
    pilots = np.zeros((1, streams, 3, width), complex)
    for stream, own in enumerate(places):
        pilots[0, stream].flat[own] = rng.uniform(1, 2, len(own))
    used = pilots.any(axis=(0, 1))
    pattern = ofdm.PilotPattern(np.broadcast_to(used, pilots.shape).copy(), pilots[..., used])
    grid = ofdm.ResourceGrid(3, width, 30e3, 1, streams, pilot_pattern=pattern)
    y, h = receive(rng, grid, np.ones((2, 1, antennas, 1, streams, 3, width)), 1e-4)

    h_hat, err_var = OFDMGPRChannelEstimator(grid, (1, antennas), num_iterations=4)(y, 1e-4)
    assert error_db(h_hat, h) < (-15 if places.shape[1] > 5 else -1)
    assert np.all(np.isfinite(err_var))
    assert error_ratio(h_hat, err_var, h) < 4
    equalizer = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.ones((1, 1), int), streams))
    assert np.isfinite(InterferenceRejection(grid, equalizer)(y, h_hat, err_var, 1e-4)).all()
