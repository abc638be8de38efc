import numpy as np
import pytest
import tensorflow as tf
from helpers import noise, relative

from sionna_gpr.numerics.jacobi import jacobi_eigh


@pytest.mark.parametrize(
    ("n", "dtype", "tolerance"),
    [(2, "f8", 1e-13), (7, "c16", 1e-13), (16, "f4", 1e-5), (8, "c8", 1e-5)],
)
def test_jacobi_diagonalises_full_singular_tied_and_zero_matrices(n, dtype, tolerance, rng):
    x = noise(rng, 2, n, n) if dtype[0] == "c" else rng.normal(size=(2, n, n))
    x[1, :, 1:] = 0
    matrices = np.r_[x @ x.conj().transpose(0, 2, 1), [np.eye(n), np.zeros((n, n))]].astype(dtype)
    values, vectors = map(
        np.array, tf.function(jacobi_eigh, jit_compile=True, autograph=False)(matrices)
    )
    adjoint = vectors.conj().transpose(0, 2, 1)
    assert relative(vectors * values[:, None] @ adjoint, matrices) < tolerance
    assert np.abs(adjoint @ vectors - np.eye(n)).max() < 10 * tolerance
