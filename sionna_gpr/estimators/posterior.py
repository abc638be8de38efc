"""The posterior over a channel."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from .._checks import whole_number
from ..arrays import Geometry
from ..models.block.shares import as_received
from ..numerics import Tensor, xp
from .clusters import Clusters, read_clusters, require_places
from .inputs import Blocks

MAX_BYTES = 2**30


class Distribution(Protocol):
    """The costly parts of a posterior, with one batch axis."""

    def covariance(self) -> Tensor: ...

    def rx_covariance(self) -> Tensor: ...

    def sample(self, count: int, seed: int) -> Tensor: ...


class Posterior:
    """What an estimator believes about a channel. Get one from its ``posterior(z, no)``.

    Below, ``N = num_rx_ant * num_tx_ant``. The full covariance and the samples are refused if they
    would take over 1 GiB.

    Attributes
    ----------
    mean : [..., num_rx_ant, num_tx_ant], complex
        The layer's `h_hat`.
    variance : [..., num_rx_ant, num_tx_ant], float
        The layer's `err_var`.
    log_likelihood : [...], float
        The log density of each block's `z` under the best hypothesis. On a slowly fading link, it
        is conditioned on the block's neighbours.
    hyperparameters : dict of [..., num_hypotheses] or [..., num_hypotheses, order]
        What was learned, with the best hypothesis first. The manual's conventions list the keys.

    Examples
    --------
    >>> from sionna_gpr import GPRChannelEstimator
    >>> from sionna_gpr.link import SalehValenzuela
    >>> h, _ = SalehValenzuela((2, 2), (2, 2)).draw(1)
    >>> posterior = GPRChannelEstimator((2, 2), (2, 2), range(4)).posterior(h[0], 0.01)
    >>> tuple(posterior.sample(10).shape), tuple(posterior.covariance().shape)
    ((10, 4, 4), (16, 16))
    """

    def __init__(
        self,
        blocks: Blocks,
        summary: Sequence[Tensor],
        distribution: Distribution,
        hyperparameters: Mapping[str, Tensor],
        kernels: Blocks,
        arrays: Sequence[Geometry] = (),
        unknown_angles: Sequence[str] = (),
    ) -> None:
        # `summary` is the mean, variance and log likelihood of each of the `blocks`. `kernels` has
        # an entry for each learned kernel: it is the same blocks, or else their pools.
        self.mean, self.variance, self.log_likelihood = (blocks.restore(x) for x in summary)
        self.hyperparameters = {name: kernels.restore(x) for name, x in hyperparameters.items()}
        self._blocks, self._distribution = blocks, distribution
        self._kernels, self._named, self._arrays = kernels, hyperparameters, arrays
        self._mean, self._unknown_angles = summary[0], unknown_angles

    @xp.entry_point
    def clusters(self) -> Clusters:
        """The `Clusters` of the paths or of the GB-SMCF, whichever model is more probable."""
        require_places(self._arrays)
        means = [self._named.get(f"{side}_y_mu") for side in ("rx", "tx")]
        if any(x is None or x.ndim != 3 for x in means):  # [B, hypotheses, components]
            raise ValueError(
                "Clusters need the spectral-mixture kernel at both ends. Read `hyperparameters`."
            )
        best = {name: x[:, 0] for name, x in self._named.items()}
        named = as_received(best, self._mean, self._arrays) if "rx_weight" in best else best
        return read_clusters(named, self._unknown_angles)._mapped(self._kernels.restore)

    @xp.entry_point
    def covariance(self) -> Tensor:
        """``E[e e^H]``, ``[..., N, N]``, where ``e`` is the error flattened row by row."""
        entries = math.prod(self.mean.shape[-2:])
        with self._size_limit("full covariance", entries, "`variance`"):
            return self._blocks.restore(self._distribution.covariance())

    @xp.entry_point
    def rx_covariance(self) -> Tensor:
        """``E[e e^H]``, ``[..., num_rx_ant, num_rx_ant]``, where ``e`` is the error matrix.

        Times the power of a symbol, it is what the error adds to the noise of a detector.
        """
        return self._blocks.restore(self._distribution.rx_covariance())

    @xp.entry_point
    def sample(self, num_samples: int, *, seed: int = 0) -> Tensor:
        """Channels drawn from the posterior, ``[..., num_samples, num_rx_ant, num_tx_ant]``."""
        count, seed = whole_number("num_samples", num_samples), whole_number("seed", seed, 0)
        with self._size_limit("samples", count, "fewer samples"):
            return self._blocks.restore(self._distribution.sample(count, seed))

    def _size_limit(self, what: str, copies: int, alternative: str) -> AbstractContextManager:
        """Refuse a result with `copies` values for each of the mean's, if it is too large."""
        per_entry = copies * np.dtype(xp.dtype_name(self.mean.dtype)).itemsize
        known_bytes = per_entry * math.prod(n or 1 for n in self.mean.shape)
        remedy = f"the limit is {MAX_BYTES / 2**30:g} GiB. Pass fewer blocks, or use {alternative}."
        if known_bytes > MAX_BYTES:
            raise ValueError(f"The {what} would take {known_bytes / 2**30:.1f} GiB, and {remedy}")
        max_blocks = MAX_BYTES // (per_entry * math.prod(self.mean.shape[-2:]))
        blocks = xp.shape(self._blocks.finite)[0]  # known only when a graph runs
        complaint = f"The {what} would take too many bytes, and {remedy}"
        return xp.require(blocks <= max_blocks, complaint)
