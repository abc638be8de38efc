"""MATLAB's files of versions 5 to 7.

SciPy reads the variables, but cannot list a file that holds a ``string``, ``table`` or
``datetime``. So their headers are read here, as MathWorks' *MAT-File Format* lays them out.
"""

from __future__ import annotations

import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from ..tree import MAX_ENTRIES, Cells, Node, Skipped, Stored, leaf

_MATRIX, _COMPRESSED = 14, 15  # types of a data element
_CELL, _STRUCT, _OPAQUE, _NUMBERS = 1, 2, 17, range(6, 16)  # classes of an array
_OTHERS = {3: "object", 4: "text", 5: "sparse", 16: "function"}
_COMPLEX, _LOGICAL = 0x800, 0x200  # its flags
_HEADER_BYTES = 4096  # enough for any name and shape


def read_mat_5(path: Path) -> dict[str, Node]:
    variables = {}
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            end, data = file.tell() + size, tag + file.read(min(size, _HEADER_BYTES))
            if kind == _COMPRESSED:
                data = zlib.decompressobj().decompress(data[8:], _HEADER_BYTES)
                kind, size = struct.unpack_from(f"{order}II", data)
            if kind != _MATRIX:
                raise ValueError(f"an element of type {kind} stands where a variable should")
            name, node = _variable(path, _elements(data[8:], order), order, size)
            if name:  # the nameless last variable holds the contents of objects
                variables[name] = node
            file.seek(end)
    return variables


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The contents of the data elements in `data`. Each is padded to a multiple of 8 bytes."""
    while True:
        kind, size = struct.unpack_from(f"{order}II", data)
        start, size = (4, kind >> 16) if kind >> 16 else (8, size)  # a small one fits in its tag
        yield data[start : start + size]
        data = data[-(-(start + size) // 8) * 8 :]


def _variable(path: Path, header: Iterator[bytes], order: str, size: int) -> tuple[str, Node]:
    """A variable's name and node, from the elements of its `header` and its unpacked `size`."""
    (flags,) = struct.unpack_from(f"{order}I", next(header))
    kind = flags & 0xFF  # its class
    if kind == _OPAQUE:  # it has no shape, but a name, a type system and a class of object
        name, _, object_class = (next(header).decode("latin1") for _ in range(3))
        return name, Skipped(object_class)
    shape = tuple(np.frombuffer(next(header), f"{order}i4").tolist())
    name = next(header).decode("latin1")
    read = partial(_load, path, name)
    if kind in _NUMBERS and not flags & _LOGICAL:
        return name, Stored(shape, bool(flags & _COMPLEX), read)
    if kind not in (_CELL, _STRUCT):
        return name, Skipped(_OTHERS.get(kind, "logical"))
    if size > 16 * MAX_ENTRIES:
        return name, Skipped("over 2 GiB")
    try:  # SciPy can read no less than a whole variable
        return name, _node(read(), cache(partial(_with_matlab_types, path, name)))
    except Exception as error:  # the other variables may be whole
        return name, Skipped(f"cut short or damaged: {error}")


def _load(path: Path, name: str, mat_dtype: bool = False) -> np.ndarray:
    value = loadmat(path, variable_names=[name], appendmat=False, mat_dtype=mat_dtype)[name]
    if isinstance(value, str):  # SciPy's report of a fault
        raise ValueError(value)
    return value


def _with_matlab_types(path: Path, name: str) -> np.ndarray:
    """The variable in a form that tells logicals from bytes, but lacks imaginary parts."""
    with warnings.catch_warnings(action="ignore"):
        return _load(path, name, mat_dtype=True)


def _node(value: Any, typed: Callable[[], Any]) -> Node:
    """The node of a `value` from SciPy. `typed` reads it again, with MATLAB's types."""

    def member(k: int, field: str | None = None) -> Node:
        def of(array: np.ndarray) -> Any:
            return (array if field is None else array[field])[np.unravel_index(k, array.shape, "F")]

        return _node(of(value), lambda: of(typed()))

    if type(value) is not np.ndarray:
        return Skipped("object")
    if fields := value.dtype.names:
        return Cells(value.shape, [{x: member(k, x) for x in fields} for k in range(value.size)])
    if value.dtype.kind == "O":
        return Cells(value.shape, [member(k) for k in range(value.size)])
    if value.dtype == np.uint8 and value.max(initial=0) <= 1 and typed().dtype == bool:
        return Skipped("logical")
    return leaf(value.shape, value.dtype, lambda: value)
