"""Clocks, memory and test links for the benchmarks."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel.tr38901 import AntennaArray

from .._quiet import import_tensorflow_quietly
from ..link import nmse


def timed(function: Callable[[], Any], repeats: int = 5) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, and the median seconds of later ones."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], float(np.median(seconds[1:] or seconds))


def peak_gb() -> float:
    """This process's peak resident memory, TensorFlow included. Only Linux reports it."""
    try:
        status = Path("/proc/self/status").read_text()
    except OSError:
        return np.nan
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def in_new_process(function: Callable[..., dict], *arguments: Any) -> dict:
    """The function's columns and its peak memory, undisturbed by earlier measurements."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, import_tensorflow_quietly) as pool:
        return pool.submit(_with_memory, function, arguments).result()


def _with_memory(function: Callable[..., dict], arguments: tuple) -> dict:
    return {**function(*arguments), "peak GB": peak_gb()}


def planar(side: int = 4, pattern: str = "38.901") -> AntennaArray:
    return AntennaArray(side, side, "single", "V", pattern, 28e9)


def nmse_db(h: tf.Tensor, h_hat: tf.Tensor) -> float:
    return float(10 * np.log10(np.mean(nmse(h, h_hat))))


def error_db(estimate: Any, truth: Any) -> float:
    """The squared error over the power, each summed over everything."""
    error = np.mean(np.abs(np.asarray(estimate) - truth) ** 2)
    return float(10 * np.log10(error / np.mean(np.abs(truth) ** 2)))
