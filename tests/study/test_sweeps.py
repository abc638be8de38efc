"""Studies that sweep and grow, and the columns that a paper needs."""

import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import noise
from scipy import stats

from sionna_gpr.link import MultiUserLink
from sionna_gpr.study import (
    Scenario,
    StudyError,
    load_blocks,
    load_results,
    load_scenario,
    run_study,
)
from sionna_gpr.study.plan import Plan
from sionna_gpr.study.point import points_of
from sionna_gpr.study.report import summary_table

FORMATS = Path(__file__).parents[1] / "formats"
SMALL = {
    "num_blocks": 12,
    "plots": [],
    "num_streams": 1,
    "rx_array": {"rows": 1, "cols": 4},
    "tx_array": {"rows": 1, "cols": 3},
    "training": {"pool_blocks": 8},
    "channels": [{"model": "sv_narrow"}],
    "estimators": [{"name": "ls"}],
}
RIVALS = [{"name": "isotropic_lmmse", "num_active": [3, 2]}, {"name": "ls"}, {"name": "perfect"}]


def run(out, **changes):
    table = run_study(SMALL | changes, out, progress=False)
    return table.drop(columns=["ms_per_block", "ms_per_block_ci"], errors="ignore")


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("points/*")}


@pytest.mark.parametrize(
    ("column", "values", "changes"),
    [
        ("seed", [1, 2], lambda x: {"seed": x}),
        ("num_streams", [3, "best"], lambda x: {"num_streams": x}),
        ("num_users", [1, 3], lambda x: {"num_users": x}),
        ("tx_array.cols", [2, 5], lambda x: {"tx_array": {"rows": 1, "cols": x}}),
        (
            "rx_array.spacing_wavelengths",
            [0.25, 2],
            lambda x: {"rx_array": {"rows": 2, "cols": 2, "spacing_wavelengths": x}},
        ),
        (
            "training.coherence_length_symbols",
            [10, 50],
            lambda x: {"training": {"coherence_length_symbols": x}},
        ),
        (
            "angular_spread_deg",
            [0, 20],
            lambda x: {"channels": {"model": "sv_wide", "angular_spread_deg": x}},
        ),
        ("num_paths", [1, 3], lambda x: {"estimators": {"name": "omp", "num_paths": x}}),
    ],
)
@pytest.mark.usefixtures("untraced")
def test_a_sweep_gives_the_numbers_of_a_study_for_each_value(column, values, changes, tmp_path):
    table = run(tmp_path / "both", **changes(values))
    alone = run(tmp_path / "alone", **changes(values[1]))
    assert table[column].tolist() == values
    assert load_blocks(tmp_path / "both")[column].unique().tolist() == values
    assert table["se"][0] != table["se"][1]
    assert table.drop(columns=column).iloc[1].equals(alone.iloc[0])
    assert column in summary_table(table)


def test_a_horizon_is_swept(tmp_path):
    scenario = {
        "kind": "prediction",
        "num_blocks": 2,
        "snr_db": 40,
        "rx_array": {"rows": 1, "cols": 2},
        "tx_array": {"rows": 1, "cols": 1},
        "prediction": {"horizon_ms": [0, 5], "num_users": 2, "num_subcarriers": 8},
        "channels": {"model": "cdl_a", "speed_m_per_s": 3},
        "estimators": {"name": "last_estimate"},
    }
    table = run_study(scenario, tmp_path, progress=False)
    assert table["prediction.horizon_ms"].tolist() == [0, 5]
    assert table["nmse_db"][0] < -35 < -15 < table["nmse_db"][1]


def test_three_angles_are_one_turn_and_a_list_of_lists_sweeps_it():
    def turns(value):
        scenario = load_scenario(SMALL, channels={"model": "cdl_a", "rx_turn_deg": value})
        assert Scenario.model_validate(scenario.model_dump(exclude_unset=True)) == scenario
        return [
            x.swept.get("rx_turn_deg") for x in points_of(Plan.of(scenario, None, None).scenario)
        ]

    assert turns([0, 10, 20]) == [None]
    assert turns([[0], [10], [20]]) == [0, 10, 20]


