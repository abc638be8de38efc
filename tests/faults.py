"""Random links for every estimator behind one interface, so that a fault is tried on them all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from helpers import error_db, error_ratio, noise, sparse

import sionna_gpr as gpr


@dataclass
class Link:
    """Both arrays are ``[links, times, antennas, ...]``. A slot or a single block has one time."""

    z: np.ndarray  # what is received, without its noise
    h: np.ndarray
    estimate: Callable  # from `z` and `no` to `h_hat` and `err_var`, in the shape of `h`
    pilots: np.ndarray | bool = True  # the entries of `z` that are read
    keeps_time: bool = False  # whether `h` has the times of `z`

    def received(self, rng, no):
        return self.z + noise(rng, *self.z.shape, variance=no)

    def score(self, z, no, where=...):
        """NMSE in dB, and measured over reported error."""
        h_hat, err_var = (x[where] for x in self.results(z, no))
        return error_db(h_hat, self.h[where]), error_ratio(h_hat, err_var, self.h[where])

    def results(self, z, no):
        return [np.reshape(x, self.h.shape) for x in self.estimate(z.astype(np.complex64), no)]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def echoes(rng, shape, width, spread, paths=8):
    """``[*shape, width]``. Delays are in cycles per subcarrier, and vary along the first axis."""
    tones = np.exp(-2j * np.pi * rng.exponential(spread, (shape[0], paths, 1)) * np.arange(width))
    return np.einsum("b...p,bpk->b...k", noise(rng, *shape, paths, variance=1 / paths), tones)


def fading(rng, links, blocks, rx, tx, doppler):
    """A few waves with a Doppler shift each, or new gains in each block if `doppler` is None."""
    waves = np.stack([sparse(rng, links, rx, tx, 1) for _ in range(4)], axis=1)
    if doppler is None:
        gains = noise(rng, links, blocks, 4)
    else:
        cycles = doppler * rng.uniform(-1, 1, (links, 1, 4)) * np.arange(blocks)[:, None]
        gains = np.exp(2j * np.pi * cycles)
    return np.einsum("lbp,lprt->lbrt", gains, waves / np.abs(waves) / 2)


def sounded(h, schedule):
    return np.take_along_axis(h, np.asarray(schedule)[None, :, None], axis=3)


def tracked(tracker, schedule):
    """The tracker as a function of all blocks ``[links, blocks, ...]``."""

    def estimate(z, no):
        state, results = tracker.initial_state(len(z)), []
        for block, active in enumerate(np.asarray(schedule, np.int32)):
            state = state._replace(active=np.tile(active, (len(z), 1)))
            *estimate, state = tracker(z[:, block], no, state)
            results.append([np.array(x) for x in estimate])
        return [np.stack(x, axis=1) for x in zip(*results, strict=True)]

    return estimate


def one_block(rng):
    rx, tx = pick(rng, (2, 4), (1, 8), (4, 4)), pick(rng, (2, 4), (1, 8))
    active, h = gpr.select_antennas(tx, pick(rng, 6, 8)), sparse(rng, 24, rx, tx, 3)[:, None]
    return Link(sounded(h, [active]), h, gpr.GPRChannelEstimator(rx, tx, active))


def many_blocks(rng, links, build):
    rx, tx = pick(rng, (1, 4), (2, 3), (2, 4)), pick(rng, (1, 4), (2, 3))
    schedule = gpr.hopping_schedule(tx, pick(rng, 3, 4), 32, all_antennas=True)
    h = fading(rng, links, 32, rx, tx, pick(rng, 0, 0.01, None))
    return Link(sounded(h, schedule), h, build(rx, tx, schedule), keeps_time=True)


def pool(rng):
    return many_blocks(rng, 3, gpr.PooledGPRChannelEstimator)


def tracker(rng):
    def build(rx, tx, schedule):
        return tracked(gpr.GPRChannelTracker(rx, tx, schedule.shape[1]), schedule)

    return many_blocks(rng, 2, build)


def predictor(rng):
    antennas, width, count = pick(rng, 4, 8), pick(rng, 24, 48), pick(rng, 8, 12)
    turns = np.exp(2j * np.pi * pick(rng, 0, 0.05) * np.arange(count + 1))
    h = echoes(rng, (16, 1, antennas, 1), width, 0.03) * turns[:, None, None, None]
    layer = gpr.GPRChannelPredictor((1, antennas), 1, [[0]] * count, width, period=1, horizons=1)
    return Link(h[:, :-1], h[:, -1:], layer)


def qpsk_comb(rng, symbols, width, step=2, first=0):
    """One stream's pilots, ``[14, width]``."""
    pilots = np.zeros((14, width), complex)
    pilots[symbols, first::step] = 1j ** rng.integers(4, size=pilots[symbols, first::step].shape)
    return pilots


def slots(pilots, h, spacing=30e3, given=None, **options):
    """``pilots [streams, symbols, width]`` through a still ``h [slots, rx, streams, width]``."""
    grid = gpr.resource_grid_from_pilots((pilots if given is None else given)[None], spacing)
    options = {"doppler_spread": 1e-4 * spacing, **options}
    layer = gpr.OFDMGPRChannelEstimator(grid, h.shape[1], **options)
    h = np.repeat(h[:, None, :, :, None], pilots.shape[1], axis=4)
    return Link((h * pilots).sum(axis=3), h, layer, pilots.any(axis=0))


def slot(rng):
    width, symbols = pick(rng, 48, 96), pick(rng, [2, 11], [2, 7, 11])
    pilots = np.array([qpsk_comb(rng, symbols, width, first=k) for k in range(pick(rng, 1, 2))])
    return slots(pilots, echoes(rng, (8, 4, len(pilots)), width, pick(rng, 0.003, 0.01)))


KINDS = [one_block, pool, tracker, predictor, slot]
