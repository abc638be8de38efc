"""Work on several chunks at once: on a CPU, PyTorch factorises a batch's matrices one by one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any

import torch

from .tensors import Tensor

_MOST_THREADS = 4  # working memory is this many chunks'; nominal

_IN_WORKER: ContextVar[bool] = ContextVar("in_worker", default=False)


def side_by_side(function: Callable[..., Any], chunks: Sequence[Sequence[Tensor]]) -> Iterator:
    """``function(*chunk)`` for each, on no more threads than ``torch.set_num_threads`` allows."""
    threads = min(len(chunks), torch.get_num_threads(), _MOST_THREADS)
    if threads == 1 or chunks[0][0].device.type != "cpu" or _IN_WORKER.get():
        yield from (function(*chunk) for chunk in chunks)
        return
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def work(chunk: Sequence[Tensor]) -> Any:
        _IN_WORKER.set(True)
        # A new thread inherits neither of these, nor the context with the device and constants.
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
            return function(*chunk)

    with ThreadPoolExecutor(threads) as pool:
        contexts = [copy_context() for _ in chunks]
        yield from pool.map(lambda context, chunk: context.run(work, chunk), contexts, chunks)
