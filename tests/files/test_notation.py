import numpy as np
import pytest
from sionna.phy.channel.tr38901 import AntennaArray

from sionna_gpr.arrays import Geometry
from sionna_gpr.files.notation import TypedArray, antenna_list
from sionna_gpr.study import StudyError


@pytest.mark.parametrize(
    ("text", "antennas"),
    [
        ("1,4 7;10", [1, 4, 7, 10]),
        ("1:2:16", [1, 3, 5, 7, 9, 11, 13, 15]),
        ("[2 : 4, END]", [2, 3, 4, 16]),
        ("end:-5:1", [16, 11, 6, 1]),
    ],
)
def test_ranges_are_matlabs(text, antennas):
    assert antenna_list(text, 16).tolist() == antennas


@pytest.mark.parametrize("text", ["", "1:0:4", "4:1", "1:999999", "1-4", "1.5", "1:2:3:4"])
def test_other_text_is_refused(text):
    with pytest.raises(StudyError, match="--active"):
        antenna_list(text, 16)


def test_spacings_are_vertical_by_horizontal_and_rows_can_come_first():
    sionnas = Geometry.of(AntennaArray(2, 3, "single", "V", "omni", 1e9, 0.8, 0.4)).positions
    by_column, by_row = (
        Geometry.of(TypedArray.of("--tx", "2x3", "0.8x.4", rows).for_layers).positions
        for rows in (False, True)
    )
    np.testing.assert_allclose(by_column, sionnas, atol=1e-9)
    np.testing.assert_allclose(by_row, sionnas[[0, 2, 4, 1, 3, 5]], atol=1e-9)


@pytest.mark.parametrize(("size", "spacing"), [("2x3", "0,5"), ("2x3", "25"), ("6", "0.5")])
def test_a_doubtful_spacing_is_refused(size, spacing):
    with pytest.raises(StudyError, match="spacing"):
        TypedArray.of("--tx", size, spacing, False)
