"""Octave's two kinds of file hold the same. `octave/make.m` wrote them."""

from pathlib import Path

import numpy as np

from sionna_gpr.files.array_files import ArrayFile
from sionna_gpr.study import load_matrices

FOLDER = Path(__file__).parent / "octave"


def test_every_variable_of_an_hdf5_file_is_that_of_its_twin():
    with ArrayFile.open(FOLDER / "hdf5.mat") as file, ArrayFile.open(FOLDER / "v7.mat") as twin:
        ours, theirs = file.arrays(), twin.arrays()
        assert ours.keys() == theirs.keys() >= {"z", "active", "slots", "users.H", "run.inner.no"}
        for name in ours.keys() - {"nothing"}:
            assert ours[name].shape == theirs[name].shape, name
            np.testing.assert_array_equal(ours[name].read(), theirs[name].read(), strict=True)
        assert "note (text)" in file.skipped()


def test_matrices_are_not_transposed():
    z = np.arange(1, 25).reshape(4, 3, 2).transpose(0, 2, 1) * (1 + 2j)
    np.testing.assert_array_equal(load_matrices(FOLDER / "hdf5.mat", 2, 3, variable="z"), z)
    member = load_matrices(FOLDER / "hdf5.mat", 2, 3, variable="slots{2,4}")
    np.testing.assert_array_equal(member, 11 * z[:1])
