"""Whether there is a channel at all.

A kernel that is fitted to noise alone finds a faint channel in it, whose estimate is worse than
zeros. So an estimate is multiplied by the probability that a channel is present. Its variance
stays, as the most power that could hide in the noise.
"""

from __future__ import annotations

import numpy as np

from ..numerics import TINY, Tensor, abs2, xp

# The log odds against a channel. Few observations cannot tell a working link from noise, so the
# odds grow with their number. Chosen on slots of 12 to 1,500 observations, to stay within 0.5 dB of
# zeros at -30 dB SNR from 200 on. At -10 dB SNR, that mostly costs under 0.2 dB.
_LEAST_ODDS, _PER_OBSERVATION, _MOST_ODDS = -3.0, 0.035, 3.5
_LEAST = 0.02  # an equaliser can still use the direction of a faint estimate; nominal


def presence(evidence: Tensor, num_observations: int) -> Tensor:
    """The probability, from the `evidence`: the fit's log likelihood less that of noise alone."""
    odds = min(_LEAST_ODDS + _PER_OBSERVATION * num_observations, _MOST_ODDS)
    return xp.stop_gradient(xp.maximum(xp.sigmoid(evidence - odds), _LEAST))


def noise_log_likelihood(z: Tensor, noise: Tensor) -> Tensor:
    """``log CN(z; 0, noise I)`` of each matrix of ``z [..., m, n]``, at about unit power."""
    noise = noise[..., None, None] + TINY
    return -xp.sum(abs2(z) / noise + xp.log(np.pi * noise), axis=[-2, -1])
