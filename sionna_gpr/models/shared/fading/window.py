"""A *window* is the `Pilots` ``[batch, W]`` of consecutive blocks, in double precision."""

from __future__ import annotations

import numpy as np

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


def last_soundings(schedule: np.ndarray) -> np.ndarray:
    """For each entry of the flattened `schedule`, its port's last two: ``[2, entries]``, or -1."""
    ports = schedule.ravel()
    order = np.argsort(ports, kind="stable")
    last = np.full((2, len(ports)), -1)
    for k in (1, 2):
        last[k - 1, order[k:]] = np.where(ports[order[k:]] == ports[order[:-k]], order[:-k], -1)
    return last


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
