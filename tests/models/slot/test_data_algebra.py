"""Each fast step of learning from the data, against dense algebra."""

import numpy as np
import pytest
from helpers import noise
from scipy.special import softmax
from sionna.phy.mapping import qam

from sionna_gpr.models.slot.data.dense_smoother import DenseSmoother
from sionna_gpr.models.slot.data.equalizer import Gaussian, equalize
from sionna_gpr.models.slot.data.soft_pilots import Decisions, SoftPilots
from sionna_gpr.models.slot.data.symbols import Constellations
from sionna_gpr.models.slot.kernel.doppler_prior import DopplerPrior
from sionna_gpr.numerics import xp


def tensors(*arrays):
    return [xp.asarray(x) for x in arrays]


@pytest.mark.parametrize("bits", [(2,), (8,), (6, 2, 4)])
def test_two_pams_give_the_posterior_of_sionnas_qam_under_its_llrs(rng, bits):
    is_data = np.array([[1, 0, 1], [1, 1, 1]], bool)
    ours = Constellations(np.array(bits), is_data)
    x_hat, snr = noise(rng, 1, len(bits), 2, 3), rng.uniform(1, 20, (1, len(bits), 2, 3))
    llr = 2 * rng.normal(size=(1, len(bits), 5 * max(bits)))
    found = ours.posterior(*tensors(x_hat, snr), ours.log_prior(xp.asarray(llr)))
    for stream, n in enumerate(bits):
        points, labels = qam(n, precision="double"), np.arange(2**n)[:, None] >> np.arange(n)[::-1]
        prior = softmax(llr[0, stream, : 5 * n].reshape(5, n) @ (labels & 1).T, axis=1)
        seen, precision = x_hat[0, stream][is_data, None], snr[0, stream][is_data, None]
        joint = prior * precision * np.exp(-precision * abs(seen - points) ** 2)
        p, term = joint / joint.sum(1, keepdims=True), points.conj() * (seen - points)
        doubt = (p * abs(term) ** 2).sum(1) - abs((p * term).sum(1)) ** 2
        expected = p @ points, p @ abs(points) ** 2 - abs(p @ points) ** 2, doubt
        for x, dense in zip(found, (*expected, np.log(joint.sum(1))), strict=True):
            np.testing.assert_allclose(np.asarray(x)[0, stream][is_data], dense, atol=1e-6)


@pytest.mark.parametrize(("streams", "antennas"), [(1, 1), (2, 3), (4, 2)])
def test_the_score_is_the_slope_of_the_likelihood_with_the_others_gaussian(rng, streams, antennas):
    y, c = noise(rng, antennas), noise(rng, streams, antennas)
    m, v, no, points = noise(rng, streams) / 2, rng.uniform(0.1, 1, streams), 0.3, qam(4)

    def log_likelihood(c, stream):
        others = np.arange(streams) != stream
        covariance = no * np.eye(antennas) + c[others].T * v[others] @ c[others].conj()
        errors = y - m[others] @ c[others] - points[:, None] * c[stream]
        misfit = np.einsum("xa,ab,xb->x", errors.conj(), np.linalg.inv(covariance), errors).real
        return np.logaddexp.reduce(-misfit)

    received, channel, *prior = tensors(*(x[None, ..., None, None] for x in (y, c, m, v)))
    one = xp.ones_like(prior[1])
    seen = equalize(received, channel, no * one[:, :1], Gaussian(*prior))
    x = Constellations(np.full(streams, 4), np.ones((1, 1), bool)).posterior(*seen[:2], None)
    pilots = Decisions.of(received, channel, seen, x).as_pilots(
        Gaussian(channel, 0 * one), one, one
    )
    score = (
        np.asarray(pilots.weighted)[0, ..., 0, 0] - np.asarray(pilots.precision)[0, ..., 0, 0] * c
    )
    for stream in range(streams):
        step = 1e-6 * noise(rng, antennas) * (np.arange(streams) == stream)[:, None]
        rise = log_likelihood(c + step, stream) - log_likelihood(c - step, stream)
        assert 4 * np.vdot(score, step).real == pytest.approx(rise, rel=1e-3)


def test_the_smoother_is_the_dense_posterior(rng):
    symbols, width, antennas = 5, 7, 2
    doppler = DopplerPrior(np.array([1]), symbols, 0.01, (-np.inf, np.inf), coarse=True)
    smoother = DenseSmoother(symbols, np.arange(width), doppler)
    table = np.exp(-0.4j * smoother.pairs.lag["subcarrier"] - abs(smoother.pairs.lag["subcarrier"]))
    rx, root = np.array([[1, 0.6j], [-0.6j, 1]]), noise(rng, symbols, symbols)
    z, q = noise(rng, antennas, symbols, width), np.array([3, 0, 0.5, 9, 0])

    unit = Gaussian(*tensors(np.ones((1, 1, *z.shape), complex), np.zeros((1, 1, symbols, width))))
    basis = smoother.basis(*tensors(rx[None, None], table[None, None]), unit)
    weighted = basis.rotated(SoftPilots(None, xp.asarray((q[:, None] * z)[None, None]))).weighted
    given = tensors(q[None, None], root[None, None])
    mean, variance = smoother.posterior(basis, smoother.coordinates(basis, weighted), *given)

    kernel = np.kron(np.kron(rx, root @ root.conj().T), table[smoother.pairs.index[0]])
    precision = np.diag(np.broadcast_to(q[:, None], z.shape).ravel())
    covariance = np.linalg.inv(np.linalg.inv(kernel) + precision)
    np.testing.assert_allclose(
        np.ravel(basis.on_antennas(mean)), covariance @ precision @ z.ravel()
    )
    total = np.diag(covariance).real.reshape(z.shape).sum(axis=0)
    np.testing.assert_allclose(np.asarray(variance)[0, 0].sum(axis=0), total)
