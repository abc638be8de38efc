"""The path model against dense algebra."""

import numpy as np
import pytest
from helpers import lattice, noise, relative, sure_departures
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr.gp.beams import SensingMatrix
from sionna_gpr.gp.kernels.rays import Aperture
from sionna_gpr.models.block.paths.atoms import PathProcess, Paths
from sionna_gpr.models.block.paths.path_posterior import path_posterior
from sionna_gpr.models.block.view import View
from sionna_gpr.numerics import xp

arrays = st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 2))


def aperture(rows, cols, polarizations):
    positions = np.tile(lattice(rows, cols), [polarizations, 1])
    return Aperture(positions - positions.mean(0), np.arange(polarizations).repeat(rows * cols))


def on_antennas(z, sounded):
    z, sounded = xp.asarray(z * np.array(sounded)), xp.asarray([sounded], xp.float64)
    return View(z, sounded, noise_gain=xp.ones_like(sounded), sensing=SensingMatrix())


def problem(rx, tx, rng):
    """Two paths and a vacant place, with about half of the transmit antennas sounded."""
    process = PathProcess(aperture(*rx), aperture(*tx))
    shape = len(process.rx.positions), len(process.tx.positions)
    fields = (
        *(rng.uniform(-0.5, 0.5, (3, 4)), [0.7, 0.0, 0.05], rng.uniform(0, 0.2, (3, 4))),
        *(rng.uniform(0.5, 2, rx[2] * tx[2]), 0.03, 0.1),
    )
    sounded = np.r_[1.0, rng.integers(0, 2, shape[1] - 1)]
    paths = Paths(*(xp.asarray([x], xp.float64) for x in fields))
    return process, paths, on_antennas(noise(rng, 1, *shape), sounded)


def dense_prior(process, paths):
    mu, power, spread, gain, white, _ = (x.numpy()[0] for x in paths)
    rx, tx = process.rx, process.tx
    r, t = np.indices((len(rx.positions), len(tx.positions))).reshape(2, -1)
    x = np.c_[rx.positions[r], tx.positions[t]]
    unit = x / np.where(x.std(0) > 0, x.std(0), 1)
    group = rx.polarization[r] * (tx.polarization.max() + 1) + tx.polarization[t]
    prior = sum(
        p * np.exp(2j * np.pi * (x[:, None] - x) @ m) * (1 + (unit * s) @ unit.T)
        for m, p, s in zip(mu, power, spread, strict=True)
    )
    return prior * (group[:, None] == group) * gain[group] + white * np.eye(len(x))


@given(arrays, arrays, st.integers(0, 2**32 - 1))
def test_with_sure_departures_it_is_the_gaussian_posterior(rx, tx, seed):
    process, paths, view = problem(rx, tx, np.random.default_rng(seed))
    with sure_departures():
        posterior, z, sounded = path_posterior(process, paths, view), view.z, view.sounded
    prior, seen = dense_prior(process, paths), np.tile(sounded[0] > 0, z.shape[1])
    c, data = prior[np.ix_(seen, seen)] + 0.1 * np.eye(seen.sum()), np.ravel(z)[seen]
    gain = prior[:, seen] @ np.linalg.inv(c)
    likelihood = -np.vdot(data, np.linalg.solve(c, data)).real - np.linalg.slogdet(np.pi * c)[1]
    assert relative(np.ravel(posterior.mean), gain @ data) < 1e-8
    assert relative(posterior.covariance()[0], prior - gain @ prior[seen]) < 1e-8
    assert relative(posterior.solution.log_likelihood(), likelihood) < 1e-8


@pytest.mark.parametrize("slice_entries", [1, 10**6])
def test_its_moments_and_draws_agree(slice_entries, rng, monkeypatch):
    monkeypatch.setattr("sionna_gpr.numerics.batching._CHUNK_ENTRIES", slice_entries)
    posterior = path_posterior(*problem((1, 2, 2), (3, 1, 2), rng))
    covariance = posterior.covariance().numpy()[0]
    errors = np.reshape(posterior.errors(30000, xp.asarray([1, 0])), (-1, 24))
    assert relative(np.ravel(posterior.variance()), covariance.diagonal()) < 1e-10
    summed = np.einsum("rtst->rs", covariance.reshape(4, 6, 4, 6))
    assert relative(posterior.rx_covariance()[0], summed) < 1e-10
    assert relative(errors.T @ errors.conj() / 30000, covariance) < 0.04


def test_a_departure_and_its_alias_share_the_belief():
    """Every second antenna sees the frequencies -1/4 and +1/4 alike; the others, opposite."""
    process = PathProcess(aperture(1, 4, 1), aperture(1, 8, 1))
    fields = [[0, 0, 0.25, 0]], [1.0], [[1e-4] * 4], [1.0], 1e-4, 0.01
    paths = Paths(*(xp.asarray([x], xp.float64) for x in fields))
    h = np.ones((1, 4, 1)) * np.exp(0.5j * np.pi * process.tx.positions[:, 0])
    posterior = path_posterior(process, paths, on_antennas(h, [1.0, 0] * 4))
    np.testing.assert_allclose(posterior.mean, h * ([1, 0] * 4), atol=0.01)
    np.testing.assert_allclose(posterior.variance()[0, 0], [0, 1] * 4, atol=0.01)
