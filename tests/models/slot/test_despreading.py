import numpy as np
import pytest

from sionna_gpr.models.slot.reading.despreading import despread
from sionna_gpr.numerics import xp


def test_a_cover_code_pair_is_one_observation_of_each_stream():
    pilots = np.zeros((2, 1, 8), complex)
    pilots[:, 0, ::2] = [[1j, 1, -1, 1], [1j, -1, -1, -1]]
    seen = despread(pilots)
    y = (np.array([2, 3j])[:, None, None] * pilots).sum(axis=0).ravel()
    weights = seen.weights(seen.codes(xp.asarray(pilots.reshape(2, -1))))
    np.testing.assert_allclose(np.sum(y[seen.elements] * weights, 1), [2, 2, 3j, 3j], atol=1e-12)
    np.testing.assert_allclose(seen.noise_gain, 0.5)
    np.testing.assert_allclose(seen.centre(np.arange(8)), [1, 5, 1, 5])


def test_codes_that_are_merely_independent_are_inverted():
    seen = despread(np.array([[[1, 1] * 24], [[1, 1j] * 24]]))
    assert (seen.elements.shape, seen.scrambled.any()) == ((48, 2), False)
    np.testing.assert_allclose(seen.noise_gain, 1)


def test_scrambled_users_keep_their_own_cover_codes(rng):
    scrambling = np.repeat(1j ** rng.integers(4, size=(2, 2, 24)), 2, axis=0)
    seen = despread(scrambling * np.array([[1, 1] * 12, [1, -1] * 12] * 2)[:, None])
    assert seen.scrambled.all()
    assert np.unique(seen.partners, axis=0).tolist() == [[0, 1], [1, 0], [2, 3], [3, 2]]


def test_identical_pilots_are_refused():
    with pytest.raises(ValueError, match="cannot be told apart"):
        despread(np.ones((2, 2, 6), complex))
