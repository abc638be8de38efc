"""Compressed-sensing estimators on a dictionary of arrival and departure directions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike, Geometry
from ..estimators.base import NarrowbandEstimator
from ..gp.beams import times
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import abs2, as_complex, psd_inverse, scaled
from ..numerics.scaling import Scale

_FAINTEST = 0.15  # of an atom's norm in the pilots, over the largest; nominal
_CHUNK_ENTRIES = 1_000_000  # of the correlations with all atoms; it bounds memory, not accuracy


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

    _num_candidates: int  # of those terms

    def __init__(
        self, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> None:
        super().__init__(rx_array, tx_array, active, **kwargs)
        _, self._tx_matrix = self._measurement()

    def _recover(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """The whole channel, and its number of complex degrees of freedom."""
        raise NotImplementedError

    def _estimate(self, z: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        chunk = max(_CHUNK_ENTRIES // self._num_candidates, 1)
        return xp.map_chunks(self._estimate_chunk, [z, no], (self.cdtype, self.rdtype), chunk)

    def _estimate_chunk(self, z: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        scale = Scale.of(z, None)
        h_hat, count = self._recover(scale.shrink(z), scale.shrink(no))
        h_hat = scale.restore(h_hat)
        # These methods have no posterior. This is Stein's estimate of the error where sounded,
        # as if the atoms had been fixed in advance, and never less than the noise they hold.
        fitted = no * count / math.prod(z.shape[1:])
        seen = times(self._front.beams.receive(h_hat, axis=1), self._tx_matrix, transpose_b=True)
        residual = xp.mean(abs2(z - seen), axis=[1, 2])
        error = xp.maximum(residual - no + 2 * fitted, fitted)
        return h_hat, error[:, None, None] * xp.ones(h_hat.shape[1:], error.dtype)


class _SparseEstimator(FewTermEstimator):
    """Finds a sparse ``X`` with ``z = A_r X A_t^T + noise``, where the atoms have unit norm."""

    def _set_dictionary(self, oversampling: int) -> None:
        oversampling = whole_number("oversampling", oversampling, 1, 8)
        rx, tx = (angular_dictionary(side, oversampling) for side in (self._rx, self._tx))
        # Each side's atoms as the pilots see them, and on the antennas.
        self._seen, self._whole = zip(*map(_normalised, (rx, tx), self._measurement()), strict=True)
        self._num_candidates = self._seen[0].shape[1] * self._seen[1].shape[1]

    def _atoms(self) -> list[Tensor]:
        """Receive and transmit atoms as they are seen, and then both whole."""
        return [xp.asarray(x, self.cdtype) for x in (*self._seen, *self._whole)]

    def _correlate(self, residual: Tensor) -> Tensor:
        rx, sounded, *_ = self._atoms()
        return xp.matmul(xp.matmul(rx, residual, adjoint_a=True), xp.conj(sounded))


def _normalised(atoms: np.ndarray, measurement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Less those that are hardly seen: of an unsounded polarisation, or outside all beams."""
    norm = np.linalg.norm(measurement @ atoms, axis=0)
    kept = norm > _FAINTEST * norm.max()
    atoms = atoms[:, kept] / norm[kept]
    return measurement @ atoms, atoms


@phy.saved
class OMPEstimator(_SparseEstimator):
    """Orthogonal matching pursuit of `num_paths` atoms; the paper takes 7."""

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
        rx, sounded, whole_rx, tx = (xp.matrix_transpose(x) for x in self._atoms())
        size = rx.shape[0] * tx.shape[0]
        # A slight tilt towards broadside, so that rounding does not choose among aliases.
        tilt = 1 - 1e-4 * xp.tile(xp.arange(tx.shape[0], self.rdtype), rx.shape[:1]) / tx.shape[0]
        residual, picks = z, []
        for count in range(1, self._num_paths + 1):
            match = xp.reshape(abs2(self._correlate(residual)), [-1, size])
            picks.append(xp.argmax(match * tilt, axis=1))
            support = xp.stack(picks, axis=1)
            left, right = xp.take(rx, support // tx.shape[0]), support % tx.shape[0]
            seen = xp.take(sounded, right)  # [B, count, num_active]
            gram = xp.conj(
                xp.matmul(left, left, adjoint_b=True) * xp.matmul(seen, seen, adjoint_b=True)
            )
            projected = xp.sum(xp.matmul(xp.conj(left), z) * xp.conj(seen), -1, keepdims=True)
            gains = xp.matmul(psd_inverse(gram + 1e-5 * xp.eye(count, z.dtype)), projected)
            residual = z - xp.matmul(left * gains, seen, transpose_a=True)
        left = xp.take(whole_rx, support // tx.shape[0]) * gains
        h_hat = xp.matmul(left, xp.take(tx, right), transpose_a=True)
        return h_hat, xp.asarray(self._num_paths, self.rdtype)


@phy.saved
class AMPEstimator(_SparseEstimator):
    """Approximate message passing, soft-thresholded at `threshold` times the residual's rms.

    The paper's threshold of 1.2 suits a plain DFT dictionary. On an oversampled one it lets all
    the noise through, so raise it with `oversampling`. Steps are damped, since plain AMP
    diverges when atoms are correlated; damping leaves its fixed points as they are.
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
        rx, sounded, whole_rx, tx = self._atoms()
        norm = np.linalg.norm(self._seen[0], 2) * np.linalg.norm(self._seen[1], 2)
        damping, observations = min(1.0, 1.5 / norm**2), math.prod(z.shape[1:])

        def step(x: Tensor, residual: Tensor, _: Tensor) -> tuple[Tensor, ...]:
            pseudo = x + self._correlate(residual)
            level = self._threshold**2 * xp.mean(abs2(residual), [1, 2], keepdims=True)
            ratio = xp.sqrt(level / (abs2(pseudo) + 1e-30))
            x = x + damping * (scaled(pseudo, xp.relu(1 - ratio)) - x)
            # The divergence of complex soft thresholding, for the Onsager term.
            count = xp.sum(xp.where(ratio < 1, 1 - ratio / 2, xp.zeros_like(ratio)), [1, 2])
            onsager = as_complex(xp.minimum(count / observations, 0.9))[:, None, None]
            fitted = xp.matmul(xp.matmul(rx, x), sounded, transpose_b=True)
            return x, z - fitted + onsager * residual, count

        start = xp.zeros_like(self._correlate(z)), z, xp.zeros_like(abs2(z[:, 0, 0]))
        x, _, count = xp.loop(lambda *_: True, step, start, self._num_iterations)
        return xp.matmul(xp.matmul(whole_rx, x), tx, transpose_b=True), count
