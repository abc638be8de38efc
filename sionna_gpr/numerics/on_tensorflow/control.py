"""Loops, branches and checks that stay inside one graph. A *nest* is tuples of tensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import tensorflow as tf

from .tensors import DType, Tensor

_Function = TypeVar("_Function")

_CONCURRENT_CHUNKS = 4  # working memory is this many chunks'; nominal

map_nest, flatten_nest, pack_nest = tf.nest.map_structure, tf.nest.flatten, tf.nest.pack_sequence_as
cond, is_eager, run_eagerly = tf.cond, tf.executing_eagerly, tf.config.run_functions_eagerly
traced = tf.function

# The ways to run a model, by name. The default comes first.
MODES: dict[str, Callable[..., Any]] = {
    "graph": tf.function,
    "XLA": partial(tf.function, jit_compile=True),
}


def entry_point(function: _Function) -> _Function:
    """Marks what users call. AutoGraph has nothing to convert there, and would take seconds."""
    return tf.autograph.experimental.do_not_convert(function)


def keeping_constants(owner: Any) -> AbstractContextManager:
    """Every NumPy array in this context is a constant of `owner`'s, and no caller's data.

    PyTorch then copies each to the device only once. A graph holds its constants anyway.
    """
    return nullcontext()


def fixed_shapes() -> bool:
    """Whether the code being traced will be compiled by XLA, where no shape may depend on data."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def after(*earlier: Tensor) -> AbstractContextManager:
    """What is computed in this context waits for `earlier`, and so can reuse their memory."""
    return tf.control_dependencies(earlier)


def require(condition: Tensor, complaint: str) -> AbstractContextManager:
    """What is computed in this context fails unless `condition` holds. XLA skips the check."""
    if tf.executing_eagerly() and not condition:
        raise ValueError(complaint)
    return tf.control_dependencies([tf.debugging.Assert(condition, [complaint])])


def gradient(
    function: Callable[..., Tensor], inputs: list[Tensor], constants: list[Tensor]
) -> list[Tensor]:
    """The gradient of a real scalar ``function(inputs, constants)`` by each of the inputs.

    The function must use no other tensors. No further gradient passes through the result.
    """
    inputs, constants = map_nest(tf.stop_gradient, (inputs, constants))
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(inputs)
        value = function(inputs, constants)
    gradients = tape.gradient(value, inputs, unconnected_gradients=tf.UnconnectedGradients.ZERO)
    return [tf.stop_gradient(x) for x in gradients]


def loop(condition: Callable[..., Any], body: Callable[..., Any], state: tuple, most: Any) -> tuple:
    """``state = body(*state)`` while ``condition(*state)``, at most `most` times.

    Every tensor keeps its shape. TensorFlow often loses a size along the way, and would then
    refuse the loop.
    """

    def iteration(*before: Any) -> tuple:
        later = tuple(body(*before))
        return map_nest(lambda x, like: tf.ensure_shape(x, like.shape), later, before)

    state = map_nest(tf.convert_to_tensor, state)
    return tuple(
        tf.while_loop(condition, iteration, state, maximum_iterations=most, parallel_iterations=1)
    )


def scan(
    step: Callable[[Any, Any], tuple[Any, Sequence[Tensor]]],
    state: Any,
    count: int,
    dtypes: Sequence[DType],
) -> tuple[Any, list[Tensor]]:
    """``state, results = step(state, k)`` for k below `count`: the last state, and all results."""

    def iteration(k: Tensor, state: Any, logs: list[tf.TensorArray]) -> tuple:
        state, results = step(state, k)
        return k + 1, state, [log.write(k, x) for log, x in zip(logs, results, strict=True)]

    start = 0, state, [tf.TensorArray(dtype, count) for dtype in dtypes]
    _, state, logs = tf.while_loop(lambda *_: True, iteration, start, maximum_iterations=count)
    return state, [log.stack() for log in logs]


def map_rows(function: Callable[..., Any], inputs: Sequence[Tensor], dtypes: Any) -> Any:
    """Apply `function` to each row of the `inputs`. `dtypes` has the structure of its result."""
    return tf.map_fn(lambda row: function(*row), tuple(inputs), fn_output_signature=dtypes)


def map_chunks(function: Callable[..., Any], inputs: Sequence[Tensor], max_size: int) -> Any:
    """Apply `function` to slices of the inputs' first axis, and join its nests of results.

    Working memory is that of a few slices of `max_size`; if that is 1, each has exactly one row.
    The last slice may be padded with zeros.
    """
    batch = tf.shape(inputs[0])[0]
    # Two halves side by side keep two cores busier than one chunk of small operations can.
    count = tf.maximum((batch + max_size - 1) // max_size, 1 + tf.cast(batch >= 16, tf.int32))
    size = 1 if max_size == 1 else tf.maximum((batch + count - 1) // count, 1)

    def cut(x: Tensor) -> Tensor:
        padded = tf.pad(x, [[0, count * size - batch]] + [[0, 0]] * (x.ndim - 1))
        return tf.reshape(padded, [count, size, *x.shape[1:]])

    chunks = [cut(x) for x in inputs]
    if tf.executing_eagerly():
        results = map_nest(lambda *x: tf.stack(x), *map(function, *chunks))
    else:
        # This keeps the loops within from being lowered into the graph, which would run them no
        # faster, and take twice as long to optimise.
        with tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
            signature = [tf.TensorSpec(x.shape[1:], x.dtype) for x in chunks]
            graph = tf.function(function, autograph=False).get_concrete_function(*signature)
        results = tf.map_fn(
            lambda chunk: graph(*chunk),
            chunks,
            fn_output_signature=map_nest(lambda x: x.dtype, graph.structured_outputs),
            parallel_iterations=_CONCURRENT_CHUNKS,
        )
    return map_nest(lambda x: tf.reshape(x, [-1, *x.shape[2:]])[:batch], results)
