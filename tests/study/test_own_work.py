"""Studies of users' own code, arrays and datasets."""

import errno
import itertools
import json
import re
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from frameworks import HEAVY, heavy
from helpers import clustered, noise
from sionna.phy.channel import CIRDataset

from sionna_gpr.arrays import Geometry
from sionna_gpr.baselines import LSEstimator
from sionna_gpr.study import StudyError, load_results, load_scenario, plot_curves, run_study
from sionna_gpr.study.plan import Plan
from sionna_gpr.study.point import points_of
from sionna_gpr.study.progress import Progress

SMALL = {
    "num_blocks": 8,
    "plots": [],
    "rx_array": {"rows": 1, "cols": 3},
    "tx_array": {"rows": 2, "cols": 2},
    "channels": [{"model": "sv_narrow"}],
    "estimators": [{"name": "ls"}],
}


def run(out, changes=None, progress=False, **options):
    return run_study({**SMALL, **(changes or {})}, out, progress=progress, **options)


@dataclass
class Shrinkage:
    factor: float

    def __call__(self, rx, tx, active):
        return lambda z, no: (self.factor * z, no)


def test_own_code_is_never_answered_from_memory_and_old_numbers_are_kept(tmp_path):
    own = {"mine": (mine := Shrinkage(1.0))}
    first, built_in = run(tmp_path, estimators=own), (tmp_path / "points/0.json").read_bytes()
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert run(tmp_path, estimators=own)["nmse_db"].equals(first["nmse_db"])
    assert not (tmp_path / "earlier").exists()

    mine.factor = 0.0
    assert run(tmp_path, estimators=own, reuse_own=True)["nmse_db"].equals(first["nmse_db"])
    with pytest.warns(UserWarning, match="1 of the study's 2 changed"):
        assert run(tmp_path, estimators=own)["nmse_db"][1] == pytest.approx(0, abs=1e-5)
    assert load_results(tmp_path / "earlier/1")["nmse_db"].equals(first["nmse_db"])
    assert (tmp_path / "points/0.json").read_bytes() == built_in

    mine.factor = np.nan
    with pytest.warns(UserWarning, match="are in .*2"), pytest.raises(StudyError, match="NaN"):
        run(tmp_path, estimators=own)
    assert load_results(tmp_path / "earlier/2").attrs["complete"]


def test_rounding_and_new_columns_are_no_change(tmp_path):
    run(tmp_path, estimators={"mine": LSEstimator})
    point = json.loads((path := tmp_path / "points/1.json").read_text())
    point["rows"][0]["se"] *= 1 + 1e-6
    del point["rows"][0]["relative_se"]
    path.write_text(json.dumps(point))
    run(tmp_path, estimators={"mine": LSEstimator})
    assert not (tmp_path / "earlier").exists()


def test_an_own_estimator_sounds_every_antenna_of_each_swept_array(tmp_path):
    table = run(tmp_path, {"tx_array": {"rows": 1, "cols": [2, 3]}}, estimators={"a": LSEstimator})
    assert table.query("estimator == 'a'")["num_active"].tolist() == [2, 3]


def test_a_folder_of_the_first_release_with_own_code_opens(tmp_path):
    old = Path(__file__).parents[1] / "formats" / "results_1_own"
    folder, saved = shutil.copytree(old, tmp_path / "old"), load_results(old)
    assert run(folder, estimators={"mine": LSEstimator}, reuse_own=True).equals(saved)
    with pytest.warns(UserWarning, match="changed"):
        table = run(folder, estimators={"mine": Shrinkage(0.0)})
    assert table["nmse_db"][1] == pytest.approx(0, abs=1e-5)
    assert load_results(folder / "earlier/1").equals(saved)
    versions = json.loads((folder / "study.json").read_text())["versions"]
    assert versions != saved.attrs["versions"]


