"""Channels that are a finite list of blocks: data files, and Sionna's datasets."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from .._errors import StudyError
from ..files.array_files import ArrayFile
from ..files.matrices import read_matrices, survey
from ..files.tree import MAX_ENTRIES
from .scenario.schema import Channel, Scenario

Response = tuple[np.ndarray, ...]  # a and tau, without a batch axis
_PATIENCE = 10_000  # empty responses for each usable one, before an endless dataset is given up


def file_blocks(scenario: Scenario, channel: Channel) -> np.ndarray:
    """The usable matrices of a channel file, with their antennas in Sionna's order."""
    rx, tx, path = scenario.rx_array, scenario.tx_array, channel.file
    with ArrayFile.open(path) as file:
        found = read_matrices(file, (rx.num_ant, tx.num_ant), channel.variable, channel.axes)
    h = found.blocks
    if not (usable := survey(h, found.what, "They are left out.") & h.any(axis=(1, 2))).any():
        raise StudyError(f"{path} has only zeros, for which NMSE means nothing. Check its data.")
    h = h if usable.all() else h[usable]
    if scenario.kind == "link" and len(h) < scenario.num_blocks and not channel.repeat:
        raise StudyError(
            f"{path} has {len(h)} blocks, but num_blocks is {scenario.num_blocks}. Lower it, "
            "or set repeat = true on the channel to use them again with new noise."
        )
    _require_enough(scenario, h, str(path))
    for axis, array in enumerate((rx, tx), 1):
        if array.numbering == "row_by_row":
            h = h.take(np.argsort(array.places), axis)
    return h


def dataset_blocks(scenario: Scenario, channel: Channel, source: Iterable[Response]) -> np.ndarray:
    """The matrices of a dataset at its carrier: as many as are scored, or learned from."""
    matrices = ((a[0, :, 0, :, :, 0].sum(-1),) for a, _ in _checked(scenario, channel, source))
    learns = any(e.method.learns_from == "other draws" for e in scenario.estimators)
    spare = scenario.training.pool_blocks + learns * scenario.training.covariance_blocks
    h = np.array([h for (h,) in _first(scenario, channel, matrices, spare)])
    survey(h, what := f"The dataset '{channel.title}'", "")
    _require_enough(scenario, h, what)
    return h


def dataset_slots(
    scenario: Scenario, channel: Channel, source: Iterable[Response]
) -> list[Response]:
    """The responses that are scored, padded to one number of paths."""
    found = _first(scenario, channel, _checked(scenario, channel, source), 0)
    most = max(tau.shape[2] for _, tau in found)

    def padded(x: np.ndarray, axis: int) -> np.ndarray:
        return np.pad(x, [(0, (most - n) * (k == axis)) for k, n in enumerate(x.shape)])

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


def _first(
    scenario: Scenario, channel: Channel, source: Iterable[Response], spare: int
) -> list[Response]:
    """A dataset may be endless, and random. It is read once, so that all estimators see one."""
    found, skipped, what = list[Response](), 0, f"The dataset '{channel.title}'"
    for response in source:
        if response[0].any() and np.isfinite(response[0]).all():
            found.append(response)
        else:
            skipped += 1
        enough = min(scenario.num_blocks + spare, MAX_ENTRIES // max(response[0].size, 1))
        if len(found) >= enough or skipped > _PATIENCE * (1 + len(found)):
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
    pool, spare = scenario.training.pool_blocks, len(h) - scenario.num_blocks
    needs = {
        "pool": (len(h), pool, "blocks to fill a pool. Lower training.pool_blocks"),
        "past": (spare, pool, "blocks beyond num_blocks to settle on. Lower that"),
        "other draws": (spare, h[0].size, "blocks beyond num_blocks to learn from. Lower that"),
    }
    for estimator in scenario.estimators:
        have, need, purpose = needs.get(estimator.method.learns_from, (0, 0, ""))
        if have < need:
            raise StudyError(
                f"{what} has {len(h)} blocks, and '{estimator.name}' needs {need} {purpose}."
            )
