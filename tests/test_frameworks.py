"""One code base on two frameworks."""

import ast
import copy
import os
import re
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import numpy as np
import pytest
from frameworks import only_torch, torch
from helpers import noise, python, relative
from ofdm_links import BS, ONE, channels, pusch, receive
from sionna.phy import Block, config, nr

import sionna_gpr as gpr
from sionna_gpr.link import MIMOLink, NarrowbandChannel, SalehValenzuela
from sionna_gpr.numerics import framework, xp

ROOT = Path(__file__).parents[1]
NUMERICS = ROOT / "sionna_gpr" / "numerics"
OTHER = os.environ.get("SIONNA_GPR_OTHER_PYTHON")


def test_only_numerics_knows_the_framework():
    outside = [path for path in ROOT.glob("sionna_gpr/**/*.py") if NUMERICS not in path.parents]
    telling = re.compile(r"(on_)?(tensorflow|torch)|keras|tf(_rng)?$|framework$", re.IGNORECASE)
    words = [
        (path.name, word)
        for path in outside
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        for word in (getattr(node, field, None) for field in ("id", "attr", "name", "module"))
        if isinstance(word, str) and any(map(telling.match, word.split(".")[:1]))
    ]
    assert len(outside) > 100
    assert words == []


def defined(folder, modules):
    names = set()
    for module in modules:
        for node in ast.parse((NUMERICS / folder / f"{module}.py").read_text("utf-8")).body:
            targets = getattr(node, "targets", [getattr(node, "target", node)])
            names |= {x.id for t in targets for x in getattr(t, "elts", [t]) if hasattr(x, "id")}
            names |= {node.name} if isinstance(node, ast.FunctionDef) else set()
    return {name for name in names if not name.startswith("_")}


@pytest.mark.parametrize(
    ("namespace", "modules"),
    [("xp", ["tensors", "functions", "algebra", "control"]), ("phy", ["phy"])],
)
def test_both_have_the_same_names_and_only_those_in_use(namespace, modules):
    names = defined("on_tensorflow", modules)
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("sionna_gpr/**/*.py"))
    assert names == defined("on_torch", modules)
    assert names - set(re.findall(rf"\b{namespace}\.(\w+)", source)) <= {"Tensor", "DType", "Shape"}


@pytest.mark.skipif(not OTHER, reason="SIONNA_GPR_OTHER_PYTHON must name the other environment's")
@pytest.mark.usefixtures("untraced")
def test_the_two_frameworks_agree(tmp_path):
    import agreement

    subprocess.run([OTHER, agreement.__file__, tmp_path / "other.npz"], check=True)
    ours, other = agreement.outputs(), np.load(tmp_path / "other.npz")
    assert {name: e for name, x in ours.items() if not (e := relative(x, other[name])) < 1e-8} == {}


def test_the_second_distribution_differs_only_in_the_framework():
    first, second = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text("utf-8"))["project"]
        for folder in (".", "packaging/torch")
    )
    differing = set(first["dependencies"]) ^ set(second["dependencies"])
    assert {re.match(r"\w+", x)[0] for x in differing} == {"sionna", "tensorflow", "keras", "torch"}
    assert first["optional-dependencies"]["test"][1:] == second["optional-dependencies"]["test"][1:]


@pytest.mark.parametrize(
    ("version", "installed", "frameworks", "remedy"),
    [
        (None, {}, "torch", 'not installed. Run: pip install "sionna-no-rt>=2.1,<3"'),
        (None, {}, "", 'not installed. Run: pip install "sionna>=1.2,<2"'),
        ("1.1.0", {"sionna": "1.1.0"}, "tensorflow", 'sionna && pip install "sionna>=1.2,<2"'),
        ("2.0.1", {"sionna": "2.0.1"}, "torch", 'sionna && pip install "sionna-no-rt>=2.1,<3"'),
        ("3.0.0", {"sionna": "3.0.0"}, "torch", 'sionna && pip install "sionna-no-rt>=2.1,<3"'),
        ("1.2.2", {}, "torch", "Run: pip install tensorflow keras"),
        ("2.2.0", {}, "tensorflow keras", "Run: pip install torch"),
        ("2.2.0", {"sionna": "1.2.2", "sionna-no-rt": "2.2.0"}, "torch", "-y sionna sionna-no-rt"),
    ],
)
def test_a_wrong_mix_names_the_command_that_mends_it(
    version, installed, frameworks, remedy, monkeypatch
):
    monkeypatch.setattr(framework, "sionna_version", lambda: version)
    monkeypatch.setattr(framework, "_installed", lambda: installed)
    monkeypatch.setattr(framework, "_importable", lambda name: name in frameworks.split())
    monkeypatch.setattr(sys, "argv", ["script.py"])
    with pytest.raises(ImportError, match=re.escape(remedy)):
        framework.libraries.__wrapped__()


