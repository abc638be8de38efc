"""Channels that are a finite list of blocks: data files, and Sionna's datasets."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from .._errors import StudyError
from ..files.array_files import ArrayFile
from ..files.matrices import finite_blocks, read_matrices
from ..files.tree import MAX_ENTRIES
from .scenario.schema import Channel, Scenario

Response = tuple[np.ndarray, ...]  # a and tau, without a batch axis
# An endless dataset is given up after so many empty responses for each usable one.
_MAX_EMPTY_RESPONSES = 10_000


def file_blocks(scenario: Scenario, channel: Channel, user: int = 0) -> np.ndarray:
    """A `user`'s share of a file's usable matrices, with their antennas in Sionna's order."""
    rx, tx, path = scenario.rx_array, scenario.tx_array, channel.file
    with ArrayFile.open(path) as file:
        found = read_matrices(file, (rx.num_ant, tx.num_ant), channel.variable, channel.axes)
    h = found.blocks
    usable = finite_blocks(h, found.what, "They are left out.") & h.any(axis=(1, 2))
    if not usable.any():
        raise StudyError(f"{path} has only zeros, for which NMSE means nothing. Check its data.")
    h = h if usable.all() else h[usable]
    share = len(h) // (scenario.num_users or 1)
    h, each = h[user * share : (user + 1) * share], " for each user" if scenario.num_users else ""
    if scenario.kind == "link" and len(h) < (1 if channel.repeat else scenario.num_blocks):
        raise StudyError(
            f"{path} has {len(h)} blocks{each}, but num_blocks is {scenario.num_blocks}. Lower it, "
            "or set repeat = true on the channel to use them again with new noise."
        )
    _require_enough(scenario, h, str(path))
    for axis, array in enumerate((rx, tx), 1):
        if array.numbering == "row_by_row":
            h = h.take(np.argsort(array.sionna_indices), axis)
    return h


def dataset_blocks(scenario: Scenario, channel: Channel, source: Iterable[Response]) -> np.ndarray:
    """A dataset's matrices at its carrier: those that are scored, then those to learn from."""
    # `a` is [rx, rx_ant, tx, tx_ant, paths, time].
    matrices = ((a[0, :, 0, :, :, 0].sum(-1),) for a, _ in _checked(scenario, channel, source))
    needs_covariance = any(e.method.learns_from == "other draws" for e in scenario.estimators)
    num_unscored = scenario.training.pool_blocks
    if needs_covariance:
        num_unscored += scenario.training.covariance_blocks
    h = np.array([h for (h,) in _read_usable(scenario, channel, matrices, num_unscored)])
    finite_blocks(h, what := f"The dataset '{channel.title}'", "")
    _require_enough(scenario, h, what)
    return h


def dataset_slots(
    scenario: Scenario, channel: Channel, source: Iterable[Response]
) -> list[Response]:
    """The responses that are scored, padded to one number of paths."""
    found = _read_usable(scenario, channel, _checked(scenario, channel, source), 0)
    num_paths = max(tau.shape[2] for _, tau in found)

    def padded(x: np.ndarray, axis: int) -> np.ndarray:
        widths = [(0, 0)] * x.ndim
        widths[axis] = 0, num_paths - x.shape[axis]
        return np.pad(x, widths)

    return [(padded(a, 4), padded(tau, 2)) for a, tau in found]


def _checked(
    scenario: Scenario, channel: Channel, source: Iterable[Response]
) -> Iterator[Response]:
    wanted = [1, scenario.rx_array.num_ant, 1, scenario.tx_array.num_ant]
    for a, tau in source:
        if a.ndim != 6 or list(a.shape[:4]) != wanted:
            raise StudyError(
                f"The dataset '{channel.title}' gives shape {list(a.shape)}, but one link between "
                f"the scenario's arrays needs {[*wanted, 'paths', 'time steps']}. Match them."
            )
        yield a, tau


def _read_usable(
    scenario: Scenario, channel: Channel, source: Iterable[Response], num_unscored: int
) -> list[Response]:
    """The first ``num_blocks + num_unscored`` responses that are finite and not all zero.

    A dataset may be endless, and random. It is read once, so that all estimators meet the same
    channels.
    """
    found, skipped, what = list[Response](), 0, f"The dataset '{channel.title}'"
    for response in source:
        if response[0].any() and np.isfinite(response[0]).all():
            found.append(response)
        else:
            skipped += 1
        enough = min(scenario.num_blocks + num_unscored, MAX_ENTRIES // max(response[0].size, 1))
        if len(found) >= enough or skipped > _MAX_EMPTY_RESPONSES * (1 + len(found)):
            break
    if not found:
        raise StudyError(f"{what} gives no response but zeros or NaN. Check its generator.")
    if skipped:
        warnings.warn(f"{what} has {skipped} responses of zeros or NaN, left out.", stacklevel=1)
    if len(found) < scenario.num_blocks:
        warnings.warn(
            f"{what} gives {len(found)} blocks (at most {MAX_ENTRIES:,} entries are read), and "
            f"num_blocks is {scenario.num_blocks}. They are used again with new noise, so the "
            "intervals are too narrow.",
            stacklevel=1,
        )
    return found


def _require_enough(scenario: Scenario, h: np.ndarray, what: str) -> None:
    """Refuse blocks `h` that are too few for what an estimator of the study learns from."""
    pool, num_unscored = scenario.training.pool_blocks, len(h) - scenario.num_blocks
    needs = {  # the blocks at hand, the blocks needed, and the end of the message
        "pool": (len(h), pool, "blocks to fill a pool. Lower training.pool_blocks"),
        "past": (num_unscored, pool, "blocks beyond num_blocks to settle on. Lower that"),
        "other draws": (
            num_unscored,
            h[0].size,
            "blocks beyond num_blocks to learn from. Lower that",
        ),
    }
    for estimator in scenario.estimators:
        have, need, purpose = needs.get(estimator.method.learns_from, (0, 0, ""))
        if have < need:
            raise StudyError(
                f"{what} has {len(h)} blocks, and '{estimator.name}' needs {need} {purpose}."
            )
