"""A study's folder: what was asked, and every finished point.

=================  ===================================================================
``study.json``     format version, scenario, each point's N, fingerprints and versions
``points/N.json``  a point's rows, written when it is finished
``points/N.npz``   the figures of each of its blocks
``results.csv``    the rows of all finished points
``earlier/K/``     the same, from before the user's own code gave other numbers
=================  ===================================================================

Format 1 had no ``N.npz``, and N was a point's place in the study.
"""

from __future__ import annotations

import json
import platform
import shutil
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import count, zip_longest
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from .. import __version__
from .._errors import StudyError
from ..files.atomic import replacing, writing
from ..numerics.framework import libraries, sionna_version
from .point import AFTERWARDS, Point, points_of
from .scenario.schema import Scenario

FORMAT_VERSION = 2
ESSENTIAL_LIBRARIES = ("sionna_gpr", "sionna", libraries()[0])  # whose versions decide the numbers
_ELSEWHERE = "Choose another folder; nothing was changed."


def library_versions() -> dict[str, str | None]:
    versions = {"sionna_gpr": __version__, "sionna": sionna_version()}
    for name in (*libraries(), "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return {**versions, "python": platform.python_version()}


def _write(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1), "utf-8")


def _read(path: Path, key: str, remedy: str) -> dict[str, Any]:
    """Read a JSON file, which must have this `key`."""
    try:
        content = json.loads(path.read_bytes())
        content[key]
    except (ValueError, KeyError, TypeError) as error:
        raise StudyError(f"{path} is damaged or was not written by sionna-gpr. {remedy}") from error
    return dict(content)


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = _read(folder / "study.json", "format_version", "Run the study into a new folder.")
    if manifest["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise StudyError(
            f"{folder} holds results in format {manifest['format_version']}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade sionna-gpr."
        )
    if manifest["format_version"] == 1:
        manifest["files"] = list(range(manifest["num_points"]))
    return manifest


def stored_points(manifest: dict[str, Any]) -> list[tuple[int, Point]]:
    """Each point of a stored study, finished or not, after its N."""
    points = points_of(Scenario.model_validate(manifest["scenario"]))
    return list(zip(manifest["files"], points, strict=True))


def read_blocks(folder: Path, file: int) -> dict[str, np.ndarray]:
    """The figures of each block of a point, or nothing if they were not kept."""
    if not (path := folder / f"points/{file}.npz").exists():
        return {}
    try:
        with np.load(path) as arrays:
            return dict(arrays)
    except (ValueError, EOFError, BadZipFile) as error:
        remedy = f"Delete it and {file}.json, and run the study again to redo that point."
        raise StudyError(f"{path} is damaged. {remedy}") from error


def read_points(folder: Path) -> dict[int, dict[str, Any]]:
    files = {int(path.stem): path for path in folder.glob("points/*.json") if path.stem.isdigit()}
    remedy = "Delete it, and run the study again to redo that point."
    return {index: _read(files[index], "rows", remedy) for index in sorted(files)}


