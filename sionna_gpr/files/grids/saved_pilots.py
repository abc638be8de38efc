"""The pilots of a received grid, from either of MATLAB's forms: a grid, or indices and symbols."""

from __future__ import annotations

import numpy as np

from ..._errors import StudyError
from .lookup import REF_GRID, REF_IND, REF_SYM, NamedArray, Names, find_beside, no_pilots
from .pilot_entries import Reference
from .pilot_grids import from_grid
from .pilot_lists import from_list
from .received import GridAxes


def read_reference(
    grid: NamedArray,
    axes: GridAxes,
    *,
    names: Names,
    pilot_axes: str | None,
    slot_length: int | None,
) -> Reference:
    """The pilots of `grid`. If the file has both forms and the user names none, they must agree."""
    if names.pilots and (names.indices or names.symbols):
        raise StudyError("--pilots excludes --indices and --symbols. Give one form of the pilots.")
    as_list = names.indices or names.symbols
    as_grid = None if as_list else find_beside(grid, REF_GRID, names.pilots)
    indices = None if names.pilots else find_beside(grid, REF_IND, names.indices)
    symbols = None if names.pilots else find_beside(grid, REF_SYM, names.symbols)
    forms = []
    if as_grid:
        forms.append(_checked(from_grid(as_grid, axes, pilot_axes, slot_length), as_grid))
    elif pilot_axes:
        raise StudyError("--pilot-axes is for pilots that are saved as a grid. Leave it out.")
    if indices and symbols:
        forms.append(_checked(from_list(indices, symbols, axes, slot_length), symbols))
    if not forms:
        raise no_pilots(grid.file)
    if len(forms) == 2 and not _agree(*forms):
        raise StudyError(
            f"{grid.file.path} has two sets of pilots that differ. Choose one with "
            f"--pilots {REF_GRID}, or with --indices {REF_IND}."
        )
    return forms[0]


def _checked(reference: Reference, source: NamedArray) -> Reference:
    if not np.isfinite(reference.value).all():
        raise StudyError(f"{source} has NaN or infinite entries. Where no pilot is sent, save 0.")
    if not reference.value.any():
        raise StudyError(f"{source} is all zeros. It must hold the pilot symbols that were sent.")
    return reference


def _agree(first: Reference, second: Reference) -> bool:
    def entries(x: Reference) -> np.ndarray:
        table = np.array([x.value, x.subcarrier, x.symbol, x.port, x.grid])[:, x.value != 0]
        return table[:, np.lexsort(table[1:].real)]

    a, b = entries(first), entries(second)
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-5 * np.abs(a[0]).max())
