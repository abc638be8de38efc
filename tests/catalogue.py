"""A small use of every public layer and method, for the tests that cover them all."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from helpers import clustered, noise, observe
from ofdm_links import BS, ONE, channels, kronecker, pusch, receive
from own_kernels import Exponential
from sionna.phy import channel, mimo, ofdm
from sionna.phy.channel import tr38901

import sionna_gpr as gpr
from sionna_gpr import baselines, link
from sionna_gpr.numerics import xp

RX, TX, ACTIVE = (1, 3), (2, 2), [0, 1, 3]
SCHEDULE = np.array([ACTIVE, [1, 2, 3]] * 3)


class Use(NamedTuple):
    layer: Any
    arguments: tuple
    methods: tuple = ()  # that take the same arguments


def pilots(active=ACTIVE):
    rng = np.random.default_rng(0)
    h = clustered(rng, 6, RX, TX, [[-40, 0, 35, 10], [10, 20, -45, 0]])
    return xp.asarray(observe(rng, h, active, 0.01), xp.complex64), 0.01


def narrowband(kind, arrays=(RX, TX), active=ACTIVE, **options):
    layer = kind(*arrays, active, **options)
    return Use(layer, pilots(active), ("posterior",) * hasattr(layer, "posterior"))


def tracker():
    layer, (z, no) = gpr.GPRChannelTracker(RX, TX, 3, adaptive=True), pilots()
    return Use(layer, (z[:2], no, layer(z[2:4], no, layer.initial_state(2))[2]))


def tracker_of_beams():
    rng, (z, no) = np.random.default_rng(0), pilots()
    front_end = {"codebook": noise(rng, 6, 4), "combiner": noise(rng, 2, 3)}
    layer = gpr.GPRChannelTracker(RX, TX, 3, adaptive=True, paths=False, **front_end)
    return Use(layer, (z[:2, :2], no, layer(z[2:4, :2], no, layer.initial_state(2))[2]))


def predictor():
    schedule, rng = [[0], [1]] * 3, np.random.default_rng(0)
    layer = gpr.GPRChannelPredictor(RX, 2, schedule, 5, period=1e-3, horizons=(0, 1.5e-3))
    z = noise(rng, 2, 1, 3, 1, 1) + noise(rng, 2, 6, 3, 1, 5, variance=0.01)
    return Use(layer, (xp.asarray(z, xp.complex64), 0.01))


def slow_pool():
    rng = np.random.default_rng(0)
    z = observe(rng, np.repeat(clustered(rng, 1, RX, TX), 6, axis=0), SCHEDULE, 0.01)
    layer = gpr.PooledGPRChannelEstimator(RX, TX, SCHEDULE, num_iterations=4, paths=False)
    return Use(layer, (xp.asarray(z, xp.complex64), 0.01), ("posterior",))


def through_beams(kind, active=ACTIVE, **options):
    rng = np.random.default_rng(0)
    layer = kind(RX, TX, active, codebook=noise(rng, 6, 4), combiner=noise(rng, 2, 3), **options)
    z, no = pilots(active)
    return Use(layer, (z[:, :2], no), ("posterior",) * hasattr(layer, "posterior"))


def slot(grid):
    return receive(np.random.default_rng(0), grid, channels(grid, ONE, slots=2), 0.01)


def ofdm_estimator(**options):
    grid = pusch(blocks=2).resource_grid
    layer = gpr.OFDMGPRChannelEstimator(grid, BS, **options)
    return Use(layer, (xp.asarray(slot(grid)[0]), 0.01), ("posterior",))


def rejection():
    grid = kronecker(streams=1)
    equalizer = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.ones((1, 1), int), 1))
    received = *map(xp.asarray, slot(grid)), xp.asarray(1e-3, xp.float32), 0.01
    return Use(gpr.InterferenceRejection(grid, equalizer), received)


def ofdm_link():
    grid = kronecker(streams=1)
    model = tr38901.TDL("A", 100e-9, 3.5e9, num_rx_ant=2)
    layer = link.OFDMLink(grid, model, gpr.OFDMGPRChannelEstimator(grid, 2))
    return Use(layer, (2, 10.0), ("transmit",))


def mimo_link():
    estimator = gpr.GPRChannelEstimator(RX, TX, ACTIVE, paths=False)
    layer = link.MIMOLink(channel.FlatFadingChannel(4, 3), estimator)
    return Use(layer, (2, 10.0), ("measure", "transmit"))


def matrices():
    return xp.asarray(noise(np.random.default_rng(0), 2, 3, 4), xp.complex64)


ESTIMATORS = {
    "GPRChannelEstimator": partial(narrowband, gpr.GPRChannelEstimator),
    "published": partial(narrowband, gpr.GPRChannelEstimator.published, num_iterations=4),
    "unknown arrays": partial(narrowband, gpr.GPRChannelEstimator, (3, 4), paths=False),
    "PooledGPRChannelEstimator": partial(
        narrowband, gpr.PooledGPRChannelEstimator, active=SCHEDULE, num_iterations=4
    ),
    "unknown pool": partial(
        narrowband, gpr.PooledGPRChannelEstimator, (3, 4), SCHEDULE, num_iterations=4, paths=False
    ),
    "beams": partial(through_beams, gpr.GPRChannelEstimator),
    "own kernel": partial(
        narrowband, gpr.GPRChannelEstimator, tx_kernel=Exponential(0.2, 5), num_iterations=4
    ),
    "pool of beams": partial(
        through_beams, gpr.PooledGPRChannelEstimator, SCHEDULE, num_iterations=4, paths=False
    ),
    "slow pool": slow_pool,
    "tracker of beams": tracker_of_beams,
    "GPRChannelTracker": tracker,
    "GPRChannelPredictor": predictor,
    "OFDMGPRChannelEstimator": ofdm_estimator,
    "data as pilots": partial(ofdm_estimator, num_bits_per_symbol=2),
    **{name: partial(narrowband, getattr(baselines, name)) for name in baselines.__all__},
    "KnownCovarianceEstimator": partial(
        narrowband, baselines.KnownCovarianceEstimator, covariance=np.eye(12) + 1
    ),
}
BLOCKS = ESTIMATORS | {
    "InterferenceRejection": rejection,
    "PilotTransmitter": lambda: Use(gpr.PilotTransmitter(TX, 3), (xp.asarray(ACTIVE),)),
    "PilotCorrelator": lambda: Use(
        gpr.PilotCorrelator(gpr.PilotTransmitter(TX, 3)), (matrices(), 0.1)
    ),
    "SubsetSounding": lambda: Use(gpr.SubsetSounding(TX, 3), (matrices(), ACTIVE, 0.1)),
    "SalehValenzuela": lambda: Use(link.SalehValenzuela(RX, TX), (2, 1, 1.0)),
    "NarrowbandChannel": lambda: Use(link.NarrowbandChannel(link.SalehValenzuela(RX, TX)), (2,)),
    "CDLChannel": lambda: Use(link.CDLChannel("A", ONE, BS, carrier_frequency=3.5e9), (2,)),
    "UrbanChannel": lambda: Use(link.UrbanChannel("umi", ONE, BS, carrier_frequency=3.5e9), (2,)),
    "MIMOLink": mimo_link,
    "OFDMLink": ofdm_link,
}


def tensors(result):
    """All that a result holds or can work out."""
    if isinstance(result, gpr.Posterior):
        moments = result.covariance(), result.rx_covariance(), result.sample(2)
        result = result.mean, result.variance, *moments
    elif hasattr(result, "delay_profile"):
        result = result.mean, result.variance, result.snr, result.delay_profile().power
    return xp.flatten_nest(result)
