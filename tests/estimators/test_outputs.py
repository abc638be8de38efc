"""Sionna's equalisers and detectors give finite values from our estimates."""

import numpy as np
import pytest
from frameworks import heavy
from helpers import noise
from sionna.phy import mimo, ofdm

import sionna_gpr as gpr
from sionna_gpr.numerics import xp

pytestmark = [
    pytest.mark.usefixtures("untraced"),
    pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning"),
]
QPSK = {"constellation_type": "qam", "num_bits_per_symbol": 2}


def receivers(grid):
    link = grid, mimo.StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)
    streams = grid.num_tx * grid.num_streams_per_tx
    return {
        **{x: getattr(ofdm, x)(*link) for x in ("LMMSEEqualizer", "ZFEqualizer", "MFEqualizer")},
        **{x: ofdm.LinearDetector(x, "bit", "app", *link, **QPSK) for x in ("lmmse", "zf", "mf")},
        "ml": ofdm.MaximumLikelihoodDetector("bit", "app", *link, **QPSK),
        "k-best": ofdm.KBestDetector("bit", streams, 4, *link, **QPSK),
        "ep": ofdm.EPDetector("bit", *link, 2),
        "rejection": gpr.InterferenceRejection(grid, ofdm.LMMSEEqualizer(*link)),
    }


@pytest.mark.parametrize("amplitude", [1.0, 1e-7])
def test_far_from_a_narrow_allocation_and_for_silent_streams_and_slots(amplitude, rng):
    pilots = np.zeros((4, 3, 288), complex)  # the last two users send none
    pilots[0, 1, :12] = pilots[1, 1, 12:24] = 1
    mask = np.broadcast_to(pilots.any(axis=0), pilots.shape)[:, None]
    pattern = ofdm.PilotPattern(mask.copy(), pilots[:, None, mask[0, 0]].astype(np.complex64))
    grid = ofdm.ResourceGrid(3, 288, 30e3, 4, pilot_pattern=pattern)
    y = np.einsum("bru,utf->brtf", noise(rng, 3, 6, 4), pilots) + noise(rng, 3, 6, 3, 288)
    y[2] = 0
    y, no = xp.asarray(amplitude * y[:, None], xp.complex64), xp.asarray(amplitude**2, xp.float32)
    estimate = gpr.OFDMGPRChannelEstimator(grid, 6)(y, no)
    results = {name: xp.flatten_nest(f(y, *estimate, no)) for name, f in receivers(grid).items()}
    assert [name for name, x in results.items() if not all(np.isfinite(a).all() for a in x)] == []


def tracked(rx, tx, active):
    tracker = gpr.GPRChannelTracker(rx, tx, len(active), paths=False)
    return lambda z, no: tracker(z, no, tracker.initial_state(len(z)))[:2]


@heavy
@pytest.mark.parametrize("tx", [(1, 4), 4])
@pytest.mark.parametrize(
    "build",
    [
        gpr.GPRChannelEstimator,
        lambda rx, tx, active: gpr.PooledGPRChannelEstimator(rx, tx, [active] * 3, paths=False),
        tracked,
    ],
    ids=["block", "pool", "tracker"],
)
def test_for_antennas_that_nothing_predicts(build, tx, rng):
    z = noise(rng, 3, 8, 2) * np.reshape([1, 1, 0], (3, 1, 1))
    h_hat, _ = build((1, 8), tx, [0, 1])(z, 1e-3)
    y, s = xp.asarray(noise(rng, 3, 8), xp.complex64), xp.eye(8, xp.complex64)[None]
    for equalizer in (mimo.lmmse_equalizer, mimo.mf_equalizer):
        assert all(np.isfinite(x).all() for x in equalizer(y, h_hat, s))
    assert np.isfinite(mimo.EPDetector("bit", 2)(y[:2], h_hat[:2], s)).all()
