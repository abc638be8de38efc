"""A user's own Sionna block casts and rebuilds whatever passes through it."""

import numpy as np
import pytest
from helpers import error_db, noise, relative
from sionna.phy import Block

import sionna_gpr as gpr
from sionna_gpr import link
from sionna_gpr.estimators.ofdm_posterior import DelayProfile
from sionna_gpr.numerics import xp

pytestmark = pytest.mark.usefixtures("untraced")


class Receiver(Block):
    def __init__(self, inner, precision=None):
        super().__init__(precision=precision)
        self.inner = inner

    def call(self, *arguments):
        return self.inner(*arguments)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("single", "single"), ("single", "double"), ("double", "single")]
)
def test_a_tracker_passes_its_state_through_a_block(ours, theirs, rng):
    tracker = gpr.GPRChannelTracker((1, 3), (1, 2), 1, paths=False, precision=ours)
    h, receiver = np.outer([1, 1j, -1], [1, 0.5j])[None], Receiver(tracker, theirs)
    inside = outside = tracker.initial_state(1)
    for k in range(16):
        inside, outside = (x._replace(active=0 * x.active + k % 2) for x in (inside, outside))
        z = (h[..., [k % 2]] + 0.01 * noise(rng, 1, 3, 1)).astype("complex64")
        h_hat, _, inside = receiver(z, 1e-4, inside)
        expected, _, outside = tracker(z, 1e-4, outside)
    assert relative(h_hat, expected) < 1e-3
    assert error_db(h_hat, h) < -30
    assert float(Receiver(tracker.doppler_spread, theirs)(inside)[0]) < 0.1


@pytest.mark.parametrize(
    "record",
    [
        gpr.TrackerState,
        gpr.Clusters,
        DelayProfile,
        link.Measurement,
        link.MultiUserMeasurement,
        link.Transmission,
        link.CodedTransmission,
    ],
)
def test_every_named_tuple_arrives_whole(record):
    given = record(*(xp.asarray([1.0 * k], xp.float32) for k, _ in enumerate(record._fields)))
    found = Receiver(lambda x: x)(given)
    assert type(found) is record
    assert [float(x[0]) for x in found] == list(range(len(given)))
