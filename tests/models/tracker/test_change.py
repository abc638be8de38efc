import numpy as np

from sionna_gpr.models.tracker.change import ChangeDetector
from sionna_gpr.numerics import xp


def alarms(values):
    detector, found = ChangeDetector(*xp.zeros([4], xp.float32)), []
    for k, value in enumerate(np.float32(values)):
        detector, changed = detector.after(xp.asarray(value), xp.asarray(True))
        found += [k] * bool(changed)
    return found


def test_a_rise_is_seen_in_its_third_block_but_an_outlier_or_a_fall_never(rng):
    steady, blocks = rng.normal(size=60), np.arange(60)
    assert alarms(steady + 50 * (blocks >= 30))[0] == 32
    assert alarms(steady + 50 * (blocks == 30)) == alarms(steady - 50 * (blocks >= 30)) == []