def test_a_study_grows_by_only_its_new_points(tmp_path):
    run(tmp_path / "grown", snr_db=5)
    before = stamps(tmp_path / "grown")
    more = {
        "snr_db": [0, 5],
        "tx_array": {"rows": 1, "cols": 3, "spacing_wavelengths": [0.3, 0.5]},
        "channels": [{"model": "sv_wide"}, {"model": "sv_narrow"}],
        "estimators": [{"name": "perfect"}, {"name": "ls", "num_active": [2, 3]}],
        "reference": "ls",
        "power": {"chain_w": [0.1, 1]},
    }
    grown = run(tmp_path / "grown", **more)
    assert before.items() < stamps(tmp_path / "grown").items()
    assert (len(grown), len(stamps(tmp_path / "grown"))) == (48, 2 * 24)  # power needs no new run
    pd.testing.assert_frame_equal(grown, run(tmp_path / "fresh", **more), check_exact=True)
    assert load_blocks(tmp_path / "grown").equals(load_blocks(tmp_path / "fresh"))
    with pytest.raises(StudyError, match=r"differs in: snr_db.*lose none"):
        run(tmp_path / "grown", **more | {"snr_db": 5})
    assert len(load_results(tmp_path / "grown")) == 48


def test_gains_are_paired_block_by_block(tmp_path):
    table = run(tmp_path, estimators=RIVALS, reference="ls", snr_db=[0, 10]).query("snr_db == 10")
    blocks = load_blocks(tmp_path).query("snr_db == 10")
    ours, ls = (blocks.query(x) for x in ("num_active == 2", "estimator == 'ls'"))
    row, difference = table.iloc[1], ours["se"].to_numpy() - ls["se"].to_numpy()
    assert ours["block"].tolist() == list(range(12))
    assert row["se"] == pytest.approx(ours["se"].mean())
    assert row["se_gain"] == pytest.approx(difference.mean())
    assert row["se_gain_ci"] == pytest.approx(stats.t.ppf(0.975, 11) * stats.sem(difference))
    assert row["se_gain_ci"] < row["se_ci"] / 2
    assert row["nmse_gain_db"] == pytest.approx(table["nmse_db"].iloc[2] - row["nmse_db"])
    assert table.iloc[2][["se_gain", "se_gain_ci", "nmse_gain_db"]].tolist() == [0, 0, 0]
    assert re.search(r"SE +\+- +SE gain +\+-", summary_table(table))

    same_budget = run(tmp_path, estimators=RIVALS, reference="Isotropic LMMSE", snr_db=[0, 10])
    assert not same_budget["se_gain"][:4].any()
    assert same_budget["se_gain"][4] == pytest.approx(same_budget["se"][4] - same_budget["se"][0])


def test_silent_antennas_save_their_chains_and_beams_do_not(tmp_path):
    power = {"bandwidth_mhz": 20, "radiated_w": 2, "amplifier_efficiency": 0.5, "chain_w": 3}
    beams = {"name": "omp", "num_active": 2, "codebook": "dft"}
    estimators = [{"name": "ls", "num_active": 2}, beams, {"name": "perfect"}]
    table = run(tmp_path, estimators=estimators, power=power | {"fixed_w": 7})
    data_w = 4 + 3 * 3
    watts = 7 + np.array([0.02 * (8 + 6) + 0.98 * data_w, 0.02 * (8 + 9) + 0.98 * data_w, data_w])
    np.testing.assert_allclose(table["bits_per_joule"], 20e6 * table["se"] / watts)


def test_a_study_of_users_sums_what_the_link_gives_on_each_ones_share_of_a_file(tmp_path, rng):
    h = noise(rng, 2, 12, 4, 3)
    h /= np.sqrt(np.mean(abs(h) ** 2, axis=(1, 2, 3), keepdims=True))
    np.save(tmp_path / "h.npy", h.reshape(24, 4, 3))
    changes = {"num_streams": 2, "channels": {"model": "file", "path": str(tmp_path / "h.npy")}}
    changes["estimators"] = [{"name": "perfect"}, {"name": "ls"}]
    table = run(tmp_path / "out", num_users=2, snr_db=[10, 60], **changes)
    link = MultiUserLink([lambda _: h[0], lambda _: h[1]], "perfect", num_streams=2)
    found = link.measure(12, 10.0)
    for column, each in (("se", found.uplink_se), ("downlink_se", found.downlink_se)):
        assert table[column][0] == pytest.approx(each.numpy().sum(axis=1).mean(), abs=1e-4)
        assert 0.85 < table[column][3] / table[column][1] < 0.94  # 6 of 100 symbols are pilots
    with pytest.raises(StudyError, match="12 blocks for each user"):
        run(tmp_path / "more", num_users=2, num_blocks=13, **changes)


