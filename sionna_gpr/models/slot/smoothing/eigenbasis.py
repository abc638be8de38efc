"""The coordinates in which a slot's kernel is diagonal, and the way back from them to a channel.

The factors of the antennas, and of symbols and streams with a separate axis, are *outer*: they are
the same all over the band. Only the *band* factor differs between kinds of window. A coordinate is
a pair of an outer eigenvector and one of the band's ``n``.

Channels are ``[batch, num_rx_ant, symbols, streams, subcarriers]``. *Modes* are a channel with the
Doppler factor's eigenvectors in place of the symbols. Two pilot symbols in 14 make them a seventh
of the size, so as much work as possible is done on them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ....gp.banks.spectra import Powers
from ....gp.kernels.points import Pairs
from ....gp.solvers.factor import Factor
from ....gp.solvers.kronecker import KroneckerSolver, along
from ....numerics import TINY, Tensor, abs2, rearrange, xp
from ..kernel.slot_kernel import SlotKernel
from ..learning.learner import SlotFit
from ..reading.layout import Layout


class BandSystem(NamedTuple):
    """The band factor, diagonalised."""

    values: Tensor  # [batch, kinds, n]
    basis: Tensor  # [batch, kinds, n, n]
    projection: Tensor  # [batch, kinds, targets, n], the targets' covariance with the basis
    prior: Tensor  # [batch, targets], their prior variance


class BandFactor:
    """The band's kernel on all kinds of predicting window, which lie on a batch axis."""

    def __init__(self, whole: SlotKernel, layout: Layout) -> None:
        self._kernel = kernel = whole.kernels["band"]
        self.outer = {name: x for name, x in whole.factors.items() if name != "band"}
        kinds, self._members = layout.predicting, len(layout.offsets)
        # Most kinds differ only in their targets, and share an eigendecomposition.
        keys = [kind.observed_key() for kind in kinds]
        first, self._source = np.unique([*map(keys.index, keys)], return_inverse=True)
        distinct = [kinds[k].observed for k in first]
        # A symmetry speeds the eigendecomposition up, but only if all kinds have the same one.
        mirrors: list[Any] = [points.mirror() if kernel.stationary else None for points in distinct]
        mirror = mirrors[0] if all(np.array_equal(x, mirrors[0]) for x in mirrors) else None
        among = Pairs.among([(points, points) for points in distinct])
        across = [(w.targets[m], w.observed) for m in range(self._members) for w in kinds]
        factor = Factor(kernel, among, Pairs.among(across), kinds[0].targets[0], mirror)
        self._factor = factor.with_noise(np.array([kinds[k].noise_gain for k in first]))

    def system(self, powers: Powers) -> BandSystem:
        factor, theta = self._factor, self._kernel.theta(powers)
        system = factor.eigensystem(theta)
        values, basis = (xp.take(x, self._source, axis=1) for x in (system.values, system.basis))
        table, _ = factor.kernel(theta, factor.cross)
        cross = factor.cross.expand_by_member(table, self._members)
        return BandSystem(values, basis, cross @ basis, prior=factor.target_variance(theta))


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """The eigenbasis of a `fit`. The dictionaries have an entry for each outer factor."""

    layout: Layout
    fit: SlotFit
    outer: KroneckerSolver
    band: BandSystem
    projections: dict[str, Tensor]  # [batch, targets, eigenvectors], as in `BandSystem`
    priors: dict[str, Tensor]  # [batch, targets]

    @classmethod
    def of(cls, fit: SlotFit, band: BandFactor, layout: Layout) -> Eigenbasis:
        """Diagonalise each factor, that of the receive antennas where the disturbance is white."""
        whitening, powers = fit.disturbance.whitening_to_noise_variance(), fit.powers
        factors = band.outer | {"rx": band.outer["rx"].whitened(whitening)}
        systems = [factor.eigensystem(powers[name]) for name, factor in factors.items()]
        outer = KroneckerSolver(systems, fit.alpha, fit.disturbance.noise_variance)
        crosses = [factor.cross_gram(powers[name]) for name, factor in factors.items()]
        projections = dict(zip(factors, outer.projections(crosses), strict=True))
        priors = {x: factors[x].target_variance(powers[x]) for x in factors if x != "doppler"}
        return cls(layout, fit, outer, band.system(powers), projections, priors)

    def variances(self) -> Tensor:
        """The kernel's variance in each coordinate, ``[batch, kinds, outer, n]``."""
        outer = rearrange(self.outer.signal, "batch ... -> batch 1 (...) 1")
        return outer * self.band.values[:, :, None]

    def coordinates(self, z: Tensor) -> list[Tensor]:
        """``z [batch, num_rx_ant, observations]`` as ``[batch, outer, windows, n]``, by kind."""
        z = z if self.fit.phase is None else self.fit.phase.removed(z)
        rotated = self.outer.rotate(self.layout.whole(self.fit.shifts.removed(z, self.layout)))
        rotated = rearrange(rotated, "batch ... point -> batch (...) point")
        kinds = [xp.take(rotated, np.array(x.indices), axis=2) for x in self.layout.predicting]
        return _each_window(kinds, xp.conj(self.band.basis))

    def energy(self, z: Tensor) -> Tensor:
        """The mean of ``|z|^2`` over alike windows, at unit power: ``[batch, kinds, outer, n]``."""
        kinds = self.coordinates(self.fit.scale.shrink(z))
        return xp.stack([xp.mean(abs2(x), axis=2) for x in kinds], axis=1)

    def to_modes(self, kinds: list[Tensor], of: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """``K_*`` times the coordinates of all `kinds`, along every axis but that of time.

        `of` is first applied to the entries of ``K_*``. Variances travel with ``|K_*|^2``.
        """
        projection = xp.matrix_transpose(of(self.band.projection))
        whole = self.layout.assemble(_each_window(kinds, projection))
        antennas, times, streams, _ = self.layout.modes_shape(self.priors["rx"].shape[1])
        # Stacked streams are still their factor's eigenvectors here, one for each sounded stream.
        streams = len(self.layout.stacked) if "tx" in self.priors else streams
        # `outer` holds the antennas, then time and the streams if they are outer factors. `inner`
        # holds those that are not, in the same order.
        rows = rearrange(whole, "batch outer inner k -> batch (outer inner) k")
        sizes = {"rx": antennas, "time": times, "stream": streams}
        modes = rearrange(rows, "batch (rx time stream) k -> batch rx time stream k", **sizes)
        modes = along(of(self.projections["rx"]), modes, 0)
        return along(of(self.projections["tx"]), modes, 2) if "tx" in self.priors else modes

    def seen_in_time(self) -> Tensor:
        """The fraction of each symbol's variance that the pilots' symbols determine."""
        values = self.outer.systems[1].values[:, None]  # of Doppler, which follows the antennas
        return xp.sum(abs2(self.projections["doppler"]) / (values + TINY), axis=2)

    def prior_variance(self) -> Tensor:
        """The kernel's variance over alpha, ``[batch, num_rx_ant, 1, streams, 1]``."""
        # The band's first targets are the subcarriers of one stream after another.
        width, count = len(self.layout.predicting[0].subcarriers[0]), len(self.layout.streams)
        streams = self.priors.get("tx", self.band.prior[:, : count * width : width])
        return self.priors["rx"][:, :, None, None, None] * streams[:, None, None, :, None]


def _each_window(kinds: list[Tensor], matrices: Tensor) -> list[Tensor]:
    """Each kind's ``[batch, outer, windows, n]`` times its ``matrices[:, kind]``."""
    products = []
    for x, matrix in zip(kinds, xp.unstack(matrices, axis=1), strict=True):
        rows = rearrange(x, "b outer w n -> b (outer w) n") @ matrix  # one large product
        products.append(rearrange(rows, "b (outer w) m -> b outer w m", w=x.shape[2]))
    return products
