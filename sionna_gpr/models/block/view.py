"""See pilots through beams as pilots from antennas, so that paths need only one algebra.

The unitary ``V`` holds the eigenvectors of ``F^T conj(F)``. Those of non-zero eigenvalues span the
active beams ``F``. So a block's pilots are some *sounded* columns of ``Q h V``, with unequal noise.
White scattering stays white in that basis. For antennas, ``V`` is the identity.
``Q`` is the combiner, as in `gp/beams.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...gp.beams import Beams, SensingMatrix
from ...gp.separable import ROUNDING
from ...numerics import Tensor, abs2, scaled, xp
from ...numerics.linalg import congruence, psd_eigh, times


class View(NamedTuple):
    """The pilots of a batch of blocks, as columns of ``Q h V``."""

    z: Tensor  # [batch, num_chains, num_tx_ant]: their least-squares estimate, 0 if not sounded
    sounded: Tensor  # [batch, num_tx_ant], 1 or 0
    noise_gain: Tensor  # [batch, num_tx_ant]: each column's noise variance over a pilot's
    sensing: SensingMatrix  # takes h to Q h V

    @classmethod
    def of(cls, z: Tensor, active: Tensor, beams: Beams, num_tx_ant: int) -> View:
        """The view of the pilots ``z [batch, num_chains, num_active]`` from the ports `active`."""
        combiner, weights, _ = beams.sensing(active, num_tx_ant)
        if beams.codebook is None:
            sensing, gains = SensingMatrix(combiner), xp.sum(abs2(weights), axis=1)
        else:
            gains, basis = _eigenbasis(xp.matmul(weights, xp.conj(weights), transpose_a=True))
            sensing = SensingMatrix(combiner, xp.matrix_transpose(basis))
            weights = xp.conj(weights) @ basis
        sounded = xp.astype(gains > ROUNDING, xp.float64)
        noise_gain = 1 / xp.where(gains > ROUNDING, gains, 1)
        columns = times(z, scaled(weights, (sounded * noise_gain)[:, None]))
        ones = xp.ones_like(xp.real(z[:, :1, 0]))  # one for each block
        sounded, noise_gain = (xp.astype(x, ones.dtype) * ones for x in (sounded, noise_gain))
        return cls(columns, sounded, noise_gain, sensing)

    def noise(self, noise: Tensor) -> Tensor:
        """Each column's noise variance, from a pilot's ``noise [batch]``."""
        return noise[:, None] * self.noise_gain

    def in_columns(self, variance: Tensor) -> Tensor:
        """The columns' variances, from those ``[batch, num_tx_ant]`` of independent antennas."""
        return self.sensing.of_powers().of_tx(variance[:, None])[:, 0]

    def on_antennas(self, variance: Tensor) -> Tensor:
        """The reverse, for independent columns: ``[batch, num_rx_ant or 1, num_tx_ant]``."""
        powers = self.sensing.of_powers()
        by_tx = powers.back_tx(variance[:, None])
        if powers.rx is None:
            return by_tx
        return by_tx * xp.astype(xp.sum(powers.rx, axis=1), by_tx.dtype)[..., None]

    def log_jacobian(self, z: Tensor, noise: Tensor) -> Tensor:
        """The term to add to a log likelihood of the columns, to get that of the pilots `z`.

        Beams that depend on each other give more pilots than sounded columns. The rest of `z` is
        then noise alone, whose log density is added too.
        """
        if self.sensing.tx is None:
            return 0 * noise
        (_, chains, num_active), noise = z.shape, noise + ROUNDING
        num_rest = xp.relu(num_active - xp.sum(self.sounded, axis=1))
        in_columns = xp.sum(abs2(self.z) / self.noise_gain[:, None], axis=[1, 2])
        rest_misfit = xp.sign(num_rest) * xp.relu(xp.sum(abs2(z), axis=[1, 2]) - in_columns) / noise
        rest_log_det = chains * num_rest * xp.log(np.pi * noise)
        log_det = chains * xp.sum(self.sounded * xp.log(self.noise_gain), axis=1)
        return log_det - (rest_log_det + rest_misfit)


def _eigenbasis(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of `gram`, with a basis of its null space that is unique.

    Any basis would do, but each solver picks another, and the search for paths would follow it.
    So the null space is solved with distinct eigenvalues above all others, which then become zeros.
    """
    gains, basis = psd_eigh(gram)
    null = scaled(basis, xp.astype(gains <= ROUNDING, gains.dtype)[:, None])
    ramp = xp.asarray(np.diag(np.linspace(3, 4, gram.shape[1])) + 0j)
    largest = xp.max(gains, axis=1, keepdims=True)
    lifted = scaled(congruence(xp.matmul(null, null, adjoint_b=True), ramp), largest[..., None])
    gains, basis = psd_eigh(gram + lifted)
    return xp.where(gains > 2 * largest, 0, gains), basis
