"""The base of the estimators on Sionna 1.2: a Keras layer."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import keras
import tensorflow as tf
from sionna.phy import dtypes

from .control import entry_point
from .tensors import asarray


class Layer(keras.layers.Layer):
    """A layer without weights, with Sionna's `precision`, and called as ``(z, no)``."""

    def __init__(self, precision: str, **kwargs: Any) -> None:
        types = dtypes[precision]["tf"]
        super().__init__(dtype=types["rdtype"].name, autocast=False, **kwargs)
        self.precision, self.rdtype, self.cdtype = precision, types["rdtype"], types["cdtype"]
        self._graphs = SimpleNamespace(by_signature={})  # out of sight of Keras's tracking
        self.built = True

    @entry_point
    def __call__(self, z: Any, no: Any = None, **kwargs: Any) -> Any:
        # Keras refuses a positional number, and would round a NumPy array to single precision.
        def prepared(x: Any) -> Any:
            return x if x is None or isinstance(x, keras.KerasTensor) else asarray(x)

        return super().__call__(prepared(z), no=no if type(no) is float else prepared(no), **kwargs)

    def _output_spec(self, shape: tuple[int | None, ...]) -> tuple[Any, Any]:
        h_hat, err_var = (keras.KerasTensor(shape, t.name) for t in (self.cdtype, self.rdtype))
        return h_hat, err_var

    def _compiled(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function` as a graph, traced once for all batch sizes, even in eager mode."""
        if not tf.executing_eagerly() or tf.config.functions_run_eagerly():
            return function(*arguments)
        given, graphs = tuple(x for x in arguments if x is not None), self._graphs.by_signature
        key = (function.__name__, *((tuple(x.shape[1:]), x.dtype) for x in given))
        if key not in graphs:
            signature = (tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in given)
            missing = [None] * (len(arguments) - len(given))  # only trailing ones can be
            graph = tf.function(lambda *xs: function(*xs, *missing), autograph=False)
            graphs[key] = graph.get_concrete_function(*signature)
        return graphs[key](*given)


saved = keras.saving.register_keras_serializable("sionna_gpr")
"""Marks a layer that a model may be saved with."""
