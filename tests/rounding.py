"""TF32, as NVIDIA's GPUs use it for single-precision products, emulated on a CPU."""

import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

from frameworks import ON_TORCH, tf, torch

from sionna_gpr.numerics import xp

HALF, KEPT = 0x1000, ~0x1FFF  # it drops 13 of the 23 bits of a mantissa


def rounded(x):
    if x.dtype == xp.complex64:
        x = x.resolve_conj() if ON_TORCH else x
        return xp.complex(rounded(xp.real(x)), rounded(xp.imag(x)))
    if x.dtype != xp.float32:
        return x
    if ON_TORCH:
        return ((x.resolve_neg().contiguous().view(torch.int32) + HALF) & KEPT).view(torch.float32)
    return tf.bitcast(tf.bitwise.bitwise_and(tf.bitcast(x, tf.int32) + HALF, KEPT), tf.float32)


def owner():
    """The function of the package or of Sionna that asked for a product."""
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("sionna"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}.{frame.f_code.co_name}" if frame else "a test"


@contextmanager
def tf32():
    """Yields the owners of the products that it rounds. It holds for graphs traced within it."""
    owners = set()

    def factors(*given):
        if given[0].dtype in (xp.float32, xp.complex64):
            owners.add(owner())
        return [rounded(x) for x in given]

    with ExitStack() as stack:
        (_on_torch if ON_TORCH else _on_tensorflow)(stack, factors)
        yield owners


def _on_torch(stack, factors):
    class Rounding(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operation, _, args=(), kwargs=None):
            if operation.overloadpacket.__name__ in ("mm", "bmm", "mv", "addmm", "baddbmm"):
                args = *args[:-2], *factors(*args[-2:])
            return operation(*args, **(kwargs or {}))

    stack.enter_context(mock.patch("sionna_gpr.numerics.on_torch.threads._MOST_THREADS", 1))
    stack.enter_context(Rounding())  # which holds in this thread only


def _on_tensorflow(stack, factors):
    from tensorflow.python.ops import gen_linalg_ops, gen_math_ops

    def rounding(product):
        return lambda a, b, *more, **named: product(*factors(a, b), *more, **named)

    for name in ("mat_mul", "batch_mat_mul", "batch_mat_mul_v2", "batch_mat_mul_v3"):
        product = rounding(getattr(gen_math_ops, name))
        stack.enter_context(mock.patch.object(gen_math_ops, name, product))
    einsum = gen_linalg_ops.einsum
    stack.enter_context(
        mock.patch.object(gen_linalg_ops, "einsum", lambda x, rule: einsum(factors(*x), rule))
    )
