"""Whiten a slot, with the disturbance that the residual of its pilots shows."""

from __future__ import annotations

import numpy as np

from ....numerics import Tensor, abs2, held_fixed, in_precision, rearrange, scaled, xp
from ..reading.comb import Comb
from ..reading.despreading import despread
from ..reading.grid import PilotGrid
from .covariance import Disturbance, noise_floor
from .quiet_delays import QuietDelays

# An interferer's channel changes over the band, so each sub-band has a separate covariance, from at
# least this many samples for each antenna, and this many in all. Nominal.
_SAMPLES_PER_ANTENNA, _LEAST_SAMPLES = 4, 32
# An estimate has absorbed the disturbance if its residual is below this part of the stated noise.
_ABSORBED = 0.25
# Narrow, for whitening against a leak of the channel itself is costly: 0.1 loses 3 dB at 40 dB SNR.
_QUIET_SPREAD = 0.05


class SlotWhitening:
    """Finds the disturbance of each sub-band, and makes it white.

    It reads the resource elements that no stream uses for data, with and without pilots. LS passes
    through its pilots and has no residual there; then their `QuietDelays` stand in.

    Saved blocks hold the names of its attributes, so those must stay.
    """

    def __init__(self, grid: PilotGrid, reserved: np.ndarray) -> None:
        self._grid, self.elements = grid, np.flatnonzero(reserved)
        self._all_seen = observations = despread(grid.by_stream)
        if not len(self.elements):
            raise ValueError(
                "Every resource element carries some stream's data, so none shows the disturbance "
                "alone. Mask the pilots' elements for all streams."
            )
        self._sent = grid.by_stream.any(axis=0).ravel()[self.elements]  # whether each has a pilot
        # `_seen` are the observations that no data disturb, out of `_all_seen`.
        free_of_data = np.isin(observations.elements, self.elements).all(axis=1)
        self._seen = observations[np.flatnonzero(free_of_data)]
        comb = Comb.of(self._seen, self._seen.stream, grid)
        self._quiet = QuietDelays(comb, len(grid.by_stream), _QUIET_SPREAD)
        # The effective subcarrier of each sample: the residual's, then the quiet delays'.
        quiet = np.searchsorted(grid.subcarriers, self._quiet.subcarrier)
        self._subcarrier = np.r_[self.elements % len(grid.subcarriers), quiet]

    def __setstate__(self, state: dict) -> None:
        """Rebuild it from the grid and `elements`, so that a saved block depends on no more."""
        reserved = np.isin(np.arange(state["_grid"].by_stream[0].size), state["elements"])
        vars(self).update(vars(SlotWhitening(state["_grid"], reserved)))

    def suits(self, pilots: Tensor) -> Tensor:
        """Whether these `pilots` differ from the first ones only in ways that can be followed."""
        return self._all_seen.suit(pilots, self._grid.by_stream)

    def _sub_bands(self, num_rx_ant: int) -> np.ndarray:
        """The sub-band of each effective subcarrier."""
        width = len(self._grid.subcarriers)
        count = len(self.elements) // max(_SAMPLES_PER_ANTENNA * num_rx_ant, _LEAST_SAMPLES)
        return np.arange(width) * np.clip(count, 1, max(width // 12, 1)) // width

    def apply(
        self, disturbance: Disturbance, y: Tensor, h_hat: Tensor, err_var: Tensor
    ) -> tuple[Tensor, ...]:
        """Transform `y`, `h_hat` and `err_var` so that the `disturbance` is white, at unit power.

        Each is ``[B, num_rx_ant, any, subcarriers]``.
        """
        grid, size, real = self._grid, y.shape[1], err_var.dtype
        band = self._sub_bands(size)
        nearest = np.minimum(np.searchsorted(grid.subcarriers, range(grid.fft_size)), len(band) - 1)
        variances = xp.real(xp.diagonal(disturbance.covariance()))
        each = in_precision((disturbance.whitening(), variances), real)
        matrices, power = rearrange(each, "(b band) ... -> b band ...", band=int(band[-1]) + 1)

        def whiten(x: Tensor, band: np.ndarray) -> Tensor:
            places, filled = _grouped(band, np.arange(len(band)))
            white = xp.einsum("bgij,bjsgk->bisgk", matrices, xp.take(x, places, axis=3))
            white = rearrange(white, "slot rx any band k -> slot rx any (band k)")
            return xp.take(white, np.flatnonzero(filled), axis=3)

        # An estimate's error comes from the disturbance and has its colour, so it whitens with it.
        power = xp.matrix_transpose(xp.take(power, band, axis=1))[:, :, None]
        return whiten(y, band[nearest]), whiten(h_hat, band), err_var / power

    def disturbance(self, y: Tensor, h_hat: Tensor, no: Tensor, pilots: Tensor) -> Disturbance:
        """The disturbance of each sub-band of each slot, in a batch of ``B * sub-bands``.

        `y` is ``[B, num_rx_ant, elements]``, and `h_hat` ``[B, num_rx_ant, streams, elements]``.
        """
        y, h_hat, no = in_precision(held_fixed((y, h_hat, no)), xp.float64)
        residual = y - xp.sum(h_hat * xp.take(pilots, self.elements, axis=1), axis=2)
        floor = noise_floor(no, xp.mean(abs2(y), axis=[1, 2]))
        on_pilots = xp.take(abs2(residual) / floor[..., None], np.flatnonzero(self._sent), axis=2)
        absorbed = (xp.mean(on_pilots, axis=[1, 2]) < _ABSORBED)[:, None]
        num_quiet = len(self._quiet.subcarrier)
        # The samples are the residual's and then the quiet delays'. The latter replace the
        # residual on the pilots if the estimate has absorbed that.
        usable = xp.where(
            absorbed,
            np.r_[~self._sent, np.ones(num_quiet)],
            np.r_[np.ones(len(self._sent)), np.zeros(num_quiet)],
        )
        samples = xp.concat([residual, self._quiet_samples(y, pilots)], axis=2)

        places, filled = _grouped(self._sub_bands(y.shape[1]), self._subcarrier)
        usable = xp.take(usable, places, axis=1) * xp.asarray(filled, usable.dtype)
        samples = scaled(xp.take(samples, places, axis=2), usable[:, None])
        samples = rearrange(samples, "slot rx band sample -> (slot band) rx sample")
        count = xp.maximum(rearrange(xp.sum(usable, axis=2), "slot band -> (slot band) 1"), 1)
        sample = scaled(xp.matmul(samples, samples, adjoint_b=True), 1 / count[..., None])
        return Disturbance.of(sample, count, xp.repeat(floor, len(places), axis=0))

    def _quiet_samples(self, y: Tensor, pilots: Tensor) -> Tensor:
        observations = self._seen
        tiles = xp.take(y, np.searchsorted(self.elements, observations.elements), axis=2)
        z = xp.sum(tiles * observations.weights(observations.codes(pilots)), axis=-1)
        samples, count = self._quiet.samples(z), len(self._quiet.subcarrier)
        return xp.reshape(samples, [xp.shape(y)[0], y.shape[1], count])  # which may be none


def _grouped(band: np.ndarray, subcarrier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices into `subcarrier` that lie in each sub-band, as rows padded to one length.

    The second result is false at the padding. `band` is the sub-band of every subcarrier.
    """
    in_bands = [np.flatnonzero(band[subcarrier] == k) for k in range(band[-1] + 1)]
    counts = np.array([len(indices) for indices in in_bands])
    places = np.array([np.resize(indices, counts.max()) for indices in in_bands])
    return places, np.arange(counts.max()) < counts[:, None]
