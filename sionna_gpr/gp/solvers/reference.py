"""Algorithms 1 and 2 of the paper, literally: dense, real-augmented, with L-BFGS-B.

This is the oracle of the tests, so it shares no code with the fast path. Theta is ``log alpha``
and then, for the receive and the transmit side, ``Q - 1`` logits, ``theta_mu [2, Q]`` and
``theta_v [2, Q]``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import threadpool_limits

# On matrices this small, BLAS threads only get in each other's way.
one_blas_thread = threadpool_limits.wrap(1, user_api="blas")

JITTER = 1e-8
_STOP = {"maxiter": 200, "ftol": 1e-7}  # looser than SciPy's, so as not to flatter the fast path


def augment(k: np.ndarray) -> np.ndarray:
    """The paper's operator T: the covariance of stacked real and imaginary parts."""
    return 0.5 * np.block([[k.real, -k.imag], [k.imag, k.real]])


class SideKernel:
    """One side's spectral mixture between two lists of lattice coordinates ``[n, 2]``."""

    def __init__(self, theta: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> None:
        order = (len(theta) + 1) // 5
        logits, theta_mu, theta_v = np.split(theta, [order - 1, 3 * order - 1])
        self.pi = np.exp(np.r_[logits, 0]) / (1 + np.exp(logits).sum())
        self.mu = 0.5 * np.tanh(theta_mu).reshape(2, order)
        self.v = np.exp(theta_v).reshape(2, order)
        self.delta = rows.T[:, :, None] - cols.T[:, None, :]
        exponent = -2 * np.pi**2 * np.tensordot(self.v.T, self.delta**2, 1)
        exponent = exponent + 2j * np.pi * np.tensordot(self.mu.T, self.delta, 1)
        self.components = self.pi[:, None, None] * np.exp(exponent)
        self.gram = self.components.sum(axis=0)

    def derivatives(self) -> Iterator[np.ndarray]:
        """The Gram matrix's derivative by each variable in turn (Appendix B)."""
        for pi, component in zip(self.pi[:-1], self.components, strict=False):
            yield component - pi * self.gram
        for mu, delta in zip(self.mu, self.delta, strict=True):
            for mu_q, component in zip(mu, self.components, strict=True):
                yield 1j * np.pi * (1 - 4 * mu_q**2) * delta * component
        for v, delta in zip(self.v, self.delta, strict=True):
            for v_q, component in zip(v, self.components, strict=True):
                yield -2 * np.pi**2 * v_q * delta**2 * component


@dataclass(frozen=True, eq=False)
class DenseReference:
    """The estimator for one block ``z [num_rx_ant, num_active]`` of about unit power."""

    rx_coords: np.ndarray
    tx_coords: np.ndarray
    active: np.ndarray
    rx_order: int = 3
    tx_order: int = 3

    def _sides(
        self, theta: np.ndarray, row_tx: np.ndarray, col_tx: np.ndarray
    ) -> tuple[SideKernel, SideKernel]:
        split = 5 * self.rx_order
        return (
            SideKernel(theta[1:split], self.rx_coords, self.rx_coords),
            SideKernel(theta[split:], self.tx_coords[row_tx], self.tx_coords[col_tx]),
        )

    def gram(self, theta: np.ndarray, row_tx: np.ndarray, col_tx: np.ndarray) -> np.ndarray:
        """K_GB between the entries (all receive antennas) x (the given transmit antennas)."""
        k_r, k_t = self._sides(theta, row_tx, col_tx)
        return np.exp(theta[0]) * np.kron(k_r.gram, k_t.gram)

    def log_likelihood(
        self, theta: np.ndarray, z: np.ndarray, no: float
    ) -> tuple[float, np.ndarray]:
        """The log marginal likelihood and its gradient."""
        k_r, k_t = self._sides(theta, self.active, self.active)
        alpha = np.exp(theta[0])
        k = alpha * np.kron(k_r.gram, k_t.gram)
        cholesky, z_aug = _factorize(k, no), _stack(z)
        q = cho_solve(cholesky, z_aug)
        value = -0.5 * z_aug @ q - np.log(np.diag(cholesky[0])).sum() - z.size * np.log(2 * np.pi)

        # tr(M T(D)) / 2 = Re <w, D>, which spares augmenting every derivative D.
        m, n = np.outer(q, q) - cho_solve(cholesky, np.eye(len(q))), z.size
        w = (m[:n, :n] + m[n:, n:] + 1j * (m[n:, :n] - m[:n, n:])) / 4
        gradient = [
            np.vdot(w, k),
            *(alpha * np.vdot(w, np.kron(d, k_t.gram)) for d in k_r.derivatives()),
            *(alpha * np.vdot(w, np.kron(k_r.gram, d)) for d in k_t.derivatives()),
        ]
        return value, np.real(gradient)

    def bounds(self) -> np.ndarray:
        """The box of the paper's parameter table, ``[num_variables, 2]``."""
        box = [np.log([1e-3, 30])]
        for order in (self.rx_order, self.tx_order):
            box += [np.array([-10, 10])] * (order - 1) + [np.array([-3, 3])] * 2 * order
            box += [np.log([6e-4, 0.1])] * 2 * order
        return np.array(box)

    def strongest_tx_frequency(self, theta: np.ndarray) -> np.ndarray:
        """Where in theta the two frequencies of the heaviest transmit component are."""
        first, order = 5 * self.rx_order, self.tx_order
        heaviest = np.argmax(np.r_[theta[first : first + order - 1], 0])
        return first + order - 1 + heaviest + np.array([0, order])

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        theta = [np.zeros(1)]
        for order in (self.rx_order, self.tx_order):
            mu = rng.uniform(-0.45, 0.45, 2 * order)
            log_v = rng.uniform(np.log(6e-4), np.log(0.1), 2 * order)
            theta += [rng.normal(size=order - 1), np.arctanh(2 * mu), log_v]
        return np.concatenate(theta)

    @one_blas_thread
    def learn(self, z: np.ndarray, no: float, num_starts: int = 6, seed: int = 0) -> np.ndarray:
        """Algorithm 1 from random starts; the best result is kept."""
        rng = np.random.default_rng(seed)
        ends = [self.climb(self.random_start(rng), z, no)[-1] for _ in range(num_starts)]
        return max(ends, key=lambda point: point[1])[0]

    def climb(self, theta: np.ndarray, z: np.ndarray, no: float) -> list[tuple[np.ndarray, float]]:
        """Theta and the log likelihood at each iteration of L-BFGS-B."""

        def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.log_likelihood(theta, z, no)
            return -value, -gradient

        def record(intermediate_result: OptimizeResult) -> None:
            path.append((intermediate_result.x.copy(), -intermediate_result.fun))

        path = [(theta, -loss(theta)[0])]
        minimize(
            loss,
            theta,
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds(),
            callback=record,
            options=_STOP,
        )
        return path

    def posterior(
        self, theta: np.ndarray, z: np.ndarray, no: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Algorithm 2: the mean ``[num_rx_ant, num_tx_ant]`` and the complex covariance."""
        every = np.arange(len(self.tx_coords))
        cholesky = _factorize(self.gram(theta, self.active, self.active), no)
        cross = augment(self.gram(theta, every, self.active))
        real, imag = np.split(cross @ cho_solve(cholesky, _stack(z)), 2)
        sigma = augment(self.gram(theta, every, every)) - cross @ cho_solve(cholesky, cross.T)
        n = len(real)
        return (real + 1j * imag).reshape(len(z), -1), 2 * (sigma[:n, :n] + 1j * sigma[n:, :n])


def _stack(z: np.ndarray) -> np.ndarray:
    return np.r_[z.real.ravel(), z.imag.ravel()]


def _factorize(k: np.ndarray, no: float) -> tuple[np.ndarray, bool]:
    return cho_factor(augment(k) + (no / 2 + JITTER) * np.eye(2 * len(k)), lower=True)
