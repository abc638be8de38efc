import io
import json
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from frameworks import only_tensorflow, tf, torch
from helpers import error_db, noise, python
from ofdm_links import pusch
from own_kernels import Exponential
from sionna.phy.ofdm import ResourceGrid

import sionna_gpr as gpr
from sionna_gpr import baselines
from sionna_gpr.numerics.registry import SAVED_LAYERS

keras = tf and __import__("keras")
ARRAYS, ACTIVE = ((1, 3), (2, 2)), [0, 1, 3]
FORMATS = Path(__file__).parents[1] / "formats"
STORED = json.loads((FORMATS / "layers_1.json").read_text())


def every_layer():
    grid = ResourceGrid(3, 6, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    return [
        gpr.GPRChannelEstimator.published(*ARRAYS, ACTIVE, seed=3, precision="double"),
        gpr.PooledGPRChannelEstimator(*ARRAYS, [ACTIVE, [0, 1, 2]], num_clusters=np.int64(3)),
        gpr.GPRChannelTracker(*ARRAYS, 3, forgetting=0.9, adaptive=True),
        gpr.GPRChannelPredictor(*ARRAYS, [[0, 1], [2, 3]], 5, period=1e-3, horizons=(0, 2e-3)),
        gpr.OFDMGPRChannelEstimator(
            grid, ARRAYS[0], doppler_spread=20.0, delay_range=(-1e-6, 3e-6)
        ),
        baselines.AMPEstimator(*ARRAYS, ACTIVE, threshold=2.0),
        baselines.IsotropicLMMSEEstimator(*ARRAYS, ACTIVE),
        baselines.KnownCovarianceEstimator((1, 1), (1, 2), [0], covariance=[[1, 0.5j], [-0.5j, 1]]),
        baselines.LSEstimator(*ARRAYS, ACTIVE),
        gpr.GPRChannelTracker(*ARRAYS, 2, codebook=np.fft.fft(np.eye(4)), combiner=[[1, 1j, 0]]),
        baselines.NOMPEstimator(*ARRAYS, ACTIVE, max_paths=2, false_alarm_rate=0.1),
        baselines.OMPEstimator(*ARRAYS, ACTIVE, num_paths=2),
        baselines.RadialGPREstimator(*ARRAYS, ACTIVE, kernel="sqexp"),
    ]


def loaded(saved):
    if keras:
        return keras.saving.deserialize_keras_object(saved)
    name = saved["class_name"]
    return getattr(import_module(SAVED_LAYERS[name]), name).from_config(saved["config"])


def saved_and_loaded(layer):
    if keras:
        return loaded(json.loads(json.dumps(keras.saving.serialize_keras_object(layer))))
    torch.save(torch.nn.ModuleList([layer]), file := io.BytesIO())
    assert set(re.findall(rb"sionna_gpr[\w.]*", file.getvalue())) <= {
        b"sionna_gpr",
        b"sionna_gpr.baselines",
    }
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)[0]


def test_every_layer_survives_saving():
    layers = every_layer()
    assert (
        {type(layer).__name__ for layer in layers}
        == set(SAVED_LAYERS)
        == {*STORED, "NOMPEstimator", "GPRChannelPredictor"}
    )
    for layer in layers:
        assert saved_and_loaded(layer).get_config() == layer.get_config()


@pytest.mark.parametrize(
    "saved",
    [
        x
        for k in (1, 2, 4, 5)
        for x in json.loads((FORMATS / f"layers_{k}.json").read_text()).values()
    ],
    ids=lambda saved: f"{saved['class_name']}-{saved['config']['format_version']}",
)
def test_layers_saved_in_earlier_formats_load_whole(saved):
    config = loaded(saved).get_config()
    assert {key: config[key] for key in saved["config"]} == saved["config"]


@only_tensorflow
@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize(
    ("name", "limit_db"), [("narrowband", -50), ("pooled", -40), ("ofdm", -35)]
)
def test_a_model_saved_by_the_first_release_gives_its_estimates(name, limit_db):
    model = keras.models.load_model(FORMATS / "models_1" / f"{name}.keras")
    stored = np.load(FORMATS / "models_1" / f"{name}.npz")
    estimates = keras.tree.flatten(model([stored["z"], stored["no"]]))
    for h_hat, released in zip(estimates, stored["h_hat"], strict=True):
        assert error_db(h_hat, released) < limit_db


@only_tensorflow
@pytest.mark.usefixtures("untraced")
def test_a_model_of_format_6_keeps_its_users_kernel():
    path = FORMATS / "models_6" / "own_kernel.keras"
    model = keras.models.load_model(path, {"Exponential": Exponential})
    stored, config = np.load(path.with_suffix(".npz")), model.get_layer("own").get_config()
    assert (config["format_version"], list(config["tx_kernel"].bounds["length"])) == (6, [3, 4])
    assert error_db(model([stored["z"], stored["no"]]), stored["h_hat"]) < -50


