"""What lets one suite test both frameworks."""

import sys
from contextlib import contextmanager
from functools import reduce
from unittest import mock

import numpy as np
import pytest

from sionna_gpr.numerics import xp
from sionna_gpr.numerics.framework import framework

ON_TORCH = framework() == "torch"
tf, torch = (None, __import__("torch")) if ON_TORCH else (__import__("tensorflow"), None)
only_tensorflow = pytest.mark.skipif(ON_TORCH, reason="graphs, XLA and Keras are TensorFlow's")
only_torch = pytest.mark.skipif(not ON_TORCH, reason="it tests what only PyTorch has")
HEAVY = [] if ON_TORCH else [pytest.mark.slow, pytest.mark.either]
SLOW_TO_TRACE = [] if ON_TORCH else [pytest.mark.slow]  # but CI runs it on both frameworks
on_both = pytest.mark.either if ON_TORCH else lambda test: test  # for a slow test
GRAPH_ERROR = ValueError if ON_TORCH else tf.errors.InvalidArgumentError


def heavy(test):
    """A quick test on PyTorch, and a slow one on TensorFlow, which CI need not run as well."""
    return reduce(lambda test, mark: mark(test), HEAVY, test)


def slow_to_trace(test):
    """A quick test on PyTorch, and a slow one on TensorFlow."""
    return test if ON_TORCH else pytest.mark.slow(test)


def compiled(function, xla=False, shapes=None):
    """As a user would compile it. `shapes` has each argument's shape and dtype, for one trace."""
    if ON_TORCH:
        graph = torch.compile(function, backend="eager")
        return lambda *arguments: graph(*(x if type(x) is int else tensor(x) for x in arguments))
    signature = shapes and [tf.TensorSpec(*x) for x in shapes]
    return tf.function(function, input_signature=signature, jit_compile=xla)


def tensor(x):
    return xp.asarray(x, xp.float32 if isinstance(x, float) else None)


each_mode = pytest.mark.parametrize(
    "xla", [False, pytest.param(True, marks=[pytest.mark.slow, only_tensorflow])]
)


def gradients(loss, *inputs):
    """Of the sum of a real ``loss(*inputs)``. Both frameworks give ``d/dRe + j d/dIm``."""
    if ON_TORCH:
        inputs = [x.detach().requires_grad_() for x in inputs]
        return torch.autograd.grad(loss(*inputs).sum(), inputs)
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        value = loss(*inputs)
    return [tf.convert_to_tensor(x) for x in tape.gradient(value, inputs)]


@contextmanager
def replaying(recording):
    """Eagerly, with all that passes `stop_gradient` held at its value in the first such run."""
    original, replay = xp.stop_gradient, iter(recording.copy())

    def held(x):
        if (value := next(replay, None)) is None:
            recording.append(value := original(x))
        return value

    xp.run_eagerly(True)
    try:
        with mock.patch.object(xp, "stop_gradient", held):
            yield
    finally:
        xp.run_eagerly(False)


def guard_torch():
    """Tensors meet NumPy in the tests as TensorFlow's do, and in the package not at all.

    There, that would change a dtype unnoticed, and fail on any other device than the CPU.
    """

    def caller():
        frame = sys._getframe(2)
        while frame.f_globals.get("__name__", "").startswith(("numpy", "torch", "scipy")):
            frame = frame.f_back
        return frame.f_globals.get("__name__", "")

    def refuse_in_package(what, name):
        if name.startswith("sionna_gpr") and ".numerics.on_torch" not in name:
            raise AssertionError(f"{name} {what}")

    def as_array(self, dtype=None, copy=None):
        refuse_in_package("hands a tensor to NumPy; use xp.asarray or xp.to_numpy", caller())
        return np.array(self.numpy(force=True), dtype)

    def array_function(self, function, types, arguments, named):
        refuse_in_package("hands a tensor to NumPy; use xp.to_numpy", caller())
        plain = xp.map_nest(lambda x: xp.to_numpy(x) if xp.is_tensor(x) else x, arguments)
        return function(
            *plain, **{k: xp.to_numpy(x) if xp.is_tensor(x) else x for k, x in named.items()}
        )

    def with_numpy(original):
        def operator(self, other):
            if isinstance(other, np.ndarray):
                refuse_in_package("mixes a tensor with NumPy; use xp.asarray", caller())
                other = xp.asarray(other, self.dtype)
            return original(self, other)

        return operator

    def not_in_place(original):
        def operator(self, other):
            refuse_in_package("changes a tensor in place", caller())
            return original(self, other)

        return operator

    torch.Tensor.__array__, torch.Tensor.__array_function__ = as_array, array_function
    for name in ("add", "sub", "mul", "truediv", "matmul", "and", "or"):
        for method, wrap in ((f"__r{name}__", with_numpy), (f"__i{name}__", not_in_place)):
            if hasattr(torch.Tensor, method):
                setattr(torch.Tensor, method, wrap(getattr(torch.Tensor, method)))
