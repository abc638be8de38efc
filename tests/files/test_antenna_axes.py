"""Antennas on several axes of a file's array."""

import numpy as np
import pytest
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from sionna_gpr.files.array_files import ArrayFile
from sionna_gpr.files.matrices import read_matrices
from sionna_gpr.study import StudyError, load_matrices

# Packets, receive antennas and their polarisations, transmit rows, columns and polarisations.
H = noise(np.random.default_rng(0), 7, 3, 2, 4, 5, 2)
NAMES = ["packet", "rx1", "rx2", "tx1", "tx2", "tx3"]
COLUMN_BY_COLUMN = H.transpose(0, 2, 1, 5, 4, 3).reshape(7, 6, 40)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("axes") / "h.mat"


@pytest.mark.parametrize("data", [H, np.stack([H.real, H.imag], -1)], ids=["complex", "parts"])
def test_of_repeated_names_the_last_runs_fastest(path, data):
    savemat(path, {"H": data, "other": H[:, :, 0, :, 0, 0]})
    loaded = load_matrices(path, 6, 40, axes="Packet, RX, rx, tx, tx, TX")
    np.testing.assert_array_equal(loaded, H.reshape(7, 6, 40))


@given(st.permutations(range(6)))
def test_of_numbered_names_the_lowest_does_and_the_output_has_the_same_axes(path, order):
    savemat(path, {"H": H.transpose(order)})
    with ArrayFile.open(path) as file:
        found = read_matrices(file, (6, 40), None, ",".join(NAMES[k] for k in order))
    np.testing.assert_array_equal(found.blocks, COLUMN_BY_COLUMN)
    np.testing.assert_array_equal(found.unfold(found.blocks), H.transpose(order))


def test_a_side_that_grows_comes_back_on_one_axis(path):
    savemat(path, {"z": H[..., 0]})
    with ArrayFile.open(path) as file:
        found = read_matrices(file, (6, 20), None, "packet,rx1,rx2,tx,tx,tx")
    np.testing.assert_array_equal(
        found.unfold(COLUMN_BY_COLUMN), H.transpose(0, 1, 2, 5, 4, 3).reshape(7, 3, 2, 40)
    )


@pytest.mark.parametrize("axes", [None, "packet,rx,rx,tx,tx", "packet,rx,tx,tx,tx,tx"])
def test_a_misfit_shows_the_form(path, axes):
    savemat(path, {"H": H})
    with pytest.raises(StudyError, match="name every axis in `axes`, as in 'block,rx,tx,tx'"):
        load_matrices(path, 6, 40, axes=axes)
