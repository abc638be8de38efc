import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import clustered, error_db, observe, python
from scipy.io import loadmat, savemat

from sionna_gpr import select_antennas
from sionna_gpr.cli import main
from sionna_gpr.study import load_scenario

ARRAYS = ["--rx", "2x3", "--tx", "2X2"]


@pytest.fixture
def cli(monkeypatch, tmp_path, capsys):
    """Runs a command in a scratch folder. Returns its output, or raises with its message."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sionna-gpr", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        if stop.value.code:
            raise RuntimeError(stop.value.code)
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["--help"], 0), (["list"], 0), (["run", "bad.toml", "--out", "x"], 1), (["plot", "."], 1)],
)
def test_help_and_mistakes_load_no_framework(arguments, status, tmp_path):
    (tmp_path / "bad.toml").write_text("estimators = [{name = 'gp'}]")
    result = python("-X", "importtime", "-m", "sionna_gpr", *arguments, cwd=tmp_path)
    assert result.returncode == status
    assert "sionna_gpr.cli" in result.stderr
    assert not re.search(r"\| +(tensorflow|torch)\n", result.stderr)
    assert "Traceback" not in result.stderr


def test_copy_gives_an_editable_scenario_and_spares_an_existing_one(cli):
    assert "paper_table" in cli("list")
    cli("copy", "CDL-A")
    assert load_scenario("cdl_a.toml") == load_scenario("cdl_a")
    with pytest.raises(RuntimeError, match="--force"):
        cli("copy", "cdl_a")


def test_run_prints_a_table_and_plot_draws_saved_results(cli):
    Path("s.toml").write_text(
        "num_blocks = 8\nchannels = {model = 'sv_wide'}\nestimators = {name = 'ls'}"
    )
    assert "NMSE dB" in cli("run", "s.toml", "--out", "out")
    shutil.copytree(Path(__file__).parent / "formats" / "results_1", "old")
    cli("plot", "old")
    assert Path("old/se.png").read_bytes().startswith(b"\x89PNG")


def test_estimate_counts_from_one_and_keeps_matlabs_axes(cli, rng):
    active = select_antennas((2, 2), 3)
    assert cli("antennas", "2x2", "3").strip() == ",".join(map(str, active + 1))
    h = clustered(rng, 20, (2, 3), (2, 2))
    z = observe(rng, h, active[::-1], 1e-3).transpose(1, 2, 0)
    savemat("in.mat", {"Z": z, "active": active[::-1] + 1.0, "no": 1e-3})
    cli("estimate", "in.mat", "--out", "out.mat", *ARRAYS)
    saved = loadmat("out.mat")
    assert saved["err_var"].shape == (6, 4, 20)
    assert error_db(saved["h_hat"].transpose(2, 0, 1), h) < -15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--active", "0,1,2", "--no", "1"], "add 1 to each"),
        (["--active", "1:3", "--no", "1"], "must list antennas"),
        (["--active", "1,2", "--no", "1"], "does not hold matrices"),
        (["--active", "1,2,3", "--no", "-10"], "not in dB"),
        (["--active", "1,2,3"], "--learn-noise"),
        (["--no", "1"], "which antennas"),
    ],
)
def test_estimate_explains_mistakes(cli, options, message):
    np.save("z.npy", np.ones((6, 3), complex))
    with pytest.raises(RuntimeError, match=message):
        cli("estimate", "z.npy", "--out", "out.npz", *ARRAYS, *options)
    assert not Path("out.npz").exists()