def test_users_of_one_cdl_model_have_their_own_bearings(tmp_path):
    """On one bearing, two lines of sight could not be told apart."""
    changes = {"channels": {"model": "cdl_d"}, "estimators": {"name": "perfect"}, "snr_db": 5}
    one, two = run(tmp_path, num_users=[1, 2], **changes)["se"]
    assert two > 1.85 * one


def test_an_arrays_own_pattern_replaces_the_channels(tmp_path):
    arrays = {key: SMALL[key] | {"element_pattern": "omni"} for key in ("rx_array", "tx_array")}
    both = run(tmp_path / "a", channels={"model": "cdl_b"}, **arrays)
    assert both.equals(run(tmp_path / "b", channels={"model": "cdl_b", "element_pattern": "omni"}))
    one = run(tmp_path / "c", channels={"model": "cdl_b"}, rx_array=arrays["rx_array"])
    assert one["se"][0] != both["se"][0]


def test_a_study_says_when_streams_outnumber_the_receive_antennas(tmp_path):
    wide = {"rows": 1, "cols": 5}
    with pytest.warns(UserWarning, match='each of the 5 transmit antennas.*num_streams = "best"'):
        run(tmp_path / "a", num_streams=None, tx_array=wide)
    with warnings.catch_warnings(action="error", category=UserWarning):
        run(tmp_path / "b", tx_array=wide)
        run(tmp_path / "c", num_streams=None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_streams": [2, 4]}, "4 is more than the smaller array"),
        ({"num_streams": "most"}, 'or "best"'),
        ({"num_users": 3, "num_streams": 2}, "6 streams"),
        ({"num_users": 2, "num_streams": "best"}, "single user"),
        ({"num_users": 4, "training": {"coherence_length_symbols": [50, 12]}}, "12 long, fill"),
        ({"num_users": 2, "channels": {"model": "cdl_a", "direction": "downlink"}}, "the uplink"),
        ({"tx_array": {"rows": [1, 2000]}}, "8000 antennas"),
        ({"seed": [1, 1]}, "appears twice"),
        ({"seed": []}, "seed: must be a valid integer"),
        ({"num_blocks": [4, 0]}, "num_blocks: must be greater"),
        ({"num_blocks": "64"}, r"without quotes\.$"),
        ({"carrier_frequency_ghz": "3,5"}, "with a decimal point"),
        ({"seed": range(5000), "num_blocks": range(1, 5001)}, "25000000 points"),
        ({"tx_array": {"rows": range(1, 999), "cols": range(1, 999)}}, "the limit is 10000"),
        ({"reference": "lls"}, "Did you mean 'ls'"),
        (
            {"reference": "gpr", "estimators": [{"name": "gpr", "num_starts": [1, 2]}]},
            "has several settings",
        ),
        ({"plots": "efficiency"}, r"Add a table \[power\]"),
        ({"kind": "ofdm"}, "num_streams: does not apply"),
    ],
)
def test_an_impossible_study_is_refused_before_anything_runs(changes, message, tmp_path):
    with pytest.raises(StudyError, match=message):
        run(tmp_path / "out", **changes)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf\r\n", b"# to do\n"])
def test_an_empty_file_is_no_scenario(content, tmp_path):
    (tmp_path / "empty.toml").write_bytes(content)
    with pytest.raises(StudyError, match="is empty"):
        load_scenario(tmp_path / "empty.toml")


def test_a_study_of_the_first_format_says_that_it_has_no_blocks_and_cannot_grow(tmp_path):
    folder = shutil.copytree(FORMATS / "results_1", tmp_path / "old")
    saved = load_results(folder)
    with pytest.raises(StudyError, match="only means"):
        load_blocks(folder)
    with pytest.raises(StudyError, match=r"would mix|random streams differ"):
        run_study(saved.attrs["scenario"] | {"snr_db": [0, 5, 10]}, folder)
    assert run_study(saved.attrs["scenario"], folder).equals(saved)


def test_results_in_format_2_open_whole():
    """This study grew, so its files are not in the order of its points."""
    table, blocks = load_results(FORMATS / "results_2"), load_blocks(FORMATS / "results_2")
    pd.testing.assert_frame_equal(table, pd.read_csv(FORMATS / "results_2" / "results.csv"))
    np.testing.assert_allclose(blocks["se"].to_numpy().reshape(len(table), -1).mean(1), table["se"])


def test_damaged_blocks_are_named(tmp_path):
    folder = shutil.copytree(FORMATS / "results_2", tmp_path / "old")
    (folder / "points/0.npz").write_bytes((folder / "points/0.npz").read_bytes()[:200])
    with pytest.raises(StudyError, match=r"0\.npz is damaged"):
        load_blocks(folder)
