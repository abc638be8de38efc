"""The posterior of each stream's channel, from observations all over the slot.

The kernel is the pilots' over antennas and subcarriers, with the eigenvalues ``lambda``. Along time
it is ``A A^H``, and is averaged over the Doppler bank again. The observations' precisions ``Q``
only whiten time. So with ``A^H Q A = E D E^H`` and ``P = A E``, each coordinate has

    mean = P diag(g) P^H Q z,    variance = |P|^2 g,    g = lambda / (1 + lambda D)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ....gp.banks.bank import Bank, Samples, probabilities
from ....gp.kernels.points import Pairs, Points
from ....numerics import TINIEST, TINY, Tensor, abs2, in_precision, rearrange, scaled, xp
from ....numerics.linalg import psd_eigh
from ..kernel.doppler_prior import DopplerPrior
from ..reading.layout import SUB_BANDS
from .equalizer import Gaussian
from .soft_pilots import SoftPilots

# Windows of this many subcarriers begin at each widest sub-band, so that most are of one kind. Each
# keeps half of its eigenvectors, and nominally 6 more. A width of 96 gains 0.02 dB.
_WINDOW = 72
_STRONGEST = 48  # coordinates weigh the Doppler bank; 24 or 64 are within 0.1 dB


class Basis(NamedTuple):
    """The eigenbasis over antennas and subcarriers. All fields begin with ``[B, streams]``."""

    rx: Tensor  # [..., num_rx_ant, num_rx_ant]
    band: Tensor  # [..., windows, subcarriers of one, rank]
    values: Tensor  # [..., 1, coordinates], with the coordinates (window, rx, rank)
    power: Tensor  # [..., 1, 1], of the channel, summed over the antennas
    share: Tensor  # [..., 1, 1], the fraction of one draw's power that lies along another

    def noise(self, channel: Gaussian) -> Tensor:
        """The disturbance, and the errors of all streams as far as they lie along a channel."""
        return 1 + xp.sum(self.share * channel.variance, axis=1, keepdims=True)

    def rotated(self, z: SoftPilots) -> SoftPilots:
        """`z` in the antennas' eigenbasis."""
        return z._replace(weighted=_times(xp.adjoint(self.rx), z.weighted))

    def on_antennas(self, channel: Tensor) -> Tensor:
        return _times(self.rx, channel)


def _times(matrices: Tensor, channel: Tensor) -> Tensor:
    rows = xp.matmul(matrices, rearrange(channel, "b stream rx t k -> b stream rx (t k)"))
    return rearrange(rows, "b stream rx (t k) -> b stream rx t k", k=channel.shape[4])