@only_tensorflow
def test_a_tracker_saved_by_the_first_release_loads():
    tracker = keras.models.load_model(FORMATS / "models_1" / "tracker.keras").get_layer("tracker")
    assert (tracker.get_config()["forgetting"], tracker.initial_state(2).active.shape) == (
        0.9,
        (2, 3),
    )


def test_an_ofdm_layer_of_format_1_admits_that_it_lacks_the_spacing():
    config = STORED["OFDMGPRChannelEstimator"]["config"] | {"delay_range": (0, 1e-6)}
    with pytest.warns(UserWarning, match="without its subcarrier spacing"):
        assert gpr.OFDMGPRChannelEstimator.from_config(config).get_config()["format_version"] == 2


@pytest.mark.parametrize(
    "name", ["GPRChannelEstimator", "PooledGPRChannelEstimator", "GPRChannelTracker"]
)
def test_paths_need_format_2_and_come_back_from_it(name):
    config = STORED[name]["config"] | {"format_version": 2}
    config |= {"learning": "robust"} if "learning" in config else {}
    saved = getattr(gpr, name).from_config(config).get_config()
    assert (saved["format_version"], saved["paths"]) == (2, True)
    assert getattr(gpr, name).from_config(saved).get_config() == saved


def test_a_layer_saves_in_the_oldest_format_that_holds_it():
    full = pusch([[0, 1]], blocks=1).resource_grid  # it has no spare port
    for layer, version in (
        (baselines.LSEstimator([[0], [0.4]], (1, 2), [0, 1]), 1),
        (baselines.LSEstimator(2, (1, 2), [0, 1]), 3),
        (gpr.GPRChannelTracker((1, 2), 3, 2, paths=False), 3),
        (gpr.OFDMGPRChannelEstimator(pusch([[0, 1, 2, 3]], blocks=1).resource_grid, (1, 2)), 2),
        (gpr.OFDMGPRChannelEstimator(full, (1, 2)), 3),
        (gpr.OFDMGPRChannelEstimator(full, 2, doppler_range=(0, 90)), 4),
        (gpr.OFDMGPRChannelEstimator(pusch(blocks=1).resource_grid, (1, 2)), 7),
        (gpr.OFDMGPRChannelEstimator(full, 2, cdm_lengths=(1, 1)), 7),
        (gpr.OFDMGPRChannelEstimator(full, 2, cdm_lengths=(1, 1), num_bits_per_symbol=4), 9),
    ):
        assert layer.get_config()["format_version"] == version
        assert saved_and_loaded(layer).get_config() == layer.get_config()


@pytest.mark.parametrize("version", [3, 7, 9])
def test_an_ofdm_layer_of_a_later_format_opens_whole(version):
    stored = json.loads((FORMATS / f"layers_{version}.json").read_text())["OFDMGPRChannelEstimator"]
    assert stored["config"]["format_version"] == version
    assert loaded(stored).get_config() == stored["config"]


def test_a_later_format_is_refused():
    config = {**STORED["LSEstimator"]["config"], "format_version": 2}
    with pytest.raises(ValueError, match="Upgrade"):
        baselines.LSEstimator.from_config(config)


@pytest.mark.slow
@only_tensorflow
def test_a_model_loads_in_a_new_process(tmp_path, rng):
    z, no = keras.Input((3, 3), dtype="complex64"), keras.Input(())
    layer = gpr.GPRChannelEstimator(*ARRAYS, ACTIVE, seed=5)
    model = keras.Model([z, no], [*layer(z, no), baselines.LSEstimator(*ARRAYS, ACTIVE)(z, 0.1)[1]])
    model.save(tmp_path / "model.keras")
    inputs = [noise(rng, 4, 3, 3).astype(np.complex64), np.full(4, 0.1, np.float32)]
    np.savez(tmp_path / "inputs.npz", *inputs)
    script = """
import sionna_gpr
import keras, numpy as np
model = keras.models.load_model("model.keras")
np.savez("outputs.npz", *model(list(np.load("inputs.npz").values())))
"""
    result = python("-c", script, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    h_hat, err_var, ls_var = np.load(tmp_path / "outputs.npz").values()
    np.testing.assert_allclose(h_hat, layer(*inputs)[0], atol=1e-4)
    np.testing.assert_allclose(err_var, layer(*inputs)[1], atol=1e-4)
    np.testing.assert_allclose(ls_var[..., ACTIVE], 0.1)
