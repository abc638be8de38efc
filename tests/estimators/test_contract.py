"""What the API page promises of every layer, for those without such tests of their own."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
from catalogue import tensors
from frameworks import SLOW_TO_TRACE, gradients, only_tensorflow, replaying, slow_to_trace, tf
from helpers import noise, relative
from own_kernels import Exponential
from sionna.phy.ofdm import ResourceGrid

import sionna_gpr as gpr
from sionna_gpr import baselines
from sionna_gpr.numerics import xp

ARRAYS, ACTIVE, DOUBLE = ((1, 3), (1, 4)), [0, 1, 3], {"precision": "double"}

FRONT = {
    "codebook": np.exp(1j * np.arange(20).reshape(5, 4) ** 2) / 6,
    "combiner": [[1, 1j, 0], [1, 1, 1]],
}


def inputs(rng, shape):
    return xp.asarray(noise(rng, *shape[:-2], 1, 1) + 0.3 * noise(rng, *shape)), xp.asarray(
        0.1, xp.float64
    )


def tracker(**front_end):
    """A tracker that has settled, so that its shared kernel makes the estimate."""
    layer = gpr.GPRChannelTracker(*ARRAYS, 3, adaptive=True, paths=False, **front_end, **DOUBLE)
    rng, shape = np.random.default_rng(1), (2, 2 if front_end else 3, 3)
    fresh = state = layer.initial_state(2)
    for _ in range(20):
        state = layer(*inputs(rng, shape), state)[2]
    block, fresh = inputs(rng, shape), fresh._replace(active=state.active)
    assert relative(layer(*block, state)[1], layer(*block, fresh)[1]) > 0.1
    return lambda z, no: layer(z, no, state)[:2]


def on_a_still_link(build):
    """The layer, for inputs that differ only a little from one block that stays."""
    layer, stays = build(), xp.asarray(10 * noise(np.random.default_rng(3), 3, 4))
    pooled = hasattr(layer, "schedule")
    active = layer.schedule if pooled else ACTIVE
    stays = xp.permute_dims(xp.take(stays, active, axis=1), [1, 0, 2]) if pooled else stays[:, :3]
    if pooled:
        return lambda z, no: layer(stays + 0.2 * z, no)
    state = layer.initial_state(2)
    first = xp.asarray([[0, 1, 2]] * 2, xp.int32)
    for z in noise(np.random.default_rng(4), 8, 2, 3, 3, variance=0.1):
        state = layer(stays + xp.asarray(z), 0.1, state._replace(active=first))[2]
    assert np.all(np.array(layer.doppler_spread(state)) < 0.01)
    return lambda z, no: layer(stays + 0.2 * z, no, state._replace(active=first))[:2]


def pool(**front_end):
    schedule = gpr.hopping_schedule(ARRAYS[1], 3, 4)
    return gpr.PooledGPRChannelEstimator(*ARRAYS, schedule, paths=False, **front_end, **DOUBLE)


def predictor():
    return gpr.GPRChannelPredictor(
        ARRAYS[0], 2, [[0], [1]] * 2, 16, period=1.0, horizons=(0, 0.5), **DOUBLE
    )


def ofdm():
    grid = ResourceGrid(
        3, 8, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0, 2]
    )
    return gpr.OFDMGPRChannelEstimator(grid, ARRAYS[0], **DOUBLE)


def one_block(kind, arrays=ARRAYS, **options):
    shape = 2, 2 if "combiner" in options else 3, 3
    return lambda: kind(*arrays, ACTIVE, **options, **DOUBLE), shape


LAYERS = {
    "default": one_block(gpr.GPRChannelEstimator),
    "published": one_block(gpr.GPRChannelEstimator.published),
    "own kernel": one_block(gpr.GPRChannelEstimator, tx_kernel=Exponential(0.2, 5)),
    "unknown arrays": one_block(gpr.GPRChannelEstimator, (3, 4), paths=False),
    "beams": one_block(gpr.GPRChannelEstimator, **FRONT),
    "pool of beams": (partial(pool, **FRONT), (2, 4, 2, 3)),
    "tracker of beams": (partial(tracker, **FRONT), (2, 2, 3)),
    "pooled": (pool, (2, 4, 3, 3)),
    "still pool": (partial(on_a_still_link, pool), (2, 4, 3, 3)),
    "tracker": (tracker, (2, 3, 3)),
    "still tracker": (
        partial(on_a_still_link, partial(gpr.GPRChannelTracker, *ARRAYS, 3, paths=False, **DOUBLE)),
        (2, 3, 3),
    ),
    "predictor": (predictor, (2, 4, 3, 1, 16)),
    "ofdm": (ofdm, (2, 1, 3, 3, 8)),
    **{name: one_block(getattr(baselines, name)) for name in baselines.__all__},
    "OMPEstimator": one_block(baselines.OMPEstimator, num_paths=2),
    "KnownCovarianceEstimator": one_block(
        baselines.KnownCovarianceEstimator, covariance=np.eye(12) + 1
    ),
}
QUICK_TO_TRACE = {"default", *baselines.__all__} - {"NOMPEstimator", "RadialGPREstimator"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK_TO_TRACE else SLOW_TO_TRACE) for n in LAYERS]
)
def test_gradients_are_the_slopes_at_fixed_hyperparameters(name, rng):
    build, shape = LAYERS[name]
    layer, (z, no) = build(), inputs(rng, shape)

    def losses(z, no):
        h_hat, err_var = layer(z, no)
        probe = xp.asarray(noise(np.random.default_rng(2), *h_hat.shape))
        return xp.sum(xp.real(h_hat * probe)), xp.sum(err_var)

    def both(z, no):
        return gradients(lambda *inputs: sum(losses(*inputs)), z, no)

    by_z, by_no = xp.traced(both)(z, no)
    step, recording, values = 1e-6 * noise(rng, *shape), [], []
    for arguments in ((z, no), (z + step, no), (z, no + 1e-7), (z * (1 + 1e-6), no)):
        with replaying(recording):
            values.append(np.array(losses(*arguments)))
    along_z, along_no, along_gain = values[1:] - values[0]
    assert np.vdot(by_z, step).real == pytest.approx(along_z.sum(), rel=1e-3)
    assert 1e-7 * float(by_no) == pytest.approx(along_no.sum(), rel=1e-3)
    # Too much may be held, too: the estimate must still scale with its input, and `no` matter.
    # But a still link is not all in `z`, and a silent unknown antenna gets a constant.
    if "still" not in name and name != "unknown arrays":
        assert along_gain[0] == pytest.approx(1e-6 * values[0][0], rel=1e-3)
    assert abs(by_no) > 0.1


def moments(tx):
    def build():
        layer = gpr.GPRChannelEstimator(ARRAYS[0], tx, ACTIVE, **DOUBLE)
        return lambda z, no: tensors(layer.posterior(z, no))

    return build, (2, 3, 3)


def read_outs():
    layer, names = ofdm(), ("snr", "mean_delay", "delay_spread", "doppler_shift", "doppler_spread")

    def read(y, no):
        posterior = layer.posterior(y, no)
        return [*(getattr(posterior, x) for x in names), posterior.delay_profile().power]

    return read


def whitened():
    grid = ofdm()._grid.source
    block = gpr.InterferenceRejection(
        grid, mock.Mock(side_effect=lambda *given: given[:3], precision="double")
    )
    return lambda y, no: block(y, xp.stack([y[:, :, :, None]] * 2, axis=4), no, 0.1)


@pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning")
@pytest.mark.parametrize(
    ("build", "shape"),
    [moments(ARRAYS[1]), moments(4), (read_outs, (2, 1, 3, 3, 8)), (whitened, (2, 1, 3, 3, 8))],
    ids=["posterior", "unknown array", "read-outs", "rejection"],
)
@slow_to_trace
@pytest.mark.usefixtures("untraced")
def test_so_are_those_of_a_posterior_and_of_interference_rejection(build, shape, rng):
    function, (z, no), step = build(), inputs(rng, shape), xp.asarray(1e-5 * noise(rng, *shape))
    for k in range(len(function(z, no))):

        def loss(z, no, k=k):
            x = function(z, no)[k]
            probe = noise(np.random.default_rng(2), *x.shape)
            total = xp.sum(xp.real(x * xp.asarray(probe if x.dtype.is_complex else probe.real)))
            return total + 0 * (no + xp.sum(xp.real(z)))  # an input may have no part in it

        recording, values = [], []
        for arguments in ((z, no), (z + step, no), (z, no + 1e-5), (z - step, no), (z, no - 1e-5)):
            with replaying(recording):
                values.append(float(loss(*arguments)))
        by_z, by_no = gradients(loss, z, no)
        rises = 2 * np.array([np.vdot(by_z, step).real, 1e-5 * float(by_no)])
        differences, rounding = np.subtract(values[1:3], values[3:]), 1e-12 * abs(values[0])
        assert rises == pytest.approx(differences, rel=1e-3, abs=rounding), k


@pytest.mark.slow
@only_tensorflow
@pytest.mark.parametrize(
    "name",
    [
        "default",
        "beams",
        "still pool",
        "still tracker",
        "predictor",
        "OMPEstimator",
        "AMPEstimator",
        "NOMPEstimator",
    ],
)
def test_xla_gives_the_same_estimate(name, rng):
    build, shape = LAYERS[name]
    layer, arguments = build(), inputs(rng, shape)
    compiled, eager = tf.function(layer, jit_compile=True)(*arguments), layer(*arguments)
    assert max(map(relative, compiled, eager)) < 1e-8
