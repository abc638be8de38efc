"""Octave's ``-hdf5`` files. Each variable is a group of its `type` and its `value`."""

from __future__ import annotations

import h5py
import numpy as np

from ..tree import EMPTY, Cells, Node, Skipped, Stored, leaf

MARK = "OCTAVE_NEW_FORMAT"  # an attribute of every variable


def read_octave(group: h5py.Group) -> dict[str, Node]:
    """The variables of a file, or the fields of a struct."""
    return {name: _variable(item) for name, item in group.items() if MARK in item.attrs}


def _variable(group: h5py.Group) -> Node:
    kind, value = group["type"][()].decode(), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return EMPTY
    if kind == "scalar struct":
        return read_octave(value)
    if kind == "cell":  # its members are numbered with leading zeros, in MATLAB's order
        members = read_octave(value)
        return Cells(tuple(value["dims"][()][::-1].tolist()), [members[k] for k in sorted(members)])
    if kind == "struct":  # an array of them, as a cell for each field
        fields = {name: x for name, x in read_octave(value).items() if isinstance(x, Cells)}
        return Cells.of_structs(fields) if fields else {}
    if kind.endswith("range"):  # as 1:2:5, of which no entries are stored
        first, _, step = value[()]
        count = int(value.attrs["OCTAVE_RANGE_NELEM"])
        return Stored((1, count), False, lambda: first + step * np.arange(count)[None])
    if not kind.endswith(("matrix", "scalar")) or kind.startswith(("bool", "sparse")):
        return Skipped("text" if "string" in kind else kind)
    shape = value.shape[::-1] or (1, 1)  # HDF5 is row-major, so the axes are stored in reverse
    return leaf(shape, value.dtype, lambda: value[...].T.reshape(shape))
