"""Clocks, memory and error measures for the benchmarks."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ..link import nmse
from ..numerics import Tensor, xp
from ..numerics.framework import start_quietly

DEFAULT_MODE = next(iter(xp.MODES))  # a graph on TensorFlow


def timed(function: Callable[[], Any], repeats: int = 5) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, and the median seconds of later ones."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], float(np.median(seconds[1:] or seconds))


def peak_gb() -> float:
    """This process's peak resident memory, the libraries included. Only Linux reports it."""
    try:
        status = Path("/proc/self/status").read_text()
    except OSError:
        return np.nan
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def in_new_process(function: Callable[..., dict], *arguments: Any) -> dict:
    """The function's columns and its peak memory, undisturbed by earlier measurements."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, start_quietly) as pool:
        return pool.submit(_with_memory, function, arguments).result()


def _with_memory(function: Callable[..., dict], arguments: tuple) -> dict:
    return function(*arguments) | {"peak GB": peak_gb()}


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Complex noise of unit variance."""
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j]


def nmse_db(h: Tensor, h_hat: Tensor) -> float:
    return float(10 * np.log10(xp.to_numpy(nmse(h, h_hat)).mean()))


def error_db(estimate: Any, truth: Any) -> float:
    """The squared error over the power, each summed over everything."""
    estimate, truth = xp.to_numpy(estimate), xp.to_numpy(truth)
    error = np.mean(np.abs(estimate - truth) ** 2)
    return float(10 * np.log10(error / np.mean(np.abs(truth) ** 2)))


def error_ratio(estimate: Any, err_var: Any, truth: Any) -> float:
    """The measured over the reported squared error."""
    estimate, err_var, truth = map(xp.to_numpy, (estimate, err_var, truth))
    return float(np.mean(np.abs(estimate - truth) ** 2) / err_var.mean())
