"""`sionna-gpr estimate`: from a file of narrowband pilot observations to one of channels."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import StudyError
from ..numerics.framework import start_quietly
from .matrices import Matrices
from .observations import ObservedBlocks, Request
from .result_file import ResultFile

FORMAT_VERSION = 1
_BATCH_SIZE = 1024


def estimate_file(source: Path, target: Path, request: Request) -> Matrices:
    """Write `h_hat` and `err_var`, with the input's axes. Returns what was read."""
    result = ResultFile(target)
    if request.published and request.pool_blocks:
        raise StudyError("The paper's settings do not pool. Leave out --published or --pool.")
    observed = ObservedBlocks.read(source, request)
    shape = len(observed.matrices.blocks), request.rx.num_ant, request.tx.num_ant
    result.check_size(16 * math.prod(shape))

    start_quietly()
    from ..numerics import xp

    h_hat, err_var = np.empty(shape, complex), np.empty(shape)
    for blocks, estimator in _batches(observed, request):
        z = observed.matrices.blocks[blocks]
        no = None if observed.no is None else observed.no[blocks]
        h_hat[blocks], err_var[blocks] = map(xp.to_numpy, estimator(z.astype(complex), no))
    results: dict[str, Any] = {"active": observed.active, "format_version": FORMAT_VERSION}
    for name, matrices in (("h_hat", h_hat), ("err_var", err_var)):
        x = observed.matrices.unfold(matrices)
        # One receive antenna needs no axis. If the input has none for it, the output has none.
        added_rx = x.ndim > observed.matrices.ndim and observed.matrices.reading.roles[-1] == "rx"
        results[name] = x[..., 0] if added_rx and not request.axes else x
    result.write(results)
    return observed.matrices


def _batches(observed: ObservedBlocks, request: Request) -> Iterator[tuple[slice, Any]]:
    """Slices of consecutive blocks, each with its estimator.

    The last pool overlaps the one before it, so that it is full.
    """
    count, size = len(observed.matrices.blocks), request.pool_blocks
    if size is None:
        estimator = _estimator(request, observed.active, observed.front_end)
        yield from ((slice(k, k + _BATCH_SIZE), estimator) for k in range(0, count, _BATCH_SIZE))
        return
    schedule = np.broadcast_to(observed.active, (count, observed.active.shape[-1]))
    built_for = None  # the part of the schedule that `estimator` serves
    for first in range(0, count, size):
        blocks = slice(max(min(first, count - size), 0), first + size)
        if built_for is None or not np.array_equal(built_for, schedule[blocks]):
            built_for = schedule[blocks]
            estimator = _estimator(request, built_for, observed.front_end)
        yield blocks, estimator


def _estimator(request: Request, active: np.ndarray, front_end: dict[str, Any]) -> Any:
    from ..estimators.pooled import PooledGPRChannelEstimator
    from ..estimators.single import GPRChannelEstimator
    from ..pilots.placement import PlacementWarning

    arguments = request.rx.for_layers, request.tx.for_layers, active - 1
    learning = "published" if request.published else "robust"
    # The layer's warning about the placement counts antennas from 0, so it is reworded below.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PlacementWarning)
        kind: Any = PooledGPRChannelEstimator
        if not request.pool_blocks:
            kind = partial(GPRChannelEstimator, learning=learning)
        try:
            estimator = kind(*arguments, precision="double", **front_end)
        except ValueError as error:
            if not front_end:
                raise
            raise StudyError(f"{error} Rows count from 0 here.") from None
    problem = (
        "say nothing of the others, which are estimated as next to 0. Give --tx as ROWSxCOLS."
        if isinstance(request.tx.for_layers, int)
        else "cannot tell some directions apart, so the others will be predicted poorly. "
        "`sionna-gpr antennas` prints better ones."
    )
    for warning in caught:
        reworded = f"The antennas {np.unique(active).tolist()} {problem}"
        warnings.warn(
            reworded if warning.category is PlacementWarning else warning.message, stacklevel=1
        )
    return estimator
