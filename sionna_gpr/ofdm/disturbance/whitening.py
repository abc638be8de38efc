"""Whiten a slot with the disturbance that an estimate leaves of its pilots."""

from __future__ import annotations

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, in_precision, scaled
from ..reading.comb import Comb
from ..reading.despreading import despread
from ..reading.grid import PilotGrid
from .covariance import Disturbance, noise_floor
from .quiet_delays import QuietDelays

# An interferer's channel changes over the band, so each sub-band gets its own covariance, from at
# least this many samples for each antenna, and this many in all. Nominal.
_SAMPLES_PER_ANTENNA, _LEAST_SAMPLES = 4, 32
# An estimate that leaves less than this share of the stated noise has absorbed the disturbance.
_ABSORBED = 0.25
# Narrow, for whitening against a leak of the channel itself is costly: 0.1 loses 3 dB at 40 dB SNR.
_QUIET_SPREAD = 0.05


class SlotWhitening:
    """Finds the disturbance of each sub-band, and makes it white.

    It reads the resource elements that no stream uses for data, with and without pilots. LS passes
    through its pilots and leaves nothing of them; then their quiet delays stand in.
    """

    def __init__(self, grid: PilotGrid, reserved: np.ndarray) -> None:
        self._grid, self.elements = grid, np.flatnonzero(reserved)
        self._all_seen = seen = despread(grid.by_stream)
        if not len(self.elements):
            raise ValueError(
                "Every resource element carries some stream's data, so none shows the disturbance "
                "alone. Mask the pilots' elements for all streams."
            )
        self._sent = grid.by_stream.any(axis=0).ravel()[self.elements]
        self._seen = seen = seen[np.flatnonzero(np.isin(seen.elements, self.elements).all(axis=1))]
        self._quiet = QuietDelays(
            Comb.of(seen, seen.stream, grid), len(grid.by_stream), _QUIET_SPREAD
        )
        # The effective subcarrier of each sample: the residual's, then the quiet delays'.
        quiet = np.searchsorted(grid.subcarriers, self._quiet.subcarrier)
        self._subcarrier = np.r_[self.elements % len(grid.subcarriers), quiet]

    def __setstate__(self, state: dict) -> None:
        """All else is built anew, so that a saved block does not depend on it."""
        reserved = np.isin(np.arange(state["_grid"].by_stream[0].size), state["elements"])
        vars(self).update(vars(SlotWhitening(state["_grid"], reserved)))

    def suits(self, pilots: Tensor) -> Tensor:
        return self._all_seen.suit(pilots, self._grid.by_stream)

    def _sub_bands(self, num_rx_ant: int) -> np.ndarray:
        """The sub-band of each effective subcarrier."""
        width = len(self._grid.subcarriers)
        count = len(self.elements) // max(_SAMPLES_PER_ANTENNA * num_rx_ant, _LEAST_SAMPLES)
        return np.arange(width) * np.clip(count, 1, max(width // 12, 1)) // width

    def apply(
        self, disturbance: Disturbance, y: Tensor, h_hat: Tensor, err_var: Tensor
    ) -> tuple[Tensor, ...]:
        """All three for unit white noise. Each is ``[B, num_rx_ant, any, subcarriers]``."""
        grid, size, real = self._grid, y.shape[1], err_var.dtype
        band = self._sub_bands(size)
        nearest = np.minimum(np.searchsorted(grid.subcarriers, range(grid.fft_size)), len(band) - 1)
        matrices, power = (
            xp.reshape(in_precision(x, real), [-1, band[-1] + 1, *x.shape[1:]])
            for x in (disturbance.whitening(), disturbance.variances())
        )

        def whiten(x: Tensor, band: np.ndarray) -> Tensor:
            places, filled = _grouped(band, np.arange(len(band)))
            white = xp.einsum("bgij,bjsgk->bisgk", matrices, xp.take(x, places, axis=3))
            white = xp.reshape(white, [-1, *x.shape[1:3], places.size])
            return xp.take(white, np.flatnonzero(filled), axis=3)

        # An estimate's error comes from the disturbance and has its colour, so it whitens with it.
        power = xp.matrix_transpose(xp.take(power, band, axis=1))[:, :, None]
        return whiten(y, band[nearest]), whiten(h_hat, band), err_var / power

    def disturbance(self, y: Tensor, h_hat: Tensor, no: Tensor, pilots: Tensor) -> Disturbance:
        """``B * sub-bands`` of them, from `y` and ``h_hat [B, num_rx_ant, streams, elements]``."""
        y, h_hat, no = (in_precision(xp.stop_gradient(x), xp.float64) for x in (y, h_hat, no))
        residual = y - xp.sum(h_hat * xp.take(pilots, self.elements, axis=1), axis=2)
        floor = noise_floor(no, xp.mean(abs2(y), axis=[1, 2]))
        left = xp.take(abs2(residual) / floor[..., None], np.flatnonzero(self._sent), axis=2)
        absorbed = (xp.mean(left, axis=[1, 2]) < _ABSORBED)[:, None]
        num_quiet = len(self._quiet.subcarrier)
        usable = xp.where(
            absorbed,
            np.r_[~self._sent, np.ones(num_quiet)],
            np.r_[np.ones(len(self._sent)), np.zeros(num_quiet)],
        )
        samples = xp.concat([residual, self._quiet_samples(y, pilots)], axis=2)

        size = y.shape[1]
        places, filled = _grouped(self._sub_bands(size), self._subcarrier)
        usable = xp.take(usable, places, axis=1) * xp.asarray(filled, usable.dtype)
        samples = scaled(xp.take(samples, places, axis=2), usable[:, None])
        samples = xp.reshape(xp.permute_dims(samples, [0, 2, 1, 3]), [-1, size, places.shape[1]])
        count = xp.maximum(xp.reshape(xp.sum(usable, axis=2), [-1, 1]), 1)
        sample = scaled(xp.matmul(samples, samples, adjoint_b=True), 1 / count[..., None])
        return Disturbance.of(sample, count, xp.repeat(floor, len(places), axis=0))

    def _quiet_samples(self, y: Tensor, pilots: Tensor) -> Tensor:
        seen = self._seen
        tiles = xp.take(y, np.searchsorted(self.elements, seen.elements), axis=2)
        z = xp.sum(tiles * seen.weights(seen.codes(pilots)), axis=-1)
        return xp.reshape(
            self._quiet.samples(z), [xp.shape(y)[0], y.shape[1], len(self._quiet.subcarrier)]
        )


def _grouped(band: np.ndarray, subcarrier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sub-band's entries of `subcarrier`, as rows of one length, and the places they fill."""
    members = [np.flatnonzero(band[subcarrier] == k) for k in range(band[-1] + 1)]
    counts = np.array([len(own) for own in members])
    places = np.array([np.resize(own, counts.max()) for own in members])
    return places, np.arange(counts.max()) < counts[:, None]
