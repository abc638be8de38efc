"""Average the separable kernel, paths and white scattering of one block, by tempered evidence.

With ``n`` observations, a candidate of log likelihood ``L`` and mean variance ``v`` has the weight

    w ~ exp((L - penalty) / T) / v^variance_exponent
    T = temperature_scale n^temperature_exponent (1 + (K_max / doubling_paths)^4)

``L`` is at hyperparameters fitted to that very block, so the penalty is what such a fit gains on
data without structure. That of paths has the form of the Bayesian information criterion:

    white scattering:                          0
    separable kernel, d degrees of freedom:    separable_offset + separable_per_root_dof sqrt(d)
    K paths:                                   paths_offset + K (per_path + per_path_log_n log n)

Two pursuits would count twice, so each of their scores (see `Evidence`) loses ``log 2``.

Every model is wrong, and more so as observations grow; hence the temperature ``T``. Many paths can
fit well and yet be aliases, so it also grows with ``K_max``, the most paths that any pursuit found.

`sionna-gpr benchmark weights` fits these constants again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...numerics import Tensor, xp
from .white import WHITE_FLOOR


class EvidenceConstants(NamedTuple):
    """The constants of those equations, fitted together on the design links."""

    separable_offset: float = -3.5
    separable_per_root_dof: float = 6.4
    paths_offset: float = 1.6
    per_path: float = 3.4
    per_path_log_n: float = 1.5
    temperature_scale: float = 0.77
    temperature_exponent: float = 0.56
    doubling_paths: float = 12.5  # this many paths double the temperature
    variance_exponent: float = 0.5


class Evidence(NamedTuple):
    """Scores candidates by their penalised log evidence.

    A *score* is ``(L - penalty) / T`` at ``K_max = 0``, so that it needs no other candidate.
    """

    num_observations: int
    constants: EvidenceConstants = EvidenceConstants()

    def separable_score(self, log_likelihood: Tensor, dof: Tensor) -> Tensor:
        offset, slope = self.constants.separable_offset, self.constants.separable_per_root_dof
        return self._tempered(log_likelihood - offset - slope * xp.sqrt(dof))

    def paths_score(self, log_likelihood: Tensor, num_paths: Tensor) -> Tensor:
        constants = self.constants
        per_path = constants.per_path + constants.per_path_log_n * math.log(self.num_observations)
        return self._tempered(log_likelihood - constants.paths_offset - per_path * num_paths)

    def _tempered(self, log_evidence: Tensor) -> Tensor:
        scale, exponent = self.constants.temperature_scale, self.constants.temperature_exponent
        return log_evidence / (scale * self.num_observations**exponent)

    def probabilities(
        self, log_likelihoods: Tensor, dof: Tensor, num_paths: Tensor, variances: Tensor
    ) -> Tensor:
        """The weights ``[B, candidates]``: separable, white, then the paths of each pursuit.

        ``dof [B]`` is the separable kernel's, ``num_paths [B, pursuits]`` what each pursuit found,
        and `variances` each candidate's mean variance.
        """
        separable, white, paths = xp.split(log_likelihoods, [1, 1, -1], axis=1)
        scores = [
            self.separable_score(separable, dof[:, None]),
            self._tempered(white),
            self.paths_score(paths, num_paths) - math.log(num_paths.shape[1]),
        ]
        most_paths, constants = xp.max(num_paths, axis=1, keepdims=True), self.constants
        tempered = xp.concat(scores, axis=1) / (1 + (most_paths / constants.doubling_paths) ** 4)
        log_weights = tempered - constants.variance_exponent * xp.log(variances + WHITE_FLOOR)
        return xp.stop_gradient(xp.softmax(log_weights))
