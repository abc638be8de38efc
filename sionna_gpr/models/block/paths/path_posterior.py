"""The posterior of a channel given its paths, with their angles of departure marginalised.

A batch element is one set of paths for one block. Atoms, ``G`` and ``K`` are as in `paths`.
"""

from __future__ import annotations

import math

from ....gp.kernels.rays import direction_prior
from ....numerics import Tensor, xp
from ....numerics.linalg import abs2, as_complex, complex_normal, deviation, next_seed, scaled
from ..white import WhitePosterior
from .atoms import PathProcess, Paths, superpose

# These were tuned on the design channels.
_TEMPERATURE = 2.0  # of the departures' likelihoods, which hold all other paths fixed
_ABSENCE = 4.0  # log prior odds that a path is noise, against one departure at broadside
_SLICE_ENTRIES = 4_000_000  # of the modes that are formed at once; it bounds memory


class PathPosterior:
    """The posterior from ``z [batch, num_chains, num_tx_ant]``. Only `sounded` columns count.

    The error has three independent parts: the atoms' weights, each path's departure, and white
    scattering. The second is independent from antenna to antenna.
    """

    def __init__(self, process: PathProcess, paths: Paths, z: Tensor, sounded: Tensor) -> None:
        self._process, self._paths = process, paths
        view, per_path = process.view, process.atoms_per_path
        self._white = white = WhitePosterior(
            power=paths.white,
            z=scaled(z, sounded[:, None]),
            noise=paths.noise,
            sounded=sounded,
            view=view,
        )
        self.solution = solution = process.solve(paths, z, white.precision)
        rx, tx = (solution.rx, solution.tx) if view.of_antennas else process.atoms(paths)

        # A path's first atom is its wave. Only that atom is averaged over departures.
        mean_factor, angle_variance = self._departures(tx[:, :, ::per_path])
        remaining = xp.square(xp.mean(white.remaining_by_antenna(), axis=1))[:, None, None]
        self._arrivals, self._angle_variance = rx[:, :, ::per_path], angle_variance * remaining
        factors = xp.stack([mean_factor] + [xp.ones_like(mean_factor)] * (per_path - 1), axis=3)
        tx = tx * xp.reshape(factors, [-1, *tx.shape[1:]])

        # The mean is ``A w + S (z - A w) = (I - S) A w + S z``, where ``S`` is the white part's
        # shrinkage. So `_rx` and `_tx` are the factors of the atoms ``(I - S) A``.
        rx, tx, weights = map(process.coupled, (rx, tx, solution.weights))
        self._rx, self._root = view.back_rx(view.of_rx(rx)), solution.root
        self._tx = view.back_tx(scaled(view.of_tx(tx), white.remaining[:, None, None]))
        if view.rx is not None:  # the part that no chain sees is a second atom, of the same weight
            self._rx = xp.concat([self._rx, rx - self._rx], 2)
            self._tx = xp.concat([self._tx, tx], 2)
            self._root, weights = xp.concat([self._root] * 2, 3), xp.concat([weights] * 2, 2)
        self.mean = superpose(self._rx * weights, self._tx) + white.mean

    def _departures(self, tx: Tensor) -> tuple[Tensor, Tensor]:
        """Marginalise the departure of each fitted wave `tx`, with all other atoms held fixed.

        The alternatives are a grid of offsets from the fitted departure, and the path's absence.
        Returns the mean as a factor on the fitted wave, and the variance that the alternatives add.
        Both are ``[batch, G, K, num_tx_ant]``.
        """
        process, solution, view = self._process, self.solution, self._process.view
        rx, tx_in_view, weights = (
            x[:, :, :: process.atoms_per_path] for x in (solution.rx, solution.tx, solution.weights)
        )
        precision, norm = solution.precision[:, None, None], xp.sum(abs2(rx), 3, keepdims=True)
        offsets = xp.asarray(process.tx.period(), precision.dtype)  # the first is zero
        ramps = process.tx.steering(offsets)  # the phases by which each offset shifts a wave

        # For each shifted atom a, ``matched = a^H P r`` and ``snr = a^H P a``. Here r is the data
        # less all other atoms, and `isolated` is r after combining along the path's arrival.
        isolated = xp.rough_matmul(xp.conj(rx), solution.residual[:, None])
        isolated = isolated + scaled(weights, norm) * tx_in_view
        matched = view.back_tx(scaled(isolated, precision)) * xp.conj(tx)
        matched = xp.matmul(matched, ramps, adjoint_b=True)
        if view.tx is None:  # a shift leaves the magnitudes on the antennas as they are
            shifted = tx_in_view[..., None, :]
        else:
            shifted = view.of_tx(tx[..., None, :] * ramps)
        snr = norm * xp.sum(abs2(shifted) * precision[..., None, :], axis=4)

        # With its weight integrated out, an atom has this log likelihood ratio against absence.
        log_odds = xp.sum(abs2(matched) / (1 + snr) - xp.log1p(snr), axis=1) / _TEMPERATURE
        departure = self._paths.mu[:, :, None, process.rx.size : process.rx.size + 2]
        log_odds = log_odds + xp.log(direction_prior(departure + offsets))
        with_absence = xp.pad(log_odds, [[0, 0], [0, 0], [0, 1]], value=_ABSENCE)
        probability = xp.softmax(with_absence)[:, None, :, :-1]

        # The weight's posterior mean at each offset, and its ratio to that at the fitted departure.
        gains = scaled(matched, 1 / (1 + snr))
        fitted = gains[..., :1]
        ratio = scaled(gains * xp.conj(fitted), 1 / (abs2(fitted) + 1e-12))
        mean_factor = xp.matmul(scaled(ratio, probability), ramps)
        mean_square = xp.sum(abs2(ratio) * probability, axis=-1, keepdims=True)
        angle_variance = abs2(weights) * xp.relu(mean_square - abs2(mean_factor)) * abs2(tx)
        return xp.stop_gradient(mean_factor), xp.stop_gradient(angle_variance)

    def _modes(self, tx: Tensor) -> Tensor:
        """A square root of the covariance that the uncertain weights add, ``[batch, 5 G K, N]``.

        That error is a sum of these flattened matrices, with independent ``CN(0, 1)`` factors.
        """
        (_, groups, count, num_rx), num_tx = self._rx.shape, tx.shape[-1]
        atoms = xp.rough_matmul(self._rx[..., None], tx[..., None, :])
        atoms = xp.reshape(atoms, [-1, groups, count, num_rx * num_tx])
        modes = xp.rough_matmul(self._root, atoms)
        return xp.reshape(modes, [-1, groups * self._root.shape[2], num_rx * num_tx])

    def variance(self) -> Tensor:
        """``[batch, num_rx_ant, num_tx_ant]``, formed a slice of transmit antennas at a time."""
        width = max(_SLICE_ENTRIES // math.prod(self._rx.shape[1:]), 1)
        parts: list[Tensor] = []
        for first in range(0, self._tx.shape[-1], width):
            with xp.after(*parts[-1:]):
                tx = self._tx[..., first : first + width]
                energy = xp.sum(abs2(self._modes(tx)), axis=1)
                parts.append(xp.reshape(energy, [-1, self._rx.shape[-1], tx.shape[-1]]))
        departures = superpose(abs2(self._arrivals), self._angle_variance)
        return xp.concat(parts, axis=-1) + departures + self._white.variance()

    def covariance(self) -> Tensor:
        modes, arrivals = self._modes(self._tx), self._arrivals
        weights = xp.matmul(modes, xp.conj(modes), transpose_a=True)
        each = arrivals[..., :, None] * xp.conj(arrivals)[..., None, :]
        columns = xp.from_diagonal(
            xp.einsum("lgkrs,lgkt->lrst", each, as_complex(self._angle_variance))
        )
        departures = xp.reshape(xp.permute_dims(columns, [0, 1, 3, 2, 4]), xp.shape(weights))
        return weights + departures + self._white.covariance()

    def rx_covariance(self) -> Tensor:
        root, arrivals = self._root, self._arrivals
        overlap = xp.matmul(self._tx, self._tx, adjoint_b=True)
        overlap = overlap * xp.conj(xp.matmul(root, root, adjoint_a=True))
        weights = superpose(self._rx, overlap @ xp.conj(self._rx))
        angle_variance = xp.sum(self._angle_variance, axis=-1, keepdims=True)
        departures = superpose(scaled(arrivals, angle_variance), xp.conj(arrivals))
        return weights + departures + self._white.rx_covariance()

    def errors(self, count: int, seed: Tensor) -> Tensor:
        first = [xp.shape(self.mean)[0], count]
        draws = complex_normal([*first, *self._root.shape[1:3]], next_seed(seed))
        weights = xp.einsum("lgia,lcgi->lcga", self._root, draws)
        draws = complex_normal([*first, *self._angle_variance.shape[1:]], next_seed(seed, 2))
        departures = scaled(draws, deviation(self._angle_variance)[:, None])
        return (
            xp.einsum("lcgar,lgat->lcrt", weights[..., None] * self._rx[:, None], self._tx)
            + xp.einsum("lgkr,lcgkt->lcrt", self._arrivals, departures)
            + self._white.errors(count, seed)
        )
