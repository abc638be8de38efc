"""Learn paths by greedy pursuit with sparse Bayesian learning.

Each step may add the residual's strongest path, solves for the weights of all atoms, and updates
every hyperparameter once. A batch element is one pursuit of the paths of one block.

The *disturbance* is all that the paths do not explain: noise plus white scattering.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics import TINY, Tensor, abs2, held_fixed, iterate, rearrange, scaled, xp
from ..view import View
from ..white import WHITE_FLOOR
from .atoms import PathProcess, Paths, Solution
from .detection import Dictionary, is_significant, strongest_path

# These were tuned on the design channels.
_SETTLING = 3  # the last steps add no path
_WEAKEST_SNR = 8.0  # over all entries; a weaker path is dropped
_DAMPING = 0.07  # of the Gauss-Newton step on the directions
_SPREAD = 0.01  # of a new path; on 4 x 4 elements, 1.6 degrees rms
# A hierarchical prior draws each spread towards the block's mean spread, and that mean towards
# _SPREAD. These are the strengths of the two, in samples.
_PATH_SPREAD_PRIOR, _MEAN_SPREAD_PRIOR = 1.0, 1.0
_PSEUDO_OPTIMISM = 3.0  # the factor on the variance that a pseudo-observation reports
_DIRECTION_DOF = 0.25  # the residual's degrees of freedom that each fitted coordinate uses up
# These are nominal.
_LONGEST_STEP = 0.3  # in resolutions; the first-order expansion holds that far
_CURVATURE_SIGNIFICANCE = 6.0  # its squared t statistic: a plane wave passes once in 140
_LEAST_DOF = 0.15  # of the residual, as a fraction of the observations
_GAIN_PRIOR = 0.05  # in samples; it keeps an unobserved polarisation at the mean gain


class PursuitData(NamedTuple):
    """The data of a pursuit.

    Silent columns hold pseudo-observations: another model's predictions, which guide early steps.
    """

    view: View  # its `z` includes the pseudo-observations
    noise: Tensor  # [batch]
    pseudo_variance: Tensor  # [batch, num_tx_ant]; infinite where there are none

    def column_weights(self, paths: Paths) -> Tensor:
        """Each sounded column's precision over a pilot's: 1, unless beams scale its noise."""
        noise, white = paths.noise, paths.white[:, None]
        return self.view.sounded * (white + noise[:, None]) / (white + self.view.noise(noise))


class Pursuit(NamedTuple):
    """The state of a pursuit."""

    paths: Paths
    residual: Tensor  # [batch, num_chains, num_tx_ant]
    dof: Tensor  # [batch], the residual's degrees of freedom

    @classmethod
    def start(cls, process: PathProcess, view: View, noise: Tensor, size: int) -> Pursuit:
        """A pursuit with room for `size` paths but none yet, so that all power is white."""
        batch_size, real = xp.shape(view.z)[0], noise.dtype
        zeros = xp.zeros([batch_size, size, len(process.resolution)], real)
        paths = Paths(
            mu=zeros,
            power=zeros[..., 0],
            spread=zeros,
            gain=xp.ones([batch_size, len(process.rx_mask)], real),
            white=xp.relu(1 - noise) + WHITE_FLOOR,
            noise=noise,
        )
        return cls(paths, residual=view.z, dof=view.z.shape[1] * xp.sum(view.sounded, axis=1))

    def widened(self, size: int) -> Pursuit:
        """The same pursuit, with room for `size` paths."""
        return self._replace(paths=self.paths.padded(size))

    def energy(self, weight: Tensor) -> Tensor:
        """The residual's energy, where each column has a ``weight [batch, num_tx_ant]``."""
        return xp.sum(abs2(self.residual) * weight[:, None], axis=[1, 2])


def pursue(
    process: PathProcess, pursuit: Pursuit, data: PursuitData, steps: range, total: int
) -> Pursuit:
    """Take some `steps` of a pursuit that has a `total` of them. No gradient passes."""
    pursuit, z, pseudo_variance = held_fixed((pursuit, data.view.z, data.pseudo_variance))
    sounded, sensing = data.view.sounded, data.view.sensing
    grid = Dictionary.of(process, sensing, sounded.dtype)

    def step(pursuit: Pursuit, k: Tensor) -> Pursuit:
        # A column's precision is weight / disturbance. Pseudo-observations fade out linearly.
        disturbance = (pursuit.paths.noise + pursuit.paths.white)[:, None]
        fading = 1 - xp.astype(k, sounded.dtype) / (total - 1)
        trust = disturbance / (disturbance + _PSEUDO_OPTIMISM * pseudo_variance)
        pseudo_weight = (1 - sounded) * (fading * trust)
        weight = data.column_weights(pursuit.paths) + pseudo_weight
        precision = weight / disturbance

        paths = _with_new_path(process, grid, pursuit, precision, allowed=k < total - _SETTLING)
        solution = process.solve(paths, z, precision, sensing)
        paths, model_dof = _refined(process, paths, solution)

        # The disturbance's variance is the residual's energy over its degrees of freedom.
        num_observations = z.shape[1] * xp.sum(sounded + pseudo_weight, axis=1)
        dof = xp.maximum(num_observations - model_dof, _LEAST_DOF * num_observations)
        pursuit = Pursuit(paths, solution.residual, dof)
        white = xp.relu(pursuit.energy(weight) / dof - paths.noise) + WHITE_FLOOR
        return pursuit._replace(paths=paths._replace(white=white))

    return held_fixed(iterate(step, pursuit, steps))


