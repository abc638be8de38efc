"""Check the arguments that choose the model of one block, and fill in their defaults."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._checks import flag, one_of, whole_number
from ..arrays import Geometry
from ..gp.kernels.custom import Kernel
from ..gp.kernels.priors import default_order
from ..models.block.interface import BlockSettings, Sounding

# The paper's order, and enough steps to end within 2 nats of its L-BFGS-B, as a test checks.
_PAPER_ORDER, _PAPER_ITERATIONS = 3, 40
# For a user's kernel, whose starts are rougher than spectral peaks; nominal.
_CUSTOM_ITERATIONS = 24


def filled_in(given: BlockSettings, sounding: Sounding) -> BlockSettings:
    """The `given` arguments of `GPRChannelEstimator`, checked, and with a default for each None."""
    _check_kernel("rx", given.rx_kernel, given.rx_order, sounding.rx)
    _check_kernel("tx", given.tx_kernel, given.tx_order, sounding.tx)
    custom = given.rx_kernel is not None or given.tx_kernel is not None
    published = one_of("learning", given.learning, "robust", "published") == "published"
    paths = not (published or custom) if given.paths is None else flag("paths", given.paths)
    if paths and published:
        raise ValueError("The paper's settings have no paths. Leave `paths` or `learning` out.")

    if published:
        orders, steps = [_PAPER_ORDER] * 2, _PAPER_ITERATIONS
    else:  # the number of steps was tuned on the design channels
        orders = [default_order(n) for n in sounding.modelled().shape]
        steps = _CUSTOM_ITERATIONS if custom else 2 + 3 * max(4, *orders)

    def given_or(name: str, default: int) -> int:
        return default if (value := getattr(given, name)) is None else whole_number(name, value)

    return replace(
        given,
        paths=paths,
        rx_order=given_or("rx_order", orders[0]) if given.rx_kernel is None else None,
        tx_order=given_or("tx_order", orders[1]) if given.tx_kernel is None else None,
        num_iterations=given_or("num_iterations", steps),
        num_starts=whole_number("num_starts", given.num_starts),
        seed=whole_number("seed", given.seed, 0),
    )


def _check_kernel(side: str, kernel: Any, order: int | None, array: Geometry) -> None:
    if kernel is None:
        return
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"`{side}_kernel` must be an instance of a subclass of `sionna_gpr.Kernel`, as in "
            f"`{side}_kernel=MyKernel()`, but is {kernel!r}."
        )
    if order is not None:
        raise ValueError(
            f"`{side}_order` is the built-in kernel's. Leave it or `{side}_kernel` out."
        )
    if not array.known:
        raise ValueError(
            f"`{side}_kernel` needs the antennas' places, but `{side}_array` is a number. Give "
            "it as (rows, cols) or as positions."
        )
