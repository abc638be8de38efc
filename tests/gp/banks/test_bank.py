"""The banks' fast paths, against dense algebra."""

import numpy as np
import pytest
from helpers import noise, relative
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr.gp.banks import bank
from sionna_gpr.gp.banks.spectra import ProductOfSpectra
from sionna_gpr.gp.solvers.factor import Factor
from sionna_gpr.gp.solvers.kronecker import KroneckerSolver
from sionna_gpr.models.slot.kernel.doppler_prior import DopplerPrior, on_symbols
from sionna_gpr.numerics import xp

UNKNOWN = -np.inf, np.inf
seeds = st.integers(0, 2**32 - 1)


def random_factor(rng):
    times = np.sort(rng.choice(14, rng.integers(2, 6), replace=False)) * 1.0
    prior, points = DopplerPrior(times, 14, 2e-3, UNKNOWN), on_symbols(times)
    factor = Factor.on(ProductOfSpectra({"doppler": prior.spectrum}), points, points)
    return prior, factor.with_noise(rng.uniform(0.5, 2, len(times)))


def atoms(prior, factor):
    """``[atoms, n, n]``."""
    return prior.spectrum.atoms(factor.observed).T[:, factor.observed.index]


@pytest.mark.parametrize("path", ["table", "product", "factorised at run time"])
@given(seed=seeds)
def test_the_evidence_is_each_hypothesis_dense_likelihood(path, seed):
    rng = np.random.default_rng(seed)
    prior, factor = random_factor(rng)
    n, snr = len(factor.noise_gain), 10 ** rng.uniform(-1, 3, (1, 3))
    x, shapes = noise(rng, 1, 3, 4, n), prior.shapes(factor.observed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bank, "_MOST_DOF", 1e15)
        patch.setattr(bank, "_MOST_TABULATED", 1e9 * (path == "table"))
        times = None if path in ("table", "product") else xp.ones([len(shapes), 1], xp.complex128)
        found = bank.Bank(
            factor.observed, shapes, "symbol", prior.shifts, None, factor.noise_gain
        ).evidence(bank.Samples.of(xp.asarray(x), xp.asarray(snr)), times)
    covariance = snr[0, :, None, None, None] * atoms(prior, factor) + np.diag(factor.noise_gain)
    fit = -np.einsum("mda,mhab,mdb->h", x[0].conj(), np.linalg.inv(covariance), x[0]).real
    log_det = 4 * (np.linalg.slogdet(covariance)[1] - np.log(factor.noise_gain).sum()).sum(axis=0)
    assert relative(np.ravel(found.fit[:, 0] - found.log_det), fit - log_det) < 1e-8


def test_classes_keep_every_sample_and_its_snr(rng):
    x, snr = noise(rng, 2, 50, 3, 4), 10 ** rng.uniform(-3, 9, (2, 50))
    scatter, count, mean = map(np.array, bank.Samples.of(xp.asarray(x), xp.asarray(snr)))
    assert relative(scatter.sum(axis=(1, 2)), np.einsum("lmda,lmdb->lab", x, x.conj())) < 1e-12
    assert relative((count * mean).sum(axis=1), 3 * snr.sum(axis=1)) < 1e-12
    assert np.all((count > 0).sum(axis=1) > 8)


@given(seeds)
def test_observed_and_expected_powers_are_those_of_the_dense_covariance(seed):
    rng = np.random.default_rng(seed)
    (first, a), (second, b) = random_factor(rng), random_factor(rng)
    powers = [rng.dirichlet(np.ones(x.log_prior.size))[:, None] for x in (first, second)]
    systems = [f.eigensystem(xp.asarray(p)) for f, p in zip((a, b), powers, strict=True)]
    solver = KroneckerSolver(systems, xp.asarray([3.0]), xp.asarray([1.0]))
    z = noise(rng, 1, len(a.noise_gain), len(b.noise_gain), 1)
    seen, expected = solver.observed_and_expected(solver.rotate(xp.asarray(z)), [0])[0]

    own, other = atoms(first, a), np.tensordot(powers[1][:, 0], atoms(second, b), 1)
    covariance = 3 * np.kron(np.tensordot(powers[0][:, 0], own, 1), other)
    inverse = np.linalg.inv(covariance + np.diag(np.kron(a.noise_gain, b.noise_gain)))
    for g in rng.integers(len(own), size=3):
        atom, weighted = 3 * np.kron(own[g], other), inverse @ z.ravel()
        assert float(seen[g, 0]) == pytest.approx(np.vdot(weighted, atom @ weighted).real)
        assert float(expected[g, 0]) == pytest.approx(np.trace(inverse @ atom).real)


def test_shifts_a_period_apart_are_on_the_grid_together():
    prior = DopplerPrior(np.array([2.0, 11]), 14, 2e-3, (-0.02, 0.2))
    assert prior.shifts.min() >= -0.02
    assert np.isclose(prior.shifts, 0).sum() == np.isclose(prior.shifts, 1 / 9).sum() == 1
    assert np.exp(prior.log_prior).sum() == pytest.approx(1)
