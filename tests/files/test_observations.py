import numpy as np
import pytest
from helpers import noise
from scipy.io import savemat

from sionna_gpr.files.notation import TypedArray
from sionna_gpr.files.observations import ObservedBlocks, Request
from sionna_gpr.study import StudyError

Z = noise(np.random.default_rng(0), 3, 2, 5)


@pytest.fixture
def read(tmp_path):
    def saved_and_read(variables, **options):
        savemat(tmp_path / "z.mat", variables)
        usual = dict.fromkeys(Request.__annotations__) | {
            "rx": TypedArray(3, 3),
            "tx": TypedArray(4, 4),
        }
        return ObservedBlocks.read(tmp_path / "z.mat", Request(**usual | options))

    return saved_and_read


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: np.array([x, None], object)[:1]])
def test_a_logical_in_a_struct_or_a_cell_is_no_number(read, wrap):
    with pytest.raises(StudyError, match=r"find\(mask\)"):
        read({"meas": {"z": Z[:, :1], "no": 0.5, "active": wrap(np.array([True]))}})
    seen = read({"meas": {"z": Z[:, :1], "no": 0.5, "active": wrap(np.uint8([1]))}})
    assert seen.active.tolist() == [1]
    np.testing.assert_array_equal(seen.matrices.blocks[:, :, 0], Z[:, 0].T)


def test_side_data_are_those_nearest_to_the_observations(read):
    seen = read({"no": 100, "active": [1, 3], "meas": {"z": Z, "no": 0.5}})
    assert (seen.active.tolist(), set(seen.no)) == ([1, 3], {0.5})
    with pytest.raises(StudyError, match="Give the noise variance"):
        read({"z": Z, "active": [1, 3], "subject": {"no": 17}})


def test_each_member_of_a_cell_has_its_own(read):
    runs = np.array([{"z": Z, "active": [1, 3], "no": no} for no in (0.1, 0.2)])
    assert set(read({"run": runs}, variable="run{2}.z").no) == {0.2}
    assert read({"run": runs}, axes="run,rx,tx,block").no.tolist() == [0.1] * 5 + [0.2] * 5


@pytest.mark.filterwarnings("ignore:.*unusual")
def test_blocks_are_not_taken_for_the_missing_antennas(read):
    with pytest.raises(StudyError, match="say which antennas"):
        read({"z": Z[..., :4], "no": 1})
    with pytest.raises(StudyError, match=r"find\(mask\)"):
        read({"z": Z[..., :4], "no": 1, "active": np.array([True, False, True, False])})


def test_noise_of_the_datas_rank_is_broadcast(read, rng):
    z, no = noise(rng, 5, 5, 3, 4), np.arange(5.0)
    assert read({"z": z, "no": no.reshape(5, 1, 1, 1)}).no.tolist() == no.repeat(5).tolist()
    with pytest.raises(StudyError, match="lengths identify"):
        read({"z": z, "no": no})


def test_one_antenna_can_hop(read):
    seen = read({"z": Z[:, :1], "no": 1, "active": [[1], [2], [3], [4], [1]]}, pool_blocks=64)
    assert seen.active.shape == (5, 1)
