"""What the API page promises of every layer, for those without such tests of their own."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import noise, relative
from sionna.phy.ofdm import ResourceGrid

import sionna_gpr as gpr
from sionna_gpr import baselines

ARRAYS, ACTIVE, DOUBLE = ((1, 3), (1, 4)), [0, 1, 3], {"precision": "double"}


def tracker():
    layer = gpr.GPRChannelTracker(*ARRAYS, 3, adaptive=True, **DOUBLE)
    return lambda z, no: layer(z, no, layer.initial_state(2))[:2]


def ofdm():
    grid = ResourceGrid(
        3, 8, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0, 2]
    )
    return gpr.OFDMGPRChannelEstimator(grid, ARRAYS[0], **DOUBLE)


LAYERS = {
    "default": (lambda: gpr.GPRChannelEstimator(*ARRAYS, ACTIVE, **DOUBLE), (2, 3, 3)),
    "pooled": (
        lambda: gpr.PooledGPRChannelEstimator(
            *ARRAYS, gpr.hopping_schedule(ARRAYS[1], 3, 4), **DOUBLE
        ),
        (2, 4, 3, 3),
    ),
    "tracker": (tracker, (2, 3, 3)),
    "ofdm": (ofdm, (2, 1, 3, 3, 8)),
    "omp": (lambda: baselines.OMPEstimator(*ARRAYS, ACTIVE, num_paths=2, **DOUBLE), (2, 3, 3)),
    "amp": (lambda: baselines.AMPEstimator(*ARRAYS, ACTIVE, **DOUBLE), (2, 3, 3)),
}


def inputs(rng, shape):
    return tf.constant(1 + 0.3 * noise(rng, *shape)), tf.constant(0.1, tf.float64)


@pytest.mark.parametrize("name", LAYERS)
def test_gradients_reach_the_input_in_a_graph(name, rng):
    build, shape = LAYERS[name]
    layer = build()

    @tf.function
    def gradients(z, no):
        with tf.GradientTape() as tape:
            tape.watch([z, no])
            h_hat, err_var = layer(z, no)
            loss = tf.reduce_sum(tf.math.real(h_hat) + err_var)
        return tape.gradient(loss, [z, no])

    for gradient in gradients(*inputs(rng, shape)):
        assert 0 < np.abs(tf.convert_to_tensor(gradient)).max() < 1e4


@pytest.mark.parametrize("name", ["pooled", "tracker", "omp", "amp"])
def test_xla_gives_the_same_estimate(name, rng):
    build, shape = LAYERS[name]
    layer, arguments = build(), inputs(rng, shape)
    assert (
        relative(tf.function(layer, jit_compile=True)(*arguments)[0], layer(*arguments)[0]) < 1e-2
    )
