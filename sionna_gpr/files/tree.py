"""What a file holds, whatever its format: arrays, within structs and cells."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

MAX_ENTRIES = 2**27
# What people call the real and the imaginary part.
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Selection:
    """Some members of a cell, counted from 0 in MATLAB's order."""

    chosen: tuple[int, ...]
    total: int


@dataclass(frozen=True)
class Stored:
    """An array of numbers, not yet read."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[], np.ndarray]
    cell_axes: int = 0  # so many first axes count the members of a cell
    selection: Selection | None = None  # if that cell's other members were left out


EMPTY = Stored((0, 0), False, partial(np.zeros, (0, 0)))  # MATLAB's []


@dataclass(frozen=True)
class Skipped:
    """Anything else."""

    reason: str


@dataclass(frozen=True)
class Cells:
    """A cell array or a struct array. Its members are in MATLAB's order, column by column."""

    shape: tuple[int, ...]
    members: Sequence[Node]
    selection: Selection | None = None  # if these are only some members of the stored cell

    @classmethod
    def of_structs(cls, fields: dict[str, Cells]) -> Cells:
        """A struct array, from a cell for each of its `fields`."""
        rows = zip(*(field.members for field in fields.values()), strict=True)
        structs: list[Node] = [dict(zip(fields, row, strict=True)) for row in rows]
        return cls(next(iter(fields.values())).shape, structs)

    def only(self, chosen: Sequence[int]) -> Cells:
        selection = Selection(tuple(chosen), len(self.members))
        return Cells((len(chosen),), [self.members[k] for k in chosen], selection)


Node: TypeAlias = "Stored | Skipped | Cells | dict[str, Node]"


