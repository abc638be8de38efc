"""Learn paths by greedy pursuit with sparse Bayesian learning.

Each step may add the residual's strongest path, solves for the weights of all atoms, and updates
every hyperparameter once. A batch element is one search for the paths of one block.

The *disturbance* is all that the paths do not explain: noise plus white scattering.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....gp.optimizer import iterate
from ....numerics import Tensor, xp
from ....numerics.linalg import abs2, scaled
from .atoms import PathProcess, Paths, Solution
from .detection import is_significant, strongest_path

_WHITE_FLOOR = 1e-7  # single precision resolves no less

# These were tuned on the design channels.
_SETTLING = 3  # the last steps add no path
_WEAKEST_SNR = 8.0  # over all entries; a weaker path is dropped
_DAMPING = 0.07  # of the Gauss-Newton step on the directions
_SPREAD = 0.01  # of a new path; on 4 x 4 elements, 1.6 degrees rms
# A hierarchical prior draws each spread towards the block's mean spread, and that mean towards
# _SPREAD. These are the strengths of the two, in samples.
_PATH_SPREAD_PRIOR, _MEAN_SPREAD_PRIOR = 1.0, 1.0
_PSEUDO_OPTIMISM = 3.0  # a pseudo-observation's assumed variance over the one that it reports
_DIRECTION_DOF = 0.25  # the residual's degrees of freedom that each fitted coordinate uses up
# These are nominal.
_LONGEST_STEP = 0.3  # in resolutions; the first-order expansion holds that far
_CURVATURE_SIGNIFICANCE = 6.0  # its squared t statistic: a plane wave passes once in 140
_LEAST_DOF = 0.15  # of the residual, as a fraction of the observations
_GAIN_PRIOR = 0.05  # in samples; it keeps an unobserved polarisation at the mean gain


class Soundings(NamedTuple):
    """The data of a search.

    Silent columns hold pseudo-observations: another model's predictions, which guide early steps.
    """

    z: Tensor  # [batch, num_rx_ant, num_tx_ant]
    noise: Tensor  # [batch]
    sounded: Tensor  # [batch, num_tx_ant], 1 or 0
    pseudo_variance: Tensor  # [batch, num_tx_ant]; infinite where there are none


class Pursuit(NamedTuple):
    """The state of a search."""

    paths: Paths
    residual: Tensor  # [batch, num_rx_ant, num_tx_ant]
    dof: Tensor  # [batch], the residual's degrees of freedom

    @classmethod
    def start(cls, process: PathProcess, data: Soundings, size: int) -> Pursuit:
        """A search with room for `size` paths but none yet, so that all power is white."""
        data = Soundings(*map(xp.stop_gradient, data))
        batch, real = xp.shape(data.z)[0], data.noise.dtype
        zeros = xp.zeros([batch, size, len(process.resolution)], real)
        paths = Paths(
            mu=zeros,
            power=zeros[..., 0],
            spread=zeros,
            gain=xp.ones([batch, len(process.rx_mask)], real),
            white=xp.relu(1 - data.noise) + _WHITE_FLOOR,
            noise=data.noise,
        )
        return cls(paths, residual=data.z, dof=data.z.shape[1] * xp.sum(data.sounded, axis=1))

    def widened(self, size: int) -> Pursuit:
        """The same search, with room for `size` paths."""
        return self._replace(paths=self.paths.padded(size))

    def run(self, process: PathProcess, data: Soundings, steps: range, total: int) -> Pursuit:
        """Take some `steps` of a search that has a `total` of them. No gradient passes."""
        data = Soundings(*map(xp.stop_gradient, data))

        def step(search: Pursuit, progress: Tensor) -> Pursuit:
            # A column's precision is weight / disturbance. Pseudo-observations fade out linearly.
            disturbance = (search.paths.noise + search.paths.white)[:, None]
            pseudo_variance = disturbance + _PSEUDO_OPTIMISM * data.pseudo_variance
            pseudo_weight = (1 - data.sounded) * ((1 - progress) * disturbance / pseudo_variance)
            weight = search._sounded_weights(process, data) + pseudo_weight
            precision = weight / disturbance

            may_add = progress * (total - 1) < total - _SETTLING - 0.5
            paths = search._with_new_path(process, precision, may_add)
            solution = process.solve(paths, data.z, precision)
            paths, model_dof = _refined(process, paths, solution)

            # The disturbance's variance is the residual's energy over its degrees of freedom.
            num_observations = data.z.shape[1] * xp.sum(data.sounded + pseudo_weight, axis=1)
            dof = xp.maximum(num_observations - model_dof, _LEAST_DOF * num_observations)
            energy = xp.sum(abs2(solution.residual) * weight[:, None], axis=[1, 2])
            white = xp.relu(energy / dof - paths.noise) + _WHITE_FLOOR
            return Pursuit(paths._replace(white=white), solution.residual, dof)

        return xp.map_nest(xp.stop_gradient, iterate(step, self, steps, total))

    def _sounded_weights(self, process: PathProcess, data: Soundings) -> Tensor:
        """Each sounded column's precision over a pilot's: 1, unless beams scale its noise."""
        noise, white = self.paths.noise, self.paths.white[:, None]
        return data.sounded * (white + noise[:, None]) / (white + process.view.noise(noise))

    def disturbance(self, process: PathProcess, data: Soundings) -> Tensor:
        """The variance of noise and white scattering together, measured on the sounded columns."""
        weight = xp.stop_gradient(self._sounded_weights(process, data))
        return xp.sum(abs2(self.residual) * weight[:, None], axis=[1, 2]) / self.dof

    def _with_new_path(self, process: PathProcess, precision: Tensor, allowed: Tensor) -> Paths:
        """The residual's strongest path, if significant, replaces a vacancy or a weaker path."""
        paths = self.paths
        peak = strongest_path(process, paths, self.residual, precision)
        noise_fraction = paths.noise / (paths.noise + paths.white)
        added = allowed & (peak.power > xp.min(paths.power, axis=1))
        added = added & is_significant(process, peak, dof=self.dof, least_ratio=noise_fraction)
        weakest = xp.argmin(paths.power, axis=1)
        replaced = added[:, None] & xp.equal(xp.arange(paths.power.shape[1]), weakest[:, None])
        return paths._replace(
            mu=xp.where(replaced[..., None], peak.mu[:, None], paths.mu),
            power=xp.where(replaced, peak.power[:, None], paths.power),
            spread=xp.where(replaced[..., None], _SPREAD, paths.spread),
        )


