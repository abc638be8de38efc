"""Transmitters and kinds of window that share a batch axis."""

import numpy as np
import pytest
from frameworks import only_tensorflow, tf
from helpers import noise, relative
from ofdm_links import BS, ONE, PAIR, channels, pusch, receive
from sionna.phy import ofdm
from sionna_gpr.ofdm.aliases import DelayPrior
from sionna_gpr.ofdm.learning import JointSearch

from sionna_gpr import OFDMGPRChannelEstimator
from sionna_gpr.numerics import xp
from sionna_gpr.ofdm import transmitter


def combs(users, streams, size):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return ofdm.ResourceGrid(14, size, 30e3, users, streams, **pilots)


@pytest.mark.usefixtures("untraced")
def test_users_together_get_what_each_would_get_alone(rng, monkeypatch):
    grid = combs(3, 1, 42)
    y, _ = receive(rng, grid, channels(grid, ONE, slots=2), 0.01)
    together = OFDMGPRChannelEstimator(grid, BS, precision="double")
    monkeypatch.setattr(transmitter, "_likeness", lambda seen, *_: seen.stream.tobytes())
    alone = OFDMGPRChannelEstimator(grid, BS, precision="double")
    assert [len(layer._slot._groups) for layer in (together, alone)] == [1, 3]
    for ours, expected in zip(together(y, 0.01), alone(y, 0.01), strict=True):
        assert relative(ours, expected) < 1e-6


@only_tensorflow
@pytest.mark.slow
def test_the_graph_does_not_grow_with_the_users():
    def size(users):
        layer = OFDMGPRChannelEstimator(combs(users, 1, 16 * users), PAIR)
        y = tf.TensorSpec([None, 1, 2, 14, 16 * users], tf.complex64)
        graph = tf.function(layer).get_concrete_function(y, 0.1).graph.as_graph_def()
        return len(graph.node) + sum(len(f.node_def) for f in graph.library.function)

    assert size(16) < 1.1 * size(2)


@pytest.mark.parametrize("cover_code", [False, True], ids=["own combs", "one comb"])
def test_the_smoother_is_the_dense_posterior(cover_code, rng):
    grid = pusch([[0, 1]], blocks=2).resource_grid if cover_code else combs(1, 2, 12)
    (tx,) = OFDMGPRChannelEstimator(grid, PAIR)._slot._groups
    z, no = xp.asarray(noise(rng, 1, 2, len(tx.comb.stream))), xp.asarray([[0.1, 0.1]])
    fit = tx.regression.learn(z, no, xp.eye(2, z.dtype)[None], xp.asarray([True]))
    prior = DelayPrior(*xp.asarray([[-np.inf], [np.inf], [1.0]]))
    smoother = tx.regression.condition(fit, no, prior)

    # Each factor's Gram matrix, and its covariance with the targets, from their eigensystems.
    outer, band = smoother._outer, smoother._band
    factors = [
        (x.values, x.basis, p) for x, p in zip(outer.solver.systems, outer.projections, strict=True)
    ]
    factors.append([x[:, 0] for x in band[:3]])
    gram = cross = np.array(outer.solver.alpha).reshape(1, 1)
    disturbance = np.array(outer.solver.noise).reshape(1, 1)
    for values, basis, projection in ([np.array(x[0]) for x in factor] for factor in factors):
        inverse = np.linalg.inv(basis)
        gram = np.kron(gram, inverse.conj().T * values @ inverse)
        cross = np.kron(cross, projection @ inverse)
        disturbance = np.kron(disturbance, inverse.conj().T @ inverse)
    expected = cross @ np.linalg.solve(gram + disturbance, np.ravel(tx.layout.whole(z)))
    assert len(tx.layout.stacked) == 1 + cover_code
    assert relative(np.ravel(smoother.channel(smoother.modes(z), np.arange(14))), expected) < 1e-8


@pytest.mark.usefixtures("untraced")
def test_a_slot_takes_its_own_steps_whatever_its_batch(rng, monkeypatch):
    grid, steps, step = combs(1, 1, 24), [], JointSearch._step
    monkeypatch.setattr(JointSearch, "_step", lambda *x: steps.append(1) or step(*x))
    no = np.array([1.0, 1e-6])
    y, _ = receive(rng, grid, np.ones((2, 1, 2, 1, 1, 14, 24)), no[:, None, None, None, None])
    layer = OFDMGPRChannelEstimator(grid, PAIR)
    noisy = layer(y[:1], no[:1])[0]
    assert len(steps) == 6
    assert relative(layer(y, no)[0][:1], noisy) < 1e-5
    assert len(steps) == 6 + 12