def _with_new_path(
    process: PathProcess, grid: Dictionary, pursuit: Pursuit, precision: Tensor, allowed: Tensor
) -> Paths:
    """The residual's strongest path, if significant, replaces a vacancy or a weaker path."""
    paths = pursuit.paths
    peak = strongest_path(process, grid, paths, pursuit.residual, precision)
    noise_fraction = paths.noise / (paths.noise + paths.white)
    added = allowed & (peak.power > xp.min(paths.power, axis=1))
    added = added & is_significant(process, peak, dof=pursuit.dof, least_ratio=noise_fraction)
    weakest = xp.argmin(paths.power, axis=1)
    replaced = added[:, None] & xp.equal(xp.arange(paths.power.shape[1]), weakest[:, None])
    return paths._replace(
        mu=xp.where(replaced[..., None], peak.mu[:, None], paths.mu),
        power=xp.where(replaced, peak.power[:, None], paths.power),
        spread=xp.where(replaced[..., None], _SPREAD, paths.spread),
    )


def _refined(process: PathProcess, paths: Paths, solution: Solution) -> tuple[Paths, Tensor]:
    """One step on every hyperparameter, and the degrees of freedom that the paths use.

    This is sparse Bayesian learning with MacKay's rule: a variance is multiplied by
    ``sum |w|^2 / sum gamma`` over the weights ``w`` that it governs. Here and in the functions
    below, `weights`, their `energy` and `gamma` are ``[batch, G, K, atoms]``, and atom 0 is the
    wave.
    """
    of_atoms, size = (solution.weights[..., 0], solution.gamma()), process.atoms_per_path
    weights, gamma = rearrange(of_atoms, "batch g (k atom) -> batch g k atom", atom=size)
    energy = abs2(weights)

    snr = _path_snr(energy, gamma)
    alive = xp.sign(paths.power) * xp.astype(snr > _WEAKEST_SNR, snr.dtype)
    gains = scaled(weights, xp.sqrt(paths.variances()))
    mu = process.moved(paths.mu, _direction_step(gains, gamma))
    if process.is_curvature.any():
        mu = _without_weak_curvature(process, mu, snr)

    weight_dof = xp.sum(gamma, axis=[1, 3])
    power_factor = xp.sum(energy, axis=[1, 3]) / (weight_dof + TINY) + TINY
    # Spreads and gains multiply the power, so its factor is divided out of their updates.
    spread_sum = paths.spread * xp.sum(energy[..., 1:], axis=1) * (alive / power_factor)[..., None]
    spread = _shrunk_spread(spread_sum, xp.sum(gamma[..., 1:], axis=1) * alive[..., None])
    gain = paths.gain
    if gain.shape[1] > 1:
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
    excess = xp.sum(energy / (gamma * (1 - gamma) + TINY) - 1, axis=1)
    return 1 + excess[..., 0] + xp.sum(xp.relu(excess[..., 1:]), axis=-1)


def _direction_step(gains: Tensor, gamma: Tensor) -> Tensor:
    """A damped Gauss-Newton step on each path's coordinates, in resolutions.

    If a wave of gain ``g`` is off by ``d`` resolutions, its derivative has the gain ``j d g``.
    """
    offset = xp.sum(xp.imag(xp.conj(gains[..., :1]) * gains[..., 1:]), axis=1)
    offset = offset / (xp.sum(abs2(gains), axis=[1, 3])[..., None] + TINY)
    # The prior has shrunk the derivative's gain by its gamma, which this undoes.
    offset = offset * ((1 + _DAMPING) / (xp.max(gamma[..., 1:], axis=1) + _DAMPING))
    return xp.clip(offset, -_LONGEST_STEP, _LONGEST_STEP)


def _without_weak_curvature(process: PathProcess, mu: Tensor, snr: Tensor) -> Tensor:
    """Set a curvature to zero unless it is significant, since most paths have none.

    In resolutions, its estimate has the variance ``1 / (2 snr)``.
    """
    curvature = xp.relu(mu) / xp.asarray(np.maximum(process.resolution, TINY), mu.dtype)
    is_plane = 2 * snr[..., None] * xp.square(curvature) < _CURVATURE_SIGNIFICANCE
    return xp.where(is_plane & xp.asarray(process.is_curvature), 0, mu)


def _shrunk_spread(total: Tensor, count: Tensor) -> Tensor:
    """MacKay's estimate ``total / count`` of each spread, drawn towards the block's mean spread."""
    block_total, block_count = (xp.sum(x, axis=[1, 2], keepdims=True) for x in (total, count))
    mean = (block_total + _MEAN_SPREAD_PRIOR * _SPREAD) / (block_count + _MEAN_SPREAD_PRIOR)
    return xp.minimum((total + _PATH_SPREAD_PRIOR * mean) / (count + _PATH_SPREAD_PRIOR), 1)
