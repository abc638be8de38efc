"""The base of the estimators on Sionna 2: a Sionna block, and so a ``torch.nn.Module``."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self, TypeVar

import numpy as np
import torch
from sionna import phy

from ..framework import private
from .control import entry_point, keeping_constants
from .devices import move_constants
from .tensors import DType, Tensor, asarray

_Class = TypeVar("_Class")
_SAVED: set[Any] = set()  # our public layers
_REGISTRIES = "_parameters", "_buffers", "_modules"  # where a module keeps such attributes
_SUBCLASS_FORMAT = 8  # of a pickle that holds more than one of our layers' arguments

private(phy.Block, "_convert")  # or `Block` would override nothing, and lose digits unnoticed


class Block(phy.Block):
    """Sionna's block, with `rdtype`. Floats and NumPy arrays reach it without losing digits."""

    @property
    def rdtype(self) -> DType:
        return self.dtype

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(value, torch.nn.Module):  # any callable may take a block's place
            self.__dict__.get("_modules", {}).pop(name, None)
        super().__setattr__(name, value)

    def _convert(self, v: Any) -> Any:
        return super()._convert(asarray(v) if isinstance(v, float | np.ndarray) else v)

    @entry_point
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)

    @entry_point
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """`Module.compile` begins below `__call__`, and would otherwise trace `call`."""
        return super().forward(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`Module.to` ends here. Sionna's blocks move their buffers, but keep their `device`."""
        device = fn(torch.empty(0, device=self.device)).device
        if device != torch.device(self.device):
            move_constants(self, device)
            for part in self.modules():
                if isinstance(part, phy.Object) and (part is self or not isinstance(part, Block)):
                    private(part, "_device_str")  # or setting it would move nothing
                    part._device_str = str(device)
        return super()._apply(fn, recurse)


class Layer(Block):
    """A block without weights, called as ``(z, no)``. It checks its input, and then casts it."""

    def __init__(self, precision: str, name: str | None = None, device: str | None = None) -> None:
        super().__init__(precision=precision, device=device)
        private(self, "_built")
        self.name, self._built = name or type(self).__name__, True

    @entry_point
    def __call__(self, z: Any, no: Any = None, **kwargs: Any) -> Any:
        kwargs.pop("training", None)  # which Keras gives every layer
        # Sionna's own call would break a named tuple, such as a tracker's state.
        return torch.nn.Module.__call__(self, asarray(z), no, **kwargs)

    def _compiled(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with keeping_constants(self):
            return function(*arguments)

    def __deepcopy__(self, memo: dict) -> Layer:
        """Copy the attributes. `__reduce__` would build a new layer, on Sionna's present device."""
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(deepcopy(self.__dict__, memo))
        return twin

    def __reduce__(self) -> tuple:
        """``torch.save`` stores the versioned arguments, and nothing private of ours.

        What a user's subclass has added to our class, such as parameters, is stored beside them.
        """
        base: Any = next((x for x in type(self).__mro__ if x in _SAVED), type(self))
        config = base.get_config(self) | self._shared_arguments()
        if base is type(self) and not self.state_dict():
            return base.from_config, (config,)
        ours = vars(base.from_config(config))
        added = {name: x for name, x in vars(self).items() if name not in ours}
        for kind in _REGISTRIES:
            registry = vars(self)[kind]
            added[kind] = {name: x for name, x in registry.items() if name not in ours[kind]}
        state = {"format_version": _SUBCLASS_FORMAT, "base": base, "config": config, "added": added}
        return object.__new__, (type(self),), state | {"training": self.training}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] != _SUBCLASS_FORMAT:
            raise ValueError("This layer was saved by a later release. Upgrade sionna-gpr.")
        ours, added = vars(state["base"].from_config(state["config"])), state["added"]
        registries = {kind: ours[kind] | added[kind] for kind in _REGISTRIES}
        self.__dict__.update(ours | added | registries, training=state["training"])

    def _shared_arguments(self) -> dict[str, Any]:
        """The arguments that other objects may hold and change, which a pickle must keep whole."""
        return {}


def saved(layer: _Class) -> _Class:
    """Give a layer class its public module. Pickle stores that name, and private ones may move."""
    parts = layer.__module__.split(".")
    layer.__module__ = ".".join(parts[: 2 if parts[1] == "baselines" else 1])
    _SAVED.add(layer)
    return layer
