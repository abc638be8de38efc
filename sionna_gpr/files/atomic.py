"""Write a file whole or not at all, and say what to do if that fails."""

from __future__ import annotations

import errno
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import StudyError

_FULL = "Free some space there, or choose another place"
_FORBIDDEN = "Close any program that has it open, or choose a place where you may write"
_REMEDIES = {
    errno.ENOSPC: _FULL,
    errno.EDQUOT: _FULL,
    errno.EFBIG: "Raise the limit on a file's size, or choose another place",
    errno.EACCES: _FORBIDDEN,
    errno.EPERM: _FORBIDDEN,
    errno.ENOENT: "Make its folder first, or choose another place",
    errno.EISDIR: "Move the folder of that name away, or choose another place",
}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """An `OSError` within becomes a `StudyError` about `path`, and keeps its original type too."""
    try:
        yield
    except StudyError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose another place")
        failure = type(type(error).__name__, (StudyError, type(error)), {})(
            f"{path} cannot be written: {error.strerror or error}. {remedy}, and run the same "
            "command again. What was saved before is whole."
        )
        failure.errno = error.errno
        raise failure from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch name that becomes `path` once it is whole, so a kill never leaves half a file.

    Each writer has its own, so two that share a `path` cannot mix their bytes.
    """
    scratch = path.with_name(f".partial-{secrets.token_hex(4)}{path.suffix}")
    try:
        with writing(path):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def check_writable(path: Path) -> None:
    """Fail before the work, not after it."""
    with writing(path):
        tempfile.TemporaryFile(dir=path.parent).close()
