"""How close a computation comes to this machine's rate of matrix products."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..numerics import DType, Tensor, phy, xp
from .tools import timed

# A row's arithmetic is the same in every mode, so it is counted only in this one.
USUAL_MODE = next(iter(xp.MODES))

_SIZE = 1024  # of the product that sets the rate
# Multiplications for each entry of the result and each column of the first input (Golub and
# Van Loan, Matrix Computations).
_COST = {"product": 1.0, "solve": 1 / 2, "cholesky": 1 / 6, "eigh": 4.5}


def multiplications(function: Callable[[], Any]) -> Counter:
    """How many the function's products and factorisations take, in each dtype."""
    counts: Counter = Counter()

    def note(kind: str, inputs: Sequence[Tensor], result: Tensor) -> None:
        counts[result.dtype] += _COST[kind] * math.prod(result.shape) * inputs[0].shape[-1]

    with phy.watching_operations(note):
        function()
    return counts


@cache
def _seconds_each(dtype: DType) -> float:
    x = xp.asarray(np.random.default_rng(0).normal(size=(_SIZE, _SIZE)), dtype)
    return timed(partial(xp.matmul, x, x), 3)[2] / _SIZE**3


def least_ms(function: Callable[[], Any], count: int) -> float:
    """The milliseconds for each of `count` items, if all ran at the rate of one large product."""
    seconds = sum(n * _seconds_each(dtype) for dtype, n in multiplications(function).items())
    return 1e3 * seconds / count


def with_share_of_rate(table: pd.DataFrame, time: str, same_work: list[str]) -> pd.DataFrame:
    """Turn the column "least ms" into a percentage of `time`. One row of `same_work` needs it."""
    least = table.groupby(same_work)["least ms"].transform("max")
    return table.drop(columns="least ms").assign(**{"% of product rate": 100 * least / table[time]})
