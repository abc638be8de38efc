import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from sionna_gpr import Clusters
from sionna_gpr.study import StudyError, plot_antennas, plot_channel, plot_curves, plot_spectrum

RESULTS = pd.DataFrame(
    {
        "channel": "c",
        "estimator": name,
        "label": name,
        "placement": "designed",
        "num_active": n,
        "snr_db": snr,
        "nmse_db": -snr - n,
    }
    for name in ("ls", "gpr")
    for n in (4, 8)
    for snr in (10, 0)
)


def new_axes():
    return Figure().subplots()


def test_an_estimator_keeps_its_style_whatever_else_is_shown():
    both = plot_curves(RESULTS, ax=new_axes()).lines
    alone = plot_curves(RESULTS.query("estimator == 'gpr'"), ax=new_axes()).lines
    assert [line.get_label() for line in alone] == ["GPR, 4 pilots", "GPR, 8 pilots"]
    assert alone[0].get_xydata().tolist() == [[0, -4], [10, -14]]
    assert alone[0].get_color() == both[2].get_color() != both[0].get_color()
    assert alone[0].get_linestyle() != alone[1].get_linestyle()
    with pytest.raises(StudyError, match="Did you mean 'nmse_db'"):
        plot_curves(RESULTS, "nmse")


def test_a_legend_says_one_pilot_in_the_singular():
    results = RESULTS.query("estimator == 'gpr'").replace({"num_active": {4: 1}})
    legend = plot_curves(results, ax=new_axes()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["GPR, 1 pilot", "GPR, 8 pilots"]


def test_active_antennas_are_drawn_where_sionna_has_them():
    sounding = plot_antennas((2, 3), [0, 5], ax=new_axes()).collections[0]
    np.testing.assert_allclose(sounding.get_offsets(), [[-0.5, 0.25], [0.5, -0.25]])


def test_the_spectrum_peaks_at_its_cluster():
    clusters = Clusters(*np.array([[1.0, 0, 0, 3, 3, 30, -10, 3, 3]]).T)
    image, truth = plot_spectrum(clusters, side="tx", truth=clusters, ax=new_axes()).collections
    assert np.unravel_index(image.get_array().argmax(), (181, 181)) == (80, 120)
    assert truth.get_offsets().tolist() == [[30, -10]]


def test_error_bars_are_95_percent_intervals_of_the_real_part():
    h = np.ones((2, 3), complex)
    bars = plot_channel(h, 2 * h, np.full((2, 3), 2.0), ax=new_axes()).collections[0]
    np.testing.assert_allclose(bars.get_segments()[1], [[1, 0.04], [1, 3.96]])


def look(line):
    return line.get_color(), line.get_marker(), line.get_fillstyle(), line._unscaled_dash_pattern


def test_no_two_keys_look_alike_and_the_legend_covers_no_data():
    many = pd.concat(RESULTS.assign(**{"tx_array.cols": cols}) for cols in range(1, 6))
    many = pd.concat([many, *(RESULTS[:2].assign(estimator=x, label=x) for x in "abcdef")])
    ax = plot_curves(many, ax=new_axes())
    assert len({repr(look(line)) for line in ax.lines}) == len(ax.lines) == 26
    assert len({line.get_label() for line in ax.lines}) == 26
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_perfect_csi_and_ls_are_levels_against_the_pilots():
    ls = RESULTS.query("estimator == 'ls' and num_active == 8")
    perfect = ls.assign(estimator="perfect", label="perfect", num_active=0, nmse_db=-30)
    results = pd.concat([RESULTS.query("estimator == 'gpr'"), ls, perfect]).query("snr_db == 0")
    lines = plot_curves(results, x="num_active", ax=new_axes()).lines
    assert {line.get_label(): line.get_xydata().tolist() for line in lines} == {
        "GPR": [[4, -4], [8, -8]],
        "LS, 8 pilots": [[0, -8], [1, -8]],  # across the whole axes
        "Perfect CSI": [[0, -30], [1, -30]],
    }


def test_pilots_from_all_antennas_are_one_curve_against_the_arrays_size():
    results = RESULTS.query("estimator == 'ls' and snr_db == 0")
    results = results.assign(**{"tx_array.cols": results["num_active"]})
    (line,) = plot_curves(results, x="tx_array.cols", ax=new_axes()).lines
    assert (line.get_label(), line.get_xdata().tolist()) == ("LS, all pilots", [4, 8])


def test_a_measured_figure_on_x_is_joined_along_the_snr():
    results = RESULTS.query("estimator == 'gpr'").assign(se=lambda x: x["snr_db"] + 1.0)
    lines = plot_curves(results, x="se", ax=new_axes()).lines
    assert [line.get_xydata().tolist() for line in lines] == [
        [[1, -4], [11, -14]],
        [[1, -8], [11, -18]],
    ]


def test_an_estimator_without_the_swept_key_is_a_level():
    results = RESULTS.query("snr_db == 0")[1:].assign(**{"pool_blocks": [None, 8, 16]})
    results = results.assign(num_active=8)
    results = results.rename(columns={"pool_blocks": "training.pool_blocks"})
    ls, gpr = plot_curves(results, x="training.pool_blocks", ax=new_axes()).lines
    assert ls.get_xydata().tolist() == [[0, -8], [1, -8]]
    assert gpr.get_xydata().tolist() == [[8, -4], [16, -8]]


def test_a_dotted_column_of_the_users_is_no_swept_key():
    results = RESULTS.assign(**{"my.score": range(len(RESULTS))})
    assert len(plot_curves(results, ax=new_axes()).lines) == 4


def test_the_command_draws_any_swept_key_at_any_width(cli, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "formats" / "results_2", folder := tmp_path / "s")
    cli("plot", "s", "--x", "TX_array.cols", "--y", "se_gain", "--width", "5")
    assert imread(folder / "se_gain_vs_tx_array.cols.png").shape[1] == 5 * 300
    cli("plot", "s")
    for name in ("pilots_se", "se_cdf", "efficiency"):
        assert imread(folder / f"{name}.png").shape[1] == 3.5 * 300


def test_numbers_and_words_share_an_axis():
    results = RESULTS[:2].assign(snr_db=0, num_streams=["best", 2])
    ax = plot_curves(results, x="num_streams", ax=new_axes())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "best"]