def test_the_import_itself_refuses_a_wrong_mix(tmp_path):
    (tmp_path / "sionna.py").write_text('__version__ = "0.19.2"')
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    result = python("-c", "import sionna_gpr", env={**os.environ, "PYTHONPATH": path})
    assert "Sionna 0.19.2 is installed" in result.stderr


@only_torch
def test_tensors_are_made_on_the_blocks_device_and_not_on_the_default_one(rng):
    grid, rx, tx = pusch(blocks=2).resource_grid, (1, 3), (2, 2)
    y, _ = receive(rng, grid, channels(grid, ONE, slots=1), 0.1)
    layer, slot = gpr.GPRChannelEstimator(rx, tx, [0, 1, 3]), gpr.OFDMGPRChannelEstimator(grid, BS)
    tracker = gpr.GPRChannelTracker(rx, tx, 3, adaptive=True, paths=False, device="cpu")
    z = noise(rng, 2, 3, 3)
    config._device = "meta"  # a device without data, which Sionna's setter would refuse
    try:
        with torch.device("meta"):
            posterior = layer.posterior(z, 0.1)
            results = [posterior.covariance(), posterior.sample(2), posterior.clusters().power]
            results += [*slot(y, 0.1), slot.posterior(y, 0.1).delay_profile().power]
            results += tracker(z, 0.1, tracker.initial_state(2))[:2]
    finally:
        config._device = "cpu"
    assert isinstance(layer, Block)
    assert all(x.device.type == "cpu" and x.isfinite().all() for x in results)


@only_torch
def test_a_compiled_receiver_leaves_the_search_uncompiled(rng):
    transmitter, sizes = pusch(blocks=2), []
    grid, (x, bits) = transmitter.resource_grid, transmitter(2)
    y, _ = receive(rng, grid, channels(grid, ONE, slots=2), 1e-3, x)
    estimator = gpr.OFDMGPRChannelEstimator(grid, BS)

    def backend(graph, _):
        sizes.append(len(graph.graph.nodes))
        return graph

    h_hat = torch.compile(lambda y: 2 * estimator(y / 2, 1e-3 / 4)[0], backend=backend)(
        xp.asarray(y)
    )
    assert relative(h_hat, estimator(y, 1e-3)[0]) < 1e-4
    assert 0 < sum(sizes) < 10
    np.testing.assert_array_equal(nr.PUSCHReceiver(transmitter, estimator)(y, 1e-3), bits)


@only_torch
def test_a_deep_copy_follows_its_own_grids_pilots(rng):
    grid = pusch(blocks=2).resource_grid
    grid, layer = copy.deepcopy([grid, gpr.OFDMGPRChannelEstimator(grid, BS)])
    grid.pilot_pattern.pilots = pusch(blocks=2, slot=7).pilot_pattern.pilots
    y, h = receive(rng, grid, channels(grid, ONE, slots=1), 1e-3)
    assert relative(layer(y, 1e-3)[0], h) < 0.05


@only_torch
def test_chunks_on_other_threads_keep_the_callers_gradient_mode():
    x, seen, before = torch.arange(16.0, requires_grad=True), set(), torch.get_num_threads()

    def doubled(chunk):
        seen.add((threading.current_thread() is threading.main_thread(), torch.is_grad_enabled()))
        return 2 * chunk

    torch.set_num_threads(2)
    try:
        with torch.inference_mode():
            assert xp.map_chunks(doubled, [x], 3).tolist() == list(range(0, 32, 2))
        xp.map_chunks(doubled, [x], 3).sum().backward()
    finally:
        torch.set_num_threads(before)
    assert seen == {(False, False), (False, True)}
    assert x.grad.tolist() == [2] * 16


@only_torch
def test_one_matrix_that_cannot_be_factorised_spoils_no_other(rng):
    x = xp.asarray(noise(rng, 2, 4, 4))
    matrices = x @ x.mH
    matrices[0] = np.nan
    for result in (xp.eigh(matrices)[0], xp.inverse_root(matrices)):
        assert result.isfinite().flatten(1).all(1).tolist() == [False, True]


@only_torch
def test_a_gradient_reaches_what_lies_before_a_link():
    source = NarrowbandChannel(SalehValenzuela((1, 3), (2, 2)), mean_power=1.0)
    gain = torch.ones(4, requires_grad=True)
    link = MIMOLink(lambda n: source(n) * gain, gpr.GPRChannelEstimator((1, 3), (2, 2), [0, 1, 3]))
    link.measure(16, 10.0).se.mean().backward()
    assert gain.grad.sum() > 0
