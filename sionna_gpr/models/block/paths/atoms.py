"""A channel as a few paths, each with its own arrival and departure, plus white scattering.

A path is a narrow cluster of the paired kernel, expanded to first order: a plane wave, and its
four derivatives by direction. These five *atoms* have independent Gaussian weights, for each
of the ``G`` pairs of polarisations. With ``K`` paths a solve is ``5 K`` wide, at any array size.
A large array adds a sixth or seventh atom, the derivative by the wave's curvature there. Shapes
below are written for five. A batch element is one set of paths for one block.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ....gp.beams import SensingMatrix
from ....gp.kernels.rays import Aperture
from ....numerics import Tensor, abs2, in_precision, rearrange, scaled, xp

# Of the Gram matrix's diagonal. It covers single-precision rounding when two paths coincide.
_LOADING = 1e-5


class Paths(NamedTuple):
    """Hyperparameters, for data of about unit power."""

    mu: Tensor  # [batch, K, 4]: the coordinates of the arrival, then those of the departure
    power: Tensor  # [batch, K], 0 where there is no path: a vacancy
    spread: Tensor  # [batch, K, 4], the variance of mu, in squared resolutions
    gain: Tensor  # [batch, G], of each pair of polarisations
    white: Tensor  # [batch], the variance of what no path explains, without the noise
    noise: Tensor  # [batch]

    def number(self) -> Tensor:
        """How many paths there are, without the vacancies."""
        return xp.sum(xp.astype(self.power > 0, self.power.dtype), axis=-1)

    def padded(self, size: int) -> Paths:
        """The same paths, with vacancies up to a total of `size`."""
        more = [[0, 0], [0, size - self.power.shape[1]], [0, 0]]
        mu, power, spread = (xp.pad(x, more[: x.ndim]) for x in (self.mu, self.power, self.spread))
        return self._replace(mu=mu, power=power, spread=spread)

    def variances(self) -> Tensor:
        """The prior variance of each atom's gain, ``[batch, G, K, 5]``.

        A wave has its path's power, and a derivative that power times the spread.
        """
        relative = xp.pad(self.spread, [[0, 0], [0, 0], [1, 0]], value=1)
        return self.gain[..., None, None] * (self.power[..., None] * relative)[:, None]


class Solution(NamedTuple):
    """The posterior of the atoms' weights. Atom i is ``outer(rx[i], tx[i])``.

    Each atom is scaled by its gain's prior deviation, so that its weight has the prior
    ``CN(0, 1)``. The weights' posterior covariance is ``root^T conj(root)``. Atoms and the residual
    are in the pilots' `View`.
    """

    rx: Tensor  # [batch, G, 5 K, num_chains]
    tx: Tensor  # [batch, G, 5 K, num_tx_ant]
    weights: Tensor  # [batch, G, 5 K, 1], their mean
    root: Tensor  # [batch, G, 5 K, 5 K], or [batch, 1, 5 G K, 5 G K] through beams
    residual: Tensor  # [batch, num_chains, num_tx_ant]
    precision: Tensor  # [batch, num_tx_ant], of each column's disturbance; 0 if unobserved

    def gamma(self) -> Tensor:
        """MacKay's gamma, ``1 - posterior variance / prior variance``, ``[batch, G, 5 K]``."""
        gamma = xp.relu(1 - xp.sum(abs2(self.root), axis=2))
        atoms = self.rx.shape[2]
        return rearrange(gamma, "batch system (g atom) -> batch (system g) atom", atom=atoms)

    def energy(self, atoms_per_path: int) -> Tensor:
        """Each fitted path's mean power over the whole matrix, ``[batch, K]``."""
        powers = (xp.mean(abs2(x), axis=-1) for x in (self.rx, self.tx, self.weights))
        each = xp.sum(math.prod(powers), axis=1)
        by_path = rearrange(each, "batch (k atom) -> batch k atom", atom=atoms_per_path)
        return xp.sum(by_path, axis=2)

    def log_likelihood(self) -> Tensor:
        """``log p(z) = log det(P / pi) - log det(I + A^H P A) - r^H P r - |w|^2``.

        That follows from Woodbury's identity and the determinant lemma; ``r`` is the residual.
        """
        misfit = xp.sum(abs2(self.residual) * self.precision[:, None], axis=[1, 2])
        misfit = misfit + xp.sum(abs2(self.weights), axis=[1, 2, 3])
        pivots = xp.real(xp.diagonal(self.root))
        columns = xp.log(xp.where(self.precision > 0, self.precision / np.pi, 1))
        log_det = self.residual.shape[1] * xp.sum(columns, axis=1)
        return log_det + 2 * xp.sum(xp.log(pivots), axis=[1, 2]) - misfit