def leaf(shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> Node:
    """The node of an array of any `dtype`. A record of two parts is a complex number."""
    if dtype.kind in "iufc":
        return Stored(tuple(shape), dtype.kind == "c", read)
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in PART_NAMES:
        if fields.keys() == {real, imag}:
            read_joined = partial(_of_records, read, fields[real], fields[imag])
            return Stored(tuple(shape), True, read_joined)
    return Skipped({"O": "pickled objects", "U": "text", "S": "text"}.get(dtype.kind, str(dtype)))


def _of_records(read: Callable[[], np.ndarray], real: str, imag: str) -> np.ndarray:
    records = read()
    return joined(records[real], records[imag])


def without_ones(shape: Sequence[int]) -> list[int]:
    return [n for n in shape if n != 1]


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    whole = np.array(real, np.result_type(real, imag, np.complex64))
    whole.imag = imag
    return whole


def flattened(node: Node, name: str = "") -> dict[str, Stored | Skipped]:
    """The leaves below `node`, by their paths in MATLAB's notation.

    Members of a cell that are alike make one array, with the cell's axes first and no index in
    its path. An empty member is NaN there. If members differ in shape, those of each shape make
    one array, as in ``csi{3x3x30}``.
    """
    if isinstance(node, Stored | Skipped):
        return {name: node}
    if isinstance(node, dict):
        parts = [flattened(child, f"{name}.{key}" if name else key) for key, child in node.items()]
        return {path: found for part in parts for path, found in part.items()}
    return {name + path[1:]: found for path, found in _of_cells(node)}


def _of_cells(cells: Cells) -> Iterator[tuple[str, Stored | Skipped]]:
    """The leaves of a cell, each stacked over the members that have it in the same shape.

    Paths begin with ``*``, which stands for the path of the cell.
    """
    members = {k: flattened(x, "*") for k, x in enumerate(cells.members) if not _is_empty(x)}
    by_path: dict[str, dict[int, Stored | Skipped]] = {}  # then by the index of the member
    for k, member in members.items():
        for path, found in member.items():
            by_path.setdefault(path, {})[k] = found
    for path, leaves in by_path.items():
        arrays = {k: x for k, x in leaves.items() if isinstance(x, Stored) and not _is_empty(x)}
        by_shape: dict[tuple[int, ...], list[int]] = {}
        for k, x in arrays.items():
            by_shape.setdefault(x.shape, []).append(k)
        all_have_it = len(arrays) + sum(map(_is_empty, leaves.values())) == len(members)
        if not arrays:
            yield path, next(iter(leaves.values()))
        elif len(by_shape) == 1 and all_have_it:
            yield path, _as_one(cells, arrays)
        else:
            for shape, chosen in by_shape.items():
                label = "x".join(map(str, shape)) if len(chosen) > 1 else chosen[0] + 1
                alike = dict(enumerate(arrays[k] for k in chosen))
                yield f"*{{{label}}}{path[1:]}", _as_one(cells.only(chosen), alike)


def _as_one(cells: Cells, arrays: dict[int, Stored]) -> Stored:
    """Stack `arrays` of one shape behind the axes of `cells`. Their keys are members' indices."""
    first, outer = next(iter(arrays.values())), without_ones(cells.shape)
    shape = *outer, *first.shape

    def read() -> np.ndarray:
        members = {k: stored.read() for k, stored in arrays.items()}
        dtype = np.result_type(np.float32, *{x.dtype for x in members.values()})
        whole = np.full((*cells.shape, *next(iter(members.values())).shape), np.nan, dtype)
        for k, x in members.items():
            whole[np.unravel_index(k, cells.shape, order="F")] = x
        return whole.reshape(shape)

    return Stored(
        shape=shape,
        is_complex=any(x.is_complex for x in arrays.values()),
        read=read,
        cell_axes=len(outer) + first.cell_axes,
        selection=cells.selection or first.selection,
    )


def _is_empty(node: Node) -> bool:
    return isinstance(node, Stored | Cells) and 0 in node.shape


def descend(node: Node, path: str) -> Node | None:
    """The node at a `path` such as ``run{2}.H``, ``s(1,3).H``, ``c{2x4}`` or ``/run/H``."""
    path = path.strip().lstrip("./")
    if not path:
        return node
    if isinstance(node, dict):
        # A key may itself hold dots. Letter case is ignored where that leaves one key.
        for spelling in (str, str.lower):
            pattern = r"{}($|[./{{(])".format
            keys = [k for k in node if re.match(pattern(re.escape(spelling(k))), spelling(path))]
            found = [x for k in keys if (x := descend(node[k], path[len(k) :])) is not None]
            if len(found) == 1:
                return found[0]
        return None
    if not isinstance(node, Cells):
        return None
    return _descend_cells(node, path)


def _descend_cells(node: Cells, path: str) -> Node | None:
    """`descend`, where `path` begins with a shape ``{2x4}``, an index ``{1,3}``, or neither.

    Without either, or after ``{:}``, the rest of the path is followed in every member.
    """
    if size := re.match(r"[{(]\s*(\d{1,9}(?:\s*[xX\u00d7]\s*\d{1,9})+)\s*[})]", path):
        shape = tuple(map(int, re.findall(r"\d+", size[1])))
        chosen = [k for k, member in enumerate(node.members) if _holds(member, shape)]
        return descend(node.only(chosen), path[size.end() :]) if chosen else None
    index = re.match(r"[{(]\s*(\d{1,9}(?:\s*,\s*\d{1,9})*|:)\s*[})]", path)
    rest = path[index.end() :] if index else path
    if index and index[1] != ":":
        place = [int(k) - 1 for k in index[1].split(",")]
        shape = node.shape if len(place) > 1 else (math.prod(node.shape),)
        if len(place) != len(shape) or not all(
            0 <= k < n for k, n in zip(place, shape, strict=True)
        ):
            return None
        return descend(node.members[int(np.ravel_multi_index(place, shape, order="F"))], rest)
    members = [x if _is_empty(x) else descend(x, rest) for x in node.members]
    if all(x is None or _is_empty(x) for x in members):
        return None
    return replace(node, members=[Skipped("missing") if x is None else x for x in members])


def _holds(node: Node, shape: tuple[int, ...]) -> bool:
    return any(isinstance(x, Stored) and x.shape == shape for x in flattened(node).values())
