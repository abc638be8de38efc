"""A user's codebook and combiner, checked, and brought to the form that estimators work in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import antenna_indices
from ..gp.beams import Beams
from ..numerics import xp

MAX_BEAMS = 16384
_DEPENDENT = 1e-4  # the least singular value of a combiner, over its largest; nominal


def checked_matrix(given: Any, name: str, row: str, num_ant: int) -> np.ndarray | None:
    """Check a codebook or a combiner, and flatten it to a complex ``[rows, num_ant]``.

    For errors, `name` is the argument's name, and `row` says what a row is: "beam" or "chain".
    """
    if given is None:
        return None
    matrix = xp.to_numpy(given)
    if matrix.dtype.kind not in "iufc" or matrix.ndim == 0 or matrix.shape[-1] != num_ant:
        raise ValueError(
            f"`{name}` must be numbers [..., {num_ant}], with a row for each {row} and a column "
            f"for each antenna, but is {matrix.dtype} of shape {list(matrix.shape)}. If each {row} "
            "is a column, transpose it."
        )
    matrix = matrix.reshape(-1, num_ant).astype(complex)
    if not 0 < len(matrix) <= MAX_BEAMS:
        raise ValueError(f"`{name}` has {len(matrix)} rows, and must have 1 to {MAX_BEAMS}.")
    if len(bad := np.flatnonzero(~(np.isfinite(matrix).all(axis=1) & matrix.any(axis=1)))):
        raise ValueError(f"Row {bad[0]} of `{name}` is zero or not finite. Mend or remove it.")
    return matrix


def beam_indices(
    active: Any, codebook: np.ndarray | None, num_ant: int, name: str = "active", rank: int = 1
) -> np.ndarray:
    """Check `active` as `antenna_indices` does. With a `codebook`, it numbers beams instead."""
    if codebook is None:
        return antenna_indices(active, num_ant, name, rank)
    return antenna_indices(active, len(codebook), name, rank, of_codebook=True)


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """The user's measurement, ``z = conj(combiner) @ (h @ codebook[active].T + noise)``.

    None stands for the identity. Estimators work in a *standard* form, where the beams have unit
    mean power, the combiner's rows are orthonormal, and so the noise is white.
    """

    codebook: np.ndarray | None = None
    combiner: np.ndarray | None = None

    @classmethod
    def of(cls, codebook: Any, combiner: Any, num_rx_ant: int, num_tx_ant: int) -> FrontEnd:
        combiner = checked_matrix(combiner, "combiner", "chain", num_rx_ant)
        if combiner is not None:
            values = np.linalg.svd(combiner / np.linalg.norm(combiner, axis=1)[:, None])[1]
            if len(combiner) > num_rx_ant or values.min() < _DEPENDENT * values.max():
                raise ValueError(
                    f"The {len(combiner)} rows of `combiner` depend on each other, so some chains "
                    "add nothing. Leave those out, from `z` too."
                )
        return cls(checked_matrix(codebook, "codebook", "beam", num_tx_ant), combiner)

    @cached_property
    def beam_power(self) -> float:
        """The mean squared norm of a beam."""
        book = self.codebook
        return 1.0 if book is None else float(np.mean(np.sum(np.abs(book) ** 2, axis=1)))

    @cached_property
    def whitening(self) -> np.ndarray | None:
        """``L^-1``, where the combiner gives the noise the covariance ``no L L^H``."""
        if self.combiner is None:
            return None
        return np.linalg.inv(np.linalg.cholesky(self.combiner.conj() @ self.combiner.T))

    @cached_property
    def beams(self) -> Beams:
        """The codebook and the combiner in the standard form."""
        codebook = None if self.codebook is None else self.codebook / self.beam_power**0.5
        combiner = None if self.combiner is None else self.whitening @ self.combiner.conj()
        return Beams(codebook, combiner)

    def log_jacobian(self, num_chains: int, num_active: int) -> float:
        """The term to add to a log density of the standard observations, to get that of `z`."""
        whitening = 0 if self.whitening is None else 2 * np.linalg.slogdet(self.whitening)[1]
        return float(num_active * (whitening - num_chains * np.log(self.beam_power)))
