"""Find a received grid and its pilots in a file, by MATLAB's names or by the user's."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import StudyError
from ..array_files import ArrayFile, enclosing_structs, innermost, shapes, warn_of_left_out
from ..tree import PART_NAMES, Cells, Selection, Stored, descend, flattened

# The arguments of nrChannelEstimate, in MATLAB's 5G Toolbox.
MATLAB_NAMES = RX_GRID, REF_GRID, REF_IND, REF_SYM = "rxGrid", "refGrid", "refInd", "refSym"


@dataclass(frozen=True, kw_only=True)
class Names:
    """The variables that the user has named. None stands for MATLAB's name."""

    grid: str | None = None
    pilots: str | None = None
    indices: str | None = None
    symbols: str | None = None


class NamedArray(NamedTuple):
    file: ArrayFile
    name: str
    stored: Stored

    def __str__(self) -> str:
        return f"'{self.name}' in {self.file.path}"

    def read(self) -> np.ndarray:
        return self.file.read(self.name, self.stored)


def is_called(path: str, name: str) -> bool:
    """Whether the last step of `path` is `name`, in any letter case and with any underscores.

    A pair of parts, such as ``rx_grid_re+rx_grid_im``, answers to its stem.
    """
    steps = re.sub(r"\{.*?\}|_", "", path.partition("+")[0]).lower().split(".")
    name = name.replace("_", "").lower()
    if "+" not in path:
        return steps[-1] == name
    # The last step may be the part's name alone, as in rxGrid.real.
    spellings = (x for real, _ in PART_NAMES for x in (name + real, real + name))
    return bool({steps[-1], "".join(steps[-2:])}.intersection(spellings))


def _called(file: ArrayFile, name: str) -> dict[str, Stored]:
    return {path: x for path, x in file.arrays().items() if is_called(path, name)}


def holds_a_grid(file: ArrayFile) -> bool:
    return bool(_called(file, RX_GRID) and (_called(file, REF_GRID) or _called(file, REF_IND)))


def grid_variables(file: ArrayFile) -> list[str]:
    """The paths of all arrays that have one of MATLAB's names, and of their parts."""
    paths = [path for name in MATLAB_NAMES for path in _called(file, name)]
    return [part for path in paths for part in path.split("+")]


def find_grid(file: ArrayFile, names: Names) -> NamedArray:
    """The array that the user names, or else `rxGrid`, or else the only complex one left over."""
    found = file.arrays(names.grid) if names.grid else _called(file, RX_GRID)
    if not names.grid or len(found) > 1:
        others = REF_GRID, REF_IND, REF_SYM, "no", names.pilots, names.indices, names.symbols
        found = {
            path: x
            for path, x in (found or file.arrays()).items()
            if (x.is_complex or is_called(path, RX_GRID))
            and not any(is_called(path, name.rpartition(".")[2]) for name in others if name)
        }
    if len(found) > 1:
        raise StudyError(
            f"{file.path} has several arrays that could be the received grid: {shapes(found)}. "
            "Name one with --variable."
        )
    if not found:
        raise StudyError(
            f"{file.path} has no received grid{_contents(file)} Save it as a complex array "
            f"'{RX_GRID}', or name it with --variable."
        )
    grid = NamedArray(file, *found.popitem())
    warn_of_left_out(str(grid), grid.stored)
    # One member of a cell, as in rxGrid{2}, goes with the same member of the pilots' cell.
    member = re.fullmatch(r"(.+)[{(]\s*(\d+)\s*[})]\s*", names.grid or "")
    if member and isinstance(cell := descend(file.root, member[1]), Cells):
        selection = Selection((int(member[2]) - 1,), len(cell.members))
        return grid._replace(stored=replace(grid.stored, selection=selection))
    return grid


def find_beside(grid: NamedArray, default: str, given: str | None = None) -> NamedArray | None:
    """The variable of the `given` name, or else of the `default` name, that is nearest the `grid`.

    It is sought in the grid's struct, then in each struct around that, and then anywhere.
    If only some members of the grid's cell are used, so are the same members of this one's.
    """
    file, name = grid.file, given or default
    without_shapes = re.sub(r"\{[^}]*[xX\u00d7].*?\}", "", grid.name.partition("+")[0])
    found = innermost(enclosing_structs(without_shapes), lambda x: _within(file, x, name, grid))
    if not found and given:
        found = file.arrays(given)
    elif not found and default != "no":  # that of an unrelated struct is not the grid's noise
        taken = {tuple(enclosing_structs(path)) for path in _called(file, RX_GRID)}
        found = {
            path: x
            for path, x in _called(file, default).items()
            if tuple(enclosing_structs(path)) not in taken  # which are another grid's pilots
        }
    if len(found) > 1 and default in (REF_IND, REF_SYM) and (lists := _padded(file, found)):
        return NamedArray(file, name, lists)
    if len(found) > 1:
        raise StudyError(
            f"{file.path} has several arrays that could be '{name}': {shapes(found)}. Keep one, or "
            "name it in full. If they are members of one cell, give them all one shape."
        )
    return NamedArray(file, *found.popitem()) if found else None


def _padded(file: ArrayFile, groups: dict[str, Stored]) -> Stored | None:
    """A cell's lists of different lengths as ``[members, longest, 1]``, padded with NaN.

    `groups` has the members of each shape. It is None if they are not from one cell.
    """
    selections = [x.selection for x in groups.values() if x.selection]
    cells = {re.sub(r"\{.*?\}", "", path) for path in groups}
    if len(selections) < len(groups) or len(cells) > 1:
        return None
    longest = max(math.prod(x.shape[x.cell_axes :]) for x in groups.values())
    shape = selections[0].total, longest, 1

    def read() -> np.ndarray:
        lists = np.full(shape, np.nan, complex)
        for (path, stored), selection in zip(groups.items(), selections, strict=True):
            members = file.read(path, stored).reshape(-1, *stored.shape[stored.cell_axes :])
            for k, member in zip(selection.chosen, members, strict=True):
                lists[k, : member.size, 0] = member.ravel("F")
        return lists

    return Stored(shape, is_complex=True, read=read, cell_axes=1)


def _within(file: ArrayFile, owner: str, name: str, grid: NamedArray) -> dict[str, Stored]:
    """The arrays called `name` that lie directly in the struct `owner`, or at the top."""
    path, selection = f"{owner}.{name}".lstrip("."), grid.stored.selection
    node = descend(file.root, path)
    if selection and isinstance(node, Cells) and len(node.members) == selection.total:
        leaves = flattened(node.only(selection.chosen), path)
        return {path: x for path, x in leaves.items() if isinstance(x, Stored)}
    depth = owner.count(".") + bool(owner)
    return {
        path: x
        for path, x in file.arrays(owner or None).items()
        if is_called(path, name) and path.partition("+")[0].replace("/", ".").count(".") == depth
    }


def no_pilots(file: ArrayFile) -> StudyError:
    return StudyError(
        f"{file.path} has no pilots{_contents(file)} Save them as '{REF_GRID}', or as "
        f"'{REF_IND}' and '{REF_SYM}'; or name them with --pilots, or with --indices and "
        "--symbols. If they are in another file, give it as --pilots FILE. For narrowband "
        "observations z, the command is `sionna-gpr estimate`."
    )


def _contents(file: ArrayFile) -> str:
    arrays = file.arrays()
    return (f": it has {shapes(arrays)}." if arrays else ".") + file.skipped()
