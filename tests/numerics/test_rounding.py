"""The usual results on a GPU's arithmetic, and under mixed precision."""

import numpy as np
import pytest
from catalogue import BLOCKS, ESTIMATORS, tensors
from frameworks import SLOW_TO_TRACE, only_tensorflow, only_torch, torch
from helpers import clustered, error_db, noise, observe, relative, sparse
from ofdm_links import BS, PAIR, channels, kronecker, receive
from own_kernels import Exponential
from rounding import tf32

import sionna_gpr as gpr
from sionna_gpr import baselines
from sionna_gpr.baselines.known_statistics import Covariances, JointLMMSE
from sionna_gpr.link import MIMOLink
from sionna_gpr.link.seeding import seeded
from sionna_gpr.numerics import xp

pytestmark = pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning")
RX, TX = (2, 3), (2, 4)
ACTIVE, SCHEDULE = gpr.select_antennas(TX, 6), gpr.hopping_schedule(TX, 6, 12)
SNR_DB = np.array([-10, 10, 20, 30, 40])
NO = 10 ** (-SNR_DB / 10) / len(ACTIVE)


def test_the_emulation_rounds_a_plain_product_and_not_ours(rng):
    x = noise(rng, 2, 8, 8)
    single = xp.asarray(x, xp.complex64)
    with tf32():
        for product in (xp.rough_matmul, lambda a, b: a @ b):
            assert 1e-4 < relative(product(single, single), x @ x) < 1e-3
        assert relative(xp.matmul(single, single), x @ x) < 2e-7
        assert relative(xp.einsum("bij,bjk->bik", single, single), x @ x) < 2e-7


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW_TO_TRACE) for name in BLOCKS])
def test_only_products_marked_as_rough_can_be_rounded(name):
    layer, arguments, methods = BLOCKS[name]()
    with tf32() as owners:
        for function in (layer, *(getattr(layer, method) for method in methods)):
            tensors(function(*arguments))
    assert {x for x in owners if x.startswith("sionna_gpr") and "rough_matmul" not in x} == set()


def narrowband(kind, active=ACTIVE, **options):
    def problem(rng):
        if np.ndim(active) == 2:
            h = clustered(rng, 12, RX, TX, [[-40, 0, 35, 10], [10, 20, -45, 0]], spread_deg=1)
        else:
            h = np.concatenate([clustered(rng, 6, RX, TX), sparse(rng, 6, RX, TX, 2)])
        seen = h @ options["codebook"].T if "codebook" in options else h
        z = np.stack([observe(rng, seen, active, no) for no in NO])
        z = options["combiner"].conj() @ z if "combiner" in options else z
        return lambda: kind(RX, TX, active, **options)(z, NO), h

    return problem


def tracker(rng):
    h = clustered(rng, 12, RX, TX, [[-40, 0, 35, 10]], spread_deg=1)
    z = np.stack([observe(rng, h, SCHEDULE, no) for no in NO], axis=1)

    def run():
        layer, log = gpr.GPRChannelTracker(RX, TX, 6, paths=False), []
        state = layer.initial_state(len(NO))
        for block in z:
            *estimate, state = layer(block, NO, state)
            log.append(estimate)
        return [np.stack(x, axis=1) for x in zip(*log, strict=True)]

    return run, h


def slow_pool(rng):
    turns = np.exp(2j * np.pi * np.outer(range(12), [-0.02, 0.005, 0.015])) / 3**0.5
    rays = clustered(rng, 12, RX, TX, [[-40, 0, 35, 10], [10, 20, -45, 0]], spread_deg=1)
    h = np.einsum("bk,lkrt->lbrt", turns, rays.reshape(4, 3, 6, 8))
    z = np.stack([observe(rng, h, SCHEDULE, no) for no in NO])
    return lambda: gpr.PooledGPRChannelEstimator(RX, TX, SCHEDULE, paths=False)(z, NO), h


def predictor(rng):
    turns = np.exp(2j * np.pi * np.outer(range(9), [0.02, -0.05, 0.1]))
    h = np.einsum("bp,tp,prsf->btrsf", noise(rng, 4, 3), turns, noise(rng, 3, 3, 1, 8) / 3**0.5)
    z = np.stack([h[:, :8] + noise(rng, 4, 8, 3, 1, 8, variance=no) for no in NO])
    settings = {"schedule": [[0]] * 8, "num_subcarriers": 8, "period": 1.0, "horizons": (1.0,)}
    return lambda: gpr.GPRChannelPredictor((1, 3), 1, **settings)(z, NO), h[:, 8:]


