"""Detect one more path in the residual of the others: a matched filter on a grid, then a test.

A batch element is one pursuit of the paths of one block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....gp.beams import SensingMatrix
from ....gp.kernels.rays import direction_prior
from ....numerics import TINY, DType, Tensor, abs2, rearrange, scaled, xp
from .atoms import PathProcess, Paths

# All were tuned on the design channels.
_ARRIVALS = 8  # departures are searched for only this many of the strongest arrivals
# Paths come in clusters: a new one is expected within 14 degrees of the others at these odds.
_NEIGHBOUR_ODDS, _NEIGHBOUR_STD = 100.0, 0.12
# A path must gain this many nats for each nat of the grid's size, less a margin. That is lenient,
# since the posterior discounts uncertain paths again.
_THRESHOLD, _MARGIN = 0.7, 2.0
_LEAST_NORM = 0.25  # a wave's least squared norm, as a fraction of the mean over the grid; nominal
_LEAST_RATIO = 1e-3  # one path explains at most all but this much of a residual; nominal


class Peak(NamedTuple):
    """The likeliest new path."""

    mu: Tensor  # [batch, coordinates]
    snr: Tensor  # [batch], summed over all entries of the channel
    power: Tensor  # [batch]
    log_prior: Tensor  # [batch], of its direction


class Dictionary(NamedTuple):
    """The waves of the grid, as the pilots see them: ``A`` arrivals and ``D`` departures."""

    arrivals: Tensor  # [A, coordinates]
    departures: Tensor  # [D, coordinates]
    rx_norm: Tensor  # [A, G], each arrival's squared norm, for every pair of polarisations
    combiners: Tensor  # [G * A, num_chains], the conjugate arrivals at unit norm
    tx: list[Tensor]  # for each of the G pairs, the departures [(batch,) D, num_tx_ant]
    tx_mask: Tensor | None  # [G, 1, num_tx_ant], if each pair has columns of its own
    broad_prior: tuple[Tensor, Tensor]  # [A] and [D], of a direction, with a mean of 1

    @classmethod
    def of(cls, process: PathProcess, sensing: SensingMatrix, real: DType) -> Dictionary:
        arrivals, departures = (xp.asarray(side.grid, real) for side in (process.rx, process.tx))
        rx_mask = xp.asarray(process.rx_mask[:, None], real)
        tx_mask = xp.asarray(process.tx_mask[:, None], real)
        rx = sensing.of_rx(scaled(process.rx.steering(arrivals), rx_mask))
        tx = sensing.of_tx(scaled(process.tx.steering(departures), tx_mask)[None])
        rx_norm = _floored(xp.sum(abs2(rx), axis=2))
        combiners = scaled(xp.conj(rx), xp.rsqrt(rx_norm)[..., None])
        rx_prior, tx_prior = direction_prior(arrivals), direction_prior(departures)
        return cls(
            arrivals=arrivals,
            departures=departures,
            rx_norm=xp.matrix_transpose(rx_norm),
            combiners=rearrange(combiners, "g arrival chain -> (g arrival) chain"),
            tx=xp.unstack(tx[0]) if tx.shape[0] == 1 else xp.unstack(tx, axis=1),
            tx_mask=tx_mask if len(process.tx_mask) > 1 and sensing.tx is None else None,
            broad_prior=(rx_prior / xp.mean(rx_prior), tx_prior / xp.mean(tx_prior)),
        )


def strongest_path(
    process: PathProcess, grid: Dictionary, paths: Paths, residual: Tensor, precision: Tensor
) -> Peak:
    """The point of the `grid` that maximises ``SNR + log prior``, given the `paths` found so far.

    ``residual [batch, num_chains, num_tx_ant]`` is what they leave unexplained, and
    ``precision [batch, num_tx_ant]`` the inverse variance of each of its columns.
    """
    tx_norm = [xp.matmul(precision[:, None], abs2(x), transpose_b=True) for x in grid.tx]
    tx_norm = _floored(xp.concat(tx_norm, axis=1))  # [batch, G, D]
    snr, kept = _matched_filter(grid, scaled(residual, precision[:, None]), tx_norm)
    log_prior = _log_prior(process, grid, paths, kept)
    snr, log_prior = rearrange((snr, log_prior), "b arrival departure -> b (arrival departure)")
    peak, num_departures = xp.argmax(snr + log_prior, axis=1), grid.departures.shape[0]
    arrival, departure = xp.take_each(kept, peak // num_departures), peak % num_departures
    mu = xp.concat([xp.take(grid.arrivals, arrival), xp.take(grid.departures, departure)], axis=1)
    norm = xp.sum(xp.take(grid.rx_norm, arrival) * xp.take_each(tx_norm, departure, axis=2), axis=1)
    snr = xp.take_each(snr, peak)
    return Peak(mu=mu, snr=snr, power=snr / norm, log_prior=xp.take_each(log_prior, peak))


def _matched_filter(grid: Dictionary, weighted: Tensor, tx_norm: Tensor) -> tuple[Tensor, Tensor]:
    """``|a^H P r|^2 / (a^H P a)`` for the waves ``a``, summed over polarisations.

    `weighted` is ``P r``. The receive antennas are combined first, and only the arrivals with the
    most energy are kept. It returns the SNR ``[batch, kept, D]``, and their indices.
    """
    combined = xp.rough_matmul(grid.combiners, weighted)
    combined = rearrange(combined, "batch (g arrival) tx -> batch g arrival tx", g=len(grid.tx))
    if grid.tx_mask is not None:
        combined = scaled(combined, grid.tx_mask)
    energy = xp.sum(abs2(combined), axis=[1, 3])
    kept = xp.top_k(energy, min(_ARRIVALS, energy.shape[1]))[1]
    by_pair = zip(xp.unstack(xp.take_each(combined, kept, axis=2), axis=1), grid.tx, strict=True)
    matched = xp.stack([xp.rough_matmul(x, tx, adjoint_b=True) for x, tx in by_pair], axis=1)
    return xp.sum(abs2(matched) / tx_norm[:, :, None], axis=1), kept


def _log_prior(process: PathProcess, grid: Dictionary, paths: Paths, kept: Tensor) -> Tensor:
    """The log prior odds of a new path at each `kept` arrival and each departure.

    The odds are a Gaussian bump around each of the `paths`, plus a broad prior around broadside.
    That sum is multiplied by the odds of the wave's curvature at either end.
    """
    odds = _NEIGHBOUR_ODDS * xp.sign(paths.power) / (paths.number()[:, None] + 1)
    near_rx = _nearness(paths.mu, xp.take(grid.arrivals, kept)) * odds[..., None]
    near_tx = _nearness(paths.mu[..., process.rx.size :], grid.departures[None])
    prior = xp.rough_matmul(near_rx, near_tx, transpose_a=True)
    broad_rx, broad_tx = grid.broad_prior
    prior = prior + xp.take(broad_rx, kept)[..., None] * (broad_tx / 2)
    if process.is_curvature.any():
        curved_rx = xp.asarray(process.rx.curvature_prior, prior.dtype)
        curved_tx = xp.asarray(process.tx.curvature_prior, prior.dtype)
        prior = prior * xp.take(curved_rx, kept)[..., None] * curved_tx
    return xp.log(prior)


def _floored(norm: Tensor) -> Tensor:
    """A wave that the beams hardly see would need an absurd power to explain anything."""
    return xp.maximum(norm, _LEAST_NORM * xp.mean(norm, axis=-1, keepdims=True)) + TINY


def is_significant(process: PathProcess, peak: Peak, dof: Tensor, least_ratio: Tensor) -> Tensor:
    """A generalised likelihood-ratio test of `peak`, in a residual with `dof` degrees of freedom.

    With the path, the disturbance's variance is estimated anew, as ``ratio = 1 - snr / dof`` times
    what it was, so that the log likelihood gains ``-dof log(ratio)``. The variance cannot fall
    below the noise's, which is `least_ratio` of it.
    """
    ratio = xp.maximum(1 - peak.snr / dof, xp.maximum(least_ratio, _LEAST_RATIO))
    gain = peak.snr - dof * (xp.log(ratio) + 1 - ratio)
    # The Occam factor of the path's weights, one for each pair of polarisations.
    groups = len(process.rx_mask)
    gain = gain - groups * (1 + xp.log(xp.maximum(gain / groups, 1)))
    plane_waves = np.prod([np.sum(side.curvature_prior == 1) for side in (process.rx, process.tx)])
    return gain + peak.log_prior > _THRESHOLD * np.log(plane_waves) - _MARGIN


def _nearness(mu: Tensor, grid: Tensor) -> Tensor:
    """``exp(-|mu - grid|^2 / 2 std^2)`` of ``[batch, K, ...]`` and ``[batch or 1, n, ...]``."""
    mu, grid = mu[..., :2], grid[..., :2]
    lengths = xp.sum(mu**2, axis=-1)[..., None] + xp.sum(grid**2, axis=-1)[:, None]
    return xp.exp((xp.matmul(mu, grid, transpose_b=True) - lengths / 2) / _NEIGHBOUR_STD**2)