class PathProcess:
    """The atoms of given paths between two arrays, and the posterior of their weights."""

    def __init__(self, rx: Aperture, tx: Aperture) -> None:
        self.rx, self.tx = rx, tx
        pairs = [(r, t) for r in np.unique(rx.polarization) for t in np.unique(tx.polarization)]
        self.rx_mask = np.array([rx.polarization == r for r, _ in pairs], float)  # [G, num_rx_ant]
        self.tx_mask = np.array([tx.polarization == t for _, t in pairs], float)
        self.resolution = np.r_[rx.resolution, tx.resolution]
        self.atoms_per_path = 1 + len(self.resolution)
        self.is_curvature = np.r_[np.arange(rx.size), np.arange(tx.size)] == 2  # of a coordinate
        # What each atom takes from a side: its wave (0), or that wave's derivative by a coordinate.
        self._rx_factor = np.r_[np.arange(1 + rx.size), np.zeros(tx.size, int)]
        self._tx_factor = np.r_[np.zeros(1 + rx.size, int), 1 + np.arange(tx.size)]

    def moved(self, mu: Tensor, steps: Tensor) -> Tensor:
        """The coordinates `mu` after `steps` in units of the resolution."""
        return mu + steps * xp.asarray(self.resolution, mu.dtype)

    def _factors(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """Each side's wave and its derivatives for every path, ``[batch, G, 3 K, num_ant]``.

        They carry the atoms' standard deviations.
        """

        def factors(side: Aperture, mask: np.ndarray, axes: slice, power: Tensor) -> Tensor:
            relative = xp.pad(paths.spread[..., axes], [[0, 0], [0, 0], [1, 0]], value=1)
            std = xp.sqrt(power[..., None] * relative[:, None])[..., None]
            # Up to a factor j, a wave's derivative is the wave times the slope of its phases.
            slopes = mask[:, None, None] * np.vstack([np.ones(mask.shape[1]), side.slopes])
            waves = side.steering(paths.mu[..., axes])[:, None, :, None]
            x = scaled(waves, std * xp.asarray(slopes, std.dtype))
            return rearrange(x, "batch g k factor ant -> batch g (k factor) ant")

        power = paths.gain[..., None] * paths.power[:, None]
        rx = factors(self.rx, self.rx_mask, slice(self.rx.size), power)
        return rx, factors(self.tx, self.tx_mask, slice(self.rx.size, None), xp.ones_like(power))

    def atoms(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """Each atom's two factors, on the antennas."""
        rx, tx = self._factors(paths)
        return _by_atom(rx, self._rx_factor), _by_atom(tx, self._tx_factor)

    def solve(self, paths: Paths, z: Tensor, precision: Tensor, sensing: SensingMatrix) -> Solution:
        """``w = (I + A^H P A)^-1 A^H P z``, for the atoms ``A`` and the columns' `precision` ``P``.

        ``z [batch, num_chains, num_tx_ant]`` and the atoms are seen through the `sensing` of a
        `View`. Conjugates are slow on TensorFlow, so it solves the conjugate of that system.
        """
        of_rx, of_tx = (partial(_by_atom, factor=x) for x in (self._rx_factor, self._tx_factor))
        rx_factors, tx_factors = (in_systems(x, sensing) for x in self._factors(paths))
        rx_factors, tx_factors = sensing.of_rx(rx_factors), sensing.of_tx(tx_factors)
        rx, tx = of_rx(rx_factors), of_tx(tx_factors)
        weighted = scaled(tx_factors, precision[:, None, None])
        # The inner product of two outer products is the product of their factors'.
        gram = of_rx(xp.matmul(rx_factors, rx, adjoint_b=True))
        gram = gram * of_tx(xp.matmul(weighted, tx, adjoint_b=True))
        root = xp.inverse_root(xp.with_diagonal(gram, xp.diagonal(gram) * (1 + _LOADING) + 1))
        combined = of_rx(xp.matmul(rx_factors, xp.conj(z)[:, None]))
        matched = xp.sum(combined * of_tx(weighted), axis=-1, keepdims=True)
        precise, matched = (in_precision(x, xp.float64) for x in (root, matched))
        weights = xp.matmul(precise @ matched, precise, adjoint_a=True)  # as a row, and conjugated
        weights = xp.astype(xp.matrix_transpose(weights), z.dtype)
        residual = z - superpose(rx * weights, tx)
        size = paths.mu.shape[1] * self.atoms_per_path
        by_group = "batch system (g atom) n -> batch (system g) atom n"
        rx, tx, weights = rearrange((rx, tx, weights), by_group, atom=size)
        return Solution(rx, tx, weights, root=root, residual=residual, precision=precision)

    def describe(self, mu: Tensor, spread: Tensor) -> dict[str, Tensor]:
        """Directions and their variances, named as a paired spectral mixture's, and distances."""
        named = {}
        for name, side, first in (("rx", self.rx, 0), ("tx", self.tx, self.rx.size)):
            for k, axis in enumerate("yz", first):
                named[f"{name}_{axis}_mu"] = mu[..., k]
                named[f"{name}_{axis}_v"] = spread[..., k] * self.resolution[k] ** 2
            if side.curved:
                distance = side.inverse_distance(mu[..., first : first + 3])
                named[f"{name}_inverse_distance"] = distance
        return named


def in_systems(x: Tensor, sensing: SensingMatrix) -> Tensor:
    """``x [batch, G, atoms, n]``, with one index on axis 1 for each system that is solved.

    On antennas, each pair of polarisations is a separate system. Beams mix them into one.
    """
    return x if sensing.is_identity else rearrange(x, "batch g atom n -> batch 1 (g atom) n")


def _by_atom(rows: Tensor, factor: np.ndarray) -> Tensor:
    """Repeat one side's factors ``[batch, G, 3 K, ...]`` so that each atom has its row."""
    firsts = np.arange(0, rows.shape[2], factor.max() + 1)
    return xp.take(rows, (firsts[:, None] + factor).ravel(), axis=2)


def superpose(rx: Tensor, tx: Tensor) -> Tensor:
    """The sum of ``outer(rx, tx)`` over both middle axes of ``[batch, G, atoms, num_ant]``."""
    rx, tx = rearrange((rx, tx), "batch g atom ant -> batch (g atom) ant")
    return xp.matmul(rx, tx, transpose_a=True)