class Store:
    """The folder of one study, open for adding points."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.points: dict[int, Point] = {}  # by their N
        self.finished: set[int] = set()
        self.recomputed: set[int] = set()  # those that an earlier run had finished

    @classmethod
    @contextmanager
    def open(
        cls,
        folder: Path,
        scenario: Scenario,
        fingerprints: dict[str, str],
        recompute: Callable[[Point], bool],
    ) -> Iterator[Store]:
        """Lock and open a new folder, or one that holds the same study or a part of it.

        The points to `recompute` count as unfinished, whatever the folder holds.
        """
        from filelock import FileLock, Timeout

        if folder.exists() and not folder.is_dir():
            raise StudyError(f"{folder} is a file, but results need a folder. {_ELSEWHERE}")
        manifest: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "scenario": scenario.model_dump(exclude_unset=True),
            "seed": scenario.seed,
            "fingerprints": fingerprints,
            "versions": library_versions(),
        }
        lock = FileLock(folder / ".lock", timeout=0)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                locked = lock.acquire()
            except Timeout:
                raise StudyError(
                    f"Another run is writing to {folder}. Wait for it, or choose another folder."
                ) from None
        with locked:
            store, earlier, points = cls(folder), None, points_of(scenario)
            old = read_manifest(folder) if (folder / "study.json").exists() else None
            manifest["files"] = _file_numbers(points, fingerprints, old)
            store.points = dict(zip(manifest["files"], points, strict=True))
            if old:
                store.finished = set(read_points(folder))  # once: the lock keeps other writers out
                store._require_kept(old, manifest)
                store._require_same_versions(old, manifest)
                if outdated := {file for file in store.finished if recompute(store.points[file])}:
                    # Numbers from different library versions must not be mixed.
                    if _essential_versions(manifest) != _essential_versions(old):
                        outdated = set(store.finished)
                    earlier = store._set_aside(outdated)
                if store.finished:  # record the versions that made those points
                    manifest["versions"] = old["versions"]
            else:
                store._require_unused(scenario)
            _write(folder / "study.json", manifest)
            with writing(folder / "points"):
                (folder / "points").mkdir(exist_ok=True)
            try:
                yield store
            except BaseException:
                if earlier:
                    warnings.warn(
                        f"The results from before this run are in {earlier}.", stacklevel=1
                    )
                raise
            if earlier:
                store._compare_with(earlier)

    def _set_aside(self, indices: set[int]) -> Path:
        """Copy the study to a new folder in ``earlier/``, and then delete these points from it."""
        folder, copies = self.folder, self.folder / "earlier"
        target = next(path for k in count(1) if not (path := copies / str(k)).exists())
        with writing(target):
            shutil.rmtree(scratch := copies / ".partial", ignore_errors=True)
            (scratch / "points").mkdir(parents=True)
            names = "study.json", "results.csv", *_point_files(self.finished)
            for name in (name for name in names if (folder / name).exists()):
                shutil.copyfile(folder / name, scratch / name)
            scratch.rename(target)
            for name in ("results.csv", *_point_files(indices)):
                (folder / name).unlink(missing_ok=True)
        self.finished, self.recomputed = self.finished - indices, indices
        return target

    def _compare_with(self, earlier: Path) -> None:
        """Keep the `earlier` copy only if it holds numbers that this run did not give again."""

        def differs(old: dict[str, Any], new: dict[str, Any]) -> bool:
            """Beyond the rounding of single precision. An old release had fewer columns."""
            rows = zip_longest(old["rows"], new["rows"], fillvalue={"missing": True})
            pairs = [(a[k], b.get(k)) for a, b in rows for k in a if k not in ignored]
            return not all(
                np.isclose(a, b, atol=1e-5) if type(a) is type(b) is float else a == b
                for a, b in pairs
            )

        ignored = "ms_per_block", "ms_per_block_ci", *self.points[min(self.points)].row()
        now = read_points(self.folder)
        if changed := [k for k, x in read_points(earlier).items() if differs(x, now[k])]:
            warnings.warn(
                f"Points with your own code were computed again, and {len(changed)} of the "
                f"study's {len(now)} changed. The results from before are in {earlier}.",
                stacklevel=1,
            )
            return
        with suppress(OSError):
            shutil.rmtree(earlier)
            earlier.parent.rmdir()

    def _require_unused(self, scenario: Scenario) -> None:
        """Refuse a folder without a study, if a run would overwrite something in it."""
        plots = (
            f"{name}.{suffix}" for name in scenario.possible_figures for suffix in ("png", "pdf")
        )
        for name in ("results.csv", "points", *plots):
            if (self.folder / name).exists():
                raise StudyError(
                    f"{self.folder} already has a '{name}' that is not this study's. {_ELSEWHERE}"
                )

    def _require_kept(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        """Refuse a study that lacks some of the folder's points."""
        if not self.finished and not (self.folder / "results.csv").exists():
            return  # nothing to lose: a first attempt may have stopped on a mistake
        if not (self.finished or set(old["files"])) <= set(new["files"]):
            before, now = (_study_identity(manifest) for manifest in (old, new))
            changed = [key for key in now if before[key] != now[key]]
            raise StudyError(
                f"{self.folder} holds a different study (it differs in: {', '.join(changed)}). "
                f"A study may gain values, estimators and channels, but lose none. {_ELSEWHERE}"
            )

    def _require_same_versions(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        """Refuse to add points to those of other library versions."""
        if not self.finished or self.finished.issuperset(new["files"]):
            return
        begun, current = (str(manifest["versions"].get("sionna")) for manifest in (old, new))
        if begun.partition(".")[0] != current.partition(".")[0]:
            raise StudyError(
                f"{self.folder} was begun on Sionna {begun}, whose random streams differ from "
                f"those of Sionna {current}. Finish it there. Or else: {_ELSEWHERE}"
            )
        for name in ESSENTIAL_LIBRARIES:
            begun, current = old["versions"].get(name), new["versions"].get(name)
            if begun != current:
                raise StudyError(
                    f"{self.folder} was begun with {name} {begun}, and adding points with "
                    f"{current} would mix their numbers. {_ELSEWHERE}"
                )

    def add(self, file: int, point: dict[str, Any]) -> None:
        """Save a point. Its rows come last, since they mark it as finished."""
        if blocks := point.pop("blocks", None):
            with replacing(self.folder / f"points/{file}.npz") as scratch:
                np.savez(scratch, **blocks)
        _write(self.folder / f"points/{file}.json", point)
        self.finished.add(file)


def _point_files(numbers: set[int]) -> list[str]:
    return [f"points/{file}.{suffix}" for file in numbers for suffix in ("json", "npz")]


def _file_numbers(
    points: list[Point], fingerprints: dict[str, str], old: dict[str, Any] | None
) -> list[int]:
    """Each point's N: the one that it has in the `old` manifest, or else a new one."""
    known = {x.identity(old["fingerprints"]): n for n, x in stored_points(old)} if old else {}
    numbers = defaultdict(count(max(known.values(), default=-1) + 1).__next__, known)
    return [numbers[point.identity(fingerprints)] for point in points]


def _study_identity(manifest: dict[str, Any]) -> dict[str, Any]:
    """What decides a study's numbers, by the names that a message gives."""
    ignored: Any = dict.fromkeys(AFTERWARDS, True) | {"channels": {"__all__": {"path"}}}
    # Version 0.1 stored a digest of the user's code too. No digest sees all that code depends on.
    fingerprints = {
        name: digest if name.startswith("file ") else False
        for name, digest in manifest["fingerprints"].items()
    }
    scenario = Scenario.model_validate(manifest["scenario"])
    return {**scenario.model_dump(exclude=ignored), "data or code": fingerprints}


def _essential_versions(manifest: dict[str, Any]) -> list[str | None]:
    return [manifest["versions"].get(name) for name in ESSENTIAL_LIBRARIES]
