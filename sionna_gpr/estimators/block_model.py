"""Put together the regression of one block, from a layer's arguments."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import flag, one_of, whole_number
from ..arrays import Geometry
from ..gp.beams import ANTENNAS, Beams
from ..gp.kernels import BaseKernel
from ..gp.kernels.custom import Kernel
from ..gp.kernels.points import Points
from ..gp.kernels.priors import KNOWN_NOISE, LOG_ALPHA, array_kernel, default_order, users_kernel
from ..gp.kernels.rays import Aperture
from ..gp.separable import SeparableProcess
from ..gp.solvers.factor import Factor
from ..models.block.averaged_kernel import BlockRegression
from ..models.block.paths.atoms import PathProcess
from ..models.block.paths.stages import FEWEST_FOR_SHORTCUTS
from ..models.block.recipe import EnsembleRegression
from ..models.block.sounded_only import Regression, SoundedOnly
from ..models.paper import Multistart
from ..pilots.placement import any_aliases

# Likelihoods of one block are overfitted, so hypotheses are weighed by their sixth root. Tuned
# on the design channels, as was the default number of iterations.
_TEMPERATURE = 6.0
# The paper's orders, and enough steps to end within 2 nats of its L-BFGS-B, as a test checks.
_PUBLISHED = {"rx_order": 3, "tx_order": 3, "num_iterations": 40}
# For a user's kernel, whose starts are rougher than spectral peaks; nominal.
_CUSTOM_ITERATIONS = 24


def array_process(
    rx: Geometry,
    tx: Geometry,
    active: np.ndarray,
    kernels: tuple[BaseKernel, BaseKernel],
    sharing: int = 1,
    beams: Beams = ANTENNAS,
) -> SeparableProcess:
    """The process of a channel matrix that is observed through its `active` columns or `beams`."""
    rx_points, tx_points = rx.points("rx"), tx.points("tx")
    receive = replace(Factor.on(kernels[0], rx_points, rx_points), sharing=sharing)
    if beams.codebook is None:
        send = Factor.on(kernels[1], tx_points[active], tx_points)
    else:
        send = Factor.on(kernels[1], tx_points, tx_points).through(beams.codebook[active])
    factors = receive if beams.combiner is None else receive.through(beams.combiner), send
    return SeparableProcess(factors, LOG_ALPHA, KNOWN_NOISE)


def block_regression(
    rx: Geometry,
    tx: Geometry,
    active: np.ndarray,
    *,
    learning: str = "robust",
    paths: bool | None = None,
    rx_order: int | None = None,
    tx_order: int | None = None,
    rx_kernel: Kernel | None = None,
    tx_kernel: Kernel | None = None,
    num_starts: int = 6,
    num_iterations: int | None = None,
    seed: int = 0,
    subsets: np.ndarray | None = None,
    beams: Beams = ANTENNAS,
) -> tuple[Regression, dict[str, Any]]:
    """The regression of one block, and its settings with every default filled in.

    Antennas at unknown places are tried as a line. If they do not lie on one, the white hypothesis
    wins. One block is too little to learn their covariance: that was no more accurate, and
    understated its error by half. If blocks sound only some of `active`, `subsets` lists them.
    """
    custom = _users_kernels(rx=(rx_kernel, rx_order, rx), tx=(tx_kernel, tx_order, tx))
    aliased = not beams.are_antennas or any_aliases(
        tx, active[None] if subsets is None else subsets
    )
    # If transmit antennas at unknown places send pilots, only those are modelled.
    whole_tx, sounded = tx if beams.codebook is None else tx.assumed, active
    if not whole_tx.known:
        tx, active = Geometry.of((1, len(active))), np.arange(len(active))
    # Spherical waves are tried only on an array whose places are known.
    rx_near_field, tx_near_field = rx.known, tx.known and whole_tx.known
    rx, tx = rx.assumed, tx.assumed
    rx_points, tx_points = rx.points("rx"), tx.points("tx")

    published = one_of("learning", learning, "robust", "published") == "published"
    paths = not (published or custom) if paths is None else flag("paths", paths)
    if paths and published:
        raise ValueError("The paper's settings have no paths. Leave `paths` or `learning` out.")
    settings = _default_settings(rx_points, tx_points, published=published, custom=bool(custom))
    given = {"rx_order": rx_order, "tx_order": tx_order, "num_iterations": num_iterations}
    settings |= {name: whole_number(name, n) for name, n in given.items() if n is not None}
    num_starts, seed = whole_number("num_starts", num_starts), whole_number("seed", seed, 0)

    def kernel(points: Points, side: str) -> BaseKernel:
        if side in custom:
            del settings[f"{side}_order"]
            return users_kernel(custom[side], points, side)
        return array_kernel(points, side, settings[f"{side}_order"], published)

    kernels = kernel(rx_points, "rx"), kernel(tx_points, "tx")
    # Up to three starts share one receive kernel. That side is observed whole, so its fit is rarely
    # ambiguous, yet it costs the most.
    shares_rx = not published and "rx" not in custom
    sharing = next(n for n in (3, 2, 1) if num_starts % n == 0) if shares_rx else 1
    # A search at low SNR may stop early, but not between aliases: there only the prior decides,
    # which takes every step. Nor may it without paths, so that a layer saved in format 1 keeps its
    # results.
    num_observations = rx.num_ant * (active if subsets is None else subsets).shape[-1]
    stops_early = paths and not custom and not aliased and num_observations >= FEWEST_FOR_SHORTCUTS
    regression: Any = BlockRegression(
        process=array_process(rx, tx, active, kernels, sharing=sharing, beams=beams),
        multistart=Multistart(
            num_starts=num_starts,
            num_survivors=math.ceil(num_starts / 3) if published else num_starts,
            num_iterations=settings["num_iterations"],
            seed=seed,
            stops_early=stops_early,
        ),
        active=active,
        temperature=None if published else _TEMPERATURE,
        beams=beams,
    )
    if paths:
        process = PathProcess(
            Aperture.of(rx_points, "rx", rx_near_field), Aperture.of(tx_points, "tx", tx_near_field)
        )
        regression = EnsembleRegression(regression, process)
    if not whole_tx.known:
        regression = SoundedOnly(regression, sounded, whole_tx.num_ant)
    chosen = {"learning": learning, "paths": paths, "num_starts": num_starts, "seed": seed}
    return regression, chosen | settings | {f"{side}_kernel": x for side, x in custom.items()}


def _default_settings(rx: Points, tx: Points, *, published: bool, custom: bool) -> dict[str, int]:
    """The orders and the number of steps, for the paper's method, a user's kernel, or neither."""
    if published:
        return dict(_PUBLISHED)
    orders = {"rx_order": default_order(rx), "tx_order": default_order(tx)}
    steps = _CUSTOM_ITERATIONS if custom else 2 + 3 * max(4, *orders.values())
    return orders | {"num_iterations": steps}


def _users_kernels(**sides: tuple[Any, int | None, Geometry]) -> dict[str, Kernel]:
    """The kernels that were given, by their side. Each of `sides` is (kernel, order, array)."""
    kernels = {}
    for side, (kernel, order, array) in sides.items():
        if kernel is None:
            continue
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
        kernels[side] = kernel
    return kernels
