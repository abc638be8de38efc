import h5py
import numpy as np
import pytest
from helpers import noise
from scipy.io import savemat

from sionna_gpr.study import StudyError, load_matrices

H = noise(np.random.default_rng(0), 5, 3, 4)
LAST = H.transpose(1, 2, 0)


def save_v73(path, variables):
    """As MATLAB does: HDF5 after a 512-byte header, axes reversed, complex as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, x in variables.items():
            file[name] = np.rec.fromarrays([x.T.real, x.T.imag], names="real,imag")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npy(path, x):
    with open(path, "wb") as file:
        np.save(file, x)


def save_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


WRITERS = {
    "npy": lambda path: save_npy(path, H),
    "fortran": lambda path: save_npy(path, np.asfortranarray(H)),
    "big-endian": lambda path: save_npy(path, H.astype(">c16")),
    "npz": lambda path: save_npz(path, h=H, snr=np.arange(3), note=np.array([{}])),
    "v5": lambda path: savemat(path, {"H": LAST, "note": "text", "fc": 28e9}),
    "v7": lambda path: savemat(path, {"H": LAST}, do_compression=True),
    "v7.3": lambda path: save_v73(path, {"H": LAST}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "DATA.MAT"  # content decides, not the name


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_matrices(path, kind):
    WRITERS[kind](path)
    np.testing.assert_array_equal(load_matrices(path, 3, 4), H)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("kept", [0.0, 0.3, 0.8])
def test_a_truncated_file_is_reported(path, kind, kept):
    WRITERS[kind](path)
    size = 128 + 8 + 1000 if kind == "v5" else path.stat().st_size  # within its first variable
    path.write_bytes(path.read_bytes()[: int(kept * size)])
    with pytest.raises(StudyError, match=r"cut short|is not a"):
        load_matrices(path, 3, 4)


def test_a_single_matrix_and_matlabs_dropped_axes(path):
    savemat(path, {"H": H[0]})
    np.testing.assert_array_equal(load_matrices(path, 3, 4), H[:1])
    np.testing.assert_array_equal(load_matrices(path, 3, 4, axes="rx,tx,block"), H[:1])
    savemat(path, {"H": H[..., 0]})
    np.testing.assert_array_equal(load_matrices(path, 3, 1), H[..., :1])


def test_an_open_choice_is_asked_for(path):
    cube = H[:3, :, :3]
    save_npz(path, H=cube, other=cube)
    with pytest.raises(StudyError, match=r"several arrays.*Name one"):
        load_matrices(path, 3, 3)
    with pytest.raises(StudyError, match="'block,rx,tx' or 'rx,tx,block'"):
        load_matrices(path, 3, 3, variable="h")
    loaded = load_matrices(path, 3, 3, variable="h", axes="TX, rx, Block")
    np.testing.assert_array_equal(loaded, cube.transpose(2, 1, 0))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (H.transpose(0, 2, 1), "'block,tx,rx'"),
        (H[..., :2], "does not hold matrices"),
        (H.real, "must be complex"),
        (H[:0], "no blocks"),
        (np.nan * H, "in every block"),
    ],
)
def test_unusable_data_are_explained(path, data, message):
    save_npy(path, data)
    with pytest.raises(StudyError, match=message):
        load_matrices(path, 3, 4)


def test_nothing_is_unpickled(path, tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    for write in (save_npy, lambda path, x: save_npz(path, h=x)):
        write(path, np.array([Marker()]))
        with pytest.raises(StudyError, match="pickled"):
            load_matrices(path, 3, 4)
    assert not (tmp_path / "unpickled").exists()


def test_an_oversized_array_is_refused_unread(path):
    with open(path, "wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**9, 3, 4)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(StudyError, match="12,000,000,000 entries"):
        load_matrices(path, 3, 4)


@pytest.mark.parametrize("size", [(2, 2), (2, 1)])
def test_parts_that_could_lie_on_another_axis_must_be_named(size, tmp_path, rng):
    h = noise(rng, 5, *size)
    np.save(path := tmp_path / "h.npy", np.stack([h.real, h.imag], axis=1))
    with pytest.raises(StudyError, match=r"Set `axes` to .*'block,complex,rx,tx'"):
        load_matrices(path, *size)
    np.testing.assert_array_equal(load_matrices(path, *size, axes="block,complex,rx,tx"), h)


def test_antennas_and_subcarriers_on_one_axis_get_the_remedy(tmp_path, rng):
    np.save(tmp_path / "h.npy", noise(rng, 5, 3 * 56, 4))
    with pytest.raises(StudyError, match="antennas and subcarriers, reshape it"):
        load_matrices(tmp_path / "h.npy", 3, 4)
