"""Tracking pilots: the few subcarriers on which a stream sends a pilot in most pilot symbols."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ....numerics import Tensor, rearrange, scaled, xp
from .comb import Comb


class TrackingPilots(NamedTuple):
    """How to read each tracking pilot in each symbol, as a weighted sum of two observations.

    A symbol with a full comb may have no observation on a tracking pilot's subcarrier, since a
    cover code puts observations between subcarriers. The two nearest are then interpolated, or
    extrapolated, linearly.
    """

    times: np.ndarray  # the symbols in which all tracking pilots can be read
    observations: np.ndarray  # [times, pilots, 2], indices into the comb
    weights: np.ndarray  # the same shape

    @classmethod
    def of(cls, comb: Comb) -> TrackingPilots:
        times = np.unique(comb.symbol)
        places, counts = np.unique(np.c_[comb.stream, comb.subcarrier], axis=0, return_counts=True)
        places = places[counts > len(times) / 2]  # the stream and subcarrier of each tracking pilot
        observations = np.zeros((len(times), len(places), 2), int)
        weights = np.full(observations.shape, np.nan)  # NaN stays where a pilot cannot be read
        for (t, time), (p, (stream, subcarrier)) in product(enumerate(times), enumerate(places)):
            in_symbol = np.flatnonzero((comb.symbol == time) & (comb.stream == stream))
            nearest = in_symbol[np.argsort(np.abs(comb.subcarrier[in_symbol] - subcarrier))[:2]]
            offsets = comb.subcarrier[nearest] - subcarrier
            if len(offsets) and offsets[0] == 0:
                observations[t, p], weights[t, p] = nearest[0], [1, 0]
            elif len(offsets) == 2 and abs(offsets[1]) <= 2 * comb.spacing:
                observations[t, p] = nearest
                weights[t, p] = np.array([offsets[1], -offsets[0]]) / (offsets[1] - offsets[0])
        readable = np.isfinite(weights).all(axis=(1, 2)) & (len(places) > 0)
        return cls(times[readable], observations[readable], weights[readable])

    def read(self, z: Tensor) -> Tensor:
        """The pilots ``[batch, times, num_rx_ant * pilots]``, from ``z [batch, num_rx_ant, n]``."""
        pairs = xp.take(z, self.observations, axis=2)
        pilots = xp.sum(scaled(pairs, xp.asarray(self.weights)), axis=4)
        return rearrange(pilots, "batch rx time pilot -> batch time (rx pilot)")
