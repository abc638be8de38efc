"""The average over each coordinate's variance, against Bayes' rule written out."""

import numpy as np
from helpers import noise, relative

from sionna_gpr.models.slot.smoothing import heavy_tails
from sionna_gpr.numerics import xp


def test_one_factor_gives_the_mean_and_variance_of_the_mixture(rng, monkeypatch):
    monkeypatch.setattr(heavy_tails, "_EM_STEPS", 0)  # so that the prior stays as stated
    snr = 10 ** rng.uniform(-2, 2, (2, 1, 3, 5))
    z = noise(rng, *snr.shape) * np.sqrt(1 + snr * 10 ** rng.uniform(-1, 2, snr.shape))
    inputs = xp.asarray(snr), xp.asarray(abs(z) ** 2), np.ones(1), 3
    factor, added = map(np.array, heavy_tails.averaged_tails(*inputs))

    prior = heavy_tails._FACTORS.reshape(-1, 1, 1, 1, 1) * snr
    weight = np.exp(-(abs(z) ** 2) / (1 + prior)) / (1 + prior)
    weight = weight * heavy_tails._PRIOR.reshape(-1, 1, 1, 1, 1)
    weight, gain = weight / weight.sum(axis=0), prior / (1 + prior)
    mean = np.sum(weight * gain * z, axis=0)
    variance = np.sum(weight * (gain + abs(gain * z - mean) ** 2), axis=0)

    one_gain = factor * snr / (1 + factor * snr)
    assert relative(one_gain * z, mean) < 1e-10
    assert relative(one_gain + added * snr, variance) < 1e-10
