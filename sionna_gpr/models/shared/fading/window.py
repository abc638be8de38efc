"""A *window* is the `Pilots` ``[batch, W]`` of consecutive blocks, in double precision."""

from __future__ import annotations

from ....gp.data import Pilots
from ....gp.separable import JITTER
from ....numerics import Tensor, as_complex, in_precision, rearrange, xp

# The blocks that inform one another. Time and memory for each block grow with it, and a still link
# gains 3 dB from twice as many.
WINDOW = 64


def as_window(pilots: Pilots) -> Pilots:
    """Pilots of about unit power, in double precision and with a noise above zero."""
    z, noise, weight = in_precision(pilots[:3], xp.float64)
    return Pilots(z, noise + JITTER, weight, pilots.active)


def most_sounded(window: Pilots, num_ports: int, count: int) -> Tensor:
    """The `count` ports that have sent the most pilots, ``[batch, count]``."""
    uses = xp.one_hot(window.active, num_ports, xp.float64) * window.weight[..., None, None]
    return xp.top_k(xp.sum(uses, axis=[1, 2]), min(count, num_ports))[1]


def along_time(window: Pilots, ports: Tensor) -> tuple[Tensor, Tensor]:
    """The time series ``[batch, n, W, num_chains]`` of the pilots of ``ports [batch, n]``.

    Also returns ``[batch, n, W]``: a block's weight where a port sounded in it, or else 0.
    """
    selection = xp.equal(window.active[..., None], ports[:, None, None])
    selection = xp.astype(selection, xp.float64) * window.weight[..., None, None]
    z = rearrange(window.z @ as_complex(selection), "b time chain port -> b port time chain")
    return z, xp.matrix_transpose(xp.sum(selection, axis=2))