def test_estimators_are_told_each_spacing_or_only_a_number(tmp_path):
    def spy(*arguments):
        told.extend(arguments)
        return LSEstimator(*arguments)

    told, array = [], {"rows": 2, "cols": 2, "vertical_spacing_wavelengths": 0.8}
    run(tmp_path, {"rx_array": 3, "tx_array": array}, estimators={"spy": spy})
    assert told[0] == 3
    np.testing.assert_allclose(np.ptp(Geometry.of(told[1]).positions, axis=0), [1, 1.6])


def test_a_file_numbered_row_by_row_gives_the_same_study(tmp_path, rng):
    h, by_row = clustered(rng, 8, (1, 3), (2, 3)), [0, 2, 4, 1, 3, 5]

    def nmse_db(numbering, h, antennas):
        np.save(path := tmp_path / f"{numbering}.npy", h)
        changes = {
            "tx_array": {"rows": 2, "cols": 3, "numbering": numbering},
            "channels": {"model": "file", "path": str(path)},
            "estimators": {"name": "isotropic_lmmse", "antennas": antennas},
        }
        return run(tmp_path / numbering, changes)["nmse_db"][0]

    assert nmse_db("row by row", h[..., by_row], [1, 5]) == nmse_db("column_by_column", h, [2, 5])


def test_blocks_of_nan_or_zeros_are_left_out_of_a_study(tmp_path, rng):
    h = noise(rng, 8, 3, 4)
    np.save(tmp_path / "clean.npy", h)
    np.save(
        tmp_path / "gaps.npy", np.r_[h[:2], np.nan * h[:1], 0 * h[:1], h[2:]].reshape(5, 2, 3, 4)
    )

    def nmse_db(name):
        channel = {"model": "file", "path": str(tmp_path / f"{name}.npy")}
        return run(tmp_path / name, {"channels": channel})["nmse_db"][0]

    with pytest.warns(UserWarning, match="in 1 of its 10 blocks") as caught:
        assert nmse_db("gaps") == nmse_db("clean")
    assert len([w for w in caught if "blocks" in str(w.message)]) == 2


def endless(rng, streams):
    """Its links have up to three paths, and some have none."""

    def generator():
        while True:
            paths = rng.integers(4)
            yield noise(rng, 1, 3, 1, streams, paths, 1), np.zeros((1, 1, paths))

    return lambda rx, tx: CIRDataset(generator, 5, 1, 3, 1, streams, 2, 1)


@pytest.mark.parametrize("kind", ["link", pytest.param("ofdm", marks=HEAVY)])
def test_all_estimators_see_the_same_blocks_of_a_random_dataset(kind, tmp_path, rng):
    changes = {
        "kind": kind,
        "num_blocks": 20,
        "tx_array": 1,
        "channels": {"model": "traced"},
        "estimators": [{"name": "ls"}, {"name": "ls", "label": "again"}],
    }
    with pytest.raises(StudyError, match="gives shape"):
        run(tmp_path, changes, channels={"traced": endless(rng, 2)})
    with pytest.warns(UserWarning, match="responses of zeros"):
        table = run(tmp_path, changes, channels={"traced": endless(rng, 1)})
    assert table["num_blocks"].tolist() == [20, 20]
    assert table["nmse_db"][0] == table["nmse_db"][1]


@heavy
def test_a_large_link_works_out_only_the_blocks_that_it_scores(tmp_path):
    changes = {
        "rx_array": {"rows": 8, "cols": 8},
        "tx_array": {"rows": 6, "cols": 11},
        "training": {"pool_blocks": 16},
        "num_blocks": 3,
        "channels": {"model": "cdl_a"},
        "estimators": {"name": "isotropic_lmmse", "antennas": [0, 5, 8, 21]},
    }
    spared = run(tmp_path / "spared", changes).iloc[0]
    whole = run(tmp_path / "whole", changes, estimators={"mine": LSEstimator}).iloc[0]
    for column in ("nmse_db", "se", "error_ratio"):
        assert spared[column] == pytest.approx(whole[column], rel=1e-5)


