"""Transmitters and kinds of window that share a batch axis."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from frameworks import only_tensorflow, tf
from helpers import noise, relative
from ofdm_links import BS, ONE, PAIR, channels, pusch, receive
from sionna.phy import ofdm

from sionna_gpr import OFDMGPRChannelEstimator
from sionna_gpr.arrays import Geometry
from sionna_gpr.gp.kernels.points import Pairs, Points
from sionna_gpr.models.slot.smoothing import smoother
from sionna_gpr.models.slot.smoothing.heavy_tails import Tails
from sionna_gpr.models.slot.users import transmitters
from sionna_gpr.numerics import xp


def combs(users, streams, size):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return ofdm.ResourceGrid(14, size, 30e3, users, streams, **pilots)


@pytest.mark.usefixtures("untraced")
def test_users_together_get_what_each_would_get_alone(rng, monkeypatch):
    grid = combs(3, 1, 42)
    y, _ = receive(rng, grid, channels(grid, ONE, slots=2), 0.01)
    built = mock.Mock(wraps=transmitters.Transmitters)
    monkeypatch.setattr(transmitters, "Transmitters", built)
    together = OFDMGPRChannelEstimator(grid, BS, precision="double")
    monkeypatch.setattr(transmitters, "_likeness", lambda seen, *_: seen.stream.tobytes())
    alone = OFDMGPRChannelEstimator(grid, BS, precision="double")
    assert built.call_count == 1 + 3  # one group of three users, and three groups of one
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
def test_the_smoother_is_the_dense_posterior(cover_code, rng, monkeypatch):
    grid = pusch([[0, 1]], blocks=2).resource_grid if cover_code else combs(1, 2, 12)
    (tx,) = OFDMGPRChannelEstimator(grid, PAIR)._slot._groups
    z, no = xp.asarray(noise(rng, 1, 2, len(tx.comb.stream))), xp.asarray([[0.1, 0.1]])
    monkeypatch.setattr(
        smoother, "averaged_tails", lambda snr, *_, **__: Tails(1 + 0 * snr, 0 * snr)
    )
    fit = tx.learner.fit(z, no)
    posterior, comb, rx = tx.smoother(fit, z, no), tx.comb, Geometry.of(PAIR).points("rx")

    def points(antenna, symbol, stream, subcarrier):
        """As each spectrum sees them."""
        bands = {axis: subcarrier // int(axis[5:]) for axis in tx.layout.sub_bands}
        return {
            "rx": rx[antenna],
            "tx": tx.layout.streams[stream],
            "doppler": Points({"symbol": symbol}, 0 * stream),
            "delay": Points({"subcarrier": subcarrier}, 0 * stream),
            "sub_bands": Points(bands, 0 * stream),
        }

    def gram(rows, columns):
        product = float(fit.alpha[0] * fit.scale.power[0])
        for name, spectrum in tx.kernel.spectra.items():
            pairs = Pairs.between(rows[name], columns[name])
            product = product * (spectrum.atoms(pairs) @ np.array(fit.powers[name]))[pairs.index, 0]
        return product

    places = (np.tile(x, 2) for x in (comb.symbol, comb.stream, comb.subcarrier))
    observed = points(np.repeat([0, 1], len(comb.stream)), *places)
    targets = points(*np.indices(tx.shape).reshape(4, -1))
    cross, gain = gram(targets, observed), np.diag(comb.noise_gain)
    covariance = gram(observed, observed) + np.kron(np.array(fit.noise_covariance()[0]), gain)
    weights = cross @ np.linalg.inv(covariance)
    variance = np.diag(gram(targets, targets)).real - np.sum(weights * cross.conj(), axis=1).real
    posterior = replace(posterior, excess=0 * posterior.excess + 1)
    mean = posterior.channel(posterior.modes(z), np.arange(14))
    assert len(tx.layout.stacked) == 1 + cover_code
    assert relative(np.ravel(mean), float(fit.presence[0]) * weights @ np.ravel(z)) < 1e-8
    assert relative(np.ravel(posterior.variance(mean)), variance) < 1e-6


@pytest.mark.usefixtures("untraced")
def test_a_slot_takes_its_own_steps_whatever_its_batch(rng, monkeypatch):
    grid, no = combs(1, 1, 192), np.array([1.0, 1e-6])
    y, _ = receive(rng, grid, channels(grid, ONE, PAIR, slots=2), no[:, None, None, None, None])
    layer = OFDMGPRChannelEstimator(grid, PAIR)
    together = layer(y, no)[0]
    assert relative(together[:1], layer(y[:1], no[:1])[0]) < 1e-5
    # The noisy slot takes one step, and the clean one more.
    one_step = OFDMGPRChannelEstimator(grid, PAIR, num_iterations=1)(y, no)[0]
    assert relative(together[0], one_step[0]) < 1e-6 < relative(together[1], one_step[1])
