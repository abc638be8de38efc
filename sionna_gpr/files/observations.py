"""Pilot observations from a file, with their antennas and their noise."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from .._errors import StudyError
from .array_files import ArrayFile, enclosing_structs, innermost
from .grids.lookup import MATLAB_NAMES, grid_variables, holds_a_grid, is_called
from .matrices import Matrices, NoMatricesError, finite_blocks, read_matrices
from .notation import TypedArray, antenna_list
from .stated_noise import checked_variance, learns_noise
from .tree import Skipped, descend, flattened

_NAME_THE_ACTIVE = (
    "If only some sent pilots, say which antennas: give --active, or save a variable 'active'."
)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `estimate`. `active` and `no` fall back on the file's own variables."""

    rx: TypedArray
    tx: TypedArray
    active: str | None
    no: float | None
    learn_noise: bool
    published: bool
    pool_blocks: int | None
    variable: str | None
    axes: str | None
    codebook: str | None = None  # this and the next are names of variables in the file
    combiner: str | None = None


@dataclass(frozen=True)
class ObservedBlocks:
    matrices: Matrices
    active: np.ndarray  # from 1: [num_active], or a row for each block
    no: np.ndarray | None  # [blocks]
    front_end: dict[str, np.ndarray]  # the codebook and the combiner, if there are any

    @classmethod
    def read(cls, path: Path, request: Request) -> ObservedBlocks:
        """Read the file. If it holds only an OFDM grid, the error points to `estimate-grid`."""
        with ArrayFile.open(path) as whole:
            file = whole.without(filter(None, (request.codebook, request.combiner)))
            if not holds_a_grid(file) or (request.variable and request.axes):
                return cls._from_file(file, request)
            # The file may be a whole workspace, with narrowband observations beside the grid.
            file = file.without([*file.ignored, *grid_variables(file)])
            try:
                if not any(is_called(request.variable or "", name) for name in MATLAB_NAMES):
                    return cls._from_file(file, request)
                cause = ""
            except StudyError as error:
                has_others = any(x.is_complex for x in file.arrays().values())
                cause = f"\nIf you meant another variable: {error}" if has_others else ""
        raise StudyError(
            f"{path} holds a received OFDM grid with its pilots, and `estimate` is for narrowband "
            f"observations. Run: sionna-gpr estimate-grid {path} --out FILE "
            f"--subcarrier-spacing-khz KHZ{cause}"
        )

    @classmethod
    def _from_file(cls, file: ArrayFile, request: Request) -> ObservedBlocks:
        front_end = _front_end(file, request)
        count = len(front_end["codebook"]) if "codebook" in front_end else request.tx.num_ant
        stated = _antennas(file, request, count)
        active = np.arange(1, count + 1) if stated is None else stated
        num_chains = len(front_end["combiner"]) if "combiner" in front_end else request.rx.num_ant
        size = num_chains, active.shape[-1]
        try:
            found = read_matrices(file, size, request.variable, request.axes)
        except NoMatricesError as error:
            if stated is not None:
                raise
            raise StudyError(f"{error} {_NAME_THE_ACTIVE}") from None
        if stated is None and not (request.axes or found.reading.is_plausible):
            raise StudyError(
                f"{found.what} holds all antennas only if its axes are '{found.reading}'. If "
                f"they are, give that as --axes. {_NAME_THE_ACTIVE}"
            )
        if active.ndim == 2 and len(active) != len(found.blocks):
            raise StudyError(
                f"The table 'active' has {len(active)} rows, and needs one for each of the "
                f"{len(found.blocks)} blocks."
            )
        finite = finite_blocks(found.blocks, found.what, "Their estimates are NaN.")
        no = _noise(file, request, found, finite)
        return cls(matrices=found, active=active, no=no, front_end=front_end)


def _shared_structs(file: ArrayFile, variable: str | None) -> list[str]:
    """The structs around all arrays that could be the observations, the outermost first."""
    arrays = file.arrays(variable)
    paths = [path for path, x in arrays.items() if x.is_complex] or [*arrays]
    by_depth = zip(*map(enclosing_structs, paths), strict=False)
    return [names[0] for names in takewhile(lambda names: len(set(names)) == 1, by_depth)]


