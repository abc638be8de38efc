"""The prior over space: plane waves from a grid of directions, and independent antennas.

Streams that are layers or beams lie on a line, where a wave is any correlation between them.
"""

from __future__ import annotations

import numpy as np

from ....gp.banks.spectra import Spectrum
from ....gp.kernels.points import SAME_PLACE, Pairs, Points
from ....gp.kernels.rays import direction_prior_numpy

_PER_BEAMWIDTH = 4  # directions; 3 lose 0.3 dB on CDL-B into 16 antennas
_MOST_VALUES = 4_000_000  # of all atoms at all lags; it bounds memory, by a coarser grid
_INDEPENDENT = 0.3  # the fraction of the power that starts uncorrelated; flat from 0.05 to 0.8
# Jones vectors: each port alone, then the linear and circular states between the two.
_POLARIZATIONS = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]])


def angular_spectrum(points: Points, side: str, sounded: np.ndarray) -> Spectrum:
    """The angular spectrum of the array `points`, whose coordinates are in half wavelengths.

    `side` is "rx" or "tx", and `sounded` indexes the antennas that are observed.
    """
    axes = tuple(axis for axis in points.coords if axis != f"{side}_pol")
    states = _POLARIZATIONS if f"{side}_pol" in points.coords else np.ones((1, 1))
    lengths = np.array([points.extent(axis) + 1 for axis in axes])
    resolved = lengths > 1 + SAME_PLACE
    # The most directions in each cell of a beamwidth that the bound on memory allows.
    affordable = _MOST_VALUES / len(Pairs.between(points, points)) / len(states) / lengths.prod()
    density = min(_PER_BEAMWIDTH, affordable ** (1 / max(resolved.sum(), 1)))
    sizes = np.where(resolved, np.ceil(density * lengths - SAME_PLACE), 1).astype(int)
    mesh = np.meshgrid(*map(np.fft.fftfreq, sizes), indexing="ij")
    directions, groups = np.reshape(mesh, [len(axes), -1]), np.arange(points.num_groups)

    def atoms(pairs: Pairs) -> np.ndarray:
        """Each wave in each state, then the antennas of each group as independent."""
        waves = np.exp(2j * np.pi * pairs.lags(axes) @ directions)
        first, second = np.minimum(pairs.groups, states.shape[1] - 1).T
        coupling = (states[:, first] * states[:, second].conj()).T
        same = pairs.coincide(ignoring=tuple(pairs.lag.keys() - points.coords.keys()))
        independent = same[:, None] * (pairs.groups[:, :1] == groups) * len(groups)
        polarised = waves[..., None] * coupling[:, None]
        return np.hstack([polarised.reshape(len(pairs), -1), independent])

    flat = np.ones(directions.shape[1])
    weight = direction_prior_numpy(directions.T) if len(axes) == 2 else flat
    waves = np.repeat(weight, len(states)) / (weight.sum() * len(states))
    prior = np.r_[(1 - _INDEPENDENT) * waves, np.full(len(groups), _INDEPENDENT / len(groups))]
    return Spectrum(tuple(points.coords), atoms, prior, points[sounded], by_group=len(groups) > 1)
