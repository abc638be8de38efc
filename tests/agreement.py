"""Every estimator's output on fixed input, in double precision. As a script, it saves them."""

import sys

import numpy as np
from helpers import clustered, noise, observe, sparse
from own_kernels import Exponential
from sionna.phy import config, ofdm

import sionna_gpr as gpr
from sionna_gpr import baselines
from sionna_gpr.numerics import xp

RX, TX, NO = (2, 3), (2, 4), 0.01


def narrowband(rng):
    active, schedule = gpr.select_antennas(TX, 5), gpr.hopping_schedule(TX, 6, 6)
    h = np.concatenate([clustered(rng, 3, RX, TX), sparse(rng, 3, RX, TX, 3)])
    z, root, link = observe(rng, h, active, NO), noise(rng, 48, 9), (RX, TX, active)
    posterior = gpr.GPRChannelEstimator(*link).posterior(z, NO)
    yield "default", (posterior.mean, posterior.variance, posterior.covariance())
    yield "published", gpr.GPRChannelEstimator.published(*link)(z, NO)
    yield "own kernel", gpr.GPRChannelEstimator(*link, tx_kernel=Exponential(0.2, 5))(z, NO)
    yield "unknown arrays", gpr.GPRChannelEstimator(6, 5, range(5))(z, NO)
    yield "known", baselines.KnownCovarianceEstimator(*link, covariance=root @ root.conj().T)(z, NO)
    for name in set(baselines.__all__) - {"KnownCovarianceEstimator"}:
        yield name, getattr(baselines, name)(*link)(z, NO)

    h = clustered(rng, 6, RX, TX, [[-40, 0, 35, 10], [10, 20, -45, 0]])
    pooled = gpr.PooledGPRChannelEstimator(RX, TX, schedule)
    yield "pooled", pooled(observe(rng, h, schedule, NO), None)
    tracker = gpr.GPRChannelTracker(RX, TX, 4, adaptive=True)
    state = tracker.initial_state(1)
    for block in h[:2, None]:
        *estimate, state = tracker(observe(rng, block, xp.to_numpy(state.active), NO), NO, state)
    yield "tracker", estimate


def through_beams(rng):
    front_end = {"codebook": noise(rng, 10, 8) / 8**0.5, "combiner": noise(rng, 4, 6)}
    schedule = gpr.hopping_schedule(TX, 5, 6, codebook=front_end["codebook"])
    h = clustered(rng, 6, RX, TX, [[-40, 0, 35, 10], [10, 20, -45, 0]])

    def sounded(h, active):
        return front_end["combiner"].conj() @ observe(rng, h @ front_end["codebook"].T, active, NO)

    layer = gpr.GPRChannelEstimator(RX, TX, schedule[0], **front_end)
    yield "beams", layer(sounded(h, schedule[0]), NO)
    pool = gpr.PooledGPRChannelEstimator(RX, TX, schedule, paths=False, **front_end)
    yield "pool of beams", pool(sounded(h, schedule), NO)
    tracker = gpr.GPRChannelTracker(RX, TX, 5, paths=False, **front_end)
    state = tracker.initial_state(1)
    for block in h[:3, None]:
        *estimate, state = tracker(sounded(block, xp.to_numpy(state.active)), NO, state)
    yield "tracker of beams", estimate


def over_time(rng):
    schedule, h = gpr.hopping_schedule(TX, 4, 8), np.repeat(clustered(rng, 1, RX, TX), 8, axis=0)
    pool = gpr.PooledGPRChannelEstimator(RX, TX, schedule, paths=False)
    yield "slow pool", pool(observe(rng, h, schedule, NO), NO)
    turns = np.exp(2j * np.pi * np.outer(range(8), [0.02, -0.05, 0.1]))
    z = np.tensordot(turns, noise(rng, 3, 6, 1, 12), 1) + noise(rng, 2, 8, 6, 1, 12, variance=NO)
    predictor = gpr.GPRChannelPredictor(RX, 2, [[0], [1]] * 4, 12, period=1.0, horizons=(0, 1.5))
    yield "predictor", predictor(z, NO)


def slots(rng):
    """Two users on one cover code, each with a faint late echo, and an interferer."""
    mask = np.zeros((2, 1, 14, 96), bool)
    mask[:, :, [2, 11], ::2] = True
    pilots = 1j ** rng.integers(4, size=96) * np.array([[[1, 1] * 48], [[1, -1] * 48]])
    grid = ofdm.ResourceGrid(14, 96, 30e3, 2, pilot_pattern=ofdm.PilotPattern(mask, pilots))
    turns = np.multiply.outer([0.001, -0.002, 0.003], range(14))[..., None]
    rays = np.exp(2j * np.pi * (turns - np.multiply.outer([0.002, 0.01, 0.1], range(96))[:, None]))
    h = np.tensordot(noise(rng, 3, 1, 6, 2, 1, 3) * [1, 0.5, 0.05], rays, 1)
    x = noise(rng, 2, 1, 14, 96)
    x[mask] = pilots.ravel()
    qpsk = np.where(mask, x, (np.sign(x.real) + 1j * np.sign(x.imag)) / 2**0.5)
    y = (h * x).sum(axis=(3, 4)) + noise(rng, 3, 1, 6, 14, 96, variance=1e-3)
    y += noise(rng, 3, 1, 6, 1, 1) * noise(rng, 3, 1, 1, 14, 96, variance=0.01)
    estimate = gpr.OFDMGPRChannelEstimator(grid, RX)(y, 1e-3)
    yield "ofdm", estimate
    y_qpsk = y + (h * (qpsk - x)).sum(axis=(3, 4))
    yield "data", gpr.OFDMGPRChannelEstimator(grid, RX, num_bits_per_symbol=2)(y_qpsk, 1e-3)
    yield "rejection", gpr.InterferenceRejection(grid, lambda *given: given[:3])(y, *estimate, 1e-3)


def outputs():
    config.precision, rng = "double", np.random.default_rng(0)
    xp.run_eagerly(True)  # each layer is called once, so tracing would not pay
    results = [*narrowband(rng), *slots(rng), *through_beams(rng), *over_time(rng)]
    return {f"{name} {k}": xp.to_numpy(x) for name, own in results for k, x in enumerate(own)}


if __name__ == "__main__":
    np.savez(sys.argv[1], **outputs())
