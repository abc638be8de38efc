import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from frameworks import heavy
from helpers import clustered, error_db, noise, observe, python
from scipy.io import loadmat, savemat

from sionna_gpr import hopping_schedule, select_antennas
from sionna_gpr.study import load_scenario

ARRAYS = ["--rx", "2x3", "--tx", "2X2"]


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


@pytest.mark.parametrize("command", ["run", "estimate", "estimate-grid"])
def test_a_missing_option_is_named(cli, capsys, command):
    """Before 0.18, typer let it pass as None beside a recent click."""
    with pytest.raises(RuntimeError):
        cli(command, "in.mat")
    assert "Missing option '--out'" in capsys.readouterr().err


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


@heavy
def test_estimate_takes_a_files_codebook_and_combiner(cli, rng):
    h, beams, chains = clustered(rng, 7, (2, 3), (2, 2)), noise(rng, 9, 4), noise(rng, 5, 6)
    z = chains.conj() @ (h @ beams[[8, 0, 3, 5]].T + noise(rng, 7, 6, 4, variance=1e-3))
    savemat("in.mat", {"z": z.transpose(1, 2, 0), "F": beams, "W": chains, "no": 1e-3})
    command = "estimate", "in.mat", "--out", "out.mat", *ARRAYS, "--active", "9,1,4,6"
    with pytest.raises(RuntimeError, match="a row for each beam"):
        cli(*command, "--codebook", "W")
    with pytest.raises(RuntimeError, match="no variable 'G'"):
        cli(*command, "--codebook", "G")
    cli(*command, "--codebook", "f", "--combiner", "W")
    assert error_db(loadmat("out.mat")["h_hat"].transpose(2, 0, 1), h) < -15

    # This codebook has the shape of one block, and the observations lie in a struct.
    beams = noise(rng, 4, 4)
    savemat("in.mat", {"run": {"z": h[0, :4] @ beams.T, "no": 1e-6}, "F": beams})
    cli("estimate", "in.mat", "--out", "two.mat", "--rx", "4", "--tx", "2x2", "--codebook", "F")
    assert error_db(loadmat("two.mat")["h_hat"], h[0, :4]) < -30


@heavy
def test_estimate_returns_sionnas_seven_axes_and_passes_nan(cli, rng):
    h = clustered(rng, 10, (2, 3), (2, 2)).reshape(2, 5, 6, 4).transpose(0, 2, 3, 1)
    h, no = h[:, None, :, None, :, None], np.array([1e-4, 1e-2])
    z = h + np.sqrt(no).reshape(2, *[1] * 6) * noise(rng, *h.shape)
    z[..., 2] = np.nan
    np.savez("in.npz", z=z, no=no)
    with pytest.warns(UserWarning, match="2 of its 10 blocks"):
        cli("estimate", "in.npz", "--out", "out.npz", *ARRAYS)
    h_hat, err_var = (np.load("out.npz")[name] for name in ("h_hat", "err_var"))
    np.testing.assert_array_equal(np.isnan(h_hat), np.isnan(z))
    assert error_db(h_hat[..., 3:], h[..., 3:]) < -20
    assert np.nanmax(err_var[0]) < 1.5e-4 < 1e-3 < np.nanmean(err_var[1])


@heavy
def test_estimate_pools_along_a_table_of_antennas(cli, rng):
    h = clustered(rng, 50, (1, 3), (2, 2), clusters=[[20, 5, -30, 10]]) * [1, -1, 1j, 1]
    active = hopping_schedule(4, 2, 50)
    np.savez("in.npz", z=observe(rng, h, active, 0.01), active=active + 1, no=0.01)
    cli("estimate", "in.npz", "--out", "out.npz", "--rx", "3", "--tx", "4", "--pool-blocks", "40")
    h_hat = np.load("out.npz")["h_hat"]
    assert max(error_db(h_hat[part], h[part]) for part in (slice(10), slice(40, 50))) < -12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--active", "0,1,2", "--no", "1"], "add 1 to each"),
        (["--active", "1-3", "--no", "1"], "must list antennas"),
        (["--active", "1:3", "--no", "1", "--pool", "--published"], "do not pool"),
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
