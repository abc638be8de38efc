import numpy as np
import pytest

from sionna_gpr.ofdm.despreading import despread


def test_a_cover_code_pair_is_one_observation_of_each_stream():
    pilots = np.zeros((2, 1, 8), complex)
    pilots[:, 0, ::2] = [[1j, 1, -1, 1], [1j, -1, -1, -1]]
    seen = despread(pilots)
    y = (np.array([2, 3j])[:, None, None] * pilots).sum(axis=0).ravel()
    np.testing.assert_allclose(
        (y[seen.elements] * seen.weights).sum(axis=1), [2, 2, 3j, 3j], atol=1e-12
    )
    np.testing.assert_allclose(seen.noise_gain, 0.5)
    np.testing.assert_allclose(seen.centre(np.arange(8)), [1, 5, 1, 5])


def test_identical_pilots_are_refused():
    with pytest.raises(ValueError, match="cannot be told apart"):
        despread(np.ones((2, 2, 6), complex))
