"""Find and read scenario files, however an editor saved them."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..._errors import StudyError, nearest
from .schema import Scenario, canonical
from .validation import problems

MAX_BYTES = 2**20

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# For a line that is not valid TOML: the first pattern that it matches gives the hint.
_TYPO_HINTS = {
    r"[\u2018\u2019\u201c\u201d]": "Replace the curly quotes with straight ones.",
    r"[\u2212\u2013]\s*\d": "Replace the dash with a plain minus sign.",
    r"[\u00a0\u200b\u202f\ufeff]": "Replace the invisible or non-breaking space with a plain one.",
    r"=\s*[-+]?\d+,\d": "Write decimals with a point (0.5), and lists in brackets ([0, 5]).",
    r'=\s*"[^"]*\\': "Write a Windows path in single quotes, or with forward slashes.",
    r"(?i)=\s*(true|false)\b": "Write true and false in lower case.",
    r"=\s*\[.*\d\s*[:; ]\s*-?\d": "List every value, with commas between: [0, 5, 10].",
    r"=\s*[A-Za-z]": 'Put text in quotes, as in model = "cdl_a".',
    r"=\s*[-+]?[\d.]+\s*[A-Za-z]{2}": "Give the number alone: its unit is in the key.",
}

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def shipped_scenarios() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    folder = package / "scenarios"  # in a wheel; a checkout has them beside the package
    folder = folder if folder.is_dir() else package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_scenario(source: Source, **changes: Any) -> Scenario:
    """Read a scenario, and check its keys and values.

    Names of channels and estimators are checked by `run_study`, which may be given more of them.

    Parameters
    ----------
    source : str, path, dict or Scenario
        A TOML file, the name of a shipped scenario, or a dict of the same keys. The path of a data
        file is relative to the TOML file, or else to the working directory.
    **changes
        Values that replace top-level keys, as in ``load_scenario("cdl_a", num_blocks=32)``.

    Returns
    -------
    Scenario
        The scenario, with its defaults filled in.

    Raises
    ------
    StudyError
        If the scenario cannot be found or read, or has a mistake.

    Examples
    --------
    >>> from sionna_gpr.study import load_scenario
    >>> load_scenario("cdl_a", num_blocks=64, snr_db=[0, 10]).num_blocks
    64
    """
    folder, origin = Path.cwd(), "The scenario"
    if isinstance(source, Scenario):
        table = source.model_dump(exclude_unset=True)
    elif isinstance(source, Mapping):
        table = dict(source)
    else:
        path = _find(os.fspath(source))
        table, folder, origin = _parse(path), path.resolve().parent, str(path)
        if not table:
            raise StudyError(
                f"{path} is empty, or has only comments. Was it saved? To begin from a shipped "
                "scenario, run: sionna-gpr copy cdl_a"
            )
    table = {key: value for key, value in table.items() if canonical(key) not in changes} | changes
    version = next((v for key, v in table.items() if canonical(key) == "format_version"), 1)
    if isinstance(version, int) and version > 1:
        raise StudyError(
            f"{origin} has format_version {version}, and this release reads 1. Upgrade sionna-gpr."
        )
    try:
        scenario = Scenario.model_validate(table)
    except ValidationError as error:
        raise _listing(origin, [_explain(detail) for detail in error.errors()]) from None
    channels = [
        c.model_copy(update={"path": str(folder / Path(c.path.replace("\\", "/")).expanduser())})
        if c.path
        else c
        for c in scenario.channels
    ]
    return scenario.model_copy(update={"channels": channels})


def check_scenario(
    scenario: Scenario, user_channels: Collection[str] = (), user_estimators: Collection[str] = ()
) -> None:
    """Raise a `StudyError` that lists whatever does not fit together in the scenario."""
    if found := list(problems(scenario, user_channels, user_estimators)):
        raise _listing("The scenario", found)


def _listing(origin: str, found: list[str]) -> StudyError:
    return StudyError(f"{origin} cannot be run:" + "".join(f"\n  - {line}" for line in found[:20]))


def _find(name: str) -> Path:
    path, shipped = Path(name).expanduser(), shipped_scenarios()
    if path.is_file():
        return path
    if (stem := canonical(name).removesuffix(".toml")) in shipped:
        if name.lower().endswith(".toml"):  # probably the user's edited copy, in another folder
            raise StudyError(
                f"There is no file '{name}' here. For the shipped scenario, write '{stem}'."
            )
        return shipped[stem]
    raise StudyError(f"'{name}' is neither a file nor a shipped scenario. {nearest(stem, shipped)}")


def _parse(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise StudyError(
            f"{path} is larger than 1 MiB, the limit for a scenario. Is it a data file?"
        )
    text = re.sub(r"\r+\n|\r", "\n", _decode(data, path)).rstrip("\x1a")  # DOS's end of file
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        hint = next((hint for typo, hint in _TYPO_HINTS.items() if re.search(typo, line[:500])), "")
        raise StudyError(
            f"{path} is not valid TOML: {error}.\n  {line[:200]!r}\n{hint}".strip()
        ) from None
    except RecursionError:
        raise StudyError(f"{path} nests its brackets too deeply to be a scenario.") from None


def _decode(data: bytes, path: Path) -> str:
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise StudyError(
            f"{path} is not Unicode text (see line {line}), and its code page cannot be known. "
            "Save it as UTF-8."
        ) from None


def _explain(detail: Mapping[str, Any]) -> str:
    """Put one of pydantic's errors as "where: what is wrong"."""
    where = "".join(
        f" #{part + 1}" if isinstance(part, int) else f".{part}" for part in detail["loc"]
    )
    given, context = detail["input"], detail.get("ctx", {})
    if detail["type"] == "value_error":
        what = str(context["error"])
    elif detail["type"] == "missing":
        what = "is missing."
    elif detail["type"] == "literal_error" and "'" in context["expected"]:
        choices = re.findall(r"'([^']*)'", context["expected"])
        what = f"unknown value {given!r}. {nearest(given, choices)}"
    else:
        what = f"{detail['msg'].replace('Input should', 'must')}, but is {given!r:.80}."
        if isinstance(given, str) and re.fullmatch(r"[-+\d.,e ]+|true|false", given.lower()):
            has_comma = "," in given and detail["type"] == "float_type"
            what += " Write it without quotes" + (
                ", and with a decimal point." if has_comma else "."
            )
    return f"{where.lstrip('.') or 'top level'}: {what}"
