import numpy as np
from helpers import noise, relative
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr.models.slot.disturbance.covariance import Disturbance
from sionna_gpr.numerics import xp


def shrunk(samples, floor):
    count = samples.shape[-1]
    sample = samples @ samples.conj().swapaxes(1, 2) / count
    floor = np.broadcast_to(floor, samples.shape[:2])
    return Disturbance.of(*map(xp.asarray, (sample, np.full((len(sample), 1), 1.0 * count), floor)))


@given(st.integers(1, 16), st.integers(2, 100))
def test_white_noise_stays_white(size, count):
    excess = shrunk(noise(np.random.default_rng(0), 200, size, count), 1.0).excess.numpy()
    assert np.mean(np.ptp(excess, axis=1) > 0) < 0.05


@given(st.integers(2, 12), st.integers(0, 2**32 - 1))
def test_an_interferer_is_kept_and_whitened_away(size, seed):
    rng = np.random.default_rng(seed)
    direction, floor = 10 * np.exp(2j * np.pi * rng.random((size, 1))), rng.uniform(0.5, 2, size)
    samples = direction * noise(rng, 1, 1, 2000) + np.sqrt(3 * floor)[:, None] * noise(
        rng, 1, size, 2000
    )
    found, truth = shrunk(samples, floor), direction @ direction.conj().T + np.diag(3 * floor)
    w = found.whitening().numpy()[0]
    assert relative(w @ found.covariance()[0].numpy() @ w.conj().T, np.eye(size)) < 1e-9
    assert relative(w @ truth @ w.conj().T, np.eye(size)) < 0.1
