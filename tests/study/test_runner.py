import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from frameworks import ON_TORCH, heavy
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sionna.phy.channel import RayleighBlockFading

from sionna_gpr.baselines import LSEstimator
from sionna_gpr.study import StudyError, load_results, load_scenario, run_study
from sionna_gpr.study.scenario.catalog import offered
from sionna_gpr.study.statistics import Tally

SMALL = {
    "num_blocks": 40,
    "snr_db": [0, 10],
    "plots": [],
    "rx_array": {"rows": 1, "cols": 3},
    "tx_array": {"rows": 2, "cols": 2},
    "training": {"pool_blocks": 16, "covariance_blocks": 256},
    "channels": [{"model": "sv_narrow"}],
    "estimators": [{"name": "ls"}],
}
LONG = """
num_blocks = 96
snr_db = [-10, -5, 0, 5, 10, 15, 20, 25, 30, 35]
plots = []
rx_array = {rows = 1, cols = 3}
tx_array = {rows = 2, cols = 2}
channels = [{model = "sv_wide"}]
estimators = [
  {name = "ls"}, {name = "gpr", num_active = 3, paths = false}, {name = "isotropic_lmmse"}
]
"""


def run(out, changes=None, **options):
    return run_study({**SMALL, **(changes or {})}, out, progress=False, **options)


def numbers(table):
    return table.drop(columns=["ms_per_block", "ms_per_block_ci"])


def points(out):
    return list(out.glob("points/[0-9]*.json"))


def wait_for_points(out, count):
    deadline = time.monotonic() + 200
    while len(points(out)) < count and time.monotonic() < deadline:
        time.sleep(0.01)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "long.toml").write_text(LONG)
    return folder / "long.toml", numbers(
        run_study(folder / "long.toml", folder / "out", progress=False)
    )


@heavy
def test_every_estimator_runs_and_all_see_the_same_noise(tmp_path):
    subset = [{"name": name, "num_active": 3} for name in offered("link") if name != "perfect"]
    subset = [
        e | {"paths": False} if e["name"] in ("gpr_pooled", "gpr_tracker") else e for e in subset
    ]
    plots = ["nmse", "se", "beamforming", "calibration", "energy"]
    changes = {"snr_db": 10, "plots": plots, "estimators": [*subset, {"name": "perfect"}]}
    table = run(tmp_path, changes, estimators={"mine": LSEstimator}).set_index("estimator")
    measured = ["nmse_db", "se", "relative_se", "beamforming_se", "error_ratio"]
    assert np.isfinite(table.drop("perfect")[[*measured, *(f"{m}_ci" for m in measured)]]).all(
        axis=None
    )
    assert table.loc["mine", measured].equals(table.loc["ls", measured])
    assert table.loc["gpr", "nmse_db"] < table.loc["ls", "nmse_db"] - 4
    assert table.loc["perfect", "relative_se"] == pytest.approx(1)
    assert table.loc["ls", ["num_blocks", "pilot_saving", "energy_saving"]].tolist() == [
        40,
        0.25,
        7 / 16,
    ]
    assert all(
        (tmp_path / f"{name}.{kind}").stat().st_size for name in plots for kind in ("png", "pdf")
    )


@heavy
def test_urban_channels_learned_noise_and_the_errors_covariance(tmp_path):
    quick = {"name": "gpr", "num_active": 3, "paths": False, "num_iterations": 4, "num_starts": 1}
    estimators = [
        {"name": "ls", "num_active": 3},
        {"name": "ls", "num_active": 3, "label": "aware", "use_error_covariance": True},
        {**quick, "learn_noise": True, "use_error_covariance": True},
    ]
    channels = {"model": "UMa", "element_pattern": "omni", "direction": "uplink"}
    with pytest.warns(UserWarning, match="`no` is None"):
        table = run(tmp_path, {"snr_db": 20, "channels": channels, "estimators": estimators})
    plain, aware, learned = table.itertuples()
    assert aware.nmse_db == plain.nmse_db
    assert abs(aware.se / plain.se - 1) > 0.01
    assert learned.ms_per_block > 0


def test_own_channels_and_files_are_scaled_to_unit_power(tmp_path, rng):
    np.save(tmp_path / "h.npy", 1e-6 * noise(rng, 300, 3, 4))
    changes = {
        "num_blocks": 300,
        "snr_db": 0,
        "channels": [{"model": "file", "path": str(tmp_path / "h.npy")}],
    }
    own = {"rayleigh": lambda rx, tx: RayleighBlockFading(1, int(rx.num_ant), 1, int(tx.num_ant))}
    table = run(tmp_path / "out", changes, channels=own)
    assert table["channel"].tolist() == ["file", "rayleigh"]
    np.testing.assert_allclose(table["nmse_db"], 10 * np.log10(0.25 * 12 / 11), atol=0.35)

    np.save(tmp_path / "h.npy", noise(rng, 300, 3, 4))
    with pytest.raises(StudyError, match="data or code"):
        run(tmp_path / "out", changes, channels=own)
    with pytest.raises(StudyError, match="repeat = true"):
        run(tmp_path / "more", {**changes, "num_blocks": 301})


