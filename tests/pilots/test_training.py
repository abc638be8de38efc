import numpy as np
import pytest
from helpers import noise
from sionna.phy.ofdm import ResourceGrid

from sionna_gpr import PilotTransmitter, SubsetPilotPattern, SubsetSounding


def test_pilots_are_orthogonal_and_of_constant_modulus():
    transmitter = PilotTransmitter((2, 3), 3, pilot_length=5, pilot_power=2.0)
    x = transmitter([4, 0, 1]).numpy()
    power = np.array([2, 2, 0, 0, 2, 0])
    np.testing.assert_allclose(np.abs(x) ** 2, np.tile(power, (5, 1)), atol=1e-5)
    np.testing.assert_allclose(x.conj().T @ x, 5 * np.diag(power), atol=1e-5)
    assert transmitter.energy == 30


def test_sounding_gives_the_active_columns_with_the_stated_noise(rng):
    h, no = noise(rng, 2, 2000, 4, 6), np.array([0.0, 3.0])
    z, no_z = SubsetSounding((2, 3), 3, pilot_length=5, pilot_power=2.0)(h, [4, 0, 1], no)
    np.testing.assert_allclose(no_z, [0, 0.3], rtol=1e-6)
    measured = np.mean(np.abs(z - h[..., [4, 0, 1]]) ** 2, axis=(1, 2, 3))
    np.testing.assert_allclose(measured, no_z, rtol=0.03, atol=1e-10)


def test_too_short_a_training_is_refused():
    with pytest.raises(ValueError, match=r"pilot_length.*at least 3"):
        PilotTransmitter((2, 3), 3, pilot_length=2)


def test_subset_pattern_frees_the_silent_antennas_elements():
    grid = ResourceGrid(14, 50, 30e3, 1, 8)
    grid.pilot_pattern = SubsetPilotPattern(grid, [0, 3, 5, 6], [2, 11])
    sent = np.count_nonzero(grid.pilot_pattern.pilots[0], axis=1)
    assert sent.tolist() == [14, 0, 0, 12, 0, 12, 12, 0]
    assert grid.num_data_symbols == 14 * 50 - 50
    assert np.count_nonzero(grid.pilot_pattern.pilots[0], axis=0).max() == 1