def _side_data(file: ArrayFile, name: str, variable: str | None) -> np.ndarray | None:
    """The variable `name` that lies beside the observations, or else in a struct around them."""

    def path_in(struct: str) -> str:
        path = f"{struct}.{name}".lstrip(".")
        if len(spellings := [key for key in file.arrays() if key.lower() == path.lower()]) > 1:
            raise StudyError(f"{file.path} has both {' and '.join(spellings)}. Give --{name}.")
        return "" if descend(file.root, path) is None else path

    path = innermost(_shared_structs(file, variable), path_in)
    if not path or (node := descend(file.root, path)) is None:
        return None
    stored, *more = [*flattened(node).values()] or [Skipped("empty")]
    if more or isinstance(stored, Skipped):
        raise StudyError(
            f"'{path}' in {file.path} must be one array of numbers. Mend it, as with "
            f"find(mask) for a logical one, or give --{name}."
        )
    return file.read(path, stored)


def _front_end(file: ArrayFile, request: Request) -> dict[str, np.ndarray]:
    """The codebook and the combiner that the user has named, as keywords for the layer."""
    front_end = {}
    for key, row, array in (("codebook", "beam", request.tx), ("combiner", "chain", request.rx)):
        if (name := getattr(request, key)) is None:
            continue
        if (matrix := _side_data(file, name, request.variable)) is None:
            raise StudyError(f"{file.path} has no variable '{name}'. --{key} names one in it.")
        front_end[key] = matrix = np.atleast_2d(matrix)
        if matrix.ndim > 2 or matrix.shape[1] != array.num_ant:
            raise StudyError(
                f"'{name}' must have a row for each {row} and {array.num_ant} columns, but is "
                f"{list(matrix.shape)}. If each {row} is a column, save {name}.' instead."
            )
    return front_end


def _saved_antennas(saved: np.ndarray, pooled: bool) -> np.ndarray:
    """The file's `active` as one list or, for a pool, as a table with a row for each block."""
    if pooled and saved.squeeze().ndim == 2:
        return saved.squeeze()
    active, rows = saved.ravel(), saved.reshape(len(np.atleast_1d(saved)) or 1, -1)
    has_repeats = len(set(active)) < len(active)
    if has_repeats and rows.shape[1] > 1 and np.all(rows == rows[0]):
        return rows[0]  # each member of a cell holds the same list
    if has_repeats and pooled:
        return active[:, None]  # each block has one antenna
    return active


def _antennas(file: ArrayFile, request: Request, count: int) -> np.ndarray | None:
    """The active ones of `count` antennas or beams, from --active or the file, if either says."""
    if request.active is not None:
        active = antenna_list(request.active, count)
    elif (saved := _side_data(file, "active", request.variable)) is None:
        return None
    else:
        active = _saved_antennas(saved, pooled=bool(request.pool_blocks))
    for row in np.atleast_2d(active):
        if not np.isin(row, np.arange(1, count + 1)).all() or not 0 < len(set(row)) == len(row):
            raise StudyError(
                f"The active antennas must be distinct, and count from 1 to {count} as in MATLAB, "
                f"but are {str(row.tolist())[:200]}. If they count from 0, add 1 to each. With "
                "--pool, they may also be a table of num_blocks rows by num_active."
            )
    return active.real.astype(int)


def _noise(
    file: ArrayFile, request: Request, found: Matrices, finite: np.ndarray
) -> np.ndarray | None:
    """Each block's noise variance, from --no or the file's `no`. None if it is to be learned."""
    if learns_noise(request.learn_noise, request.no):
        return None
    no = _side_data(file, "no", request.variable) if request.no is None else np.array(request.no)
    if no is None:
        raise StudyError(
            "Give the noise variance as --no or as a variable 'no', or use --learn-noise."
        )
    try:
        no = np.where(finite, found.reading.per_block(no), 0)
    except ValueError:
        raise StudyError(
            f"The noise variance must be one number, or one for each of the {len(finite)} blocks, "
            f"in their shape {list(found.reading.block_shape)} or along axes of it that their "
            f"lengths identify. Its shape is {list(no.shape)}."
        ) from None
    return checked_variance(no)
