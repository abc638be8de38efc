"""Learn paths: add one in each step, and refine all of them together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics import Tensor, xp
from ...numerics.linalg import abs2, scaled
from ..optimizer import iterate
from .detection import is_significant, strongest_path
from .paths import PathProcess, Paths, Solution

_WHITE_FLOOR = 1e-7  # single precision resolves no less

# These were tuned on the design channels.
_SETTLING = 3  # the last steps add no path
_WEAKEST_SNR = 8.0  # over all entries; a weaker path is dropped
_DAMPING = 0.07
_SPREAD = 0.01  # of a new path; on 4 x 4 elements, 1.6 degrees rms
# A spread is drawn towards the block's mean one, and that towards _SPREAD, as by so many samples.
_OWN_PRIOR, _SHARED_PRIOR = 1.0, 1.0
_PSEUDO_OPTIMISM = 3.0  # times the variance that a pseudo-observation reports
_DIRECTION_FREEDOM = 0.25  # of the residual, used up by each fitted coordinate of a path
# These are nominal.
_LONGEST_STEP = 0.3  # in resolutions; the first-order expansion holds that far
_CURVATURE_SIGNIFICANCE = 6.0  # its squared t statistic: a plane wave passes once in 140
_LEAST_FREEDOM = 0.15  # as a share of the observations
_GAIN_PRIOR = 0.05  # in samples; it keeps an unobserved polarisation at the mean gain


class Soundings(NamedTuple):
    """The data of a search. Silent columns hold pseudo-observations, for its early steps."""

    z: Tensor  # [lanes, num_rx_ant, num_tx_ant]
    noise: Tensor  # [lanes]
    sounded: Tensor  # [lanes, num_tx_ant], 1 or 0
    pseudo_variance: Tensor  # [lanes, num_tx_ant]; infinite where there are none


class Pursuit(NamedTuple):
    """The state of a search."""

    paths: Paths
    residual: Tensor  # [lanes, num_rx_ant, num_tx_ant]
    freedom: Tensor  # [lanes], the residual's degrees of freedom

    @classmethod
    def start(cls, process: PathProcess, data: Soundings, size: int) -> Pursuit:
        """With `size` vacant places, and all power white."""
        data = Soundings(*map(xp.stop_gradient, data))
        lanes, real = xp.shape(data.z)[0], data.noise.dtype
        zeros = xp.zeros([lanes, size, len(process.resolution)], real)
        gain = xp.ones([lanes, len(process.rx_mask)], real)
        white = xp.relu(1 - data.noise) + _WHITE_FLOOR
        paths = Paths(zeros, zeros[..., 0], zeros, gain, white, data.noise)
        return cls(paths, data.z, data.z.shape[1] * xp.sum(data.sounded, axis=1))

    def widened(self, size: int) -> Pursuit:
        """With vacant places up to `size`."""
        return self._replace(paths=self.paths.padded(size))

    def run(self, process: PathProcess, data: Soundings, steps: range, total: int) -> Pursuit:
        """Take some `steps` of a search that has a `total` of them. No gradient passes."""
        data = Soundings(*map(xp.stop_gradient, data))

        def step(search: Pursuit, progress: Tensor) -> Pursuit:
            level = (search.paths.noise + search.paths.white)[:, None]
            pseudo = (1 - progress) * level / (level + _PSEUDO_OPTIMISM * data.pseudo_variance)
            weight = search._weights(process, data) + (1 - data.sounded) * pseudo
            allowed = progress * (total - 1) < total - _SETTLING - 0.5
            paths = search._with_new_path(process, weight / level, allowed)
            solution = process.solve(paths, data.z, weight / level)
            paths, used = _refined(process, paths, solution)

            size = data.z.shape[1] * xp.sum(data.sounded + (1 - data.sounded) * pseudo, axis=1)
            freedom = xp.maximum(size - used, _LEAST_FREEDOM * size)
            energy = xp.sum(abs2(solution.residual) * weight[:, None], axis=[1, 2])
            white = xp.relu(energy / freedom - paths.noise) + _WHITE_FLOOR
            return Pursuit(paths._replace(white=white), solution.residual, freedom)

        return xp.map_nest(xp.stop_gradient, iterate(step, self, steps, total))

    def _weights(self, process: PathProcess, data: Soundings) -> Tensor:
        """Of the sounded columns: 1, unless beams give them more or less noise than a pilot has."""
        noise, white = self.paths.noise, self.paths.white[:, None]
        return data.sounded * (white + noise[:, None]) / (white + process.view.noise(noise))

    def level(self, process: PathProcess, data: Soundings) -> Tensor:
        """The variance of noise and white scattering together."""
        weight = xp.stop_gradient(self._weights(process, data))
        return xp.sum(abs2(self.residual) * weight[:, None], axis=[1, 2]) / self.freedom

    def _with_new_path(self, process: PathProcess, precision: Tensor, allowed: Tensor) -> Paths:
        """The strongest path of the residual takes the place of the weakest, if that pays."""
        paths, noise = self.paths, self.paths.noise
        mu, snr, power, log_prior = strongest_path(process, paths, self.residual, precision)
        added = allowed & (power > xp.min(paths.power, axis=1))
        added = added & is_significant(
            process, snr, log_prior, self.freedom, noise / (noise + paths.white)
        )
        weakest = xp.argmin(paths.power, axis=1)
        place = added[:, None] & xp.equal(xp.arange(paths.power.shape[1]), weakest[:, None])
        return paths._replace(
            mu=xp.where(place[..., None], mu[:, None], paths.mu),
            power=xp.where(place, power[:, None], paths.power),
            spread=xp.where(place[..., None], _SPREAD, paths.spread),
        )


def white_variance(level: Tensor, noise: Tensor, freedom: Tensor | float) -> Tensor:
    """The excess of a measured `level` over the noise, rounded off by its standard error.

    A residual at the noise level still hides weak paths, so this never quite reaches zero.
    """
    excess = level - noise
    uncertainty = xp.square(xp.maximum(level, noise)) / freedom
    return (excess + xp.sqrt(xp.square(excess) + uncertainty)) / 2 + _WHITE_FLOOR


def _refined(process: PathProcess, paths: Paths, solution: Solution) -> tuple[Paths, Tensor]:
    """One step on every hyperparameter, and the degrees of freedom that the paths use.

    This is sparse Bayesian learning with MacKay's rule: each variance is multiplied by its weights'
    energy over the sum of their `gamma`, the share of each weight that the data determine.
    """
    groups = paths.gain.shape[1]
    shape = [-1, groups, paths.power.shape[1], process.atoms_per_path]
    weights, gamma = (xp.reshape(x, shape) for x in (solution.weights, solution.determined()))
    energy = abs2(weights)

    # A wave that is off by d resolutions has the derivative's gain j d times its own.
    gains = scaled(weights, xp.sqrt(xp.reshape(paths.variances(), shape)))
    offset = xp.sum(xp.imag(xp.conj(gains[..., :1]) * gains[..., 1:]), axis=1)
    offset = offset / (xp.sum(abs2(gains), axis=[1, 3])[..., None] + 1e-20)
    # The spread's prior shrinks that gain. Undoing this makes it a Gauss-Newton step.
    offset = offset * ((1 + _DAMPING) / (xp.max(gamma[..., 1:], axis=1) + _DAMPING))
    mu = process.moved(paths.mu, xp.clip(offset, -_LONGEST_STEP, _LONGEST_STEP))

    # Noise alone gives each atom an SNR of 1, given all the others.
    excess = xp.sum(energy / (gamma * (1 - gamma) + 1e-12) - 1, axis=1)
    snr = 1 + excess[..., 0] + xp.sum(xp.relu(excess[..., 1:]), axis=-1)
    alive = xp.sign(paths.power) * xp.astype(snr > _WEAKEST_SNR, snr.dtype)
    if process.is_curvature.any():
        # A curvature of c resolutions has the variance 1 / (2 SNR). Most paths have none.
        bend = xp.relu(mu) / xp.asarray(np.maximum(process.resolution, 1e-9), mu.dtype)
        plane = 2 * snr[..., None] * xp.square(bend) < _CURVATURE_SIGNIFICANCE
        mu = xp.where(plane & xp.asarray(process.is_curvature), 0, mu)
    fitted = np.count_nonzero(process.resolution) * xp.max(gamma[..., 0], axis=1)
    used = xp.sum(gamma, axis=[1, 3])
    ratio = xp.sum(energy, axis=[1, 3]) / (used + 1e-9) + 1e-9

    width = paths.spread * xp.sum(energy[..., 1:], axis=1) * (alive / ratio)[..., None]
    count = xp.sum(gamma[..., 1:], axis=1) * alive[..., None]
    widths, counts = (xp.sum(x, axis=[1, 2], keepdims=True) for x in (width, count))
    shared = (widths + _SHARED_PRIOR * _SPREAD) / (counts + _SHARED_PRIOR)
    spread = xp.minimum((width + _OWN_PRIOR * shared) / (count + _OWN_PRIOR), 1)

    gain = paths.gain
    if groups > 1:
        gain = gain * xp.sum(energy / ratio[:, None, :, None], axis=[2, 3])
        gain = (gain + _GAIN_PRIOR) / (xp.sum(gamma, axis=[2, 3]) + _GAIN_PRIOR)
        gain = gain / xp.mean(gain, axis=1, keepdims=True)
    refined = paths._replace(mu=mu, power=paths.power * ratio * alive, spread=spread, gain=gain)
    return refined, xp.sum(used + _DIRECTION_FREEDOM * fitted, axis=1)