def test_a_batch_beyond_any_memory_is_refused(tmp_path):
    huge = {"rows": 32, "cols": 32}
    changes = {"kind": "ofdm", "rx_array": huge, "tx_array": huge, "ofdm": {"fft_size": 4096}}
    with pytest.raises(StudyError, match="GB, more than this machine has"):
        run(tmp_path, changes)


def test_progress_tells_the_time_left_within_a_point(tmp_path, capsys, monkeypatch):
    clock = type("Clock", (), {"monotonic": staticmethod(itertools.count(0, 30).__next__)})
    monkeypatch.setattr("sionna_gpr.study.progress.time", clock)
    run(tmp_path, {"snr_db": [0, 5], "training": {"pool_blocks": 2}}, progress=True)
    lines = capsys.readouterr().err.splitlines()
    # A quarter of a point takes a minute, but the first includes tracing and says nothing.
    assert lines[0] == "[0/2] sv_narrow, ls, 4 pilots, 0 dB: 25%"
    assert "[0/2] sv_narrow, ls, 4 pilots, 0 dB: 50%; about 6 min left" in lines
    assert lines[-1] == "[2/2] sv_narrow, ls, 4 pilots, 5 dB"


def test_the_time_left_counts_each_estimators_tracing_once(capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("sionna_gpr.study.progress.time", clock)
    scenario = {
        **SMALL,
        "snr_db": [0, 5, 10],
        "estimators": {"name": "gpr", "num_active": [4, 3, 2]},
    }
    meter = Progress(
        dict(enumerate(points_of(Plan.of(scenario, None, None).scenario))), 9, shown=True
    )
    for index, seconds in enumerate([20, 2, 2] * 3):
        clock.now += seconds
        meter.finished(index)
    left = re.findall(r"about (\d+) s left", capsys.readouterr().err)
    assert left == ["28", "26", "24", "4", "2"]


def test_a_slow_start_is_not_taken_for_the_pace_of_the_main_study(monkeypatch, capsys):
    """Half a minute of imports and draws, 5 s to trace each estimator, and 0.3 s a batch."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("sionna_gpr.study.progress.time", clock)
    points = points_of(Plan.of("cdl_a", None, None).scenario)
    meter, told = Progress(dict(enumerate(points)), len(points), shown=True), []
    for index in range(len(points)):
        clock.now += 30 * (index == 0) + 5 * (index % 4 == 0)
        for share in (0.5, 1.0):
            clock.now += 0.3
            meter.within(index, share)
        meter.finished(index)
        left = re.findall(r"about (\d+) (s|min) left", capsys.readouterr().err)
        told += [(clock.now, int(n) * (60 if unit == "min" else 1)) for n, unit in left]
    assert len(told) > len(points) / 2
    assert all(seconds == pytest.approx(clock.now - then, abs=1.5) for then, seconds in told)


def test_a_failed_write_names_the_path_and_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    with pytest.raises(StudyError, match=r"out cannot be written: .*Choose another place"):
        run(tmp_path / "file" / "out")

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"study\.json cannot be written: No space.*Free some"):
        run(tmp_path / "out")
    assert not [*tmp_path.glob("out/*.json")]


def test_labels_are_typeset_only_on_request(tmp_path):
    def legend(**changes):
        table = run(tmp_path, {"estimators": {"name": "ls", "label": r"$\alpha$"}, **changes})
        return plot_curves(table).get_legend().texts[0].get_text()

    assert legend().startswith(r"\$\alpha\$")
    assert legend(mathtext=True, plots=["nmse"]).startswith(r"$\alpha$")
    with pytest.raises(StudyError, match="not valid mathtext"):
        run_study(load_scenario(SMALL, title=r"$\nonsense$", mathtext=True), tmp_path / "new")
    assert not (tmp_path / "new").exists()
