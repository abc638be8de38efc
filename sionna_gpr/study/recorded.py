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


def file_blocks(scenario: Scenario, channel: Channel) -> np.ndarray:
    """The usable matrices of a channel file, with their antennas in Sionna's order."""
    rx, tx, path = scenario.rx_array, scenario.tx_array, channel.file
    with ArrayFile.open(path) as file:
        found = read_matrices(file, (rx.num_ant, tx.num_ant), channel.variable, channel.axes)
    h = _usable(found.blocks, found.what)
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

    def matrices() -> Iterator[Response]:
        for a, _ in source:
            if (a.shape[0], a.shape[2]) != (1, 1):
                raise StudyError(
                    f"The dataset '{channel.title}' has {a.shape[0]} receivers and {a.shape[2]} "
                    "transmitters. A narrowband link needs one of each; yield one link at a time."
                )
            yield (a[0, :, 0, :, :, 0].sum(axis=-1),)

    learns = any(e.method.learns_from == "other draws" for e in scenario.estimators)
    spare = scenario.training.pool_blocks + learns * scenario.training.covariance_blocks
    found = first_responses(scenario, channel, matrices(), spare)
    h = _usable(np.array([h for (h,) in found]), f"The dataset '{channel.title}'")
    _require_enough(scenario, h, f"The dataset '{channel.title}'")
    return h


def first_responses(
    scenario: Scenario, channel: Channel, source: Iterable[Response], spare: int = 0
) -> list[Response]:
    """A dataset may be endless, and random. It is read once, so that all estimators see one."""
    found = []
    for response in source:
        found.append(response)
        if len(found) >= min(scenario.num_blocks + spare, MAX_ENTRIES // response[0].size):
            break
    if not found:
        raise StudyError(
            f"The dataset '{channel.title}' is empty. Its generator must yield (a, tau)."
        )
    if len(found) < scenario.num_blocks:
        warnings.warn(
            f"The dataset '{channel.title}' gives {len(found)} blocks (at most {MAX_ENTRIES:,} "
            f"entries are read), and num_blocks is {scenario.num_blocks}. They are used again "
            "with new noise, so the intervals are too narrow.",
            stacklevel=1,
        )
    return found


def _usable(h: np.ndarray, what: str) -> np.ndarray:
    usable = survey(h, what, "They are left out.") & h.any(axis=(1, 2))
    if not usable.any():
        raise StudyError(f"{what} has only zeros, for which NMSE means nothing. Check its data.")
    return h if usable.all() else h[usable]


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