class DenseSmoother:
    """For a slot of `num_symbols` on the effective `subcarriers`."""

    def __init__(self, num_symbols: int, subcarriers: np.ndarray, doppler: DopplerPrior) -> None:
        width, hop = len(subcarriers), SUB_BANDS[-1]
        size, place = _WINDOW if width > 2 * hop else width, np.arange(width)
        firsts = np.minimum(np.arange(0, width - size + hop, hop), width - size)
        self._windows, self._rank = firsts[:, None] + np.arange(size), min(size, size // 2 + 6)
        nearest = np.argmin(np.abs(place[:, None] - firsts - (size - 1) / 2), axis=1)
        self._order = nearest * size + place - firsts[nearest]
        coords = {"subcarrier": subcarriers} | {f"band_{n}": place // n for n in SUB_BANDS}
        keys = np.hstack([x[self._windows] - x[firsts, None] for x in coords.values()])
        _, kinds, self._kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        points = Points({axis: 1.0 * x for axis, x in coords.items()}, 0 * place)
        self.pairs = Pairs.among([(points[x], points[x]) for x in self._windows[kinds]])

        # Each symbol is a group, so that each pair can have its own factor from the precisions.
        symbols = Points({"symbol": np.arange(num_symbols)}, np.arange(num_symbols))
        self._times, self._doppler = Pairs.between(symbols, symbols), doppler
        self._bank = Bank(self._times, doppler.shapes(self._times), "symbol", doppler.shifts)

    def basis(self, rx: Tensor, band: Tensor, start: Gaussian) -> Basis:
        """From the kernel over antennas and at the `pairs`, at the power of the `start`."""
        power = xp.mean(xp.sum(abs2(start.mean), axis=2) + start.variance, axis=[2, 3])
        rx_values, rx_vectors = psd_eigh(rx)
        rx_values = (rx_values + TINIEST) / xp.sum(rx_values + TINIEST, axis=2, keepdims=True)
        grams = rearrange(xp.take(band, self.pairs.index, axis=2), "... a b -> (...) a b")
        values, vectors = psd_eigh(grams)
        values, kept = xp.top_k(values, self._rank)
        sizes = {"stream": band.shape[1], "kind": len(self.pairs.index)}
        system = values, xp.take_each(vectors, kept, axis=2)
        system = rearrange(system, "(b stream kind) ... -> b stream kind ...", **sizes)
        rx_values, rx_vectors, *system = in_precision((rx_values, rx_vectors, *system), power.dtype)
        values, vectors = (xp.take(x, self._kind.ravel(), axis=2) for x in system)
        values = (power[..., None] * rx_values)[:, :, None, :, None] * values[:, :, :, None]
        values = rearrange(values, "b stream window rx rank -> b stream 1 (window rx rank)")
        share = xp.sum(xp.square(rx_values), axis=2)[..., None, None]
        return Basis(rx_vectors, vectors, values, power[..., None, None], share)

    def coordinates(self, basis: Basis, z: Tensor) -> Tensor:
        """A channel `z` that is in the antennas' eigenbasis, as ``[B, streams, symbols, all]``."""
        z = xp.take(z, self._windows, axis=4) if len(self._windows) > 1 else z[:, :, :, :, None]
        x = xp.matmul(rearrange(z, "b s rx t w n -> b s w (rx t) n"), xp.conj(basis.band))
        return rearrange(x, "b s w (rx t) rank -> b s t (w rx rank)", rx=z.shape[2])

    def time_root(self, basis: Basis, x: Tensor, q: Tensor) -> Tensor:
        """``A``, from the coordinates `x` of ``Q z`` and ``q [B, streams, symbols]``."""
        given = in_precision((xp.stop_gradient(x), basis.values, xp.sqrt(q + TINY)), xp.float64)
        x, values, root = rearrange(given, "b stream ... -> (b stream) ...")
        snr, strongest = xp.top_k(values[:, 0], min(_STRONGEST, values.shape[2]))
        white = scaled(xp.take_each(x, strongest, axis=2), 1 / root[..., None])
        samples = Samples.of(rearrange(white, "b t coordinate -> b coordinate 1 t"), snr)
        rows, columns = (xp.take(xp.matrix_transpose(root), k) for k in self._times.groups.T)
        fit, log_det, *_ = self._bank.evidence(samples, multiplier=rows * columns)
        probability = probabilities(fit[:, 0] - log_det + xp.asarray(self._doppler.log_prior))
        values, vectors = psd_eigh(self._doppler.mean_gram(probability, q.shape[2]))
        root = scaled(vectors, xp.sqrt(values)[:, None])
        return rearrange(root, "(b stream) ... -> b stream ...", stream=q.shape[1])

    def posterior(self, basis: Basis, x: Tensor, q: Tensor, root: Tensor) -> Gaussian:
        """The channel in the antennas' eigenbasis, with a variance for each of those directions."""
        whitened = scaled(root, in_precision(q, xp.float64)[..., None])
        information, modes = psd_eigh(xp.adjoint(root) @ whitened)
        information, modes = in_precision((information, root @ modes), q.dtype)
        gain = basis.values / (1 + basis.values * information[..., None])

        def channel(x: Tensor, time: Tensor, band: Tensor, times: Callable) -> Tensor:
            sizes: Any = {"rx": basis.rx.shape[2], "rank": self._rank}
            x = rearrange(times(time, x), "b s t (w rx rank) -> b s w (rx t) rank", **sizes)
            x = times(x, band, transpose_b=True)
            x = rearrange(x, "b s w (rx t) n -> b s rx t (w n)", t=q.shape[2])
            return xp.take(x, self._order, axis=4) if len(self._windows) > 1 else x

        x = scaled(xp.matmul(modes, x, adjoint_a=True), gain)
        mean = channel(x, modes, basis.band, xp.matmul)
        return Gaussian(mean, channel(gain, abs2(modes), abs2(basis.band), xp.rough_matmul))
