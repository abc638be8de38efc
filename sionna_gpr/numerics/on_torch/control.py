"""Loops, branches and checks, in plain Python."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial, wraps
from typing import Any, TypeVar, cast

import optree
import torch
from sionna.phy.object import Object

from .devices import current_device, on_device, using_constants
from .tensors import DType, Tensor
from .threads import side_by_side

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Each operation has a fixed cost here, so chunks are this many times TensorFlow's; by timing.
_LARGER_CHUNKS = 1.5


map_nest: Callable[..., Any] = partial(optree.tree_map, none_is_leaf=True)
flatten_nest: Callable[..., Any] = partial(optree.tree_leaves, none_is_leaf=True)


def pack_nest(nest: Any, leaves: Sequence[Any]) -> Any:
    return optree.tree_structure(nest, none_is_leaf=True).unflatten(leaves)


def cond(condition: Tensor, if_so: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    return if_so() if condition else otherwise()


def is_eager() -> bool:
    return True


def run_eagerly(wanted: bool) -> None:
    """Nothing to do, since PyTorch always runs eagerly."""


def traced(function: _Function) -> _Function:
    return function


MODES: dict[str, Callable[..., Any]] = {"PyTorch": traced}


def entry_point(function: _Function) -> _Function:
    """Run on the device of the first block or tensor at hand, and in the precision asked for.

    It also runs outside `torch.compile`, which makes no code for complex tensors, and would trace
    every step of every search.
    """

    @wraps(function)
    def placed(*arguments: Any, **named: Any) -> Any:
        attributes = getattr(arguments[0], "__dict__", {}).values() if arguments else ()
        at_hand = (x for x in (*arguments, *attributes) if isinstance(x, Object | torch.Tensor))
        with on_device(next((x.device for x in at_hand), None)), _without_autocast():
            return function(*arguments, **named)

    uncompiled = torch.compiler.disable(placed)

    # `torch.compile(block.method)` would unwrap `uncompiled` itself, and lose `self` on the way.
    @wraps(function)
    def entered(*arguments: Any, **named: Any) -> Any:
        return uncompiled(*arguments, **named)

    return cast(_Function, entered)


def _without_autocast() -> AbstractContextManager:
    """Switch off mixed precision, for this thread and this call only."""
    kind = torch.device(current_device()).type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casting else nullcontext()


keeping_constants = using_constants


def fixed_shapes() -> bool:
    return False


def after(*earlier: Tensor) -> AbstractContextManager:
    return nullcontext()


def require(condition: Tensor, complaint: str) -> AbstractContextManager:
    if not condition:
        raise ValueError(complaint)
    return nullcontext()


def gradient(
    function: Callable[..., Tensor], inputs: list[Tensor], constants: list[Tensor]
) -> list[Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        # Autograd refuses a tensor that was made in inference mode, but takes its copy.
        inputs, constants = map_nest(lambda x: x.detach().clone(), (inputs, constants))
        inputs = [x.requires_grad_() for x in inputs]
        value = function(inputs, constants) + 0 * inputs[0].sum()  # it may depend on none of them
        return list(torch.autograd.grad(value, inputs, materialize_grads=True))


def loop(condition: Callable[..., Any], body: Callable[..., Any], state: tuple, most: Any) -> tuple:
    for _ in range(int(most)):
        if not condition(*state):
            break
        state = tuple(body(*state))
    return state


def scan(
    step: Callable[[Any, Any], tuple[Any, Sequence[Tensor]]],
    state: Any,
    count: int,
    dtypes: Sequence[DType],
) -> tuple[Any, list[Tensor]]:
    log = []
    for k in range(count):
        state, results = step(state, k)
        log.append(results)
    return state, [torch.stack(x) for x in zip(*log, strict=True)]


def map_rows(function: Callable[..., Any], inputs: Sequence[Tensor], dtypes: Any) -> Any:
    return map_nest(lambda *x: torch.stack(x), *map(function, *inputs))


def map_chunks(function: Callable[..., Any], inputs: Sequence[Tensor], max_size: int) -> Any:
    batch = len(inputs[0])
    if not batch:  # a block of zeros gives the results their other sizes
        inputs = [x.new_zeros((1, *x.shape[1:])) for x in inputs]
    count = max(-(-batch // int(_LARGER_CHUNKS * max_size)), 1)
    if count == 1:
        return map_nest(lambda x: x[:batch], function(*inputs))
    # Small results that outlived their chunks would fragment the heap, so each is copied at once.
    chunks, whole, first = list(zip(*(x.tensor_split(count) for x in inputs), strict=True)), None, 0
    for result in side_by_side(function, chunks):
        if whole is None:
            whole = map_nest(lambda x: x.new_empty((batch, *x.shape[1:])), result)
        for part, into in zip(flatten_nest(result), flatten_nest(whole), strict=True):
            into[first : first + len(part)] = part
        first += len(part)
    return whole
