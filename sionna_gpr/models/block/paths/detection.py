"""Detect one more path in the residual of the others: a matched filter on a grid, then a test.

A batch element is one search for the paths of one block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....gp.kernels.rays import direction_prior
from ....numerics import Tensor, xp
from ....numerics.linalg import abs2, scaled
from .atoms import PathProcess, Paths

# All were tuned on the design channels.
_ARRIVALS = 8  # departures are searched for only this many of the strongest arrivals
# Paths come in clusters: a new one is expected within 14 degrees of the others at these odds.
_NEIGHBOUR_ODDS, _NEIGHBOUR_STD = 100.0, 0.12
# A path must gain this many nats for each nat of the grid's size, less a margin. That is lenient,
# since the posterior discounts uncertain paths again.
_THRESHOLD, _MARGIN = 0.7, 2.0
_LEAST_NORM = 0.25  # a wave's least squared norm, as a fraction of the mean over the grid; nominal


class Peak(NamedTuple):
    """The likeliest new path."""

    mu: Tensor  # [batch, coordinates]
    snr: Tensor  # [batch], summed over all entries of the channel
    power: Tensor  # [batch]
    log_prior: Tensor  # [batch], of its direction


class _Spectrum(NamedTuple):
    """The matched filter's output for ``A`` of the grid's arrivals, and all ``D`` departures."""

    snr: Tensor  # [batch, A * D]
    kept: Tensor  # [batch, A], the indices of those arrivals in the grid
    rx_norm: Tensor  # [G, all arrivals], each wave's squared norm
    tx_norm: Tensor  # [batch, G, D], the same, weighted by the columns' precision


def strongest_path(process: PathProcess, paths: Paths, residual: Tensor, precision: Tensor) -> Peak:
    """The point of the grid that maximises ``SNR + log prior``, given the `paths` found so far.

    ``residual [batch, num_chains, num_tx_ant]`` is what they leave unexplained, and
    ``precision [batch, num_tx_ant]`` the inverse variance of each of its columns.
    """
    arrivals, departures = (xp.asarray(x.grid, precision.dtype) for x in (process.rx, process.tx))
    spectrum = _matched_filter(process, arrivals, departures, residual, precision)
    log_prior = _log_prior(process, paths, arrivals, departures, spectrum.kept)

    peak = xp.argmax(spectrum.snr + log_prior, axis=1)
    arrival = xp.take_each(spectrum.kept, peak // departures.shape[0])
    departure = peak % departures.shape[0]
    mu = xp.concat([xp.take(arrivals, arrival), xp.take(departures, departure)], axis=1)
    rx_norm = xp.take(xp.matrix_transpose(spectrum.rx_norm), arrival)
    norm = xp.sum(rx_norm * xp.take_each(spectrum.tx_norm, departure, axis=2), axis=1)
    snr = xp.take_each(spectrum.snr, peak)
    return Peak(mu=mu, snr=snr, power=snr / norm, log_prior=xp.take_each(log_prior, peak))


def _matched_filter(
    process: PathProcess, arrivals: Tensor, departures: Tensor, residual: Tensor, precision: Tensor
) -> _Spectrum:
    """``|a^H P r|^2 / (a^H P a)`` for plane or curved waves ``a``, summed over polarisations.

    It combines the receive antennas first, and keeps only the arrivals with the most energy.
    """
    view, (chains, num_tx) = process.view, residual.shape[1:]
    # Each side's waves [G, grid, ...] for every pair of polarisations, and their squared norms.
    rx_mask, tx_mask = (
        xp.asarray(x[:, None], residual.dtype) for x in (process.rx_mask, process.tx_mask)
    )
    rx = view.of_rx(process.rx.steering(arrivals) * rx_mask)
    tx = xp.unstack(view.of_tx(process.tx.steering(departures) * tx_mask))
    rx_norm = _floored(xp.sum(abs2(rx), axis=2))
    tx_norm = _floored(xp.stack([xp.matmul(precision, abs2(x), transpose_b=True) for x in tx], 1))

    combiners = xp.reshape(scaled(xp.conj(rx), xp.rsqrt(rx_norm)[..., None]), [-1, chains])
    combined = xp.rough_matmul(combiners, scaled(residual, precision[:, None]))
    combined = xp.reshape(combined, [-1, len(tx), arrivals.shape[0], num_tx])
    if len(tx) > 1 and view.tx is None:
        combined = combined * tx_mask
    count = min(_ARRIVALS, arrivals.shape[0])
    kept = xp.top_k(xp.sum(abs2(combined), axis=[1, 3]), count)[1]
    combined = xp.unstack(xp.take_each(combined, kept, axis=2), axis=1)

    matched = [xp.rough_matmul(x, y, adjoint_b=True) for x, y in zip(combined, tx, strict=True)]
    snr = xp.sum(abs2(xp.stack(matched, axis=1)) / tx_norm[:, :, None], axis=1)
    snr = xp.reshape(snr, [-1, count * departures.shape[0]])
    return _Spectrum(snr=snr, kept=kept, rx_norm=rx_norm, tx_norm=tx_norm)


def _log_prior(
    process: PathProcess, paths: Paths, arrivals: Tensor, departures: Tensor, kept: Tensor
) -> Tensor:
    """The log prior odds of a new path at each `kept` arrival and each departure.

    The odds are a Gaussian bump around each of the `paths`, plus a broad prior around broadside.
    That sum is multiplied by the odds of the wave's curvature at either end.
    """
    odds = _NEIGHBOUR_ODDS * xp.sign(paths.power) / (paths.number()[:, None] + 1)
    near_rx = _nearness(paths.mu, xp.take(arrivals, kept)) * odds[..., None]
    near_tx = _nearness(paths.mu[..., process.rx.size :], departures[None])
    prior = xp.rough_matmul(near_rx, near_tx, transpose_a=True)

    broad_rx, broad_tx = (
        direction_prior(x) / xp.mean(direction_prior(x)) for x in (arrivals, departures)
    )
    prior = prior + xp.take(broad_rx, kept)[..., None] * (broad_tx / 2)
    curved_rx, curved_tx = (
        xp.asarray(side.curvature_prior, arrivals.dtype) for side in (process.rx, process.tx)
    )
    prior = prior * xp.take(curved_rx, kept)[..., None] * curved_tx
    return xp.log(xp.reshape(prior, [-1, min(_ARRIVALS, arrivals.shape[0]) * departures.shape[0]]))


def _floored(norm: Tensor) -> Tensor:
    """A wave that the beams hardly see would need an absurd power to explain anything."""
    return xp.maximum(norm, _LEAST_NORM * xp.mean(norm, axis=-1, keepdims=True)) + 1e-20


def is_significant(process: PathProcess, peak: Peak, dof: Tensor, least_ratio: Tensor) -> Tensor:
    """A generalised likelihood-ratio test of `peak`, in a residual with `dof` degrees of freedom.

    With the path, the disturbance's variance is estimated anew, as ``ratio = 1 - snr / dof`` times
    what it was, so that the log likelihood gains ``-dof log(ratio)``. The variance cannot fall
    below the noise's, which is `least_ratio` of it.
    """
    ratio = xp.maximum(1 - peak.snr / dof, xp.maximum(least_ratio, 1e-3))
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