def white_variance(measured: Tensor, noise: Tensor, dof: Tensor | float) -> Tensor:
    """The excess of a variance, `measured` with `dof` degrees of freedom, over the noise.

    It is ``max(excess, 0)`` with the corner rounded off by the measurement's standard error. A
    residual no stronger than the noise still hides weak paths, so this never quite reaches zero.
    """
    excess = measured - noise
    squared_error = xp.square(xp.maximum(measured, noise)) / dof
    return (excess + xp.sqrt(xp.square(excess) + squared_error)) / 2 + _WHITE_FLOOR


def _refined(process: PathProcess, paths: Paths, solution: Solution) -> tuple[Paths, Tensor]:
    """One step on every hyperparameter, and the degrees of freedom that the paths use.

    This is sparse Bayesian learning with MacKay's rule: a variance is multiplied by
    ``sum |w|^2 / sum gamma`` over the weights ``w`` that it governs. Here and in the functions
    below, `weights`, their `energy` and `gamma` are ``[batch, G, K, atoms]``, and atom 0 is the
    wave.
    """
    groups = paths.gain.shape[1]
    shape = [-1, groups, paths.power.shape[1], process.atoms_per_path]
    weights, gamma = (xp.reshape(x, shape) for x in (solution.weights, solution.gamma()))
    energy = abs2(weights)

    snr = _path_snr(energy, gamma)
    alive = xp.sign(paths.power) * xp.astype(snr > _WEAKEST_SNR, snr.dtype)
    gains = scaled(weights, xp.sqrt(xp.reshape(paths.variances(), shape)))
    mu = process.moved(paths.mu, _direction_step(gains, gamma))
    if process.is_curvature.any():
        mu = _without_weak_curvature(process, mu, snr)

    weight_dof = xp.sum(gamma, axis=[1, 3])
    power_factor = xp.sum(energy, axis=[1, 3]) / (weight_dof + 1e-9) + 1e-9
    # Spreads and gains multiply the power, so its factor is divided out of their updates.
    spread_sum = paths.spread * xp.sum(energy[..., 1:], axis=1) * (alive / power_factor)[..., None]
    spread = _shrunk_spread(spread_sum, xp.sum(gamma[..., 1:], axis=1) * alive[..., None])
    gain = paths.gain
    if groups > 1:
        gain = gain * xp.sum(energy / power_factor[:, None, :, None], axis=[2, 3])
        gain = (gain + _GAIN_PRIOR) / (xp.sum(gamma, axis=[2, 3]) + _GAIN_PRIOR)
        gain = gain / xp.mean(gain, axis=1, keepdims=True)

    power = paths.power * power_factor * alive
    fitted_coordinates = np.count_nonzero(process.resolution) * xp.max(gamma[..., 0], axis=1)
    model_dof = xp.sum(weight_dof + _DIRECTION_DOF * fitted_coordinates, axis=1)
    return paths._replace(mu=mu, power=power, spread=spread, gain=gain), model_dof