def test_a_nan_from_an_estimator_stops_the_study(tmp_path):
    def broken(rx, tx, active):
        return lambda z, no: (z * np.nan, 1.0)

    with pytest.raises(StudyError, match=r"'broken'.*NaN"):
        run(tmp_path, estimators={"broken": broken})
    assert pd.read_csv(tmp_path / "results.csv")["estimator"].tolist() == ["ls", "ls"]


def test_other_results_are_never_mixed_or_overwritten(tmp_path):
    first = run(tmp_path / "a")
    before = (tmp_path / "a" / "results.csv").read_bytes()
    with pytest.raises(StudyError, match="differs in: seed"):
        run(tmp_path / "a", {"seed": 5})
    with FileLock(tmp_path / "a" / ".lock"), pytest.raises(StudyError, match="Another run"):
        run(tmp_path / "a")
    assert run(tmp_path / "a", {"title": "New title"}).equals(first)
    assert (tmp_path / "a" / "results.csv").read_bytes() == before

    manifest = json.loads((tmp_path / "a" / "study.json").read_text())
    manifest["versions"]["sionna"] += "rc0"
    (tmp_path / "a" / "study.json").write_text(json.dumps(manifest))
    points(tmp_path / "a")[0].unlink()
    with pytest.raises(StudyError, match="would mix"):
        run(tmp_path / "a")

    manifest["versions"]["sionna"] = "1.2.2" if ON_TORCH else "2.2.0"
    (tmp_path / "a" / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(StudyError, match="random streams differ"):
        run(tmp_path / "a")

    shutil.rmtree(tmp_path / "a" / "points")
    with pytest.raises(StudyError, match="differs in: seed"):
        run(tmp_path / "a", {"seed": 5})

    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(StudyError, match="not this study's"):
        run(tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_labels_stay_text(tmp_path):
    label = '=1+1, "é" $\\nonsense{$'
    changes = {"title": label, "plots": ["nmse"], "estimators": [{"name": "ls", "label": label}]}
    assert run(tmp_path, changes)["label"][0] == label
    assert pd.read_csv(tmp_path / "results.csv")["label"][0] == f"'{label}"


@pytest.mark.slow
@pytest.mark.either
def test_an_interrupted_and_then_killed_run_ends_like_an_unbroken_one(unbroken, tmp_path):
    scenario, expected = unbroken
    command = [sys.executable, "-m", "sionna_gpr", "run", scenario, "--out", tmp_path]
    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        with subprocess.Popen(
            command,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            wait_for_points(tmp_path, len(points(tmp_path)) + 2)
            process.send_signal(stop)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status
    assert not load_results(tmp_path).attrs["complete"]
    kept = {path: path.stat().st_mtime_ns for path in points(tmp_path)}
    assert numbers(run_study(scenario, tmp_path, progress=False)).equals(expected)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())


@pytest.mark.slow
@pytest.mark.either
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(unbroken, tmp_path):
    from distributed import Client, LocalCluster

    scenario, expected = unbroken
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim, finished = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            wait_for_points(tmp_path, 3)
            os.kill(victim, signal.SIGKILL)
            finished.append(len(points(tmp_path)))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        table = run_study(scenario, tmp_path, scheduler=cluster.scheduler_address, progress=False)
        killer.join()
    assert 3 <= finished[0] < len(expected)
    assert numbers(table).equals(expected)


@pytest.mark.slow
@pytest.mark.either
def test_a_lost_scheduler_is_explained_and_the_study_goes_on_without_it(unbroken, tmp_path):
    from distributed import LocalCluster

    scenario, expected = unbroken
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:

        def close_midway():
            wait_for_points(tmp_path, 2)
            cluster.sync(cluster.scheduler.close)

        closer = threading.Thread(target=close_midway)
        closer.start()
        with pytest.raises(StudyError, match=r"was lost.*run the same command"):
            run_study(scenario, tmp_path, scheduler=cluster.scheduler_address, progress=False)
        closer.join()
    assert 2 <= len(points(tmp_path)) < len(expected)
    assert numbers(run_study(scenario, tmp_path, progress=False)).equals(expected)


def test_a_landscape_has_a_row_and_a_path_for_each_start(tmp_path):
    arrays = {key: SMALL[key] for key in ("rx_array", "tx_array")}
    estimators = [{"name": "gpr_published", "num_active": 3, "num_starts": 2}]
    table = run_study(
        load_scenario("paper_landscape", estimators=estimators, **arrays), tmp_path, progress=False
    )
    landscape = table.attrs["landscape"]
    assert table["likelihood_gap"].min() == 0
    assert [len(path) - 1 for path in landscape["paths"]] == table["iterations"].tolist()
    assert all(np.all(np.diff(gaps) <= 0) for gaps in landscape["gaps"])
    assert (tmp_path / "landscape.pdf").exists()


@pytest.mark.slow
@pytest.mark.either
def test_a_coded_study_ranks_its_estimators(tmp_path):
    changes = {
        "rx_array": {"rows": 1, "cols": 4},
        "tx_array": {"rows": 1, "cols": 1},
        "ofdm": {"fft_size": 24, "guard_subcarriers": [0, 0], "bits_per_symbol": 2},
    }
    scenario = load_scenario("ofdm_coded", num_blocks=24, snr_db=[-3], **changes)
    table = run_study(scenario, tmp_path, progress=False).set_index("estimator")
    assert (
        table.loc[["gpr", "lmmse", "joint_lmmse"], "nmse_db"].max() < table.loc["ls", "nmse_db"] - 8
    )
    assert table.loc["perfect", "bler"] <= table.loc["gpr", "bler"] < 0.5 < table.loc["ls", "bler"]
    np.testing.assert_allclose(table["se"], (1 - table["bler"]) * 12 / 14)


def test_thinner_combs_free_elements_for_data(tmp_path):
    changes = {
        "rx_array": {"rows": 1, "cols": 2},
        "tx_array": {"rows": 1, "cols": 1},
        "ofdm": {
            "fft_size": 24,
            "guard_subcarriers": [0, 0],
            "dc_null": False,
            "bits_per_symbol": 2,
        },
        "estimators": {"name": "ls", "pilot_share": [1, 0.25]},
    }
    scenario = load_scenario("ofdm_pilots", snr_db=40, **changes)
    table = run_study(scenario, tmp_path, progress=False)
    assert table["pilot_saving"].tolist() == [0, 0.75]
    np.testing.assert_allclose(table["se"], [12 / 14, 13.5 / 14])
    # No slot of 16 is lost: Clopper and Pearson's bound.
    np.testing.assert_allclose(table["bler_ci"], 1 - 0.025 ** (1 / 16))
    np.testing.assert_allclose(table["se_ci"], table["se"] * table["bler_ci"])
    assert (tmp_path / "pilots_se.png").exists()


def test_intervals_are_those_of_the_blocks_own_errors(tmp_path, rng):
    h = 1 + 0.5 * noise(rng, 40, 3, 4)
    np.save(tmp_path / "h.npy", h)
    changes = {"snr_db": 0, "channels": {"model": "file", "path": str(tmp_path / "h.npy")}}
    guess = {"ones": lambda *_: lambda z, no: (np.ones(z.shape, np.complex64), 0.5)}
    row = run(tmp_path / "out", changes, estimators=guess).iloc[-1]

    h /= np.sqrt(np.mean(np.abs(h) ** 2))
    error = np.mean(np.abs(h - 1) ** 2, axis=(1, 2))
    nmse, width = error / np.mean(np.abs(h) ** 2, axis=(1, 2)), stats.t.ppf(0.975, 39)
    assert row["nmse_db_ci"] == pytest.approx(
        4.343 * width * stats.sem(nmse) / nmse.mean(), rel=1e-3
    )
    assert row["error_ratio_ci"] == pytest.approx(width * stats.sem(error) / 0.5, rel=1e-3)


def test_a_ratios_interval_agrees_with_the_jackknife(rng):
    below = rng.exponential(size=400)
    above, tally = below + rng.exponential(size=400), Tally()
    tally.add({"above": above, "below": below})
    error = np.std((above.sum() - above) / (below.sum() - below)) * np.sqrt(399)
    assert tally.ratio("r", "above", "below")["r_ci"] == pytest.approx(1.966 * error, rel=0.02)


def test_results_in_format_1_open_whole(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "results_1", tmp_path / "old")
    table = load_results(folder)
    pd.testing.assert_frame_equal(table, pd.read_csv(folder / "results.csv"))
    assert (table.attrs["seed"], table.attrs["complete"]) == (7, True)
    assert load_scenario(table.attrs["scenario"]).num_blocks == 40
    (folder / "study.json").write_text('{"format_version": 3}')
    with pytest.raises(StudyError, match="Upgrade"):
        load_results(folder)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=5))
def test_a_tally_in_pieces_is_students_interval(sizes):
    x = 1e6 + np.random.default_rng(0).normal(size=sum(sizes))
    tally = Tally()
    for piece in np.split(x, np.cumsum(sizes)[:-1]):
        tally.add({"x": piece, "twice": 2 * piece})
    low, high = stats.t.interval(0.95, len(x) - 1, x.mean(), stats.sem(x))
    assert tally.mean("m", "x") == pytest.approx({"m": x.mean(), "m_ci": (high - low) / 2})
    assert tally.ratio("r", "x+twice", "x") == pytest.approx({"r": 3, "r_ci": 0}, abs=1e-9)


def test_known_covariance_never_learns_from_the_blocks_it_is_scored_on(tmp_path, rng):
    np.save(tmp_path / "h.npy", np.r_[np.ones((40, 3, 4)), noise(rng, 256, 3, 4)])
    changes = {
        "channels": {"model": "file", "path": str(tmp_path / "h.npy")},
        "estimators": {"name": "known_covariance", "num_active": 1},
    }
    assert run(tmp_path / "a", changes)["nmse_db"].min() > -2
    with pytest.raises(StudyError, match="beyond num_blocks"):
        run(tmp_path / "b", {**changes, "num_blocks": 290})
