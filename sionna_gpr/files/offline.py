"""Estimate channels from a file of pilot observations, for users of MATLAB."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import StudyError
from .._limits import MAX_ANTENNAS
from ..numerics.framework import start_quietly
from .array_files import ArrayFile
from .atomic import replacing
from .matrices import AXES, read_matrices

FORMAT_VERSION = 1
_BATCH_SIZE = 1024


@dataclass(frozen=True)
class Request:
    """Antennas count from 1 here. `active` and `no` fall back on the file's own variables."""

    rx: tuple[int, int]
    tx: tuple[int, int]
    active: str | None
    no: float | None
    learn_noise: bool
    published: bool
    variable: str | None
    axes: str | None


def array_shape(text: str, option: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([1-9]\d{0,3})\s*[xX\u00d7,]\s*([1-9]\d{0,3})\s*", text)
    if not match or int(match[1]) * int(match[2]) > MAX_ANTENNAS:
        raise StudyError(
            f"{option} must be ROWSxCOLS, as in 4x4, with at most {MAX_ANTENNAS} antennas, "
            f"but is '{text}'."
        )
    return int(match[1]), int(match[2])


def estimate_file(source: Path, target: Path, request: Request) -> int:
    """Write `h_hat` and `err_var`, with axes in the order of the input's. Returns the blocks."""
    if target.suffix.lower() not in (".mat", ".npz") or not target.parent.is_dir():
        raise StudyError(
            f"The output must be a .mat or .npz file in an existing folder, but is '{target}'."
        )
    file = ArrayFile(source)
    active = _antennas(file, request)
    size = request.rx[0] * request.rx[1], len(active)
    z, order = read_matrices(file, size, request.variable, request.axes)
    no = _noise(file, request, len(z))
    if target.suffix.lower() == ".mat" and z.size // len(active) * np.prod(request.tx) >= 2**27:
        raise StudyError(
            "The estimate would pass the 2 GiB that a .mat variable holds. Write a .npz file."
        )

    start_quietly()
    from ..estimators.single import GPRChannelEstimator
    from ..numerics import xp
    from ..pilots.placement import PlacementWarning

    learning = "published" if request.published else "robust"
    with warnings.catch_warnings(record=True) as caught:  # the layer's own counts from 0
        warnings.simplefilter("always", PlacementWarning)
        estimator = GPRChannelEstimator(
            request.rx, request.tx, active - 1, learning=learning, precision="double"
        )
    if any(warning.category is PlacementWarning for warning in caught):
        warnings.warn(
            f"The antennas {active.tolist()} cannot tell some directions apart, so the others "
            "will be predicted poorly. `sionna-gpr antennas` prints better ones.",
            stacklevel=1,
        )
    batches = [
        estimator(
            z[k : k + _BATCH_SIZE].astype(complex), None if no is None else no[k : k + _BATCH_SIZE]
        )
        for k in range(0, len(z), _BATCH_SIZE)
    ]
    results: dict[str, Any] = {"active": active, "format_version": FORMAT_VERSION}
    for name, parts in zip(("h_hat", "err_var"), zip(*batches, strict=True), strict=True):
        whole = xp.to_numpy(xp.concat(parts, axis=0))
        if "block" in order:
            results[name] = whole.transpose([AXES.index(axis) for axis in order])
        else:
            results[name] = whole[0] if order[0] == "rx" else whole[0].T
    with replacing(target) as scratch, scratch.open("wb") as stream:
        if target.suffix.lower() == ".npz":
            np.savez(stream, **results)
        else:
            from scipy.io import savemat

            savemat(stream, results)
    return len(z)


def _side_data(file: ArrayFile, name: str) -> np.ndarray | None:
    found = [key for key in file.arrays if key.lower() == name]
    if len(found) > 1:
        raise StudyError(f"{file.path} has both {' and '.join(found)}. Give --{name} instead.")
    return file.read(found[0]).ravel() if found else None


def _antennas(file: ArrayFile, request: Request) -> np.ndarray:
    count = request.tx[0] * request.tx[1]
    if request.active is None:
        active = _side_data(file, "active")
    elif re.fullmatch(r"[\s\[]*\d{1,6}([\s,;]+\d{1,6})*[\s\]]*", request.active):
        active = np.array(re.findall(r"\d+", request.active), int)
    else:
        raise StudyError(f"--active must list antennas, as in 1,4,7,10, but is '{request.active}'.")
    if active is None:
        raise StudyError(
            "Say which antennas sent pilots: give --active, or save a variable 'active'."
        )
    if not np.isin(active, np.arange(1, count + 1)).all() or not 0 < len(set(active)) == len(
        active
    ):
        raise StudyError(
            f"The active antennas must be distinct, and count from 1 to {count} as in MATLAB, but "
            f"are {active.tolist()}. If they count from 0, add 1 to each."
        )
    return active.real.astype(int)


def _noise(file: ArrayFile, request: Request, blocks: int) -> np.ndarray | None:
    if request.learn_noise:
        if request.no is not None:
            raise StudyError("--no and --learn-noise exclude each other. Give one.")
        return None
    no = _side_data(file, "no") if request.no is None else np.array([request.no])
    if no is None:
        raise StudyError(
            "Give the noise variance as --no or as a variable 'no', or use --learn-noise."
        )
    if (
        no.dtype.kind == "c"
        or len(no) not in (1, blocks)
        or not np.all(np.isfinite(no) & (no >= 0))
    ):
        raise StudyError(
            f"The noise variance must be one number, or one for each of the {blocks} blocks: real, "
            "finite, not negative, and not in dB."
        )
    return np.broadcast_to(no.astype(float), blocks)
