"""Newtonized orthogonal matching pursuit, after Mamandipoor, Ramasamy and Madhow (2016).

A batch element is one block. It has room for ``K = max_paths`` paths, of which a mask tells those
in use. A *group* is a pair of a receive and a transmit polarisation, and a path has a gain in each.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import gamma

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike
from ..gp.kernels.rays import Aperture
from ..models.block.paths.atoms import PathProcess, Paths, superpose
from ..numerics import Tensor, abs2, as_complex, chosen, phy, rearrange, scaled, xp
from ..numerics.linalg import congruence, psd_inverse, times
from .sparse import FewTermEstimator

# Levenberg and Marquardt's damping, as a fraction of the Hessian's diagonal. Textbook values.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 10.0
_LONGEST_STEP = 0.5  # in resolutions; nominal
_ATOMS_PER_PATH = 5  # of a path: its wave, and the derivatives by its four coordinates
_RIDGE = 1e-5  # of an atom's energy; it covers single-precision rounding
_NOISE_FLOOR = 1e-7  # of the signal's power; a weaker residual is rounding error


class _Fit(NamedTuple):
    """The least-squares fit at some directions, and the Gauss-Newton system for moving them."""

    mu: Tensor  # [batch, K, 4]: spatial frequencies of the arrival, then of the departure
    channel: Tensor  # [batch, num_rx_ant, num_tx_ant]
    residual: Tensor  # shaped like z
    cost: Tensor  # [batch]
    descent: Tensor  # [batch, 4 K, 1]: minus half the cost's gradient
    hessian: Tensor  # [batch, 4 K, 4 K]: half the cost's, in Gauss and Newton's approximation


class _OuterProducts(NamedTuple):
    """Atoms ``outer(rx[i], tx[i])``, kept as their factors ``[batch, systems, atoms, length]``."""

    rx: Tensor
    tx: Tensor

    def gram(self, other: _OuterProducts) -> Tensor:
        """``A^H B``, for these atoms ``A`` and the `other` ones, ``B``."""
        of_tx = xp.matmul(xp.conj(self.tx), other.tx, transpose_b=True)
        return xp.matmul(xp.conj(self.rx), other.rx, transpose_b=True) * of_tx

    def correlate(self, z: Tensor) -> Tensor:
        """``A^H z``, as a column."""
        by_rx = xp.matmul(xp.conj(self.rx), z[:, None])
        return xp.sum(by_rx * xp.conj(self.tx), -1, keepdims=True)

    def combine(self, gains: Tensor) -> Tensor:
        """``A gains``, as one matrix for each batch element."""
        return superpose(self.rx * gains, self.tx)


@phy.saved
class NOMPEstimator(FewTermEstimator):
    """Newtonized orthogonal matching pursuit (NOMP), of Mamandipoor, Ramasamy and Madhow (2016).

    It finds off-grid paths one by one, and chooses their number itself. A new path is the
    residual's peak on a grid of arrivals and departures. All directions then take damped
    Gauss-Newton steps together. A path has a separate gain for each pair of polarisations.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The two arrays. A number is taken for a line at half a wavelength.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    max_paths : int
        The most paths in a block: 1 to 64, and by default 16. Few observations lower it further.
    false_alarm_rate : float
        The search stops at a peak that noise alone would exceed in this fraction of all blocks.
        By default 0.01.
    oversampling : int
        Grid points for each beamwidth, along each axis of an array: 1 to 8, and by default 4.
    num_iterations : int
        Gauss-Newton steps after each new path, by default 3.
    codebook : [..., num_tx_ant], complex, optional
        Transmit beams, numbered along its flattened leading axes. `active` then numbers those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, plus noise.
    no : float, or a tensor over the first axes of `z`
        Noise variance of each entry of `z`. With a combiner, it is that at an antenna.

    Output
    ------
    h_hat : [..., num_rx_ant, num_tx_ant], complex
        The estimate of the whole channel.
    err_var : [..., num_rx_ant, num_tx_ant], float
        A rough estimate of the squared error from the residual, the same for all entries of a
        block. It is far too low for unsounded columns.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr.baselines import NOMPEstimator
    >>> estimator = NOMPEstimator((1, 3), (2, 2), [0, 1, 3])
    >>> h_hat, err_var = estimator(np.ones((5, 3, 3), complex), 0.1)
    >>> tuple(h_hat.shape)
    (5, 3, 4)
    """

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        active: Any,
        *,
        max_paths: int = 16,
        false_alarm_rate: float = 0.01,
        oversampling: int = 4,
        num_iterations: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        settings: dict[str, Any] = {
            "max_paths": whole_number("max_paths", max_paths, 1, 64),
            "false_alarm_rate": positive_number("false_alarm_rate", false_alarm_rate, below=1),
            "oversampling": whole_number("oversampling", oversampling, 1, 8),
            "num_iterations": whole_number("num_iterations", num_iterations),
        }
        self._remember(**settings)
        _, self._tx_matrix = self._measurement()
        rx, tx = self._rx.assumed.points("rx"), self._tx.assumed.points("tx")
        sides = Aperture.of(rx, "rx"), Aperture.of(tx, "tx")
        self._process, self._steps = PathProcess(*sides), settings["num_iterations"]
        # Grids begin at broadside, which settles ties between aliases.
        grids = (side.period(settings["oversampling"]) for side in sides)
        self._grids = tuple(x[np.argsort(np.hypot(*x.T), kind="stable")] for x in grids)
        # How much of each antenna the pilots measure, and so the energy of a wave in each group.
        rx_weight, tx_weight = (np.sum(np.abs(x) ** 2, axis=0) for x in self._measurement())
        rx_energy, tx_energy = self._process.rx_mask @ rx_weight, self._process.tx_mask @ tx_weight
        self._atom_energy = rx_energy * tx_energy
        self._num_candidates = len(self._atom_energy) * len(self._grids[0]) * len(self._grids[1])

        spreads = np.r_[_position_std(sides[0], rx_weight), _position_std(sides[1], tx_weight)]
        groups, spreads = int(np.count_nonzero(self._atom_energy)), spreads[spreads > 1e-6]
        # Complex degrees of freedom: one for each gain, and a half for each angle that shows.
        self._dof_per_path = groups + len(spreads) / 2
        most = max(int(math.prod(self._axes.values()) / self._dof_per_path), 1)
        self._max_paths = min(settings["max_paths"], most)
        self._threshold = detection_threshold(spreads, groups, settings["false_alarm_rate"])

    def _recover(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        no = no + _NOISE_FLOOR
        fixed_z, fixed_no = xp.stop_gradient(z), xp.stop_gradient(no)

        def add_path(
            k: Tensor, searching: Tensor, mu: Tensor, in_use: Tensor, residual: Tensor
        ) -> tuple:
            peak, energy = self._strongest(residual)
            searching = searching & (energy > self._threshold * fixed_no)
            is_new = searching[:, None] & xp.equal(xp.arange(self._max_paths), k)
            mu, in_use = xp.where(is_new[..., None], peak[:, None], mu), in_use | is_new
            fit = self._refined(mu, in_use, fixed_z, fixed_no)
            return k + 1, searching, xp.where_batch(searching, fit.mu, mu), in_use, fit.residual

        searching = xp.ones_like(no, xp.boolean)
        mu = xp.zeros([xp.shape(z)[0], self._max_paths, 4], no.dtype)
        start = xp.asarray(0), searching, mu, xp.zeros_like(mu[..., 0], xp.boolean), fixed_z
        _, _, mu, in_use, _ = xp.loop(
            lambda _, searching, *__: xp.any(searching), add_path, start, self._max_paths
        )
        count = xp.sum(xp.astype(in_use, no.dtype), axis=1)
        # The search ran without gradients. This last fit lets them through, at fixed directions.
        return self._fit(xp.stop_gradient(mu), in_use, z, no).channel, self._dof_per_path * count

    def _measured(self, rx: Tensor, tx: Tensor) -> tuple[Tensor, Tensor]:
        """Each side's responses ``[..., num_ant]`` as the pilots measure them."""
        combiner = self._front.beams.combiner
        return times(rx, combiner, transpose_b=True), times(tx, self._tx_matrix, transpose_b=True)

    def _strongest(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Find the path of the grid that explains most of `residual`: its `mu` and its energy."""
        process = self._process
        arrivals, departures = (xp.asarray(x, self.rdtype) for x in self._grids)
        rx, tx = (xp.asarray(x[:, None], self.cdtype) for x in (process.rx_mask, process.tx_mask))
        waves = self._measured(
            process.rx.steering(arrivals) * rx, process.tx.steering(departures) * tx
        )
        rx, tx = map(_unit, waves)
        match = xp.matmul(xp.matmul(xp.conj(rx), residual[:, None]), tx, adjoint_b=True)
        count = departures.shape[0]
        # A slight tilt towards broadside, so that rounding does not choose among aliases.
        energy = xp.sum(abs2(match), axis=1) * (1 - 1e-4 * xp.arange(count, self.rdtype) / count)
        energy = rearrange(energy, "batch arrival departure -> batch (arrival departure)")
        peak = xp.argmax(energy, axis=1)
        mu = xp.concat([xp.take(arrivals, peak // count), xp.take(departures, peak % count)], 1)
        return mu, xp.max(energy, axis=1)

    def _refined(self, mu: Tensor, in_use: Tensor, z: Tensor, no: Tensor) -> _Fit:
        """Levenberg-Marquardt steps on all directions; one that raises the cost is taken back."""

        def step(fit: _Fit, damping: Tensor) -> tuple[_Fit, Tensor]:
            diagonal = xp.diagonal(fit.hessian)
            floor = _RIDGE * (xp.max(diagonal, axis=1, keepdims=True) + 1)
            damped = xp.with_diagonal(fit.hessian, diagonal * (1 + damping[:, None]) + floor)
            move = xp.matmul(psd_inverse(damped), fit.descent)
            move = xp.clip(xp.reshape(move, xp.shape(mu)), -_LONGEST_STEP, _LONGEST_STEP)
            trial = self._fit(self._process.moved(fit.mu, move), in_use, z, no)
            better = trial.cost < fit.cost
            fit = chosen(better, trial, fit)
            return fit, xp.where(better, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR)

        start = self._fit(mu, in_use, z, no), xp.zeros_like(no) + _FIRST_DAMPING
        return xp.loop(lambda *_: True, step, start, self._steps)[0]

    def _atoms(self, mu: Tensor, in_use: Tensor, no: Tensor) -> tuple[_OuterProducts, ...]:
        """The paths' waves on the antennas, those as measured, and their measured derivatives.

        Derivatives are by each of a path's four coordinates, in resolutions, and lack their factor
        ``j``. The atoms of paths that are not in use are zero.
        """
        count, groups = self._max_paths, len(self._atom_energy)
        paths = Paths(
            mu=mu,
            power=xp.astype(in_use, no.dtype),
            spread=xp.ones_like(mu),
            gain=xp.ones([xp.shape(mu)[0], groups], no.dtype),
            white=no,
            noise=no,
        )
        on_antennas = self._process.atoms(paths)  # each side's [batch, groups, 5 K, num_ant]
        measured = self._measured(*on_antennas)
        index = np.arange(count * _ATOMS_PER_PATH).reshape(count, _ATOMS_PER_PATH)
        waves, derivatives = index[:, 0].copy(), index[:, 1:].flatten()
        # Each group is a separate linear system, unless beams mix the polarisations.
        systems = groups if self._front.beams.are_antennas else 1

        def select(sides: tuple[Tensor, Tensor], which: np.ndarray) -> _OuterProducts:
            pattern = "batch (system g) atom n -> batch system (g atom) n"
            rx, tx = (rearrange(xp.take(x, which, axis=2), pattern, system=systems) for x in sides)
            return _OuterProducts(rx, tx)

        return select(on_antennas, waves), select(measured, waves), select(measured, derivatives)

    def _fit(self, mu: Tensor, in_use: Tensor, z: Tensor, no: Tensor) -> _Fit:
        """Solve for the gains at the directions `mu`, and eliminate them by variable projection.

        With the measured waves ``A``, and the derivative ``J`` of ``A gains`` by the directions::

            gains = (A^H A + ridge)^-1 A^H z
            descent = Re J^H (z - A gains)
            hessian = Re (J^H J - J^H A (A^H A + ridge)^-1 A^H J)
        """
        on_antennas, waves, derivatives = self._atoms(mu, in_use, no)
        # The ridge is a prior that no path is far stronger than the channel.
        ridge = (no + _RIDGE * self._atom_energy.max())[:, None, None, None]
        identity = xp.eye(waves.rx.shape[2], ridge.dtype)
        inverse = psd_inverse(waves.gram(waves) + as_complex(ridge * identity))
        gains = xp.matmul(inverse, waves.correlate(z))
        channel, residual = on_antennas.combine(gains), z - waves.combine(gains)
        cost = xp.sum(abs2(residual), [1, 2]) + xp.sum(ridge * abs2(gains), [1, 2, 3])

        factors = 1j * xp.repeat(gains, _ATOMS_PER_PATH - 1, axis=2)
        jacobian = _OuterProducts(derivatives.rx * factors, derivatives.tx)
        descent = xp.real(jacobian.correlate(residual))
        cross = waves.gram(jacobian)
        hessian = xp.real(jacobian.gram(jacobian) - congruence(xp.adjoint(cross), inverse))

        # A path has the same direction in all groups, so their terms add up.
        size = (_ATOMS_PER_PATH - 1) * self._max_paths
        descent = xp.sum(rearrange(descent, "b system (g i) 1 -> b (system g) i 1", i=size), axis=1)
        hessian = rearrange(hessian, "b system (g i) (h j) -> b (system g) i h j", i=size, j=size)
        hessian = xp.sum(hessian, axis=[1, 3])
        return _Fit(
            mu=mu, channel=channel, residual=residual, cost=cost, descent=descent, hessian=hessian
        )


def _position_std(side: Aperture, weight: np.ndarray) -> np.ndarray:
    """The standard deviations of the antennas' y and z, where each antenna has a `weight`."""
    return np.sqrt(np.cov(side.positions.T, aweights=weight, bias=True).diagonal())


def _unit(waves: Tensor) -> Tensor:
    """Scale each wave to unit norm. One that the pilots hardly measure stays shorter."""
    norm = xp.sum(abs2(waves), axis=2, keepdims=True)
    return scaled(
        waves, xp.rsqrt(xp.maximum(norm, xp.mean(norm, axis=1, keepdims=True) / 4) + 1e-20)
    )


def detection_threshold(spreads: np.ndarray, groups: int, rate: float) -> float:
    """The energy, over the noise variance, that noise alone exceeds somewhere with this `rate`.

    `spreads` are the standard deviations of the antennas' positions along each axis, and `groups`
    the number of gains in a path. At a threshold ``t``, Rice's formula gives an axis
    ``2 pi spread sqrt(t / pi)`` independent directions.
    """
    threshold = 1.0
    for _ in range(20):  # a contraction, since the threshold enters only through its logarithm
        directions = np.prod(np.maximum(2 * np.pi * spreads * np.sqrt(threshold / np.pi), 1))
        rate_each = -np.expm1(np.log1p(-rate) / directions)  # 1 - (1 - rate)^(1 / directions)
        threshold = float(gamma.isf(rate_each, groups))
    return threshold
