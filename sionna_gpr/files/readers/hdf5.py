"""HDF5 files: plain ones, and MATLAB's of version 7.3."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from ..tree import EMPTY, Cells, Node, Skipped, leaf

_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_MATLAB_INTERNAL = ("#refs#", "#subsystem#")  # where it keeps the contents of cells and objects


def read_hdf5(file: h5py.File, *, matlab: bool) -> Node:
    """`file` must stay open while the arrays are read."""
    return _Walk(file, matlab).node(file)


@dataclass(frozen=True)
class _Walk:
    file: h5py.File
    matlab: bool  # HDF5 is row-major, so MATLAB stores its axes in reverse
    ancestors: frozenset = frozenset()  # their ids, since links and references can form a loop

    def node(self, item: Any) -> Node:
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
        if item.id in self.ancestors or "MATLAB_sparse" in item.attrs:
            return Skipped("a loop" if item.id in self.ancestors else "sparse")
        if kind not in ("", "cell", "struct", "canonical empty", *_MATLAB_NUMBERS):
            return Skipped("text" if kind == "char" else kind)
        if "MATLAB_empty" in item.attrs:
            return EMPTY
        inner = replace(self, ancestors=self.ancestors | {item.id})
        if isinstance(item, h5py.Group):
            return inner._group(item, kind == "struct")
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return Skipped("no data")
        if self.matlab and h5py.check_ref_dtype(item.dtype):
            return inner._cells(item)
        if item.dtype.kind == "O":
            return Skipped("text or references")
        if self.matlab:
            return leaf(item.shape[::-1], item.dtype, lambda: item[...].T)
        return leaf(item.shape, item.dtype, lambda: item[...])

    def _cells(self, references: h5py.Dataset) -> Cells:
        members = [self.node(self.file[x]) for x in references[...].ravel()]
        return Cells(references.shape[::-1], members)

    def _group(self, group: h5py.Group, is_struct: bool) -> Node:
        fields = {
            name: self.node(group[name])
            if isinstance(group.get(name, getlink=True), h5py.HardLink)
            else Skipped("a link")
            for name in group
            if name not in _MATLAB_INTERNAL
        }
        # A struct array is stored field by field, each as a cell without a class.
        columns = {
            name: x
            for name, x in fields.items()
            if is_struct and isinstance(x, Cells) and "MATLAB_class" not in group[name].attrs
        }
        return Cells.of_structs(columns) if columns else fields
