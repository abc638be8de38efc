"""Kernels that are linear in their powers: ``k(d) = sum_g p_g a_g(d)``, over fixed atoms ``a_g``.

Powers are ``[atoms, batch]``, and sum to 1. An atom is a kernel of unit mean variance: one delay,
one direction, one Doppler spectrum. A batch element is one kernel, as of a transmitter in a slot.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ...numerics import TINIEST, Tensor, xp
from ..kernels.kernel import BaseKernel, Pullback, product_rule
from ..kernels.points import Pairs, Points

Powers = dict[str, Tensor]  # of each spectrum's atoms, by its name


class Atoms:
    """A spectrum's atoms at the lags of some `pairs`.

    Lags that differ only along axes which the spectrum ignores are evaluated once.
    """

    def __init__(self, spectrum: Spectrum, pairs: Pairs) -> None:
        distinct = pairs.along(spectrum.axes, spectrum.by_group)
        values = spectrum.atoms(distinct)
        self._parts, self._index = np.vstack([values.real, values.imag]), distinct.index

    def combined(self, power: Tensor) -> Tensor:
        """``sum_g p_g a_g(d)`` at each lag, ``[L, batch]``."""
        real, imag = xp.split(xp.asarray(self._parts) @ power, 2)
        return xp.take(xp.complex(real, imag), self._index)

    def matched(self, weights: Tensor) -> Tensor:
        """``Re sum_d conj(w_d) a_g(d)`` for each atom: the adjoint of `combined`."""
        weights = xp.segment_sum(weights, self._index, len(self._parts) // 2)
        parts = xp.concat([xp.real(weights), xp.imag(weights)], axis=0)
        return xp.matmul(xp.asarray(self._parts), parts, transpose_a=True)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A set of atoms over the coordinates `axes`, whose powers are to be learned."""

    axes: tuple[str, ...]
    atoms: Callable[[Pairs], np.ndarray]  # their values [L, atoms]
    prior: np.ndarray  # [atoms], the mean power of each
    aperture: Points  # observed points that resolve the atoms
    by_group: bool = False  # whether the atoms depend on the points' groups too

    @cached_property
    def _cache(self) -> WeakKeyDictionary[Pairs, Atoms]:
        return WeakKeyDictionary()

    def on(self, pairs: Pairs) -> Atoms:
        """The atoms at the lags of `pairs`, which are computed once."""
        if pairs not in self._cache:
            self._cache[pairs] = Atoms(self, pairs)
        return self._cache[pairs]

    @cached_property
    def _overlap(self) -> tuple[Pairs, np.ndarray, np.ndarray]:
        """The aperture's lags, how many pairs have each, and every atom's ``<a_g, a_g>``."""
        pairs = Pairs.between(self.aperture, self.aperture)
        count = np.bincount(np.ravel(pairs.index))[:, None]
        return pairs, count + 0j, (count * np.abs(self.atoms(pairs)) ** 2).sum(axis=0)[:, None]

    def over_cell(self, x: Tensor) -> Tensor:
        """The sum over each atom's resolution cell: ``sum_h x_h <a_g, a_h> / <a_g, a_g>``."""
        pairs, count, norm = self._overlap
        atoms = self.on(pairs)
        return atoms.matched(atoms.combined(x) * xp.asarray(count)) / xp.asarray(norm + TINIEST)


class ProductOfSpectra(BaseKernel):
    """The product of some `spectra`. Theta holds the powers of one after another.

    They are averaged and refined, and not searched for, so it lists no `variables`.
    """

    def __init__(self, spectra: dict[str, Spectrum]) -> None:
        self.spectra, self._sizes = spectra, [len(x.prior) for x in spectra.values()]
        self.stationary = not any(x.by_group for x in spectra.values())

    def theta(self, powers: Powers) -> Tensor:
        return xp.concat([powers[name] for name in self.spectra], axis=0)

    def describe(self, theta: Tensor) -> Powers:
        return dict(zip(self.spectra, xp.split(theta, self._sizes), strict=True))

    def __call__(self, theta: Tensor, pairs: Pairs) -> tuple[Tensor, Pullback]:
        parts = [spectrum.on(pairs) for spectrum in self.spectra.values()]
        values = [x.combined(p) for x, p in zip(parts, xp.split(theta, self._sizes), strict=True)]

        return product_rule(values, [part.matched for part in parts])
