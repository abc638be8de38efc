"""The posterior of a channel given its paths, with the doubt about their departures."""

from __future__ import annotations

import math

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, as_complex, complex_normal, deviation, next_seed, scaled
from ..kernels.rays import direction_prior
from .paths import ATOMS, PathProcess, Paths, superpose
from .white import WhitePosterior

# These were tuned on the design channels.
_TEMPERATURE = 2.0  # of the departures' likelihoods, which hold all other paths fixed
_ABSENCE = 4.0  # log prior odds that a path is noise, against one departure at broadside
_SLICE_ENTRIES = 4_000_000  # of the modes that are formed at once; it bounds memory


class PathPosterior:
    """For ``z [lanes, num_rx_ant, num_tx_ant]``, of which only the `sounded` columns count.

    The error has three independent parts: the atoms' weights, each path's departure, and white
    scattering. The last two are independent from column to column.
    """

    def __init__(self, process: PathProcess, paths: Paths, z: Tensor, sounded: Tensor) -> None:
        self._process, self._paths, noise = process, paths, paths.noise
        self.solution = solution = process.solve(paths, z, sounded / (noise + paths.white)[:, None])
        self._white = WhitePosterior(paths.white, scaled(z, sounded[:, None]), noise, sounded)
        # In a sounded column, the white part's estimate already holds all but this of a path.
        left = xp.where(sounded > 0, (noise / (noise + paths.white))[:, None], 1)[:, None, None]
        taper, doubt = self._departures()
        tapers = xp.stack([taper, *[xp.ones_like(taper)] * (ATOMS - 1)], axis=3)
        self._rx = solution.rx
        self._tx = scaled(solution.tx * xp.reshape(tapers, [-1, *solution.tx.shape[1:]]), left)
        self._arrivals, self._doubt = solution.rx[:, :, ::ATOMS], doubt * xp.square(left)
        self.mean = superpose(self._rx * solution.weights, self._tx) + self._white.mean

    def _departures(self) -> tuple[Tensor, Tensor]:
        """Average each plane wave over all departures that the sounded antennas allow, and none.

        Returns the mean over the fitted wave, and the variance, ``[lanes, G, K, num_tx_ant]``.
        """
        process, solution, precision = self._process, self.solution, self.solution.precision
        rx, tx, weights = (x[:, :, ::ATOMS] for x in solution[:3])
        size = process.sizes(precision)[..., None, None] + 1e-20
        variance = self._paths.variances()[:, :, ::ATOMS, None]
        snr = variance * size
        # What each antenna adds to the weight of this wave, with all other atoms taken away.
        left = xp.rough_matmul(xp.conj(rx), solution.residual[:, None]) * xp.conj(tx)
        own = abs2(tx) * xp.asarray(process.rx_mask.sum(axis=1)[:, None, None], size.dtype) / size
        seen = scaled(left, xp.divide_no_nan(xp.ones_like(snr), snr)) + scaled(weights, own)

        offsets = xp.asarray(process.tx.period(), precision.dtype)
        waves = process.tx.steering(offsets)
        gains = xp.matmul(scaled(seen, precision[:, None, None]), waves, adjoint_b=True)
        fit = xp.sum(abs2(gains) * snr * (snr / (1 + snr)), axis=1) / _TEMPERATURE
        fit = fit + xp.log(direction_prior(self._paths.mu[:, :, None, 2:] + offsets))
        absent = xp.sum(xp.log1p(snr), axis=1) / _TEMPERATURE + _ABSENCE
        probability = xp.softmax(xp.concat([fit, absent], axis=-1))[:, None, :, :-1]

        fitted = gains[..., :1]
        ratio = scaled(gains * xp.conj(fitted), 1 / (abs2(fitted) + 1e-12))
        taper = xp.matmul(scaled(ratio, probability), waves)
        power = xp.sum(abs2(ratio) * probability, axis=-1, keepdims=True)
        doubt = abs2(weights) * xp.relu(power - abs2(taper)) * abs2(tx)
        return xp.stop_gradient(taper), xp.stop_gradient(doubt)

    def _modes(self, tx: Tensor) -> Tensor:
        """Flattened matrices ``[lanes, 5 G K, N]`` whose errors are independent and unit."""
        (_, groups, count, num_rx), num_tx = self._rx.shape, tx.shape[-1]
        atoms = xp.rough_matmul(self._rx[..., None], tx[..., None, :])
        atoms = xp.reshape(atoms, [-1, groups, count, num_rx * num_tx])
        modes = xp.rough_matmul(self.solution.root, atoms)
        return xp.reshape(modes, [-1, groups * count, num_rx * num_tx])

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
        departures = superpose(abs2(self._arrivals), self._doubt)
        return xp.concat(parts, axis=-1) + departures + self._white.variance()

    def covariance(self) -> Tensor:
        modes, arrivals = self._modes(self._tx), self._arrivals
        weights = xp.matmul(modes, xp.conj(modes), transpose_a=True)
        each = arrivals[..., :, None] * xp.conj(arrivals)[..., None, :]
        columns = xp.from_diagonal(xp.einsum("lgkrs,lgkt->lrst", each, as_complex(self._doubt)))
        departures = xp.reshape(xp.permute_dims(columns, [0, 1, 3, 2, 4]), xp.shape(weights))
        return weights + departures + self._white.covariance()

    def rx_covariance(self) -> Tensor:
        root, arrivals = self.solution.root, self._arrivals
        overlap = xp.matmul(self._tx, self._tx, adjoint_b=True)
        overlap = overlap * xp.conj(xp.matmul(root, root, adjoint_a=True))
        weights = superpose(self._rx, overlap @ xp.conj(self._rx))
        doubt = xp.sum(self._doubt, axis=-1, keepdims=True)
        departures = superpose(scaled(arrivals, doubt), xp.conj(arrivals))
        return weights + departures + self._white.rx_covariance()

    def errors(self, count: int, seed: Tensor) -> Tensor:
        first = [xp.shape(self.mean)[0], count]
        draws = complex_normal([*first, *self._rx.shape[1:3]], next_seed(seed))
        weights = xp.einsum("lgia,lcgi->lcga", self.solution.root, draws)
        draws = complex_normal([*first, *self._doubt.shape[1:]], next_seed(seed, 2))
        departures = scaled(draws, deviation(self._doubt)[:, None])
        return (
            xp.einsum("lcgar,lgat->lcrt", weights[..., None] * self._rx[:, None], self._tx)
            + xp.einsum("lgkr,lcgkt->lcrt", self._arrivals, departures)
            + self._white.errors(count, seed)
        )
