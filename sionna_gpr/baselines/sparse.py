"""Compressed-sensing estimators on a dictionary of arrival and departure directions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike, Geometry
from ..estimators.base import NarrowbandEstimator
from ..numerics import Scale, Tensor, abs2, as_complex, in_chunks, phy, rearrange, scaled, xp
from ..numerics.linalg import psd_inverse

_FAINTEST = 0.15  # of an atom's norm in the pilots, over the largest; nominal


def angular_dictionary(geometry: Geometry, oversampling: int) -> np.ndarray:
    """Responses ``[num_ant, atoms]`` on an oversampled DFT grid, for each polarisation.

    Atoms are in order of their distance from broadside, which settles ties between aliases.
    """
    lengths = np.ptp(geometry.positions, axis=0) + 1
    grids = [np.fft.fftfreq(oversampling * math.ceil(n - 1e-6) if n > 1 else 1) for n in lengths]
    mu = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, 2)
    atoms = geometry.steering(mu[np.argsort((mu**2).sum(axis=1), kind="stable")])
    polarization = np.array(geometry.polarization)[:, None]
    return np.hstack([atoms * (polarization == p) for p in np.unique(polarization)])


class FewTermEstimator(NarrowbandEstimator):
    """An estimator without a posterior, which fits a few terms to the observations."""

    _num_candidates: int  # how many terms there are to choose from

    def _recover(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """Estimate the whole channel, and count the fit's complex degrees of freedom (dof)."""
        raise NotImplementedError

    def _estimate(self, z: Tensor, weight: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        return in_chunks(self._estimate_chunk, (z, no), entries=self._num_candidates)

    def _estimate_chunk(self, blocks: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        z, no = blocks
        scale = Scale.of(z, None)
        h_hat, dof = self._recover(scale.shrink(z), scale.shrink(no))
        h_hat = scale.restore(h_hat)
        # These methods have no posterior. This is Stein's unbiased risk estimate of the sounded
        # entries, residual - no + 2 no dof / n, as if the atoms had been fixed in advance. It is
        # never less than the noise that they fit.
        fitted_noise = no * dof / math.prod(z.shape[1:])
        z_hat = self._front.beams.sensing(self._active[None], self._tx.num_ant).apply(h_hat)
        residual = xp.mean(abs2(z - z_hat), axis=[1, 2])
        error = xp.maximum(residual - no + 2 * fitted_noise, fitted_noise)
        return h_hat, error[:, None, None] * xp.ones(h_hat.shape[1:], error.dtype)


class _Atoms(NamedTuple):
    """Each side's dictionary, with an atom in each column."""

    rx_measured: Tensor  # A_r: as the pilots measure them, with unit norm
    tx_measured: Tensor  # A_t
    rx: Tensor  # the same atoms on all antennas
    tx: Tensor


class _SparseEstimator(FewTermEstimator):
    """Finds a sparse ``X`` with ``z = A_r X A_t^T + noise``, where the atoms have unit norm."""

    def _set_dictionary(self, oversampling: int) -> None:
        oversampling = whole_number("oversampling", oversampling, 1, 8)
        rx, tx = (angular_dictionary(side, oversampling) for side in (self._rx, self._tx))
        rx_matrix, tx_matrix = self._measurement()
        rx_measured, rx = _normalised(rx, rx_matrix)
        tx_measured, tx = _normalised(tx, tx_matrix)
        self._dictionary = rx_measured, tx_measured, rx, tx  # the fields of `_Atoms`, in NumPy
        self._num_candidates = rx.shape[1] * tx.shape[1]

    def _atoms(self) -> _Atoms:
        return _Atoms(*(xp.asarray(x, self.cdtype) for x in self._dictionary))

    def _correlate(self, residual: Tensor) -> Tensor:
        """``A_r^H residual conj(A_t)``: the correlation with every pair of atoms."""
        atoms = self._atoms()
        by_arrival = xp.matmul(atoms.rx_measured, residual, adjoint_a=True)
        return xp.matmul(by_arrival, xp.conj(atoms.tx_measured))


def _normalised(atoms: np.ndarray, measurement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale `atoms` to unit norm in the pilots. Returns them as measured, and on the antennas.

    Atoms that are hardly measured are dropped: of an unsounded polarisation, or outside all beams.
    """
    norm = np.linalg.norm(measurement @ atoms, axis=0)
    kept = norm > _FAINTEST * norm.max()
    atoms = atoms[:, kept] / norm[kept]
    return measurement @ atoms, atoms


@phy.saved
class OMPEstimator(_SparseEstimator):
    """Orthogonal matching pursuit (OMP) on a grid of arrival and departure directions.

    Each step adds the pair of directions that correlates most with the residual, and then fits the
    gains of all pairs so far by least squares.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The two arrays. A number is taken for a line at half a wavelength.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    num_paths : int
        How many pairs it picks, up to the number of observations. The default, 7, is that of
        Shah and Mahmood.
    oversampling : int
        Grid points for each beamwidth, along each axis of an array: 1 to 8, and by default 4.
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
    >>> from sionna_gpr.baselines import OMPEstimator
    >>> estimator = OMPEstimator((1, 3), (2, 2), [0, 1, 3], num_paths=2)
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
        num_paths: int = 7,
        oversampling: int = 4,
        **kwargs: Any,
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        self._set_dictionary(oversampling)
        observations = math.prod(self._axes.values())
        self._num_paths = min(whole_number("num_paths", num_paths), observations)
        self._remember(num_paths=num_paths, oversampling=oversampling)

    def _recover(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        rx_measured, tx_measured, rx, tx = (xp.matrix_transpose(x) for x in self._atoms())
        num_rx, num_tx = rx.shape[0], tx.shape[0]  # atoms, which are rows here
        # A slight tilt towards broadside, so that rounding does not choose among aliases.
        tilt = 1 - 1e-4 * xp.tile(xp.arange(num_tx, self.rdtype), [num_rx]) / num_tx
        residual, picks = z, []
        for count in range(1, self._num_paths + 1):
            match = rearrange(abs2(self._correlate(residual)), "batch rx tx -> batch (rx tx)")
            picks.append(xp.argmax(match * tilt, axis=1))
            support = xp.stack(picks, axis=1)  # [batch, count]
            arrivals, departures = support // num_tx, support % num_tx
            # Least squares on the atoms outer(a, b), whose Gram matrix is the sides' product.
            a, b = xp.take(rx_measured, arrivals), xp.take(tx_measured, departures)
            gram = xp.conj(xp.matmul(a, a, adjoint_b=True) * xp.matmul(b, b, adjoint_b=True))
            projected = xp.sum(xp.matmul(xp.conj(a), z) * xp.conj(b), -1, keepdims=True)
            gains = xp.matmul(psd_inverse(gram + 1e-5 * xp.eye(count, z.dtype)), projected)
            residual = z - xp.matmul(a * gains, b, transpose_a=True)
        h_hat = xp.matmul(xp.take(rx, arrivals) * gains, xp.take(tx, departures), transpose_a=True)
        return h_hat, xp.asarray(self._num_paths, self.rdtype)


@phy.saved
class AMPEstimator(_SparseEstimator):
    """Approximate message passing (AMP) on a grid of arrival and departure directions.

    It iterates complex soft thresholding with the Onsager correction, and ends at a solution of
    the LASSO. Steps are damped, since plain AMP diverges when atoms are correlated; damping leaves
    its fixed points as they are.

    Parameters
    ----------
    rx_array, tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The two arrays. A number is taken for a line at half a wavelength.
    active : [num_active], int
        The transmit antennas that send pilots, from 0, in the order of the last axis of `z`.
    threshold : float
        The soft threshold, over the residual's rms. The default, 1.2, is that of Shah and Mahmood,
        and suits a plain DFT dictionary. On an oversampled one it lets all the noise through, so
        raise it with `oversampling`.
    oversampling : int
        Grid points for each beamwidth, along each axis of an array: 1 to 8, and by default 1.
    num_iterations : int
        The number of steps, by default 50.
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
    >>> from sionna_gpr.baselines import AMPEstimator
    >>> estimator = AMPEstimator((1, 3), (2, 2), [0, 1, 3])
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
        threshold: float = 1.2,
        oversampling: int = 1,
        num_iterations: int = 50,
        **kwargs: Any,
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        self._set_dictionary(oversampling)
        self._threshold = positive_number("threshold", threshold)
        self._num_iterations = whole_number("num_iterations", num_iterations)
        self._remember(
            threshold=threshold, oversampling=oversampling, num_iterations=num_iterations
        )

    def _recover(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        rx_measured, tx_measured, rx, tx = self._atoms()
        norm = math.prod(np.linalg.norm(measured, 2) for measured in self._dictionary[:2])
        damping, observations = min(1.0, 1.5 / norm**2), math.prod(z.shape[1:])

        def step(x: Tensor, residual: Tensor, _: Tensor) -> tuple[Tensor, ...]:
            """``x <- soft(x + A^H r)``, then ``r <- z - A x + r dof / observations``."""
            pseudo_data = x + self._correlate(residual)
            threshold2 = self._threshold**2 * xp.mean(abs2(residual), [1, 2], keepdims=True)
            # Soft thresholding is soft(u) = u max(1 - ratio, 0), with ratio = threshold / |u|.
            ratio = xp.sqrt(threshold2 / (abs2(pseudo_data) + 1e-30))
            x = x + damping * (scaled(pseudo_data, xp.relu(1 - ratio)) - x)
            # The degrees of freedom are the divergence of complex soft thresholding.
            dof = xp.sum(xp.where(ratio < 1, 1 - ratio / 2, xp.zeros_like(ratio)), [1, 2])
            onsager = as_complex(xp.minimum(dof / observations, 0.9))[:, None, None]
            z_hat = xp.matmul(xp.matmul(rx_measured, x), tx_measured, transpose_b=True)
            return x, z - z_hat + onsager * residual, dof

        start = xp.zeros_like(self._correlate(z)), z, xp.zeros_like(abs2(z[:, 0, 0]))
        x, _, dof = xp.loop(lambda *_: True, step, start, self._num_iterations)
        return xp.matmul(xp.matmul(rx, x), tx, transpose_b=True), dof
