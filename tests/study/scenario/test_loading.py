import codecs
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr.study import Scenario, StudyError, load_scenario
from sionna_gpr.study.scenario.loading import check_scenario, shipped_scenarios

CLEAN = """title = "Étude"
snr_db = [0, 2.5]
[[channels]]
model = "cdl_a"
element_pattern = "38.901"
[[estimators]]
name = "gpr_published"
num_active = [8]
"""


def read(tmp_path, content):
    path = tmp_path / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    scenario = load_scenario(path)
    check_scenario(scenario)
    return scenario


@pytest.mark.parametrize("name", shipped_scenarios())
def test_shipped_scenarios_are_valid_and_survive_saving(name):
    scenario = load_scenario(name)
    check_scenario(scenario)
    assert Scenario.model_validate(scenario.model_dump(exclude_unset=True)) == scenario


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("snr_db", "SNR_dB")
        .replace("channels", "Channels")
        .replace("cdl_a", " CDL-A"),
        CLEAN.replace('"38.901"', "38.901")
        .replace("[8]", "8.0")
        .replace("[[channels]]", "[channels]"),
    ],
    ids=range(10),
)
def test_other_spellings_give_the_same_scenario(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("snr_db", "snr", "unknown key 'snr'. Did you mean 'snr_db'?"),
        (
            "num_active",
            "num_activ",
            "estimators #1: unknown key 'num_activ'. Did you mean 'num_active'?",
        ),
        ("gpr_published", "gpr_publishd", "Did you mean 'gpr_published'?"),
        ("cdl_a", "sv_narow", "Did you mean 'sv_narrow'?"),
        ('"38.901"', '"omn"', "Did you mean 'omni'?"),
        ("cdl_a", "sv_wide", "'element_pattern' does not apply"),
        ("[8]", "[17]", "only 16 antennas"),
        ("[8]", "[8, 8]", "appears twice"),
        ("[8]", "true", "must be a valid integer"),
        ("[8]", "[8]\nthreshold = 2", "'threshold' does not apply"),
        ("[8]", "[8]\nantennas = [1, 2]", "one or the other"),
        ("[8]", "[8]\n[training]\npilot_length_symbols = 4", "as many pilot symbols"),
        ("[8]", "[8]\n[ofdm]\nfft_size = 64", "does not apply to a study of kind 'link'"),
        ("[0, 2.5]", "2,5", "decimals with a point"),
        ("[0, 2.5]", "[-10:5:10]", "List every value"),
        ("[0, 2.5]", "nan", "finite"),
        ("[0, 2.5]", "[0]\nSNR_DB = 1", "given twice"),
        ("[0, 2.5]", "[0]\nformat_version = 2", "Upgrade"),
        ('"cdl_a"', "\u201ccdl_a\u201d", "curly quotes"),
        ('"cdl_a"', '"C:\\Users\\h.mat"', "single quotes"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(StudyError, match=re.escape(message)):
        read(tmp_path, CLEAN.replace(old, new))


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    with pytest.raises(StudyError, match=r"line 1.*UTF-8"):
        read(tmp_path, CLEAN.encode("cp1252"))


def test_a_huge_file_is_refused(tmp_path):
    with pytest.raises(StudyError, match="1 MiB"):
        read(tmp_path, "#" * 2**21)


def test_data_paths_are_relative_to_the_scenario(tmp_path):
    text = CLEAN.replace('"cdl_a"\nelement_pattern = "38.901"', "'file'\npath = 'data\\h.mat'")
    assert read(tmp_path, text).channels[0].path == str(tmp_path / "data" / "h.mat")


@given(
    st.sampled_from(list(Scenario.model_fields)),
    st.recursive(st.floats() | st.text() | st.integers(), st.lists),
)
def test_any_value_is_accepted_or_explained(key, value):
    try:
        scenario = load_scenario("cdl_a", **{key: value})
        check_scenario(scenario)
    except StudyError as error:
        problem = str(error)
    else:
        problem = None
    assert problem is None or key in problem


def test_numpy_values_and_ranges_are_accepted():
    for values in (np.arange(0, 10, 5), range(0, 10, 5), [np.float32(0), np.int64(5)]):
        assert load_scenario("cdl_a", snr_db=values, seed=np.int64(2)).snr_db == [0, 5]