def slots(joint, **options):
    def problem(rng):
        grid = kronecker()
        h = channels(grid, PAIR, slots=2, model="D")
        y, truth = zip(*(receive(rng, grid, h, no) for no in NO), strict=True)

        def run():
            known = [Covariances.of(truth[:1])]
            ours = gpr.OFDMGPRChannelEstimator(grid, BS, **options)
            layer = JointLMMSE(grid, known) if joint else ours
            estimate = layer(np.concatenate(y), NO.repeat(2))
            return [np.reshape(x, (len(NO), *truth[0].shape)) for x in estimate]

        return run, truth[0]

    return problem


BEAMS = {
    "codebook": np.exp(1j * np.arange(64).reshape(8, 8) ** 2) / 8**0.5,
    "combiner": np.exp(1j * np.arange(30).reshape(5, 6) ** 2) / 6**0.5,
}
PROBLEMS = {
    "default": narrowband(gpr.GPRChannelEstimator),
    "published": narrowband(gpr.GPRChannelEstimator.published),
    "pool": narrowband(gpr.PooledGPRChannelEstimator, SCHEDULE, paths=False),
    "own kernel": narrowband(gpr.GPRChannelEstimator, tx_kernel=Exponential(0.2, 5)),
    "beams": narrowband(gpr.GPRChannelEstimator, **BEAMS),
    "pool of beams": narrowband(gpr.PooledGPRChannelEstimator, SCHEDULE, paths=False, **BEAMS),
    "slow pool": slow_pool,
    "tracker": tracker,
    "predictor": predictor,
    "ofdm": slots(joint=False),
    "data as pilots": slots(joint=False, num_bits_per_symbol=2),
    "joint lmmse": slots(joint=True),
    **{name: narrowband(getattr(baselines, name)) for name in baselines.__all__},
    "KnownCovarianceEstimator": narrowband(
        baselines.KnownCovarianceEstimator, covariance=np.eye(48) + 1
    ),
}
QUICK_TO_TRACE = {"joint lmmse", *baselines.__all__} - {"RadialGPREstimator"}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK_TO_TRACE else SLOW_TO_TRACE) for x in PROBLEMS]
)
@pytest.mark.usefixtures("untraced")
def test_tf32_changes_neither_the_error_nor_its_report_at_any_snr(name, rng):
    run, h = PROBLEMS[name](rng)
    exact = run()
    with tf32():
        rounded = run()
    for k in range(len(NO)):
        assert error_db(rounded[0][k], h) == pytest.approx(error_db(exact[0][k], h), abs=0.3)
        assert np.mean(rounded[1][k]) == pytest.approx(np.mean(exact[1][k]), rel=0.1)


@pytest.mark.usefixtures("untraced")
def test_tf32_leaves_a_link_of_low_rank_its_symbols(rng):
    h = xp.asarray(sparse(rng, 4, RX, TX, 3), xp.complex64)
    link = MIMOLink(lambda _: h, baselines.LSEstimator(RX, TX, range(8)))
    with seeded(0):
        exact = link.transmit(4, 50.0)
    with seeded(0), tf32():
        assert relative(link.transmit(4, 50.0).x_hat, exact.x_hat) < 1e-3


@only_torch
@pytest.mark.parametrize("name", [*ESTIMATORS, "InterferenceRejection", "MIMOLink", "OFDMLink"])
def test_autocast_changes_nothing_and_stays_on(name):
    layer, arguments, methods = BLOCKS[name]()
    for function in (layer, *(getattr(layer, method) for method in methods)):
        with seeded(0):
            usual = tensors(function(*arguments))
        with seeded(0), torch.autocast("cpu", torch.bfloat16):
            cast = tensors(function(*arguments))
            assert torch.is_autocast_enabled("cpu")
        torch.testing.assert_close(cast, usual, rtol=0, atol=0)


@only_tensorflow
@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_keras_mixed_precision_policy_changes_nothing(name):
    import keras

    with seeded(0):
        layer, (z, no, *state), _ = ESTIMATORS[name]()
    no = xp.asarray(no, xp.float32)
    usual = layer(z, no, *state)[:2]
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        with seeded(0):
            layer = ESTIMATORS[name]().layer

        class Receiver(keras.Model):
            def call(self, z):
                return layer(z, no, *state)[:2]

        mixed = Receiver()(z)
    finally:
        keras.mixed_precision.set_global_policy("float32")
    for ours, expected in zip(mixed, usual, strict=True):
        np.testing.assert_array_equal(ours, expected, strict=True)
