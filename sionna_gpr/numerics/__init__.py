"""Tensors, linear algebra, batching and scaling: the one place that knows the framework.

``xp`` is the namespace that all algorithms are written in. Its names are the array API standard's
where that has one. ``phy`` covers what differs between Sionna 1.2 and 2. Both are those of
`on_tensorflow` or of `on_torch`, and the former documents them. They load on first use.

Code that is to run on both keeps these rules, which the tests enforce:

- No ``x *= y`` on a tensor. PyTorch would change it in place, for all who hold it.
- A NumPy array meets a tensor only in a function of ``xp``. For an operator, `xp.asarray` it.
- ``a @ b`` is for double precision only. NVIDIA's GPUs may round the factors of a single-precision
  product to 11 bits (TF32), which adds an error 70 dB below them. `xp.matmul` is safe from that,
  since it multiplies in double precision. `xp.rough_matmul` is for hot spots that can bear it.
- No ``x[k]`` with a tensor ``k``, which makes PyTorch wait for the device. Use `xp.take`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import framework

if TYPE_CHECKING:
    from . import on_tensorflow as xp
    from .axes import rearrange
    from .batching import chosen, in_chunks, repeat, repeated_to, where_needed
    from .linalg import TINIEST, TINY, abs2, as_complex, held_fixed, in_precision, phasor, scaled
    from .loops import iterate
    from .on_tensorflow import DType, Tensor, phy
    from .scaling import Scale

_HELPER_MODULES = "axes", "batching", "linalg", "loops", "scaling"
# Of their helpers, these are the ones that nearly every algorithm uses. Rarer ones stay there.
__all__ = [
    "TINIEST",
    "TINY",
    "DType",
    "Scale",
    "Tensor",
    "abs2",
    "as_complex",
    "chosen",
    "held_fixed",
    "in_chunks",
    "in_precision",
    "iterate",
    "phasor",
    "phy",
    "rearrange",
    "repeat",
    "repeated_to",
    "scaled",
    "where_needed",
    "xp",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    backend = f"{__name__}.on_{framework.framework()}"
    if name == "phy":
        return import_module(f"{backend}.phy")
    if name in ("xp", "DType", "Tensor"):
        return import_module(backend) if name == "xp" else getattr(import_module(backend), name)
    modules = (import_module(f"{__name__}.{module}") for module in _HELPER_MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))
