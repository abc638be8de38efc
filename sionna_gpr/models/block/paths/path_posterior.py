"""The posterior of a channel given its paths, with their angles of departure marginalised.

A batch element is one set of paths for one block. Atoms, ``G`` and ``K`` are as in `atoms.py`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ....gp.kernels.rays import direction_prior
from ....numerics import TINY, Tensor, abs2, as_complex, rearrange, scaled, xp
from ....numerics.batching import in_parts
from ....numerics.linalg import complex_normal, deviation, next_seed
from ..view import View
from ..white import WhitePosterior, white_posterior
from .atoms import PathProcess, Paths, Solution, in_systems, superpose

# These were tuned on the design channels.
_TEMPERATURE = 2.0  # of the departures' likelihoods, which hold all other paths fixed
_ABSENCE = 4.0  # log prior odds that a path is noise, against one departure at broadside
# The error in what no chain sees of the paths, over its power, if there are as many paths as chains
# and at most so many of those. Chosen for an error ratio of 1 behind 3 to 8 random-phase chains.
_UNTESTED, _FEW_CHAINS = 0.5, 4


def path_posterior(process: PathProcess, paths: Paths, view: View) -> PathPosterior:
    """The posterior from the sounded columns of `view`.

    With the atoms ``A``, their weights ``w`` and the shrinkage ``S`` of white scattering alone,

        mean = A w + S (z - A w) = (I - S) A w + S z
    """
    sensing, per_path = view.sensing, process.atoms_per_path
    white = white_posterior(paths.white, paths.noise, view)
    solution = process.solve(paths, view.z, white.precision, sensing)
    rx, tx = (solution.rx, solution.tx) if sensing.is_identity else process.atoms(paths)

    # A path's first atom is its wave. Only that atom is averaged over departures.
    arrivals, departures = rx[:, :, ::per_path], tx[:, :, ::per_path]
    mean_factor, angle_variance = _over_departures(process, paths, solution, view, departures)
    factors = xp.stack([mean_factor] + [xp.ones_like(mean_factor)] * (per_path - 1), axis=3)
    tx = tx * rearrange(factors, "batch g k atom tx -> batch g (k atom) tx")
    remaining = xp.mean(white.remaining_by_antenna(), axis=1)[:, None, None]
    angle_variance = angle_variance * xp.square(remaining)

    # The two factors of the atoms (I - S) A.
    rx_whole, tx_whole, gains = (in_systems(x, sensing) for x in (rx, tx, solution.weights))
    rx_kept, root = sensing.back_rx(sensing.of_rx(rx_whole)), solution.root
    tx_kept = sensing.back_tx(scaled(sensing.of_tx(tx_whole), white.remaining[:, None, None]))
    if sensing.rx is not None:  # the part that no chain sees is a second atom, of the same weight
        rx_kept = xp.concat([rx_kept, rx_whole - rx_kept], axis=2)
        tx_kept = xp.concat([tx_kept, tx_whole], axis=2)
        root, gains = xp.concat([root] * 2, axis=3), xp.concat([gains] * 2, axis=2)
        # The more paths share the chains, the less has tested the rest of each arrival.
        chains = view.z.shape[1]
        doubt = xp.minimum(paths.number() / chains, 1) * min(_FEW_CHAINS / chains, 1)
        doubt = _UNTESTED * doubt**4
        power = abs2(xp.stop_gradient(solution.weights[:, :, ::per_path] * departures))
        arrivals = xp.concat([arrivals, arrivals - sensing.back_rx(sensing.of_rx(arrivals))], 2)
        angle_variance = xp.concat([angle_variance, doubt[:, None, None, None] * power], axis=2)
    return PathPosterior(
        mean=superpose(rx_kept * gains, tx_kept) + white.mean,
        solution=solution,
        rx=rx_kept,
        tx=tx_kept,
        root=root,
        arrivals=arrivals,
        angle_variance=angle_variance,
        white=white,
    )


def _over_departures(
    process: PathProcess, paths: Paths, solution: Solution, view: View, tx: Tensor
) -> tuple[Tensor, Tensor]:
    """Marginalise the departure of each fitted wave `tx`, with all other atoms held fixed.

    The alternatives are a grid of offsets from the fitted departure, and the path's absence.
    Returns the mean as a factor on the fitted wave, and the variance that the alternatives add.
    Both are ``[batch, G, K, num_tx_ant]``.
    """
    atoms = solution.rx, solution.tx, solution.weights
    rx, tx_in_view, weights = (x[:, :, :: process.atoms_per_path] for x in atoms)
    precision, norm = solution.precision[:, None, None], xp.sum(abs2(rx), 3, keepdims=True)
    offsets = xp.asarray(process.tx.period(), precision.dtype)  # the first is zero
    ramps = process.tx.steering(offsets)  # the phases by which each offset shifts a wave

    # For each shifted atom a, ``matched = a^H P r`` and ``snr = a^H P a``. Here r is the data
    # less all other atoms, and `isolated` is r after combining along the path's arrival.
    isolated = xp.rough_matmul(xp.conj(rx), solution.residual[:, None])
    isolated = isolated + scaled(weights, norm) * tx_in_view
    matched = view.sensing.back_tx(scaled(isolated, precision)) * xp.conj(tx)
    matched = xp.matmul(matched, ramps, adjoint_b=True)

    def when_shifted(waves: Tensor) -> Tensor:
        return xp.sum(abs2(view.sensing.of_tx(waves[:, :, None] * ramps)) * precision, axis=3)

    if view.sensing.tx is None:  # a shift leaves the magnitudes on the antennas as they are
        snr = norm * xp.sum(abs2(tx_in_view) * precision, axis=3, keepdims=True)
    else:
        snr = in_parts(when_shifted, rearrange(tx, "b g k t -> b (g k) t"), math.prod(ramps.shape))
        snr = norm * rearrange(snr, "b (g k) offset -> b g k offset", g=tx.shape[1])

    # With its weight integrated out, an atom has this log likelihood ratio against absence.
    log_odds = xp.sum(abs2(matched) / (1 + snr) - xp.log1p(snr), axis=1) / _TEMPERATURE
    departure = paths.mu[:, :, None, process.rx.size : process.rx.size + 2]
    log_odds = log_odds + xp.log(direction_prior(departure + offsets))
    with_absence = xp.pad(log_odds, [[0, 0], [0, 0], [0, 1]], value=_ABSENCE)
    probability = xp.softmax(with_absence)[:, None, :, :-1]

    # The weight's posterior mean at each offset, and its ratio to that at the fitted departure.
    gains = scaled(matched, 1 / (1 + snr))
    fitted = gains[..., :1]
    ratio = scaled(gains * xp.conj(fitted), 1 / (abs2(fitted) + TINY))
    mean_factor = xp.matmul(scaled(ratio, probability), ramps)
    mean_square = xp.sum(abs2(ratio) * probability, axis=-1, keepdims=True)
    angle_variance = abs2(weights) * xp.relu(mean_square - abs2(mean_factor)) * abs2(tx)
    return xp.stop_gradient(mean_factor), xp.stop_gradient(angle_variance)


class PathPosterior(NamedTuple):
    """A `Hypothesis` of paths, whose error has three independent parts."""

    mean: Tensor
    solution: Solution
    # 1. The atoms' weights, with the covariance root^T conj(root). Atom i is outer(rx[i], tx[i]).
    rx: Tensor  # [batch, systems, atoms, num_rx_ant]
    tx: Tensor  # [batch, systems, atoms, num_tx_ant]
    root: Tensor  # [batch, systems, modes, atoms]
    # 2. Each path's departure. That error is independent from antenna to antenna.
    arrivals: Tensor  # [batch, G, K, num_rx_ant]
    angle_variance: Tensor  # [batch, G, K, num_tx_ant]
    # 3. White scattering.
    white: WhitePosterior

    def _modes(self, tx: Tensor) -> Tensor:
        """A square root of the covariance that the uncertain weights add, ``[batch, modes, N]``.

        That error is a sum of these flattened matrices, with independent ``CN(0, 1)`` factors.
        """
        atoms = xp.rough_matmul(self.rx[..., None], tx[..., None, :])
        atoms = rearrange(atoms, "batch system atom rx tx -> batch system atom (rx tx)")
        modes = xp.rough_matmul(self.root, atoms)
        return rearrange(modes, "batch system mode entry -> batch (system mode) entry")

    def variance(self) -> Tensor:
        """``[batch, num_rx_ant, num_tx_ant]``, formed a slice of transmit antennas at a time."""

        def of_antennas(tx: Tensor) -> Tensor:
            modes = self._modes(rearrange(tx, "b tx system atom -> b system atom tx"))
            return rearrange(xp.sum(abs2(modes), axis=1), "b (rx tx) -> b tx rx", tx=tx.shape[1])

        by_antenna = rearrange(self.tx, "b system atom tx -> b tx system atom")
        weights = in_parts(of_antennas, by_antenna, math.prod(self.rx.shape[1:]))
        departures = superpose(abs2(self.arrivals), self.angle_variance)
        return xp.matrix_transpose(weights) + departures + self.white.variance()

    def covariance(self) -> Tensor:
        modes = self._modes(self.tx)
        weights = xp.matmul(modes, xp.conj(modes), transpose_a=True)
        each = self.arrivals[..., :, None] * xp.conj(self.arrivals)[..., None, :]
        columns = xp.einsum("bgkrs,bgkt->brst", each, as_complex(self.angle_variance))
        departures = rearrange(xp.from_diagonal(columns), "batch r s t u -> batch (r t) (s u)")
        return weights + departures + self.white.covariance()

    def rx_covariance(self) -> Tensor:
        overlap = xp.matmul(self.tx, self.tx, adjoint_b=True)
        overlap = overlap * xp.conj(xp.matmul(self.root, self.root, adjoint_a=True))
        weights = superpose(self.rx, overlap @ xp.conj(self.rx))
        angle_variance = xp.sum(self.angle_variance, axis=-1, keepdims=True)
        departures = superpose(scaled(self.arrivals, angle_variance), xp.conj(self.arrivals))
        return weights + departures + self.white.rx_covariance()

    def errors(self, count: int, seed: Tensor) -> Tensor:
        first = [xp.shape(self.mean)[0], count]
        draws = complex_normal([*first, *self.root.shape[1:3]], next_seed(seed))
        weights = xp.einsum("bgia,bcgi->bcga", self.root, draws)
        draws = complex_normal([*first, *self.angle_variance.shape[1:]], next_seed(seed, 2))
        departures = scaled(draws, deviation(self.angle_variance)[:, None])
        return (
            xp.einsum("bcgar,bgat->bcrt", weights[..., None] * self.rx[:, None], self.tx)
            + xp.einsum("bgkr,bcgkt->bcrt", self.arrivals, departures)
            + self.white.errors(count, seed)
        )
