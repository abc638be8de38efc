"""The posterior of a channel given its paths, with their departures marginalised."""

from __future__ import annotations

import math

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, complex_normal, deviation, next_seed, scaled
from ..kernels.rays import direction_prior
from .paths import PathProcess, Paths, superpose
from .white import WhitePosterior

# These were tuned on the design channels.
_TEMPERATURE = 2.0  # of the departures' likelihoods, which hold all other paths fixed
_ABSENCE = 4.0  # log prior odds that a path is noise, against one departure at broadside
_SLICE_ENTRIES = 4_000_000  # of the modes that are formed at once; it bounds memory


class PathPosterior:
    """For ``z [lanes, num_chains, num_tx_ant]``, of which only the `sounded` columns count.

    The error has three independent parts: the atoms' weights, each path's departure, and white
    scattering. The second is independent from antenna to antenna.
    """

    def __init__(self, process: PathProcess, paths: Paths, z: Tensor, sounded: Tensor) -> None:
        self._process, self._paths, view, each = (
            process,
            paths,
            process.view,
            process.atoms_per_path,
        )
        self._white = white = WhitePosterior(
            paths.white, scaled(z, sounded[:, None]), paths.noise, sounded, view
        )
        self.solution = solution = process.solve(paths, z, white.precision)
        rx, tx = solution[:2] if view.of_antennas else process.atoms(paths)
        mean_wave, angle_variance = self._departures(tx[:, :, ::each])
        left = xp.square(xp.mean(white.left_by_antenna(), axis=1))[:, None, None]
        self._arrivals, self._angle_variance = rx[:, :, ::each], angle_variance * left
        factors = xp.stack([mean_wave, *[xp.ones_like(mean_wave)] * (each - 1)], axis=3)
        tx = tx * xp.reshape(factors, [-1, *tx.shape[1:]])

        # Where it is sounded, the white part's estimate already holds all but `left` of an atom.
        rx, tx, weights = map(process.coupled, (rx, tx, solution.weights))
        self._rx, self._root = view.back_rx(view.of_rx(rx)), solution.root
        self._tx = view.back_tx(scaled(view.of_tx(tx), white.left[:, None, None]))
        if view.rx is not None:  # what no chain sees of it is a second atom, with the same weight
            self._rx, self._tx = (
                xp.concat([self._rx, rx - self._rx], 2),
                xp.concat([self._tx, tx], 2),
            )
            self._root, weights = xp.concat([self._root] * 2, 3), xp.concat([weights] * 2, 2)
        self.mean = superpose(self._rx * weights, self._tx) + white.mean

    def _departures(self, tx: Tensor) -> tuple[Tensor, Tensor]:
        """Average each wave `tx` over all departures that the pilots allow, and over none.

        Returns the mean over the fitted wave, and the variance, ``[lanes, G, K, num_tx_ant]``.
        """
        process, solution, view = self._process, self.solution, self._process.view
        rx, seen, weights = (x[:, :, :: process.atoms_per_path] for x in solution[:3])
        precision, norm = solution.precision[:, None, None], xp.sum(abs2(rx), 3, keepdims=True)
        offsets = xp.asarray(process.tx.period(), precision.dtype)
        waves = process.tx.steering(offsets)

        # Each departure's matched filter on the data with all other atoms taken away, and its SNR.
        alone = (
            xp.rough_matmul(xp.conj(rx), solution.residual[:, None]) + scaled(weights, norm) * seen
        )
        matched = view.back_tx(scaled(alone, precision)) * xp.conj(tx)
        matched = xp.matmul(matched, waves, adjoint_b=True)
        turned = seen[..., None, :] if view.tx is None else view.of_tx(tx[..., None, :] * waves)
        snr = norm * xp.sum(abs2(turned) * precision[..., None, :], axis=4)

        fit = xp.sum(abs2(matched) / (1 + snr) - xp.log1p(snr), axis=1) / _TEMPERATURE
        first = process.rx.size
        fit = fit + xp.log(direction_prior(self._paths.mu[:, :, None, first : first + 2] + offsets))
        probability = xp.softmax(xp.pad(fit, [[0, 0], [0, 0], [0, 1]], value=_ABSENCE))
        probability, gains = probability[:, None, :, :-1], scaled(matched, 1 / (1 + snr))

        fitted = gains[..., :1]
        ratio = scaled(gains * xp.conj(fitted), 1 / (abs2(fitted) + 1e-12))
        mean_wave = xp.matmul(scaled(ratio, probability), waves)
        power = xp.sum(abs2(ratio) * probability, axis=-1, keepdims=True)
        angle_variance = abs2(weights) * xp.relu(power - abs2(mean_wave)) * abs2(tx)
        return xp.stop_gradient(mean_wave), xp.stop_gradient(angle_variance)

    def _modes(self, tx: Tensor) -> Tensor:
        """Flattened matrices ``[lanes, 5 G K, N]`` whose errors are independent and unit."""
        (_, groups, count, num_rx), num_tx = self._rx.shape, tx.shape[-1]
        atoms = xp.rough_matmul(self._rx[..., None], tx[..., None, :])
        atoms = xp.reshape(atoms, [-1, groups, count, num_rx * num_tx])
        modes = xp.rough_matmul(self._root, atoms)
        return xp.reshape(modes, [-1, groups * self._root.shape[2], num_rx * num_tx])

    def variance(self) -> Tensor:
        width, parts = (
            max(_SLICE_ENTRIES // math.prod(self._rx.shape[1:]), 1),
            list[Tensor](),
        )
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
