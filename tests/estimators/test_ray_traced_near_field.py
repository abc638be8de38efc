"""Spherical waves from Sionna RT, which shares no code with our model of them."""

import numpy as np
import pytest
from frameworks import only_tensorflow
from helpers import error_db, noise

from sionna_gpr import GPRChannelEstimator, select_antennas


@pytest.mark.slow
@only_tensorflow
def test_a_terminal_close_to_a_long_array_is_predicted_and_ranged(rng):
    from sionna import rt

    scene = rt.load_scene()
    scene.frequency = 28e9
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=128, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=4, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("station", position=[0, 0, 0]))
    places = np.array([[3.0, 0.5, 0], [4, -3, 0], [10, 4, 0]])
    for k, place in enumerate(places):
        scene.add(rt.Receiver(f"user{k}", position=place.tolist(), orientation=[np.pi, 0, 0]))
    paths = rt.PathSolver()(scene, max_depth=0, synthetic_array=False)
    a, _ = paths.cir(normalize_delays=False, out_type="numpy")
    h = a[:, :, 0, :, :, 0].sum(axis=-1)
    h /= np.sqrt(np.mean(abs(h) ** 2, axis=(1, 2), keepdims=True))

    active = select_antennas(scene.tx_array, 32)
    z = h[..., active] + noise(rng, 3, 4, 32, variance=0.1)
    posterior = GPRChannelEstimator(scene.rx_array, scene.tx_array, active).posterior(z, 0.1)
    found = np.array(posterior.clusters().tx_distance_wavelengths[:, 0]) * 3e8 / 28e9
    assert error_db(posterior.mean, h) < -17
    np.testing.assert_allclose(found, np.linalg.norm(places, axis=1), rtol=0.1)
