"""The factorisations that stand in for XLA's own, against NumPy."""

import numpy as np
import pytest
from frameworks import only_tensorflow, tf
from helpers import noise, relative
from hypothesis import given, settings
from hypothesis import strategies as st

from sionna_gpr.numerics import xp
from sionna_gpr.numerics.linalg import abs2, psd_eigh

pytestmark = only_tensorflow
if tf:
    from sionna_gpr.numerics.on_tensorflow.xla.elimination import eliminated_inverse_root
    from sionna_gpr.numerics.on_tensorflow.xla.householder import householder_eigh


def adjoint(x):
    return x.conj().swapaxes(-1, -2)


def hard_matrices(rng, n, dtype):
    """Full, of rank one, with a kernel's decaying eigenvalues, with those twice, I and 0."""
    x, lag = noise(rng, 2, n, n), np.subtract.outer(range(n), range(n))
    x[1, :, 1:] = 0
    kernel = np.exp(1j * rng.normal() * lag - (0.1 * rng.random() * lag) ** 2)
    matrices = np.r_[x @ adjoint(x), [kernel, kernel * (lag % 2 == 0), np.eye(n), 0 * lag]]
    return (matrices if dtype[0] == "c" else matrices.real).astype(dtype)


def check_eigensystem(matrices, values, vectors, tolerance):
    values, vectors = np.array(values), np.array(vectors)
    errors = np.abs(vectors * values[:, None] @ adjoint(vectors) - matrices).max(axis=(1, 2))
    assert np.all(errors < tolerance * (np.trace(matrices, axis1=1, axis2=2).real + 1e-20))
    assert np.abs(adjoint(vectors) @ vectors - np.eye(len(matrices[0]))).max() < 10 * tolerance


@pytest.mark.parametrize(
    ("n", "dtype", "tolerance"),
    [(2, "f8", 1e-13), (7, "c16", 1e-13), (16, "f4", 1e-5), (8, "c8", 1e-5), (37, "c16", 1e-11)],
)
def test_xla_diagonalises_hard_matrices(n, dtype, tolerance, rng):
    matrices = hard_matrices(rng, n, dtype)
    compiled = tf.function(psd_eigh, jit_compile=True, autograph=False)
    check_eigensystem(matrices, *compiled(matrices), tolerance)
    assert "SelfAdjointEig" not in str(
        compiled.get_concrete_function(matrices).graph.as_graph_def()
    )


@pytest.mark.parametrize(
    ("scope", "devices", "ours"),
    [
        ("", "CPU", True),
        ("", "CPU GPU", False),
        ("/CPU:0", "CPU GPU", True),
        ("/GPU:0", "CPU", False),
    ],
)
def test_they_stand_in_on_a_cpu_only(scope, devices, ours, monkeypatch):
    found = [tf.config.LogicalDevice(f"/device:{x}:0", x) for x in devices.split()]
    monkeypatch.setattr(tf.config, "list_logical_devices", lambda: found)

    @tf.function(jit_compile=True, autograph=False)
    def factorised(matrices):
        with tf.device(scope):
            return xp.eigh(matrices), xp.inverse_root(matrices)

    graph = factorised.get_concrete_function(tf.TensorSpec([2, 3, 3])).graph
    native = {op.type for op in graph.get_operations()} & {"SelfAdjointEigV2", "Cholesky"}
    assert len(native) == (0 if ours else 2)


@settings(max_examples=4)
@given(st.integers(2, 70), st.sampled_from(["c16", "f8", "c8"]), st.integers(0, 2**32 - 1))
def test_divide_and_conquer_works_at_any_size(n, dtype, seed):
    matrices = hard_matrices(np.random.default_rng(seed), n, dtype)
    tolerance = 1e-5 if dtype == "c8" else 1e-11
    check_eigensystem(matrices, *householder_eigh(tf.constant(matrices)), tolerance)


@settings(max_examples=10)
@given(st.integers(1, 20), st.sampled_from(["c16", "f8"]), st.integers(0, 2**32 - 1))
def test_elimination_inverts_the_cholesky_factor(n, dtype, seed):
    matrices = hard_matrices(np.random.default_rng(seed), n, dtype) + 1e-3 * np.eye(n)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    assert relative(eliminated_inverse_root(tf.constant(matrices)), expected) < 1e-9


def test_its_gradient_under_xla_is_that_of_tensorflows_own(rng):
    x, weights = tf.constant(noise(rng, 3, 2, 5, 7)), noise(rng, 3, 2, 5, 5)

    def gradient(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            loss = abs2(xp.inverse_root(tf.matmul(x, x, adjoint_b=True)) - weights)
        return tape.gradient(loss, x)

    assert relative(tf.function(gradient, jit_compile=True)(x), gradient(x)) < 1e-10