def _path_snr(energy: Tensor, gamma: Tensor) -> Tensor:
    """Each path's SNR ``[batch, K]``: that of its wave, plus any excess of its derivatives.

    Given all the other atoms, one has the SNR ``|w|^2 / (gamma (1 - gamma))``, which is 1 on
    average for noise alone.
    """
    excess = xp.sum(energy / (gamma * (1 - gamma) + 1e-12) - 1, axis=1)
    return 1 + excess[..., 0] + xp.sum(xp.relu(excess[..., 1:]), axis=-1)


def _direction_step(gains: Tensor, gamma: Tensor) -> Tensor:
    """A damped Gauss-Newton step on each path's coordinates, in resolutions.

    If a wave of gain ``g`` is off by ``d`` resolutions, its derivative has the gain ``j d g``.
    """
    offset = xp.sum(xp.imag(xp.conj(gains[..., :1]) * gains[..., 1:]), axis=1)
    offset = offset / (xp.sum(abs2(gains), axis=[1, 3])[..., None] + 1e-20)
    # The prior has shrunk the derivative's gain by its gamma, which this undoes.
    offset = offset * ((1 + _DAMPING) / (xp.max(gamma[..., 1:], axis=1) + _DAMPING))
    return xp.clip(offset, -_LONGEST_STEP, _LONGEST_STEP)


def _without_weak_curvature(process: PathProcess, mu: Tensor, snr: Tensor) -> Tensor:
    """Set a curvature to zero unless it is significant, since most paths have none.

    In resolutions, its estimate has the variance ``1 / (2 snr)``.
    """
    curvature = xp.relu(mu) / xp.asarray(np.maximum(process.resolution, 1e-9), mu.dtype)
    is_plane = 2 * snr[..., None] * xp.square(curvature) < _CURVATURE_SIGNIFICANCE
    return xp.where(is_plane & xp.asarray(process.is_curvature), 0, mu)


def _shrunk_spread(total: Tensor, count: Tensor) -> Tensor:
    """MacKay's estimate ``total / count`` of each spread, drawn towards the block's mean spread."""
    block_total, block_count = (xp.sum(x, axis=[1, 2], keepdims=True) for x in (total, count))
    mean = (block_total + _MEAN_SPREAD_PRIOR * _SPREAD) / (block_count + _MEAN_SPREAD_PRIOR)
    return xp.minimum((total + _PATH_SPREAD_PRIOR * mean) / (count + _PATH_SPREAD_PRIOR), 1)
